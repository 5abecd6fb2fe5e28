"""The number that divides a loss so that it behaves as a negative log-likelihood would.

The slopes of a log-likelihood have a variance equal to its curvature. The dispersion is the ratio
of the two: Wedderburn (1974), "Quasi-likelihood functions, generalized linear models, and the
Gauss-Newton method".
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._em._posterior import Posterior
from hal_cvx._em._result import warn
from hal_cvx._losses._row_moments import slopes_and_curvature
from hal_cvx._model._common import Floats
from hal_cvx._tuning._method import Guide, emptiest, searched
from hal_cvx._tuning._penalties import Penalties
from hal_cvx._tuning._refits import Refit, Refits
from hal_cvx._tuning._row_refits import refits_of
from hal_cvx._tuning._search import Search

_NOTABLE = 1.25  # a ratio of dispersions that changes a choice by about a quarter of a charge
_CLEAR = 3.0  # standard errors
_PLAUSIBLE = 20.0  # the most that effects usually make of a ratio of 1
_MOST_ROUNDS = 8
_SETTLED = 1e-3  # the relative change at which rounds end
_EXACT = 1e-12  # of the empty fit's dispersion; less is rounding error
_COLLAPSED = 0.1  # of the empty fit's curvature, as when the columns separate the outcomes


class Ratio(NamedTuple):
    """A dispersion, as a multiple of the one that already divides the loss."""

    value: float
    error: float  # of its logarithm
    curvature: float

    @property
    def is_clear(self) -> bool:
        return bool(abs(np.log(self.value)) > max(np.log(_NOTABLE), _CLEAR * self.error))


def estimate_dispersion(
    posterior: Posterior, divided: Callable[[float], Posterior], factors: Floats | None
) -> tuple[float, Guide | None]:
    """The dispersion, and if that is 1 the guide, which has been found on the way.

    ``factors`` are the rows' class weights, if those are why the loss is no likelihood.
    """
    first = (guide := emptiest(posterior)).fit
    if (empty := _ratio(guide.refits, first, factors)) is None:
        return 1.0, None
    # Effects add to the ratio of the empty fit, so even a likelihood's may start well above 1.
    if not empty.is_clear or (1 < empty.value < _PLAUSIBLE and factors is None):
        guide = searched(guide, "ebic")
        found = _ratio(guide.refits, guide.fit, factors)
        if found is None or not found.is_clear or found.curvature < _COLLAPSED * empty.curvature:
            return 1.0, guide
    # Separated classes leave no slopes, but weights cannot add to the evidence.
    least = _EXACT * empty.value if factors is None else 1.0
    dispersion, fit, found = max(empty.value, least), first, empty
    for number in range(_MOST_ROUNDS):
        refits = refits_of(Penalties(divided(dispersion)))
        fit = refits.of(fit.support, fit.x)
        search = Search(refits, refits.charges("ebic"))
        if factors is None:  # many effects look like noise until most of them are in
            search = replace(search, dispersion_at=(fit.loss, 1.0))
        before, fit = fit, search.descend(fit) if number else search.best_from(fit)
        found = _ratio(refits, fit, factors) or found._replace(value=1.0)
        last, dispersion = dispersion, max(dispersion * found.value, least)
        if (fit.support == before.support).all() or abs(np.log(dispersion / last)) < _SETTLED:
            break
    return (dispersion if found._replace(value=dispersion).is_clear else 1.0), None


def warn_if_overdispersed(guide: Guide, advice: str) -> None:
    found = _ratio(guide.refits, guide.fit, None)
    if found is not None and found.value > 1 and found.is_clear:
        warn(
            f"The outcomes vary {found.value:.3g} times as much as the likelihood allows, so "
            f"columns of noise may be kept, and intervals are too narrow. {advice}, or pass "
            f"dispersion={found.value:.3g}.",
            UserWarning,
        )


def _ratio(refits: Refits, fit: Refit, factors: Floats | None) -> Ratio | None:
    """None if the rows have no slopes of their own, or the loss no curvature."""
    loss: Any = refits.loss.unlifted
    if (run := refits.run_at(fit)) is None:
        return None
    if (moments := slopes_and_curvature(loss, refits.loss.unlifted_state(run.end.loss))) is None:
        return None
    squares, curvature = moments
    frequency = loss.design.weight / (1.0 if factors is None else factors)
    squares = squares / frequency**2  # for one row of each frequency
    if not (0 < curvature < np.inf and np.isfinite(total := frequency @ squares)):
        return None
    total = max(total, _EXACT * curvature)
    error = np.sqrt(frequency @ (squares - total / frequency.sum()) ** 2) / total
    return Ratio(float(total / curvature), float(error), curvature)
