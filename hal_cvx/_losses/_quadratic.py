"""A loss to second order around a point: all that is kept of rows that are not in memory."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._forms import ConicForm, Notation, Symbol
from hal_cvx._model._loss import Loss, State

_FLAT = 1e-13  # an eigenvalue below this share of the largest is rounding


def spectrum(hessian: Floats) -> tuple[Floats, Floats, Floats]:
    """The eigenvalues and eigenvectors under a unit diagonal, and the sizes divided out."""
    sizes = np.sqrt(np.abs(hessian.diagonal()))
    sizes[sizes == 0] = 1.0
    values, vectors = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    return values, vectors, sizes


class QuadraticLoss(Loss):
    """``value + gradient @ d + d @ hessian @ d / 2``, where ``d = x - centre``.

    ``like`` is the same loss on a few rows, and says what the entries of ``x`` are.
    """

    def __init__(
        self, like: Loss, centre: Floats, value: float, gradient: Floats, hessian: Floats, n: float
    ) -> None:
        self.centre, self.value, self.gradient, self.hessian = centre, value, gradient, hessian
        self._like, self.origin, self.units = like, like.origin, like.units
        self.n_samples, self.n_observations = n, n * like.n_observations / like.n_samples
        self.constrained = like.constrained
        self.identified_share = like.identified_share
        # As in memory, a column's noise is its norm under the mean curvature of a row.
        curvatures = hessian.diagonal() * self.units**2
        usual = np.median(curvatures[curvatures > 0]) if curvatures.any() else n
        self.column_noise = np.sqrt(usual) / self.units

    def at(self, x: Floats, known: Expansion | None = None) -> State:
        majoriser = known or _QuadraticExpansion(self, x)
        return State(x, majoriser.value, majoriser=majoriser)

    def noise(self, state: State) -> Floats:
        return self.column_noise

    def centred(self, x: Floats) -> Floats:
        return self._like.centred(x)

    def constraints(self, x: Expression) -> list[Any]:
        return self._like.constraints(x) if self.constrained else []

    def symbols(self, notation: Notation) -> list[Symbol]:
        return [Symbol("beta", np.arange(len(self.centre)))]

    def conic(self, values: Mapping[str, Expression], notation: Notation) -> ConicForm:
        x = values["beta"]
        curvatures, vectors, sizes = spectrum(self.hessian)
        kept = curvatures > _FLAT * curvatures[-1]
        roots, vectors = np.sqrt(curvatures[kept]), vectors[:, kept]
        factor = roots[:, None] * vectors.T * sizes
        target = factor @ self.centre - vectors.T @ (self.gradient / sizes) / roots
        objective = cp.sum_squares(cp.Constant(factor, name="R") @ x - target) / 2
        return ConicForm(objective, self.constraints(x))


class _QuadraticExpansion(Expansion):
    exact = True

    def __init__(self, loss: QuadraticLoss, x: Floats) -> None:
        self._loss, self.x, self.noise, step = loss, x, loss.column_noise, x - loss.centre
        self.gradient = loss.gradient + loss.hessian @ step
        self.value = float(loss.value + (loss.gradient + self.gradient) @ step / 2)
        self.magnitude = abs(self.value) + loss.n_samples

    @property
    def signal(self) -> float:
        return float(np.linalg.norm(self.x * self.noise))

    def at(self, x: Floats) -> "_QuadraticExpansion":
        return _QuadraticExpansion(self._loss, x)

    def hessian(self, index: Ints) -> Floats:
        return self._loss.hessian[np.ix_(index, index)]

    def hessian_times(self, direction: Floats) -> Floats:
        return self._loss.hessian @ direction
