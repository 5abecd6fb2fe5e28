"""Exact versions of two atoms that CVXPY only approximates. They have no conic form."""

from typing import Any

import numpy as np
from scipy import special

from hal_cvx._model._cvxpy import Elementwise


class ExactAtom(Elementwise):
    """A smooth function of one argument. By default its sign and direction are unknown."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_atom_smooth(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def slope(self, x: Any) -> Any:
        raise NotImplementedError

    def _grad(self, values: list[Any]) -> list[Any]:
        return [self.elemwise_grad_to_diag(self.slope(values[0]), self.args[0].size, self.size)]


class loggamma(ExactAtom):
    """``log(gamma(x))`` for positive ``x``, entry by entry. It is convex.

    Parameters
    ----------
    x : cvxpy.Expression or array-like

    Examples
    --------
    >>> import hal_cvx as hal
    >>> round(float(hal.atoms.loggamma(5.0).value), 6)  # log(24)
    3.178054
    """

    def numeric(self, values: list[Any]) -> Any:
        return special.gammaln(np.where(values[0] >= 0, values[0], np.nan))

    def slope(self, x: Any) -> Any:
        return special.digamma(x)

    def is_atom_convex(self) -> bool:
        return True

    def _domain(self) -> list[Any]:
        return [self.args[0] >= 0]


class log_normcdf(ExactAtom):
    """The log of the standard normal distribution function, entry by entry. It is concave.

    Parameters
    ----------
    x : cvxpy.Expression or array-like

    Examples
    --------
    >>> import hal_cvx as hal
    >>> round(float(hal.atoms.log_normcdf(-40.0).value), 3)
    -804.608
    """

    def numeric(self, values: list[Any]) -> Any:
        return special.log_ndtr(values[0])

    def slope(self, x: Any) -> Any:
        return normal_hazard(x)

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, True

    def is_atom_concave(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return True


def normal_hazard(x: Any) -> Any:
    """``phi(x) / Phi(x)``, which stays accurate where both underflow."""
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
