"""The further scales that a sum leaves out: a short grid for each, with a path at every value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Prior
from hal_cvx._priors._scales import left_out, under, with_scales
from hal_cvx._tuning._criteria import SAME_SCORE
from hal_cvx._tuning._penalties import Penalties
from hal_cvx._tuning._walk import Walk

# Values of lambda. The first is negligible, so the grid includes doing without the part.
_KINKED = (0.01, 0.5, 1.0, 2.0, 4.0)  # thresholds, as multiples of the gradient of pure noise
_SMOOTH = (0.01, 0.1, 0.3, 1.0, 3.0)  # squared, a ridge's curvature as a share of the loss's
_FIRMLY = 2.0  # times the lambda that just holds a support's zeros
_HOPELESS = 20.0  # a criterion this far above the best ends a grid, as do two standard errors


@dataclass(frozen=True)
class Trial:
    """The scored path of a prior that leaves out one scale."""

    prior: Prior
    posterior: Posterior
    walk: Walk
    scores: Floats
    errors: Floats | None


def grid(
    posterior: Posterior,
    prior: Prior,
    name: str,
    reference: Floats | None = None,
    walk: Walk | None = None,
) -> list[float]:
    """Values of one scale from weak to strong, against the noise that ``reference`` leaves."""
    penalties = Penalties(under(posterior.pilot, prior, name), reference)
    lams = np.array(_SMOOTH)
    if penalties.sparse:
        lams = np.array(_KINKED) * np.median(np.maximum(penalties.sizes[penalties.tuned], 1)) ** 0.5
    # Noise adds up along a run of ties, so it takes a stronger prior to hold the best support's.
    if walk and posterior.loss.images is not None and (run := walk.refits.run_at(walk.guide)):
        entry = penalties.entry(run.solution.gradient(run.end.loss), penalties.support(run.x))
        lams[1:] *= np.geomspace(1, max(_FIRMLY * entry / lams[-1], 1.0), len(lams))[1:]
    return [penalties.scale(lam) for lam in lams]


def weakest(posterior: Posterior, prior: Prior) -> dict[str, float]:
    """The first value of each further scale."""
    return {name: grid(posterior, prior, name)[0] for name in left_out(prior)[1:]}


def search_grids(
    posterior: Posterior,
    prior: Prior,
    attempt: Callable[[Prior, Floats | None], Trial],
) -> tuple[Trial, dict[str, Floats]]:
    """The best trial, and for each further scale the values tried beside their best scores.

    The scales take turns, so the cost grows with their number and not as a power of it. The first
    path finds the noise, which places the grids and measures every held-out loss.
    """
    chosen = weakest(posterior, prior)
    best, tried = attempt(with_scales(prior, chosen), None), {}
    reference = best.walk.penalties.reference
    tie = SAME_SCORE if best.errors is None else 0.0
    for name in list(chosen):
        rows = [(chosen[name], best.scores.min())]
        for scale in grid(posterior, prior, name, reference, best.walk)[1:]:
            trial = attempt(with_scales(prior, chosen | {name: scale}), reference)
            rows.append((scale, trial.scores.min()))
            if trial.scores.min() < best.scores.min() - tie:
                best, chosen[name] = trial, scale
            margin = _HOPELESS if best.errors is None else 2 * best.errors[best.scores.argmin()]
            if trial.scores.min() > best.scores.min() + margin:
                break  # stronger values would do worse still, and their dense paths cost the most
        tried[name] = np.array(rows)
    return best, tried
