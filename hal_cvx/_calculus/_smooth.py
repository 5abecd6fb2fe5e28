"""Rules for the atoms that have no conic form: products, quotients and special functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import special

from hal_cvx._calculus._rules import Local, Rule
from hal_cvx._model._atoms import log_normcdf, loggamma, normal_hazard
from hal_cvx._model._common import Floats

_FAR_TAIL = -1e4  # from here on, the curvature of log_normcdf is -1 to eight digits
_SHIFT = 6  # of trigamma's argument; its series then has ten digits


class Product(NamedTuple):
    """Its Hessian swaps the two factors' moves, which a `Local` could only do by cancelling."""

    value: Floats
    slopes: Floats
    moving: Any = True  # by entry; false where a factor is infinite
    hessian_diagonal: float = 0.0

    def hessian_times(self, factors: Floats, moves: Floats) -> Floats:
        return (factors * self.moving)[:, None] * moves[::-1]


def product(u: Floats) -> Product:
    return Product(u[0] * u[1], u[::-1])


def reciprocal(u: Floats) -> Local:
    value = 1 / u
    return Local(value[0], -value * value, 2 * value**3)


def _loggamma(u: Floats) -> Local:
    u = np.where(u > 0, u, np.nan)
    return Local(special.gammaln(u[0]), special.digamma(u), _trigamma(u))


def _trigamma(u: Floats) -> Floats:
    """By recurrence and Stirling's series, at a tenth of the cost of SciPy's ``polygamma``."""
    first = sum(1 / np.square(u + k) for k in range(_SHIFT))
    v = 1 / (u + _SHIFT)
    return (
        first + v + v * v / 2 + v**3 * np.polyval([5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6], v * v)
    )


def _log_normcdf(u: Floats) -> Local:
    hazard = normal_hazard(u)
    bend = np.where(u > _FAR_TAIL, hazard * (u + hazard), 1.0)
    return Local(special.log_ndtr(u[0]), hazard, -bend)


def _normcdf(u: Floats) -> Local:
    density = np.exp(-u * u / 2) / np.sqrt(2 * np.pi)
    return Local(special.ndtr(u[0]), density, -u * density)


def _rule(
    function: Callable[[Floats], Floats],
    slope: Callable[[Floats], Floats],
    bend: Callable[[Floats], Floats],
) -> Rule:
    return lambda u: Local(function(u[0]), slope(u), bend(u))


RULES: dict[type, Rule] = {
    loggamma: _loggamma,
    log_normcdf: _log_normcdf,
    cp.nlp.normcdf: _normcdf,
    cp.nlp.sin: _rule(np.sin, np.cos, lambda u: -np.sin(u)),
    cp.nlp.cos: _rule(np.cos, lambda u: -np.sin(u), lambda u: -np.cos(u)),
    cp.nlp.tan: _rule(np.tan, lambda u: np.cos(u) ** -2, lambda u: 2 * np.tan(u) / np.cos(u) ** 2),
    cp.nlp.sinh: _rule(np.sinh, np.cosh, np.sinh),
    cp.nlp.tanh: _rule(
        np.tanh, lambda u: np.cosh(u) ** -2, lambda u: -2 * np.tanh(u) / np.cosh(u) ** 2
    ),
    cp.nlp.asinh: _rule(
        np.arcsinh, lambda u: (1 + u * u) ** -0.5, lambda u: -u / (1 + u * u) ** 1.5
    ),
    cp.nlp.atanh: _rule(np.arctanh, lambda u: 1 / (1 - u * u), lambda u: 2 * u / (1 - u * u) ** 2),
}
