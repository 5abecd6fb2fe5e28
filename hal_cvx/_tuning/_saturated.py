"""The fit with every cell in, which bounds what the rest of a path can gain."""

import numpy as np

from hal_cvx._tuning._criteria import Refit
from hal_cvx._tuning._penalties import Penalties

_PLENTY = 0.9  # the most unknowns for each observation at which the full fit is trusted


def saturated_fit(penalties: Penalties) -> Refit | None:
    """That fit, if it is known at once, the data determine it, and the constraints allow it."""
    loss, constraints, everything = (
        penalties.free.loss,
        penalties.free.constraints,
        penalties.candidates,
    )
    if not (penalties.sparse and constraints.signs is None):
        return None
    if len(loss.origin) > _PLENTY * loss.n_observations or penalties.free.cells.overlap:
        return None
    if (x := loss.maximum_likelihood()) is None or constraints.slack(x) < 0:
        return None
    return Refit(
        everything, x, loss.at(x).value, penalties.sizes[everything].sum(), everything.sum()
    )


def most_gain(penalties: Penalties, fit: Refit, full: Refit) -> float:
    """The deviance that a fit leaves, less what pure noise would leave.

    Effects that show only together, as those of a total and its items do, are all in it.
    """
    # Bartlett's correction, for rows that are few beside the unknowns.
    share = len(fit.x) / penalties.free.loss.n_observations
    noise = (full.df - fit.df) * 2 * (share + (1 - share) * np.log1p(-share)) / share**2
    return 2 * (fit.loss - full.loss) - noise
