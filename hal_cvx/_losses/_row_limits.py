"""Deciding when a regression is worth testing for an estimate that runs away, and saying where."""

from typing import Any

import numpy as np

from hal_cvx._likelihoods._overrides import total_loss
from hal_cvx._losses._anchored import AnchoredExpansion
from hal_cvx._losses._runaway import refuse_runaway
from hal_cvx._losses._smoothness import FALLS_WITHOUT_END
from hal_cvx._model._common import Expression, Floats, Ints, UnboundedError
from hal_cvx._model._loss import Unpenalised

_WELL_ON_ITS_WAY = 2.5  # a fit that runs away has moved eta by more spreads than this
_NOT_NEEDED = (
    "Here they grow{where}. The data may not need that predictor, as when a model of excess zeros "
    "meets none."
)


def require_finite_estimate(
    loss: Any, y: Floats, state: Any, free: Unpenalised, failed: bool
) -> None:
    """`Loss.check_finite` for a ``RowLoss``."""
    majoriser = state.majoriser
    if majoriser and majoriser.escaped:
        raise UnboundedError(FALLS_WITHOUT_END.format(where=_farthest(loss, majoriser.linear)))
    if isinstance(majoriser, AnchoredExpansion):
        free = Unpenalised(free.index[majoriser.is_loose[free.index]], free.constraints)
    if not len(free.index) or (majoriser and majoriser.exact):
        return
    if not (failed or _has_gone_far(loss, state, free.index)):
        return
    held = loss.likelihood.fixed(**state.latents)

    def value(x: Floats) -> float:
        total = total_loss(held, loss.eta(x), y, loss.design.weight, **loss.variables(x))
        return total / loss.dispersion

    def constraints(x: Expression) -> list[Any]:
        return [*free.constraints(x), *loss.constraints(x)]

    try:
        refuse_runaway(loss, state, Unpenalised(free.index, constraints), value, failed)
    except UnboundedError as error:
        if not (where := _farthest(loss, loss.without_offset(state.x))):
            raise
        raise UnboundedError(f"{error} {_NOT_NEEDED.format(where=where)}") from None


def _farthest(loss: Any, linear: Floats) -> str:
    if linear.ndim == 1 or loss.relative or loss.task_spreads:
        return ""
    moved = np.abs(linear / loss.spread).max(axis=0)
    return f" in the predictor {list(loss.likelihood.predictors or ())[moved.argmax()]!r}"


def _has_gone_far(loss: Any, state: Any, free: Ints) -> bool:
    """A free column may carry off a few rows, and an intercept alone must carry them all."""
    if loss.is_column[free].any():
        linear = state.majoriser.linear if state.majoriser else loss.without_offset(state.x)
        moved = np.abs(linear) / loss.spread
    elif len(free) <= len(loss.intercepts):
        moved = np.abs(state.x[free] / loss.units[free])
    else:
        return False
    return bool(moved.max() > _WELL_ON_ITS_WAY)
