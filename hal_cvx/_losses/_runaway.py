"""The one test for a fit on its way to infinity: a ray along which the loss falls to a limit."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy.linalg.lapack import dpotrf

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

_FAR = 1000.0  # how far a ray is followed, in multiples of its length
_NEAR = 3.0  # by this multiple the loss must have reached its limit
_LEVEL, _ROUNDING = 1e-6, 1e-10  # two losses are level within the first, and this share of them
_DOWNHILL = 1e-3  # a ray on which the loss rises by more than this is not looked at again
_EXCESSES = np.array([1e-2, 1e-4, 1e-6])  # over the limit, in equal ratios
_STEADY = 0.4  # in an endless tail each of those takes at least this share of the way of the last
_SECTIONS, _MOST_ROUNDS = 16, 8  # of the search for where an excess is reached
_COLLAPSED = (1e-2, 1e-5)  # shares of the curvature at the origin
_MOST_SINGLY = 8  # flat directions that are each tried alone
_NO_CURVATURE = 1e-11  # of the largest, as between equal columns
_LARGEST_MATRIX = 5000  # free entries; beyond this, only the way already gone is tried as a ray
_LEAST_ALLOWED = 0.01  # the share of a ray's squared length that the constraints must leave
_MOST_STEPS, _MOST_HALVINGS, _LEAST_GAIN = 40, 20, 1e-9  # of a descent that shows the way

NO_FINITE_ESTIMATE = (
    "There is no finite estimate: the likelihood keeps rising as unpenalised coefficients grow "
    "without limit. The usual causes are separation of the classes, a group whose counts are all "
    "zero, and a column that orders the events or has a group without any (a monotone "
    "likelihood). Give those columns a finite prior scale, bound them with constraints, or for "
    "two classes use HALClassifier(jeffreys='prior')."
)


def falls_to_a_limit(along: Callable[[Floats], Floats]) -> bool:
    """Whether a loss falls along a ray to a limit that it never reaches.

    ``along`` gives the loss at several multiples of the ray, which from Dask takes one pass.
    """
    here, near, far, farther, behind = along(np.array([0.0, _NEAR, _FAR / 10, _FAR, -_FAR]))
    level = _LEVEL + _ROUNDING * abs(here)
    if not (far <= here + level and abs(farther - far) <= level):
        return False
    limit = min(far, near)
    if behind < limit + _EXCESSES[0] or not near < limit + _EXCESSES[-1]:
        return False
    # A loss that reaches its limit, as a squared hinge does, closes in on it ever faster.
    first, second, third = _lengths_at(along, limit + _EXCESSES)
    return bool(third - second > _STEADY * (second - first))


def _lengths_at(along: Callable[[Floats], Floats], levels: Floats) -> Floats:
    """Where a falling loss passes each level, to a small share of the distances between them."""
    starts, width = np.full(len(levels), -_FAR), _FAR + _NEAR
    for _ in range(_MOST_ROUNDS):
        width /= _SECTIONS
        lengths = starts[:, None] + width * np.arange(1, _SECTIONS)
        distinct, places = np.unique(lengths, return_inverse=True)
        passed = along(distinct)[places].reshape(lengths.shape) < levels[:, None]
        starts = starts + width * (~passed).sum(axis=1)
        if _SECTIONS * width < starts[1] - starts[0]:
            break
    return starts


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

        def runs_away(ray: Floats) -> bool:
            return falls_to_a_limit(lambda ts: np.array([value(state.x + t * ray) for t in ts]))

        for ray in _rays(loss, state, free, start):
            if not value(state.x + ray) <= value(state.x) + _DOWNHILL:
                continue
            # Further out the curvature has collapsed further, which shows the way more exactly.
            if runs_away(ray) or any(
                map(runs_away, _rays(loss, loss.at(state.x + ray), free, start))
            ):
                raise UnboundedError(NO_FINITE_ESTIMATE)


def _rays(loss: Loss, state: State, free: Unpenalised, start: Floats) -> Iterator[Floats]:
    index = free.index[(state.x != loss.origin)[free.index]]
    for basis, coordinates in _flat_spaces(loss, state, index):
        embedded = np.zeros((len(start), len(coordinates)))
        embedded[index] = basis
        if (ray := embedded @ _allowed(start, embedded, coordinates, free)).any():
            yield ray


def _flat_spaces(loss: Loss, state: State, index: Ints) -> list[tuple[Floats, Floats]]:
    """Bases of the directions that have lost their curvature, and the way gone in each."""
    if not len(index):
        return []
    gone = (state.x - loss.origin)[index]
    straight_on = (gone[:, None], np.ones(1))
    if state.majoriser is None or len(index) > _LARGEST_MATRIX:
        return [straight_on]
    origin = loss.at(loss.interior).majoriser
    assert origin is not None
    before, now = origin.hessian(index), state.majoriser.hessian(index)
    if not (np.isfinite(before).all() and np.isfinite(now).all()):
        return []
    whitening = _whitening(before, origin, index)
    remaining = whitening.T @ now @ whitening
    # Beside a row whose curvature dwarfs the rest, the other directions are too faint to see.
    spaces = [straight_on] if len(remaining) < len(index) else []
    if len(remaining) and dpotrf(remaining - _COLLAPSED[0] * np.eye(len(remaining)))[1]:
        shares, vectors = np.linalg.eigh(remaining)
        sizes = {np.count_nonzero(shares < share) for share in _COLLAPSED} - {0}
        bases = [whitening @ vectors[:, :size] for size in sorted(sizes)]
        # A value far out takes the curvature from other directions too, along which no ray lies.
        flat = max(sizes, default=0)
        singly = range(min(flat, _MOST_SINGLY) if 1 < flat < len(shares) else 0)
        bases += [whitening @ vectors[:, [k]] for k in singly]
        spaces = [(basis, basis.T @ before @ gone) for basis in bases] + spaces
    return spaces


def _whitening(hessian: Floats, majoriser: Expansion, index: Ints) -> Floats:
    """Directions of unit curvature, without those that have none."""
    units = 1 / majoriser.noise[index]
    values, vectors = np.linalg.eigh(hessian * np.outer(units, units))
    curved = values > _NO_CURVATURE * max(values[-1], 0.0)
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
            if Program(distance, constraints, "auto", SolveCounts()).solve() < 1 - _LEAST_ALLOWED:
                return size * share.value
    return 0 * coordinates


def _descended(loss: Loss, state: State, index: Ints) -> State:
    """A solve that failed does not say where it was heading, so take Newton steps from there."""
    for _ in range(_MOST_STEPS):
        if state.majoriser is None or len(index) > _LARGEST_MATRIX:
            break
        if not np.isfinite(hessian := state.majoriser.hessian(index)).all():
            break
        whitening, step = _whitening(hessian, state.majoriser, index), np.zeros(len(state.x))
        step[index] = -whitening @ (whitening.T @ state.majoriser.gradient[index])
        trials = (loss.at(state.x + step / 2**halvings) for halvings in range(_MOST_HALVINGS))
        lower = next((each for each in trials if each.value < state.value - _LEAST_GAIN), None)
        if lower is None:
            break
        state = lower
    return state
