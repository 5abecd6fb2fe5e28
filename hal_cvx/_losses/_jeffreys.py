"""The two Jeffreys corrections of logistic regression, each under a majoriser."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_triangular

from hal_cvx._likelihoods._base import Likelihood
from hal_cvx._likelihoods._logistic import Logistic, logistic_terms
from hal_cvx._losses._design import Design
from hal_cvx._losses._rows import RowLoss
from hal_cvx._model._common import Expression, Floats, UnboundedError
from hal_cvx._model._loss import State, Unpenalised
from hal_cvx._model._memory import require_memory
from hal_cvx._model._singular import null_space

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

    def matrix(self, eta: Floats) -> Floats:
        return (self._basis.T * (self._weight * np.exp(_log_variances(eta)))) @ self._basis

    def log_det_and_leverages(self, eta: Floats) -> tuple[float, Floats]:
        """Both as logarithms."""
        try:
            factor = np.linalg.cholesky(self.matrix(eta))
        except np.linalg.LinAlgError:
            return np.nan, np.zeros(len(eta))
        whitened = solve_triangular(factor, self._basis.T, lower=True, check_finite=False)
        log_leverages = _log_variances(eta) + np.log((whitened**2).sum(axis=0) + 1e-300)
        return self._constant + 2 * np.log(factor.diagonal()).sum(), log_leverages


def _log_variances(eta: Floats) -> Floats:
    return -np.abs(eta) - 2 * np.log1p(np.exp(-np.abs(eta)))


class _Corrected(Likelihood):
    """The logistic loss plus a ``correction``, which the E-step finds along with the majoriser."""

    signed_latents = ("correction", "tilt", "level")
    null_fit = Logistic.null_fit

    def __init__(self, information: _Information) -> None:
        self.information = information

    def objective(self, eta: Floats, y: Floats, weight: Floats, correction: float, **_: Any) -> Any:
        return weight @ logistic_terms(eta, y)[0] + correction


class _Firth(_Corrected):
    """Subtracts ``log det(X'VX) / 2``, which is convex in ``log v`` and so above its tangent."""

    def loss(self, eta: Expression, y: Floats, leverages: Expression, **_: Any) -> Expression:
        return cp.multiply(1 + leverages, cp.logistic(eta)) - cp.multiply(y + leverages / 2, eta)

    def latents(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> dict[str, Any]:
        log_det, log_leverages = self.information.log_det_and_leverages(eta)
        return {"correction": -log_det / 2, "leverages": np.exp(log_leverages)}

    def derivatives(self, eta: Floats, y: Floats, leverages: Floats, **_: Any) -> Any:
        terms = logistic_terms(eta, (y + leverages / 2) / (1 + leverages))
        return tuple((1 + leverages) * term for term in terms)


class _Invariant(_Corrected):
    """Adds ``log det(X'VX) / 2``, which is concave in ``v``, while ``log v`` is concave in eta."""

    def loss(
        self, eta: Expression, y: Floats, tilt: Expression, level: Expression, **_: Any
    ) -> Expression:
        return Logistic().loss(eta, y) + cp.exp(cp.multiply(tilt, eta) + level) / 2

    def latents(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> dict[str, Any]:
        tilt = -np.tanh(eta / 2)
        log_det, log_leverages = self.information.log_det_and_leverages(eta)
        return {"correction": log_det / 2, "tilt": tilt, "level": log_leverages - tilt * eta}

    def derivatives(self, eta: Floats, y: Floats, tilt: Floats, level: Floats, **_: Any) -> Any:
        value, slope, curvature = logistic_terms(eta, y)
        majoriser = np.exp(np.minimum(tilt * eta + level, 600.0)) / 2
        return value + majoriser, slope + tilt * majoriser, curvature + tilt**2 * majoriser


def jeffreys_loss(design: Design, y: Floats, offset: Floats | None, jeffreys: str) -> RowLoss:
    if jeffreys == "invariant":
        return _InvariantLoss(design, y, offset)
    return RowLoss(design, y, offset, _Firth(_Information(design)))


class _InvariantLoss(RowLoss):
    """It has no global minimum, so its mode is the one that is reached from the plain fit."""

    def __init__(self, design: Design, y: Floats, offset: Floats | None) -> None:
        self._information = _Information(design)
        super().__init__(design, y, offset, _Invariant(self._information))
        self.pilot = RowLoss(design, y, offset, Logistic())

    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        information = self._information.matrix(self.eta(state.x))
        least = _LEAST_INFORMATION * (1e4 if failed else 1)
        if null_space(information, least).size:
            raise UnboundedError(
                "With jeffreys='invariant' the objective runs away from the plain MAP estimate: "
                "log det(X'VX) falls faster than the prior grows, so there is no finite mode. "
                "Use jeffreys='prior' (Firth's correction), jeffreys=None, or a stronger prior."
            )
