"""Points from which EM may start. The start decides which mode it finds."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._saddles import past_saddles
from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, SolverError, UnboundedError
from hal_cvx._model._loss import Loss
from hal_cvx._mstep._generalised._solution import GeneralisedSolution

STAGE = Limits(max_iter=10, tol=1e-3)  # a fit that is only a start need not converge
_MOST_CELLS_IN_A_LIGHT_FIT = 500
_SAME_MOVE = 1e-3  # relative; rigid rows yield far less, and unrelated moves seldom come so close


@dataclass(frozen=True)
class Tempering:
    """A start that follows a schedule of flatter priors down to the real one.

    EM runs to convergence under each stage's hyperparameters in turn, and then under the prior's
    own. A large ``b`` weakens the shrinkage. Raising ``a`` with it makes the prior nearly
    Laplace, whose posterior has one mode.

    Parameters
    ----------
    a, b : sequence, optional
        The value at each stage, in any form that the prior accepts. One that is left out keeps
        the prior's own value.

    Examples
    --------
    >>> start = Tempering(b=[10, 3, 1, 0.3])
    """

    a: Sequence[Any] | None = None
    b: Sequence[Any] | None = None


def _stages(schedule: Tempering) -> list[dict[str, Any]]:
    given = {name: values for name, values in vars(schedule).items() if values is not None}
    lengths = {len(values) if hasattr(values, "__len__") else 0 for values in given.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "Tempering needs a list of values for a, for b, or lists of one length for both; "
            f"got {schedule!r}."
        )
    return [dict(zip(given, stage, strict=True)) for stage in zip(*given.values(), strict=True)]


def scheduled(posterior: Posterior, schedule: Tempering, limits: Limits) -> Floats:
    priors: Sequence[Any] = posterior.priors
    stages = [
        posterior.with_priors([prior.replaced(**stage) for prior in priors])
        for stage in _stages(schedule)
    ]
    absorbing = np.isinf(stages[0].weights_at_zero).any()
    x = dense_start(posterior, limits) if absorbing else posterior.loss.origin
    for stage in stages:
        x = run_em(stage, x, Limits(limits.max_iter, limits.tol)).x
    return x


def tempered(posterior: Posterior) -> Run:
    """A lasso at the level of the noise, and then the prior flattened to about that strength.

    A sharp prior would drop at once the real effects that the lasso has shrunk.
    """
    origin, at_zero = posterior.loss.origin, posterior.weights_at_zero
    held = posterior.with_fixed_scale(origin)
    run = run_em(held.with_weights(np.minimum(at_zero, noise_weights(held, origin))), origin, STAGE)
    finite = np.isfinite(at_zero) & (at_zero > 0)
    concave = np.concatenate([np.full(p.cells.count, not p.convex) for p in posterior.priors])
    finite &= concave | ~concave.any()  # beside a concave prior, a convex one needs no flattening
    if not finite.any():
        return run
    held = posterior.with_fixed_scale(run.x)
    excess = np.median((at_zero / noise_weights(held, run.x))[finite])
    return run_em(held.rescaled(excess), run, STAGE) if excess > 1.2 else run


def dense_start(posterior: Posterior, limits: Limits) -> Floats:
    """The fit without a prior, or under a light penalty where there is none.

    The penalty is halved so that weak effects enter, and stops before the fit interpolates.
    """
    loss, cells = posterior.loss, posterior.cells
    if (closed_form := loss.maximum_likelihood()) is not None:
        return closed_form
    if len(loss.unlifted.origin) < loss.n_observations:
        with suppress(UnboundedError, SolverError):
            free = posterior.with_weights(np.zeros(cells.count))
            enough = Limits(max(limits.max_iter, 100), min(limits.tol, 1e-4))
            return past_saddles(free, run_em(free, loss.origin, enough), enough).x
    x, held = loss.origin, posterior.with_fixed_scale(loss.origin)
    weights = noise_weights(held, x) * (posterior.weights_at_zero > 0)
    for halvings in range(1, 7):
        x = run_em(held.with_weights(weights / 2**halvings), x, STAGE).x
        size = cells.sizes[(cells.lengths(x) > 0) & (cells.powers == 1)].sum()
        if size > min(loss.n_observations / 2, _MOST_CELLS_IN_A_LIGHT_FIT):
            break
    return x


def noise_weights(posterior: Posterior, x: Floats) -> Floats:
    """Weights a little under those that would hold every cell of pure noise at zero."""
    cells, loss = posterior.cells, posterior.loss
    if not loss.measures_noise:
        at_zero = posterior.weights_at_zero
        return np.where(np.isfinite(at_zero) & (at_zero > 0), at_zero / 10, 0.1)
    spread = cells.lengths(loss.noise(loss.at(x))) / np.sqrt(cells.sizes)
    largest = np.sqrt(cells.sizes) - 1 + np.sqrt(2 * np.log(cells.count + 1))
    return np.where(cells.powers == 1, 0.8 * largest * spread, 0.1 * spread**cells.powers)


def untied(posterior: Posterior, run: Run) -> Floats | None:
    """The end of a run with a small difference between cells of equal length, if it has any.

    Identical columns share their coefficient evenly in a convex fit. Under a concave penalty
    that is a saddle, which EM would never leave.
    """
    if not posterior.cells.overlap:
        return _untied(posterior.loss, posterior.cells, posterior.weights_at_zero, run)
    # The parts of a sum share their entries, so every cell would tie with its counterpart.
    concave = (prior for prior in posterior.priors if not prior.convex)
    found = (_untied(posterior.loss, each.cells, each.weights_at_zero, run) for each in concave)
    return next((nudged for nudged in found if nudged is not None), None)


def _untied(loss: Loss, cells: Cells, at_zero: Floats, run: Run) -> Floats | None:
    x, majoriser = run.x, run.end.loss.majoriser
    lengths = cells.lengths(x)
    order = np.flatnonzero((lengths > 0) & (at_zero > 0))
    order = order[np.argsort(lengths[order])]
    tied = lengths[order[:-1]] > lengths[order[1:]] * (1 - 1e-4)
    if tied.any() and isinstance(run.solution, GeneralisedSolution):
        # The edges between two regions of an image are one difference, and cannot be untied.
        moved = cells.lengths(run.solution.generic_move())[order]
        tied &= ~np.isclose(moved[:-1], moved[1:], rtol=_SAME_MOVE, atol=0.0)
    if tied.any() and cells.single and majoriser is not None and not majoriser.kinked:
        # Among many cells some tie by chance, but their columns are not alike.
        for k in np.flatnonzero(tied)[:100]:
            pair = np.sort(cells.index[order[k : k + 2]])
            if pair[1] < len(loss.unlifted.origin):  # an image has no column
                (first, both), (_, second) = majoriser.hessian(pair)
                tied[k] = both**2 >= 0.5 * first * second
    if not tied.any():
        return None
    involved = np.union1d(order[:-1][tied], order[1:][tied])
    factors = np.ones(cells.count)
    factors[involved] = np.linspace(1.05, 0.95, len(involved))
    nudged, together = x.copy(), x.copy()
    nudged[cells.index] *= factors[cells.owner]
    together[cells.subset(factors != 1).index] *= 1.05
    # Like columns with opposite effects tie too, but they need each other.
    with np.errstate(all="ignore"):
        return None if loss.at(nudged).value > loss.at(together).value + 1 else nudged
