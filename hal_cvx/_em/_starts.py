"""Points from which EM may start. The start decides which mode it finds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from hal_cvx._em._loop import run_em
from hal_cvx._em._terms import Posterior
from hal_cvx._model._common import Floats, SolverError, UnboundedError

_STAGE_ITERATIONS, _STAGE_TOL = 10, 1e-3  # a stage of the default tempering need not converge
_MOST_CELLS_IN_A_LIGHT_FIT = 500


@dataclass(frozen=True)
class Tempering:
    """A start that follows a schedule of flatter priors down to the real one.

    EM runs to convergence under each stage's hyperparameters in turn, and then under the prior's
    own. A large ``b`` weakens the pull towards zero. Raising ``a`` with it makes the prior nearly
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


def scheduled(posterior: Posterior, schedule: Tempering, max_iter: int, tol: float) -> Floats:
    stages = [
        posterior.with_priors([prior.replaced(**stage) for prior in posterior.priors])
        for stage in _stages(schedule)
    ]
    absorbing = np.isinf(stages[0].weights_at_zero).any()
    x = unpenalised(posterior, max_iter, tol) if absorbing else posterior.loss.origin
    for stage in stages:
        x = run_em(stage, x, max_iter, tol).x
    return x


def tempered(posterior: Posterior) -> Floats:
    """Start from a convex penalty no stronger than the noise, and tighten it in stages."""
    x = posterior.loss.origin
    at_zero = posterior.weights_at_zero
    with held_scale(posterior, x):
        convex = posterior.with_weights(np.minimum(at_zero, noise_weights(posterior, x)))
        x = run_em(convex, x, _STAGE_ITERATIONS, _STAGE_TOL).x
    finite = np.isfinite(at_zero) & (at_zero > 0)
    for power in (1.0, 0.5) if finite.any() else ():
        with held_scale(posterior, x):
            excess = np.median((at_zero / noise_weights(posterior, x))[finite]) ** power
            if excess > 1.2:
                flatter = posterior.with_priors([p.rescaled(excess) for p in posterior.priors])
                x = run_em(flatter, x, _STAGE_ITERATIONS, _STAGE_TOL).x
    return x


def unpenalised(posterior: Posterior, max_iter: int, tol: float) -> Floats:
    """The fit without a prior, or under a light penalty where there is none."""
    loss = posterior.loss
    if (x := loss.unpenalised()) is not None:
        return x
    if len(loss.origin) < loss.n_observations:
        free = posterior.with_weights(np.zeros(posterior.cells.count))
        try:
            return run_em(free, loss.origin, max(max_iter, 100), min(tol, 1e-4)).x
        except (UnboundedError, SolverError):
            pass
    x = loss.origin
    with held_scale(posterior, x):
        weights = noise_weights(posterior, x) * (posterior.weights_at_zero > 0)
        for _ in range(6):
            weights = weights / 2
            x = run_em(posterior.with_weights(weights), x, _STAGE_ITERATIONS, _STAGE_TOL).x
            kept = (posterior.cells.lengths(x) > 0) & (posterior.cells.powers == 1)
            size = posterior.cells.sizes[kept].sum()
            if size > min(loss.n_observations / 2, _MOST_CELLS_IN_A_LIGHT_FIT):
                break
    return x


def noise_weights(posterior: Posterior, x: Floats) -> Floats:
    """Weights a little under those that would hold every cell of pure noise at zero."""
    cells = posterior.cells
    posterior.loss.update(x)
    noise = posterior.loss.noise(x)
    if noise is None:
        at_zero = posterior.weights_at_zero
        return np.where(np.isfinite(at_zero) & (at_zero > 0), at_zero / 10, 0.1)
    spread = cells.lengths(noise) / np.sqrt(cells.sizes)
    largest = np.sqrt(cells.sizes) - 1 + np.sqrt(2 * np.log(cells.count + 1))
    return np.where(cells.powers == 1, 0.8 * largest * spread, 0.1 * spread**cells.powers)


@contextmanager
def held_scale(posterior: Posterior, x: Floats) -> Iterator[None]:
    """Fix the noise scale, which under a weak penalty would shrink until the fit interpolates."""
    posterior.loss.hold_scale(x)
    try:
        yield
    finally:
        posterior.loss.hold_scale(None)


def untied(posterior: Posterior, x: Floats) -> Floats | None:
    """``x`` with a small difference between cells of equal length, if it has any.

    Identical columns share their coefficient evenly in a convex fit. Under a concave penalty
    that is a saddle, which EM would never leave.
    """
    cells = posterior.cells
    lengths = cells.lengths(x)
    order = np.flatnonzero((lengths > 0) & (posterior.weights_at_zero > 0))
    order = order[np.argsort(lengths[order])]
    tied = lengths[order[:-1]] > lengths[order[1:]] * (1 - 1e-4)
    if not tied.any():
        return None
    involved = np.union1d(order[:-1][tied], order[1:][tied])
    factors = np.ones(cells.count)
    factors[involved] = np.linspace(1.05, 0.95, len(involved))
    nudged = x.copy()
    nudged[cells.index] = x[cells.index] * factors[cells.owner]
    return nudged
