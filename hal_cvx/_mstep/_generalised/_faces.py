"""Minimising the model by guessing its zeros and signs, solving on them, and guessing again.

This is a primal-dual active set: Hintermuller, Ito and Kunisch (2002), "The primal-dual active set
strategy as a semismooth Newton method". From a good guess it ends in a step or two. From a poor
one it may cycle, so it is given a budget.
"""

from typing import NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, Mask
from hal_cvx._mstep._generalised._factors import Singular
from hal_cvx._mstep._generalised._model import Answer, Model

# These are relative to the size of the numbers in a solve.
_HELD = 4e-15  # what rounding leaves of a row that is held at zero
_IMPLIED = 1e-11  # and of one that a long chain of such rows holds there
_STALLED = 4e-13  # the most that it may leave, once refinement gains no more
_BALANCED = 1e-13  # what rounding leaves of the forces on an unknown
_SURELY_CROSSED = 1e-6  # a row this far past zero is so before refinement too
_BEYOND = 1e-12  # a multiplier that is no further out of its box is on its edge

_STIFF = 1e3  # a ridge, over the loss's curvature, that magnifies the rounding of its row
_BOLD_GUESSES = 2  # that mend every fault at once, as all may when a row has only two terms
_MOST_REFINEMENTS = 12  # each gains a digit at the very least, or else the system is too inexact
_LEAST_GAIN = 0.3  # of a refinement that is worth another


class _Face(NamedTuple):
    """The minimiser on some signs, as far as it has been refined."""

    step: Floats
    z: Floats
    multipliers: Floats
    yielded: Floats  # the sum of z over the refinements: the way that each row is pulled


def settled(model: Model, signs: Floats, multipliers: Floats, most: int) -> Answer | None:
    """The minimiser, if it is found within so many guesses. The first is ``signs``."""
    low, high, *_ = model.penalty
    free, seen = low == high, set()
    forbidden = np.isinf(np.where(signs > 0, high, low))
    signs = np.where(free, 1.0, np.where(forbidden, 0.0, signs))
    for count in range(most):
        inside = np.minimum(np.maximum(multipliers, low), high)
        start = np.where(signs == 0, inside, np.where(signs > 0, high, low))
        face = _refined(model, signs, _Face(0 * model.centre, model.z, start, 0 * start))
        crossed, excess = _faults(model, signs, face, _SURELY_CROSSED)
        multipliers, yielded = face.multipliers, face.yielded
        if not (crossed.any() or excess.any()):
            face = _exact(model, signs, face)
            crossed, excess = _faults(model, signs, face, _IMPLIED)
            if not (crossed.any() or excess.any()):
                return _answer(model, signs, face)
        if model.systems.rows.independent:
            excess = _peaks(excess)
            if count >= _BOLD_GUESSES and model.systems.rows.longest > 2 and crossed.any():
                crossed, excess = _with_caution(signs, face.z, crossed, excess)
        else:  # other rows may hold one at zero, and relieve it
            pulled = signs * yielded * model.systems.rigid * model.systems.row_errors
            crossed |= ~free & (pulled < -_SURELY_CROSSED * model.size(face.step))
        signs = np.where(crossed, 0.0, signs) + np.sign(excess)
        if (key := hash(signs.tobytes())) in seen:
            break
        seen.add(key)
    return None


def _stiffness(model: Model, signs: Floats) -> Floats:
    return np.where(signs == 0, model.systems.rigid, model.penalty.ridge)


def _with_caution(signs: Floats, z: Floats, crossed: Mask, excess: Floats) -> tuple[Mask, Floats]:
    """Hold only the worst of neighbouring rows that crossed zero, and free none beside them.

    The bends of a trend overshoot in turn, so to mend them all at once starts a cycle.
    """
    kept, worst = signs.nonzero()[0], np.zeros(len(signs), bool)
    worst[kept] = _peaks(np.abs(z * crossed)[kept]) != 0
    before, padded = np.cumsum(signs != 0), np.concatenate([[False], worst[kept], [False]])
    return worst, np.where(padded[before] | padded[before + 1], 0.0, excess)


def _peaks(excess: Floats) -> Floats:
    """Only the largest in each run of rows. To free that one usually relieves its neighbours."""
    listed = excess.nonzero()[0]
    if len(listed) < 2:
        return excess
    values = excess[listed]
    opens = np.append(True, (np.diff(listed) > 1) | (values[1:] * values[:-1] < 0))
    sizes = np.abs(values)
    largest = np.maximum.reduceat(sizes, opens.nonzero()[0])[np.cumsum(opens) - 1]
    return np.bincount(listed, values * (sizes == largest), len(excess))


def _refined(model: Model, signs: Floats, face: _Face) -> _Face:
    """One solve for what the face's equations still lack."""
    systems, (low, high, *_) = model.systems, model.penalty
    stiffness = _stiffness(model, signs)
    beyond = np.where(signs == 0, 0.0, face.multipliers - np.where(signs > 0, high, low))
    force, pull = model.force(face.step, face.multipliers), beyond - stiffness * face.z
    move, change = systems.factorised(stiffness)(force, pull)
    step = face.step + move
    z = model.z + systems.rows.matrix @ step
    if not np.isfinite(z).all():
        raise Singular
    return _Face(step, z, face.multipliers + change, face.yielded + z)


def _exact(model: Model, signs: Floats, face: _Face) -> _Face:
    """Refined until only rounding error is left."""
    systems, held, before = model.systems, signs == 0, np.inf
    for _ in range(_MOST_REFINEMENTS):
        size = model.size(face.step)
        forces = max(size, model.slope, np.abs(face.multipliers * systems.row_errors).max())
        gap = np.abs(face.z * held / systems.row_errors).max()
        force = np.abs(model.force(face.step, face.multipliers) * systems.errors).max()
        if gap <= _HELD * size and force <= _BALANCED * forces:
            return face
        left = max(gap / size, force / forces * _HELD / _BALANCED)
        if left > _LEAST_GAIN * before:
            break
        face, before = _refined(model, signs, face), left
    if left > _STALLED:
        raise Singular
    return face


def _faults(model: Model, signs: Floats, face: _Face, margin: float) -> tuple[Mask, Floats]:
    """The rows on the wrong side of zero, and how far each multiplier is out of its box."""
    (low, high, *_), errors = model.penalty, model.systems.row_errors
    size = model.size(face.step)
    margin = _HELD if model.systems.rows.independent and not model.systems.normal else margin
    crossed = (signs * face.z < -margin * size * errors) & (low < high)
    multipliers = face.multipliers
    excess = (multipliers - np.minimum(np.maximum(multipliers, low), high)) * errors
    slack = _BEYOND * (np.abs(multipliers) * errors + model.slope)
    return crossed, np.where((signs == 0) & (np.abs(excess) > slack), excess, 0.0)


def _answer(model: Model, signs: Floats, face: _Face) -> Answer:
    (low, high, ridge, _), systems = model.penalty, model.systems
    share = _HELD if systems.rows.independent else _IMPLIED
    resolution = share * model.size(face.step) * systems.row_errors
    z = np.where((signs == 0) | (np.abs(face.z) <= resolution), 0.0, face.z)
    # Under a stiff ridge, a row's multiplier knows its value to more digits than the step does.
    stiff = (signs != 0) & (ridge * systems.row_errors**2 > _STIFF)
    if stiff.any():
        beyond = face.multipliers - np.where(signs > 0, high, low)
        stiff &= (z != 0) | (np.abs(beyond) * systems.row_errors**2 > _STIFF * resolution)
        z[stiff] = beyond[stiff] / ridge[stiff]
    solve, no_pull = systems.factorised(_stiffness(model, signs)), np.zeros(len(z))
    return Answer(face.step, z, face.multipliers, lambda force: solve(force, no_pull)[0])
