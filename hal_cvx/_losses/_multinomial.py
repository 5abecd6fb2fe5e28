"""More than two classes, with a softmax link."""

from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._losses._design import Design
from hal_cvx._losses._separation import SATURATED, refuse_separation
from hal_cvx._model._cells import times
from hal_cvx._model._common import Expression, Floats, Ints, lazy
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._loss import ConicForm, Loss, State, Unpenalised

_SLICE = 2**22  # entries of a temporary array


def class_losses(eta: Floats, codes: Ints) -> tuple[Floats, Floats]:
    """Each row's negative log-likelihood, and its probabilities."""
    shifted = eta - eta.max(axis=1, keepdims=True)
    odds = np.exp(shifted)
    total = odds.sum(axis=1)
    return np.log(total) - shifted[np.arange(len(codes)), codes], odds / total[:, None]


class MultinomialLoss(Loss):
    """``x`` holds each class's coefficients in turn.

    Adding one vector to every class changes nothing. A norm across classes picks the centred
    solution, and `centred` centres what is unpenalised.
    """

    def __init__(self, design: Design, codes: Ints, n_classes: int, offset: Floats | None) -> None:
        self.design, self.codes, self.shape = design, codes, (n_classes, design.shape[1])
        self.offset = np.zeros((len(codes), n_classes)) if offset is None else offset
        self.indicators = (codes[:, None] == np.arange(n_classes)) * 1.0
        self.n_samples, self.n_observations = design.n_samples, design.n_samples * n_classes
        self.identified_share = 1 - 1 / n_classes
        origin = np.zeros(self.shape)
        if design.intercept:
            origin[:, -1] = np.log(design.weight @ self.indicators / self.n_samples)
        self.origin = origin.ravel()
        self.units = np.tile(np.sqrt(self.n_samples) / design.norms, n_classes)
        self._unseparated: set[bytes] = set()

    def at(self, x: Floats, known: "_SoftmaxExpansion | None" = None) -> State:
        majoriser = known or _SoftmaxExpansion(self, x)
        return State(x, majoriser.value, majoriser=majoriser)

    def centred(self, x: Floats) -> Floats:
        by_class = x.reshape(self.shape)
        return (by_class - by_class.mean(axis=0)).ravel()

    def noise(self, state: Any) -> Floats:
        return state.majoriser.noise

    def row_curvature(self, state: Any) -> Floats:
        """The trace of each row's weighted Hessian in eta."""
        probabilities = state.majoriser.probabilities
        return self.design.weight * (probabilities * (1 - probabilities)).sum(axis=1)

    def row_slopes(self, state: Any, direction: Floats) -> Floats:
        """The slope of each row's weighted loss along a direction in ``x``."""
        change = self.design.times(direction.reshape(self.shape).T)
        residuals = state.majoriser.probabilities - self.indicators
        return self.design.weight * (residuals * change).sum(axis=1)

    def conic(self) -> ConicForm:
        x = times(self.units, cp.Variable(len(self.units), name="beta"), "units")
        coef = cp.reshape(x, self.shape, order="C").T
        product, constraints = self.design.conic(coef)
        eta = cp.Variable(self.offset.shape, name="eta")
        constraints.append(eta == product + self.offset)
        if self.design.intercept:
            constraints.append(cp.sum(coef[-1]) == 0)
        return self._form(x, eta, constraints)

    def plain_form(self, beta: Expression, intercept: Expression | None) -> ConicForm:
        if intercept is None:
            coef, (eta, constraints) = beta, self.design.conic(beta.T)
        else:
            row = cp.reshape(intercept, (1, -1), order="C")
            coef, (eta, constraints) = cp.hstack([beta, row.T]), self.design.affine(beta.T, row)
            constraints.append(cp.sum(intercept) == 0)
        eta = eta + cp.Constant(self.offset, name="offset") if self.offset.any() else eta
        return self._form(cp.vec(coef, order="C"), eta, constraints)

    def _form(self, x: Expression, eta: Expression, constraints: list[Any]) -> ConicForm:
        losses = cp.log_sum_exp(eta, axis=1) - cp.sum(cp.multiply(self.indicators, eta), axis=1)
        arrays = {"y": self.indicators, "sample_weight": self.design.weight}
        return ConicForm(x, self.design.weight @ losses, constraints, arrays=arrays)

    def check_finite(self, state: Any, free: Unpenalised, failed: bool = False) -> None:
        classes, columns = np.divmod(free.index, self.shape[1])
        beyond_intercept = (columns < self.shape[1] - self.design.intercept).any()
        saturated = failed or state.majoriser.probabilities.min() < np.exp(-SATURATED)
        if not (beyond_intercept and saturated) or free.index.tobytes() in self._unseparated:
            return
        rows, rivals = np.nonzero(self.indicators == 0)
        sides = (self.codes[rows, None] == classes) * 1.0 - (rivals[:, None] == classes)
        margins = self.design.columns(columns)[rows] * sides
        refuse_separation(margins, np.ones(len(rows), bool), state.x, free)
        self._unseparated.add(free.index.tobytes())


class _SoftmaxExpansion(Expansion):
    def __init__(self, loss: MultinomialLoss, x: Floats) -> None:
        self._loss, self._design, self._weight, self.x = loss, loss.design, loss.design.weight, x
        self._linear = loss.design.times(x.reshape(loss.shape).T)
        losses, self.probabilities = class_losses(self._linear + loss.offset, loss.codes)
        self.value = float(self._weight @ losses)
        self.magnitude = self.value + loss.n_samples

    def at(self, x: Floats) -> "_SoftmaxExpansion":
        return _SoftmaxExpansion(self._loss, x)

    @lazy
    def gradient(self) -> Floats:
        slopes = self._weight[:, None] * (self.probabilities - self._loss.indicators)
        return self._design.transpose_times(slopes).T.ravel()

    @lazy
    def mean_curvature(self) -> float:
        variances = (self.probabilities * (1 - self.probabilities)).mean(axis=1)
        return max(float(self._weight @ variances) / self._design.n_samples, 1e-12)

    @property
    def signal(self) -> float:
        if len(self._design.far_out):
            return float((self._curvatures * self._linear**2).sum(axis=0).max()) ** 0.5
        return (self.mean_curvature * (self._weight @ self._linear**2).max()) ** 0.5

    @lazy
    def _curvatures(self) -> Floats:
        return self._weight[:, None] * self.probabilities * (1 - self.probabilities)

    @lazy
    def noise(self) -> Floats:
        by_row = self._curvatures.mean(axis=1) if len(self._design.far_out) else None
        return np.tile(self._design.noise(self.mean_curvature, by_row), self._loss.shape[0])

    @property
    def usual_noise(self) -> Floats:
        if not len(self._design.far_out):
            return self.noise
        one_class = self.noise[: self._loss.shape[1]]
        return np.tile(
            self._design.usual_noise(self.mean_curvature, one_class), self._loss.shape[0]
        )

    def hessian(self, index: Ints) -> Floats:
        classes, columns = np.divmod(index, self._loss.shape[1])
        distinct, place = np.unique(columns, return_inverse=True)
        dense = self._design.columns(distinct) * np.sqrt(self._weight)[:, None]
        hessian, step = (
            np.zeros((len(index), len(index))),
            max(len(index), _SLICE // (len(index) + 1)),
        )
        for start in range(0, len(dense), step):  # so that memory is not rows times coefficients
            rows = slice(start, start + step)
            tilted = dense[rows][:, place] * self.probabilities[rows][:, classes]
            hessian -= tilted.T @ tilted
        for k in np.unique(classes):
            own = slice(*np.searchsorted(classes, [k, k + 1]))
            block = dense[:, place[own]]
            hessian[own, own] = (block.T * self._variances[:, k]) @ block
        return hessian

    @lazy
    def _variances(self) -> Floats:
        """``p * (1 - p)``. The likeliest class takes the sum of the others, which cannot cancel."""
        probabilities = self.probabilities
        likeliest = probabilities.argmax(axis=1)[:, None] == np.arange(probabilities.shape[1])
        others = np.where(likeliest, 0.0, probabilities).sum(axis=1, keepdims=True)
        return probabilities * np.where(likeliest, others, 1 - probabilities)

    def hessian_times(self, direction: Floats) -> Floats:
        change = self.probabilities * self._design.times(direction.reshape(self._loss.shape).T)
        change -= self.probabilities * change.sum(axis=1, keepdims=True)
        return self._design.transpose_times(self._weight[:, None] * change).T.ravel()
