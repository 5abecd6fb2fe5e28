"""The majoriser of a regression's loss to second order: derivatives in eta, through the design."""

from typing import Any

import numpy as np

from hal_cvx._losses._curvature import by_predictor
from hal_cvx._losses._design import Design
from hal_cvx._losses._far_out import curvature_from_slopes
from hal_cvx._losses._row_terms import RowTerms
from hal_cvx._model._common import Floats, Ints, lazy
from hal_cvx._model._expansion import Expansion

_UNDERFLOW = 1e-300


def linear_predictor(design: Design, x: Floats, predictors: tuple[int, ...]) -> Floats:
    """``eta`` without its offset. ``x`` begins with each predictor's coefficients in turn."""
    width = design.shape[1]
    if not predictors:
        return design.times(x[:width])
    return design.times(x[: predictors[0] * width].reshape(-1, width).T)


class RowExpansion(Expansion):
    """``x`` holds each predictor's coefficients in turn, and then the likelihood's variables."""

    def __init__(
        self, design: Design, x: Floats, linear: Floats, terms: RowTerms, earlier: Any = None
    ) -> None:
        self._design, self.x, self.linear, self.terms = design, x, linear, terms
        self._predictors, self._width = linear.shape[1:], design.shape[1]
        self._size = self._width * (linear.size // len(linear))  # the number of coefficients
        self.value, self.exact, self.kinked = terms.value, terms.exact, terms.kinked
        self.indefinite = terms.indefinite
        self._reference = None if earlier is None else earlier._last_full_gradient()
        if self.kinked and earlier is not None and earlier.terms.majoriser is terms.majoriser:
            self._information = earlier._information  # it hardly depends on the point

    def at(self, x: Floats) -> "RowExpansion":
        linear = linear_predictor(self._design, x, self._predictors)
        return RowExpansion(self._design, x, linear, self.terms.at(linear, x[self._size :]), self)

    def recentred(self, rho: float) -> "RowExpansion":
        if not self.kinked:
            return self
        return RowExpansion(self._design, self.x, self.linear, self.terms.recentred(rho), self)

    def without_foresight(self) -> "RowExpansion":
        if not self.kinked:
            return self
        return RowExpansion(self._design, self.x, self.linear, self.terms.without_foresight(), self)

    @property
    def gaps(self) -> tuple[float, float]:
        return self.terms.gaps

    @property
    def escaped(self) -> bool:
        return self.terms.escaped

    @property
    def magnitude(self) -> float:
        return self.terms.magnitude

    @lazy
    def gradient(self) -> Floats:
        return self._own_gradient()

    def _own_gradient(self) -> Floats:
        by_column = self._design.transpose_times(self.terms.slopes)
        return _flat(by_column.T, self.terms.variable_slopes)

    def gradient_ceiling(self) -> Floats | None:
        if self._reference is None or "gradient" in vars(self):
            return None
        slopes, gradient = self._reference
        # By Cauchy-Schwarz, no entry has changed by more than its column's norm times this.
        change = np.sqrt((1 / self._design.weight) @ (self.terms.slopes - slopes) ** 2)
        ceiling = np.abs(gradient)
        ceiling[: self._size] += np.multiply.outer(change, self._design.norms).ravel()
        return ceiling

    def gradient_on(self, index: Ints) -> Floats:
        if self._design.cost_of_picking * len(index) > len(self.x):
            return self.gradient
        columns = index[index < self._size]
        if self._predictors:
            columns = np.unique(columns % self._width)
        by_column = np.zeros((*self._predictors, self._width))
        by_column[..., columns] = self._design.transpose_times(self.terms.slopes, columns).T
        return _flat(by_column, self.terms.variable_slopes)

    def hessian(self, index: Ints) -> Floats:
        terms = self.terms
        if self.exact:
            return self._quadratic_hessian(index)
        if terms.curvature is None:  # the rows are coupled
            basis = self._basis(index)
            return basis.T @ terms.hessian_times(basis)
        if len(self.x) == self._size or (own := np.searchsorted(index, self._size)) == len(index):
            return terms.curvature.through(self._design, index)
        hessian, variables = np.empty((len(index), len(index))), index[own:] - self._size
        border = terms.border[:, variables]
        hessian[own:, own:] = border[self.linear.size + variables]
        if own:
            hessian[:own, :own] = terms.curvature.through(self._design, index[:own])
            by_row = border[: self.linear.size].reshape(len(self.linear), -1, len(variables))
            for k, places, columns in by_predictor(index[:own], self._width):
                hessian[places, own:] = self._design.transpose_times(by_row[:, k], columns)
            hessian[own:, :own] = hessian[:own, own:].T
        return hessian

    def hessian_times(self, direction: Floats) -> Floats:
        change = linear_predictor(self._design, direction, self._predictors)
        product = self.terms.hessian_times(_flat(change, direction[self._size :])[:, None])[:, 0]
        by_row = product[: change.size].reshape(change.shape)
        return _flat(self._design.transpose_times(by_row).T, product[change.size :])

    @lazy
    def noise(self) -> Floats:
        return _flat(self._column_noise, self._information[1])

    @lazy
    def gradient_scale(self) -> Floats:
        """Each predictor is measured against its own fit, which may be far the weakest."""
        squares = self.linear * self.linear
        if self._row_curvature is None:
            signals = np.sqrt(self._information[0] * (self._design.weight @ squares))
        else:
            signals = np.sqrt((self._row_curvature * squares).sum(axis=0))
        by_variable = self._information[1]
        if not self._predictors:
            return _flat(self._usual_noise, by_variable) * self.leniency(signals)
        leniency = np.array([self.leniency(signal) for signal in self._pooled(signals, np.max)])
        return _flat(self._usual_noise * leniency[:, None], by_variable * leniency.min())

    @property
    def faintness(self) -> float:
        return float(np.min(self._usual_noise / self._column_noise))

    @lazy
    def _information(self) -> tuple[Any, Floats]:
        """The mean curvature of a row in each predictor, and the noise of each variable."""
        total, by_variable = self.terms.information
        n, usual = self._design.n_samples, self.terms.majoriser.spread**-2
        if self._predictors:
            mean = self._pooled(total / n * np.ones(self._predictors), np.mean)
            mean = np.where((mean > _UNDERFLOW) & (mean < np.inf), mean, usual)
        else:
            mean = total / n if _UNDERFLOW < total / n < np.inf else usual
        if len(by_variable):
            by_variable = np.sqrt(np.where(by_variable > 0, by_variable, np.mean(mean) * n))
        return mean, by_variable

    @lazy
    def _column_noise(self) -> Floats:
        noise = np.multiply.outer(self._information[0] ** 0.5, self._design.norms)
        far_out, curvature = self._design.far_out, self._row_curvature
        return noise if far_out is None or curvature is None else far_out.noise(noise, curvature)

    @property
    def _usual_noise(self) -> Floats:
        if self._design.far_out is None or self._row_curvature is None:
            return self._column_noise
        total = self._information[0] * self._design.n_samples
        return self._design.far_out.usual_noise(self._column_noise, total)

    @lazy
    def _row_curvature(self) -> Floats | None:
        """That of each row, or None where their mean will do."""
        if self._design.far_out is None or self.exact or self.kinked:
            return None
        if self.terms.curvature is not None:
            return self._pooled(np.abs(self.terms.curvature.diagonal), np.mean)
        total = self._information[0] * self._design.n_samples
        return curvature_from_slopes(self.terms.slopes, total)

    def _pooled(self, values: Floats, statistic: Any) -> Floats:
        """Predictors that matter only through their differences have no size of their own."""
        if not self.terms.majoriser.likelihood.relative_predictors:
            return values
        return np.broadcast_to(statistic(values, axis=-1, keepdims=True), values.shape)

    def _quadratic_hessian(self, index: Ints) -> Floats:
        if not self._predictors:
            return self.terms.second * self._design.gram(index)
        hessian = np.zeros((len(index), len(index)))
        curvatures = np.broadcast_to(self.terms.second, self._predictors)
        for k, places, columns in by_predictor(index, self._width):
            hessian[places, places] = curvatures[k] * self._design.gram(columns)
        return hessian

    def _basis(self, index: Ints) -> Floats:
        """How eta and the variables move with each of these entries of ``x``."""
        size, own = self.linear.size, int(np.searchsorted(index, self._size))
        basis = np.zeros((size + len(self.x) - self._size, len(index)))
        for k, places, columns in by_predictor(index[:own], self._width):
            basis[k : size : size // len(self.linear), places] = self._design.columns(columns)
        basis[size + index[own:] - self._size, np.arange(own, len(index))] = 1.0
        return basis

    def _last_full_gradient(self) -> tuple[Floats, Floats] | None:
        if self._design.large and "gradient" in vars(self):
            return self.terms.slopes, self.gradient
        return self._reference


def _flat(array: Floats, by_variable: Floats) -> Floats:
    return np.concatenate([array.ravel(), by_variable]) if len(by_variable) else array.ravel()
