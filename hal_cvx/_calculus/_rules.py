"""The value, slopes and curvature of each smooth atom.

A rule takes an array with a row for each argument and a column for each entry of the result.
Outside an atom's domain its value is NaN or infinite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hal_cvx._model._common import Floats

_TINY = 1e-150  # keeps a slope finite at the edge of a domain
_ROUNDING = 1e-14  # relative; an argument this near to a pole of the curvature is on it


class Local(NamedTuple):
    """An atom around a point. Each entry's Hessian is ``diag(diagonal) + sign * outer(v, v)``."""

    value: Floats
    slopes: Floats
    diagonal: Floats | float = 0.0
    v: Floats | None = None
    sign: float = 1.0

    @property
    def hessian_diagonal(self) -> Floats | float:
        return self.diagonal if self.v is None else self.diagonal + self.sign * self.v * self.v

    def hessian_times(self, factors: Floats, moves: Floats) -> Floats:
        """Each entry's Hessian times its factor, applied to moves that run along a last axis."""
        products = (self.diagonal * factors)[..., None] * moves
        if self.v is not None:
            along = np.einsum("kn,knc->nc", self.v, moves)
            products += (self.sign * factors * self.v)[..., None] * along
        return products


Rule = Callable[[Floats], Local]


def _off_the_pole(distance: Floats) -> Floats:
    """The distance at which to take a curvature that is infinite at zero.

    There it holds over no step at all, yet would make any slope look small and every step vanish.
    A typical curvature keeps the slope in sight, and the line search corrects the step.
    """
    typical = np.fmax.reduce(distance, axis=None, initial=1.0)
    return np.where(distance <= _ROUNDING * typical, typical, distance)


def exp(u: Floats) -> Local:
    value = np.exp(u)
    return Local(value[0], value, value)


def log(u: Floats) -> Local:
    slope = 1 / u
    return Local(np.log(u[0]), slope, -slope * slope)


def log1p(u: Floats) -> Local:
    return log(1 + u)._replace(value=np.log1p(u[0]))


def logistic(u: Floats) -> Local:
    odds = np.exp(-np.abs(u))
    smaller = odds / (1 + odds)
    slope = np.where(u > 0, 1 - smaller, smaller)
    return Local((np.maximum(u, 0) + np.log1p(odds))[0], slope, smaller * (1 - smaller))


def entr(u: Floats) -> Local:
    return Local(special.entr(u[0]), -1 - np.log(u), -1 / _off_the_pole(u))


def xexp(u: Floats) -> Local:
    grown = np.where(u >= 0, np.exp(u), np.nan)
    return Local((u * grown)[0], (1 + u) * grown, (2 + u) * grown)


def huber(u: Floats, threshold: float) -> Local:
    clipped = np.clip(u, -threshold, threshold)
    return Local((clipped * (2 * u - clipped))[0], 2 * clipped, 2.0 * (clipped == u))


def power(u: Floats, p: float, nonnegative: bool) -> Local:
    if p == 2:
        return Local(u[0] * u[0], 2 * u, 2.0)
    inside = u > 0 if p < 1 else u >= 0  # below 1, the slope at zero is infinite
    size = np.where(inside, u, np.nan) if nonnegative else np.abs(u)
    lower = np.maximum(size, _TINY) ** (p - 2)
    bend = _off_the_pole(size) ** (p - 2) if 0 < p < 2 else lower
    return Local(size[0] ** p, p * u * lower, p * (p - 1) * bend)


def square_over(u: Floats) -> Local:
    """``x**2 / y``."""
    x, y = u[0], np.where(u[1] > 0, u[1], np.nan)
    ratio = x / y
    v = np.sqrt(2 / _off_the_pole(y)) * np.array([np.ones(len(x)), -ratio])
    return Local(x * ratio, np.array([2 * ratio, -ratio * ratio]), v=v)


def rel_entr(u: Floats) -> Local:
    x, y = u
    ratio, root = x / y, np.sqrt(_off_the_pole(x))
    slopes = np.array([np.log(np.maximum(ratio, _TINY)) + 1, -ratio])
    return Local(special.rel_entr(x, y), slopes, v=np.array([1 / root, -ratio / root]))


def kl_div(u: Floats) -> Local:
    local = rel_entr(u)
    return local._replace(
        value=local.value - u[0] + u[1], slopes=local.slopes + np.array([[-1], [1]])
    )


def times_latent(u: Floats) -> Local:
    """The product with a Parameter, which has no slope of its own to carry."""
    return Local(u[0] * u[1], u[::-1])


def log_sum_exp(u: Floats) -> Local:
    top = u.max(axis=0)
    odds = np.exp(u - top)
    total = odds.sum(axis=0)
    shares = odds / total
    return Local(top + np.log(total), shares, shares, shares, -1.0)


def pnorm(u: Floats, p: float) -> Local:
    """At zero, where a norm has no slope, zero is a subgradient."""
    size: Any = np.abs(u) if p > 1 else np.where(u > 0, u, np.nan)
    # Relative to the entry that counts most, no power underflows or overflows.
    unit = size.max(axis=0) if p > 0 else size.min(axis=0)
    value = unit * ((size / np.where(unit > 0, unit, 1.0)) ** p).sum(axis=0) ** (1 / p)
    inverse = np.where(value > 0, 1 / np.maximum(value, _TINY), 0.0)
    shares = size * inverse
    slopes = np.sign(u) * shares ** (p - 1)
    # Under a square, the curvature of a short vector is multiplied by its length, and must stay.
    bend = (p - 1) * (inverse if p == 2 else (value > 0) / _off_the_pole(value))
    lower = (_off_the_pole(shares) if 0 < p < 2 else shares) ** (p - 2)
    return Local(value, slopes, bend * lower, slopes * np.sqrt(np.abs(bend)), -np.sign(p - 1))
