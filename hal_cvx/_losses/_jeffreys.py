"""The two Jeffreys corrections of logistic regression, each under a convex bound."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_triangular

from hal_cvx._likelihoods._logistic import Logistic, logistic_terms
from hal_cvx._losses._design import Design
from hal_cvx._losses._rows import RowLoss
from hal_cvx._model._common import Expression, Floats, UnboundedError
from hal_cvx._model._loss import Escape
from hal_cvx._model._memory import require_memory

JEFFREYS = (None, "invariant", "prior")
_LEAST_INFORMATION = 1e-8  # of X'VX relative to X'X; a mode lies far above it


def check_jeffreys(jeffreys: Any) -> None:
    if not (jeffreys is None or (isinstance(jeffreys, str) and jeffreys in JEFFREYS)):
        raise ValueError(f"jeffreys must be None, 'invariant' or 'prior'; got {jeffreys!r}.")


class _Information:
    """``X'VX`` in a basis that makes ``X'X`` the identity, which keeps it well conditioned."""

    def __init__(self, design: Design) -> None:
        rows, columns = design.shape
        used = np.flatnonzero(design.informative)
        rank_error = ValueError(
            "A Jeffreys correction needs X of full column rank, with the intercept: more rows than "
            "columns, and no column that the others determine. Drop columns or set jeffreys=None."
        )
        if len(used) > rows:
            raise rank_error
        require_memory(32 * rows * columns, "a Jeffreys correction needs X as a dense matrix")
        self._weight = design.weight
        root = np.sqrt(design.weight)[:, None]
        basis, triangle = np.linalg.qr(design.columns(used) * root / design.norms[used])
        if (np.abs(triangle.diagonal()) < 1e-7).any():
            raise rank_error
        self._basis = basis / root
        self._constant = 2 * np.log(np.abs(triangle.diagonal()) * design.norms[used]).sum()
        self._eta: Floats | None = None

    def at(self, eta: Floats) -> "_Information":
        if eta is not self._eta:
            self._eta = eta
            log_variances = -np.abs(eta) - 2 * np.log1p(np.exp(-np.abs(eta)))
            self.matrix = (self._basis.T * (self._weight * np.exp(log_variances))) @ self._basis
            try:
                factor = np.linalg.cholesky(self.matrix)
            except np.linalg.LinAlgError:
                self.log_det, self.log_leverages = np.nan, np.zeros(len(eta))
                return self
            self.log_det = self._constant + 2 * np.log(factor.diagonal()).sum()
            whitened = solve_triangular(factor, self._basis.T, lower=True, check_finite=False)
            self.log_leverages = log_variances + np.log((whitened**2).sum(axis=0) + 1e-300)
        return self


class _Corrected(Logistic):
    sign: float

    def __init__(self, information: _Information) -> None:
        self.information = information

    def objective(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> float:
        return super().objective(eta, y, weight) + self.sign * self.information.at(eta).log_det / 2


class _Firth(_Corrected):
    """Subtracts ``log det(X'VX) / 2``, which is convex in ``log v`` and so above its tangent."""

    sign = -1.0

    def loss(self, eta: Expression, y: Floats, leverages: Expression) -> Expression:  # type: ignore[override]
        return cp.multiply(1 + leverages, cp.logistic(eta)) - cp.multiply(y + leverages / 2, eta)

    def latents(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> dict[str, Any]:
        return {"leverages": np.exp(self.information.at(eta).log_leverages)}

    def derivatives(self, eta: Floats, y: Floats, leverages: Floats) -> Any:  # type: ignore[override]
        terms = logistic_terms(eta, (y + leverages / 2) / (1 + leverages))
        return tuple((1 + leverages) * term for term in terms)


class _Invariant(_Corrected):
    """Adds ``log det(X'VX) / 2``, which is concave in ``v``, while ``log v`` is concave in eta."""

    sign = 1.0
    signed_latents = ("tilt", "level")

    def loss(self, eta: Expression, y: Floats, tilt: Expression, level: Expression) -> Expression:  # type: ignore[override]
        return super().loss(eta, y) + cp.exp(cp.multiply(tilt, eta) + level) / 2

    def latents(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> dict[str, Any]:
        tilt = -np.tanh(eta / 2)
        return {"tilt": tilt, "level": self.information.at(eta).log_leverages - tilt * eta}

    def derivatives(self, eta: Floats, y: Floats, tilt: Floats, level: Floats) -> Any:  # type: ignore[override]
        value, slope, curvature = logistic_terms(eta, y)
        bound = np.exp(np.minimum(tilt * eta + level, 600.0)) / 2
        return value + bound, slope + tilt * bound, curvature + tilt**2 * bound


class JeffreysLoss(RowLoss):
    """The logistic loss with either correction."""

    def __init__(self, design: Design, y: Floats, offset: Floats | None, jeffreys: str) -> None:
        self._information, self._invariant = _Information(design), jeffreys == "invariant"
        family = _Invariant if self._invariant else _Firth
        super().__init__(design, y, offset, family(self._information))

    def check_finite(self, x: Floats, escape: Escape, failed: bool = False) -> None:
        if not self._invariant:
            return  # Firth's estimate is always finite
        information = self._information.at(self.eta(x)).matrix
        least = _LEAST_INFORMATION * (1e4 if failed else 1)
        if np.linalg.eigvalsh(information)[0] < least:
            raise UnboundedError(
                "With jeffreys='invariant' the objective runs away from the plain MAP estimate: "
                "log det(X'VX) falls faster than the prior grows, so there is no finite mode. "
                "Use jeffreys='prior' (Firth's correction), jeffreys=None, or a stronger prior."
            )
