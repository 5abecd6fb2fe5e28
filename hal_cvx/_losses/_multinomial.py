"""More than two classes, with a softmax link."""

import cvxpy as cp
import numpy as np

from hal_cvx._losses._design import Design
from hal_cvx._losses._rows import scaled_variable
from hal_cvx._losses._separation import SATURATED, refuse_separation
from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._loss import ConicForm, Escape, Loss


def class_losses(eta: Floats, codes: Ints) -> tuple[Floats, Floats]:
    """Each row's negative log-likelihood, and its probabilities."""
    shifted = eta - eta.max(axis=1, keepdims=True)
    odds = np.exp(shifted)
    total = odds.sum(axis=1)
    return np.log(total) - shifted[np.arange(len(codes)), codes], odds / total[:, None]


class MultinomialLoss(Loss):
    """``x`` holds each class's coefficients in turn.

    Adding one vector to every class changes nothing. A norm across classes picks the centred
    solution, and `canonical` centres what is unpenalised.
    """

    convex = smooth = True

    def __init__(self, design: Design, codes: Ints, n_classes: int, offset: Floats | None) -> None:
        self.design, self._codes, self._weight = design, codes, design.weight
        self._shape = (n_classes, design.shape[1])
        self._offset = np.zeros((len(codes), n_classes)) if offset is None else offset
        self._indicators = np.eye(n_classes)[codes]
        self.n_samples, self.n_observations = design.n_samples, design.n_samples * n_classes
        origin = np.zeros(self._shape)
        if design.intercept:
            origin[:, -1] = np.log(self._weight @ self._indicators / self.n_samples)
        self.origin = origin.ravel()
        self.units = np.tile(np.sqrt(self.n_samples) / design.norms, n_classes)
        self._point: Floats | None = None
        self._unseparated: set[bytes] = set()

    def _at(self, x: Floats) -> Floats:
        if x is not self._point:
            self._point, self._linear = x, self.design.times(x.reshape(self._shape).T)
            self._losses, self._probabilities = class_losses(
                self._linear + self._offset, self._codes
            )
        return self._probabilities

    def value(self, x: Floats) -> float:
        self._at(x)
        return float(self._weight @ self._losses)

    bound = value

    def canonical(self, x: Floats) -> Floats:
        by_class = x.reshape(self._shape)
        return (by_class - by_class.mean(axis=0)).ravel()

    def noise(self, x: Floats) -> Floats:
        return np.tile(self.design.norms, self._shape[0]) * np.sqrt(self._mean_curvature(x))

    def gradient(self, x: Floats) -> tuple[Floats, Floats]:
        slopes = self._weight[:, None] * (self._at(x) - self._indicators)
        signal = self._mean_curvature(x) * (self._weight @ self._linear**2).max()
        scale = self.noise(x) * np.sqrt(max(1.0, signal))
        return self.design.transpose_times(slopes).T.ravel(), scale

    def hessian(self, x: Floats, index: Ints) -> Floats:
        probabilities = self._at(x)
        classes, columns = np.divmod(index, self._shape[1])
        dense = self.design.columns(columns) * np.sqrt(self._weight)[:, None]
        tilted = dense * probabilities[:, classes]
        hessian = -(tilted.T @ tilted)
        for k in np.unique(classes):
            own = slice(*np.searchsorted(classes, [k, k + 1]))
            variances = probabilities[:, k] * np.delete(probabilities, k, axis=1).sum(axis=1)
            hessian[own, own] = (dense[:, own].T * variances) @ dense[:, own]
        return hessian

    def hessian_times(self, x: Floats, direction: Floats) -> Floats:
        probabilities = self._at(x)
        change = probabilities * self.design.times(direction.reshape(self._shape).T)
        change -= probabilities * change.sum(axis=1, keepdims=True)
        return self.design.transpose_times(self._weight[:, None] * change).T.ravel()

    def conic_size(self, keep: Ints | None) -> tuple[int, list[int]]:
        numbers = self.design.numbers(np.arange(self._shape[1])) + 10 * len(self._codes)
        return numbers * self._shape[0], []

    def conic(self, keep: Ints | None = None) -> ConicForm:
        x, _ = scaled_variable(self.units, np.arange(len(self.origin)))
        coef = cp.reshape(x, self._shape, order="C").T
        product, constraints = self.design.conic(coef, np.arange(self._shape[1]))
        eta = cp.Variable(self._offset.shape, name="eta")
        losses = cp.log_sum_exp(eta, axis=1) - cp.sum(cp.multiply(self._indicators, eta), axis=1)
        constraints.append(eta == product + self._offset)
        if self.design.intercept:
            constraints.append(cp.sum(coef[-1]) == 0)
        return ConicForm(x, self._weight @ losses, constraints, restricts_x=False)

    def check_finite(self, x: Floats, escape: Escape, failed: bool = False) -> None:
        classes, columns = np.divmod(escape.free, self._shape[1])
        beyond_intercept = (columns < self._shape[1] - self.design.intercept).any()
        saturated = failed or self._at(x).min() < np.exp(-SATURATED)
        if not (beyond_intercept and saturated) or escape.free.tobytes() in self._unseparated:
            return
        rows, rivals = np.nonzero(self._indicators == 0)
        sides = (self._codes[rows, None] == classes) * 1.0 - (rivals[:, None] == classes)
        margins = self.design.columns(columns)[rows] * sides
        refuse_separation(margins, np.ones(len(rows), bool), x, escape)
        self._unseparated.add(escape.free.tobytes())

    def _mean_curvature(self, x: Floats) -> float:
        probabilities = self._at(x)
        variances = (probabilities * (1 - probabilities)).mean(axis=1)
        return max(float(self._weight @ variances) / self.n_samples, 1e-12)
