"""Asking for random starts, and telling apart the modes that they reach."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hal_cvx._em._loop import Run, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._starts import STAGE, noise_weights
from hal_cvx._model._common import INTEGER, Floats, Mask

_MOST_HELD_BACK = 0.7  # the share of cells that a random start may hold back
_SAME = 1e-2  # entries that agree to this share belong to one mode


@dataclass(frozen=True)
class MultiStart:
    """The automatic starts and some random ones. ``result_.modes`` lists where they end.

    A random start is a convex fit that holds back a random share of the coefficients and
    penalises the others lightly, so it satisfies any constraints.

    Parameters
    ----------
    n_starts : int, default=20
        The number of random starts.
    random_state : int, numpy.random.Generator or None, default=0

    Examples
    --------
    >>> start = MultiStart(n_starts=50, random_state=1)
    """

    n_starts: int = 20
    random_state: Any = 0


@dataclass(frozen=True, eq=False)
class Mode:
    """A local minimum of the objective.

    Attributes
    ----------
    objective : float
        The negative log posterior, up to a constant that all modes of a fit share.
    estimates : list of ndarray
        As in `Result`: an array for each prior, in standardised units for an estimator.
    n_starts : int
        How many starts reached it. This measures its basin, and is no posterior probability.
    """

    objective: float
    estimates: list[Floats] = field(repr=False)
    n_starts: int

    @property
    def support(self) -> list[Mask]:
        """Where each of the estimates is not zero."""
        return [estimate != 0 for estimate in self.estimates]


def spawn_seeds(random_state: Any, count: int) -> list[np.random.SeedSequence]:
    """Independent seeds, of which the first few do not depend on how many follow."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        random_state = int.from_bytes(random_state.bytes(16))
    if random_state is not None and not (isinstance(random_state, INTEGER) and random_state >= 0):
        raise ValueError(
            "random_state must be None, a non-negative integer or a NumPy generator; "
            f"got {random_state!r}."
        )
    return np.random.SeedSequence(random_state).spawn(count)


def random_point(posterior: Posterior, guide: Floats, seed: np.random.SeedSequence) -> Floats:
    """A convex fit under random weights, with the noise measured at ``guide``."""
    rng, loss, at_zero = np.random.default_rng(seed), posterior.loss, posterior.weights_at_zero
    # With more unknowns than observations, a very light penalty would interpolate.
    lightest = 0.05 if len(loss.unlifted.origin) < loss.n_observations else 0.5
    held = posterior.with_fixed_scale(guide)
    noise = noise_weights(held, guide)
    light = np.minimum(at_zero, noise) * lightest ** rng.random()
    light *= rng.lognormal(0.0, 0.3, len(light))
    heavy = np.where(np.isinf(at_zero), 100 * noise, 2 * at_zero)
    held_back = rng.random(len(light)) < _MOST_HELD_BACK * rng.random()
    return run_em(held.with_weights(np.where(held_back, heavy, light)), loss.origin, STAGE).x


def distinct_modes(ends: Sequence[tuple[Run, list[Floats]]]) -> list[Mode]:
    """The first run's end, and then the other points at which runs converged, in order."""
    groups = [[ends[0]]]
    for run, estimates in ends[1:]:
        if run.converged:
            alike = (each for each in groups if all(map(same_mode, each[0][1], estimates)))
            if (group := next(alike, None)) is None:
                groups.append(group := [])
            group.append((run, estimates))
    return [Mode(float(group[0][0].objective), group[0][1], len(group)) for group in groups]


def same_mode(one: Floats, other: Floats) -> bool:
    if not np.array_equal(one == 0, other == 0):
        return False
    return np.allclose(one, other, rtol=_SAME, atol=_SAME**2 * np.abs(one).max())
