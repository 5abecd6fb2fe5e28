"""Detecting a fit on its way to infinity, under a loss of any form."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy.optimize import bisect

from hal_cvx._model._common import (
    CVXPY_LOCK,
    Floats,
    InfeasibleError,
    Ints,
    SolverError,
    UnboundedError,
)
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._loss import Loss, State, Unpenalised
from hal_cvx._mstep._solvers import Program, SolveCounts

_FAR = 1000.0  # how far a ray is followed, in multiples of the way already gone
_COLLAPSED = (1e-2, 1e-5)  # shares of the curvature at the origin
_LARGEST_MATRIX = 500
_MESSAGE = (
    "There is no finite estimate: the likelihood keeps rising as unpenalised coefficients grow "
    "without limit. The usual causes are separation of two classes, a group whose counts are all "
    "zero, and a column that orders the events or has a group without any (a monotone "
    "likelihood). Give those columns a finite prior scale, or bound them with constraints."
)


def refuse_runaway(
    loss: Loss, state: State, free: Unpenalised, value: Callable[[Floats], float], failed: bool
) -> None:
    """Raise if the loss falls to a limit along a ray of free entries that the constraints allow.

    A fit that has gone far along such a ray has lost its curvature there, which shows the way.
    """
    start = state.x
    with np.errstate(all="ignore"):
        if failed:
            state = _descended(loss, state, free.index)
        for ray in _rays(loss, state, free, start):
            if not value(state.x + ray) <= value(state.x) + 1e-3:
                continue
            # Further out the curvature has collapsed further, which shows the way more exactly.
            rays = [ray, *_rays(loss, loss.at(state.x + ray), free, start)]
            if any(_falls_to_a_limit(value, state.x, each) for each in rays):
                raise UnboundedError(_MESSAGE)


def _rays(loss: Loss, state: State, free: Unpenalised, start: Floats) -> Iterator[Floats]:
    index = free.index[(state.x != loss.origin)[free.index]]
    for basis, coordinates in _flat_spaces(loss, state, index):
        embedded = np.zeros((len(start), len(coordinates)))
        embedded[index] = basis
        yield embedded @ _allowed(start, embedded, coordinates, free)


def _flat_spaces(loss: Loss, state: State, index: Ints) -> list[tuple[Floats, Floats]]:
    """Bases of the directions that have lost their curvature, and the way gone in each."""
    gone = (state.x - loss.origin)[index]
    if not len(index):
        return []
    if state.majoriser is None or len(index) > _LARGEST_MATRIX:
        return [(gone[:, None], np.ones(1))]
    origin = loss.at(loss.origin).majoriser
    assert origin is not None
    before, now = origin.hessian(index), state.majoriser.hessian(index)
    if not (np.isfinite(before).all() and np.isfinite(now).all()):
        return []
    whitening = _whitening(before, origin, index)
    shares, vectors = np.linalg.eigh(whitening.T @ now @ whitening)
    sizes = {np.count_nonzero(shares < share) for share in _COLLAPSED} - {0}
    bases = [whitening @ vectors[:, :size] for size in sorted(sizes)]
    spaces = [(basis, basis.T @ before @ gone) for basis in bases]
    # Beside a far-out row, the other directions are too faint to see.
    return spaces + [(gone[:, None], np.ones(1))] * (len(shares) < len(index))


def _whitening(hessian: Floats, majoriser: Expansion, index: Ints) -> Floats:
    """Directions of unit curvature, without those that have none, as between equal columns."""
    units = 1 / majoriser.noise[index]
    values, vectors = np.linalg.eigh(hessian * np.outer(units, units))
    curved = values > 1e-11 * max(values[-1], 0.0)
    return units[:, None] * vectors[:, curved] / np.sqrt(values[curved])


def _allowed(x: Floats, basis: Floats, coordinates: Floats, free: Unpenalised) -> Floats:
    """The nearest coordinates of a ray that stays within the constraints, or zeros."""
    size = np.linalg.norm(coordinates)
    with CVXPY_LOCK:
        share = cp.Variable(len(coordinates))
        constraints = free.constraints(x + (_FAR * size * basis) @ share)
        if not (constraints and size):
            return coordinates
        distance = cp.sum_squares(share - coordinates / size)
        with suppress(InfeasibleError, SolverError):
            if Program(distance, constraints, "auto", SolveCounts()).solve() < 0.99:
                return size * share.value
    return 0 * coordinates


def _falls_to_a_limit(value: Callable[[Floats], float], x: Floats, ray: Floats) -> bool:
    here, far, farther = (value(x + length * ray) for length in (0.0, _FAR / 10, _FAR))
    tolerance = 1e-6 + 1e-10 * abs(here)
    if not (ray.any() and far <= here + tolerance and abs(farther - far) <= tolerance):
        return False
    limit = min(far, value(x + 3 * ray))

    def where(excess: float) -> float:
        return bisect(
            lambda t: 1 if value(x + t * ray) < limit + excess else -1, -_FAR, 3, xtol=1e-6
        )

    if value(x - _FAR * ray) < limit + 1e-2 or not value(x + 3 * ray) < limit + 1e-6:
        return False
    # A loss that reaches its limit, as a squared hinge does, closes in on it ever faster.
    first, second, third = map(where, (1e-2, 1e-4, 1e-6))
    return third - second > 0.4 * (second - first)


def _descended(loss: Loss, state: State, index: Ints) -> State:
    """A solve that failed does not say where it was heading, so take Newton steps from there."""
    for _ in range(40):
        if state.majoriser is None or len(index) > _LARGEST_MATRIX:
            break
        if not np.isfinite(hessian := state.majoriser.hessian(index)).all():
            break
        whitening, step = _whitening(hessian, state.majoriser, index), np.zeros(len(state.x))
        step[index] = -whitening @ (whitening.T @ state.majoriser.gradient[index])
        trials = (loss.at(state.x + step / 2**halvings) for halvings in range(20))
        lower = next((each for each in trials if each.value < state.value - 1e-9), None)
        if lower is None:
            break
        state = lower
    return state
