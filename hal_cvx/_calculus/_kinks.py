"""Atoms with a kink, and how the method of multipliers smooths them.

Each is ``max(m @ u)`` over the multipliers ``m`` in a set. Subtracting ``|m - centre|**2 / (2 *
rho)`` inside makes it smooth. Where the best ``m`` is the centre itself, that is a subgradient of
the atom, so moving the centre there again and again ends at the exact answer for any ``rho``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hal_cvx._calculus._rules import Local
from hal_cvx._model._common import Floats

# A little curvature just outside the smoothed zone lets a Newton step see the rows that it is about
# to meet. It saves a third of the evaluations, and changes no answer.
_FORESIGHT = 0.1


@dataclass(frozen=True)
class Kink:
    exact: Callable[[Floats], Local]  # the true value, and any subgradient
    project: Callable[[Floats], Local]  # onto the set: the slopes, and their Jacobian as curvature
    size: Callable[[Floats], Floats]  # how far each entry is from its kink
    interval: bool = False  # whether the set is one

    def smoothed(self, u: Floats, centre: Floats, rho: float, foresight: bool = True) -> Local:
        _, best, diagonal, v, sign = self.project(m := centre + rho * u)
        if self.interval and foresight:
            diagonal = np.maximum(diagonal, _FORESIGHT / (1 + np.abs(m - best)) ** 2)
        shift = best - centre
        value = (best * u - shift * shift / (2 * rho)).sum(axis=0)
        return Local(value, best, rho * diagonal, None if v is None else rho**0.5 * v, sign)


def _onto_interval(m: Floats, low: float) -> Local:
    best = np.minimum(np.maximum(m, low), 1.0)
    return Local(m[0], best, (best == m) * 1.0)


def _onto_simplex(m: Floats) -> Local:
    m = m - m.max(axis=0)
    levels = (np.cumsum(-np.sort(-m, axis=0), axis=0) - 1) / np.arange(1, len(m) + 1)[:, None]
    best = np.maximum(m - levels.max(axis=0), 0.0)
    count = (best > 0).sum(axis=0)
    inside = (best > 0) & (count > 1)
    return Local(m[0], best, inside * 1.0, inside / np.sqrt(np.maximum(count, 1)), -1.0)


def _onto_ball(m: Floats) -> Local:
    length = np.maximum(np.sqrt((m * m).sum(axis=0)), 1.0)
    best = m / length
    return Local(m[0], best, np.ones(m.shape) / length, best * (length > 1) / np.sqrt(length), -1.0)


def _maximum(u: Floats) -> Local:
    value = u.max(axis=0)
    tied = u == value
    return Local(value, tied / tied.sum(axis=0))


def _norm(u: Floats) -> Local:
    length = np.sqrt((u * u).sum(axis=0))
    return Local(length, u / np.where(length > 0, length, 1.0))


def _absolute(u: Floats) -> Local:
    return Local(np.abs(u[0]), np.sign(u))


def _positive(u: Floats) -> Local:
    return Local(np.maximum(u[0], 0.0), (u > 0) * 1.0)


ABSOLUTE = Kink(_absolute, partial(_onto_interval, low=-1.0), np.abs, interval=True)
POSITIVE = Kink(_positive, partial(_onto_interval, low=0.0), np.abs, interval=True)
MAXIMUM = Kink(_maximum, _onto_simplex, lambda u: np.ptp(u, axis=0))
NORM = Kink(_norm, _onto_ball, lambda u: _norm(u).value)
