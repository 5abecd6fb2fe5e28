"""The majoriser of a regression's loss to second order: derivatives in eta, through the design."""

from typing import Any

import numpy as np

from hal_cvx._losses._design import Design
from hal_cvx._losses._row_terms import RowTerms
from hal_cvx._model._common import Floats, Ints, lazy
from hal_cvx._model._expansion import Expansion


class RowExpansion(Expansion):
    """``x`` holds the coefficients, and then the likelihood's own variables."""

    def __init__(
        self, design: Design, x: Floats, linear: Floats, terms: RowTerms, earlier: Any = None
    ) -> None:
        self._design, self.x, self.linear, self.terms = design, x, linear, terms
        self._rows, self._width = design.shape
        self.value, self.exact, self.kinked = terms.value, terms.exact, terms.kinked
        self._reference = None if earlier is None else earlier._last_full_gradient()
        if self.kinked and earlier is not None and earlier.terms.majoriser is terms.majoriser:
            self._information = earlier._information  # it hardly depends on the point

    def at(self, x: Floats) -> "RowExpansion":
        linear = self._design.times(x[: self._width])
        return RowExpansion(self._design, x, linear, self.terms.at(linear, x[self._width :]), self)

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
    def magnitude(self) -> float:
        return self.terms.magnitude

    @lazy
    def gradient(self) -> Floats:
        slopes = self.terms.gradient
        return self._with_variables(self._design.transpose_times(slopes[: self._rows]), slopes)

    @lazy
    def _information(self) -> tuple[float, Floats]:
        """The mean curvature of a row, and the curvature in each variable."""
        total, by_variable = self.terms.information
        mean = total / self._design.n_samples
        mean = mean if 1e-300 < mean < np.inf else self.terms.usual_curvature
        return mean, np.where(by_variable > 0, by_variable, mean * self._design.n_samples)

    @lazy
    def noise(self) -> Floats:
        mean, by_variable = self._information
        noise = self._design.noise(mean, self._by_row)
        return np.append(noise, np.sqrt(by_variable)) if len(by_variable) else noise

    @property
    def usual_noise(self) -> Floats:
        if self._by_row is None:
            return self.noise
        return self._design.usual_noise(self._information[0], self.noise)

    @property
    def signal(self) -> float:
        if (curvature := self._by_row) is None:
            curvature = self._information[0] * self._design.weight
        return float(curvature @ (self.linear * self.linear)) ** 0.5

    @lazy
    def _by_row(self) -> Floats | None:
        """Each row's curvature, where the mean will not do: a far-out row may have lost its own."""
        if not len(self._design.far_out) or self.exact or self.kinked:
            return None
        if self.terms.curvature is not None:
            return self.terms.curvature
        # Of coupled rows, one that is fitted perfectly has neither slope nor curvature.
        sizes = np.abs(self.terms.gradient[: self._rows])
        return sizes * (self._information[0] * self._design.n_samples / (sizes.sum() or 1.0))

    def hessian(self, index: Ints) -> Floats:
        design, terms, rows = self._design, self.terms, self._rows
        if self.exact:
            return terms.curvature * design.gram(index)
        columns = index if len(self.x) == self._width else index[index < self._width]
        own, variables = len(columns), rows + index[len(columns) :] - self._width
        if terms.curvature is None:  # the rows are coupled
            basis = np.zeros((rows + len(self.x) - self._width, len(index)))
            basis[:rows, :own], basis[variables, np.arange(own, len(index))] = (
                design.columns(columns),
                1,
            )
            return basis.T @ terms.hessian_times(basis)
        if own == len(index):
            return design.cross(columns, columns, terms.curvature)
        hessian, border = np.empty((len(index),) * 2), terms.border[:, variables - rows]
        hessian[own:, own:] = border[variables]
        if own:
            hessian[:own, :own] = design.cross(columns, columns, terms.curvature)
            hessian[:own, own:] = design.transpose_times(border[:rows], columns)
            hessian[own:, :own] = hessian[:own, own:].T
        return hessian

    def hessian_times(self, direction: Floats) -> Floats:
        change = np.append(self._design.times(direction[: self._width]), direction[self._width :])
        product = self.terms.hessian_times(change[:, None])[:, 0]
        return self._with_variables(self._design.transpose_times(product[: self._rows]), product)

    def gradient_ceiling(self) -> Floats | None:
        if self._reference is None or "gradient" in vars(self):
            return None
        slopes, gradient = self._reference
        # By Cauchy-Schwarz, no entry has changed by more than its column's norm times this.
        change = (self.terms.gradient - slopes)[: self._rows]
        ceiling = np.abs(gradient)
        ceiling[: self._width] += (
            self._design.norms * (change @ (change / self._design.weight)) ** 0.5
        )
        return ceiling

    def gradient_on(self, index: Ints) -> Floats:
        if self._design.cost_of_picking * len(index) > len(self.x):
            return self.gradient
        gradient, slopes, columns = (
            np.zeros(self._width),
            self.terms.gradient,
            index[index < self._width],
        )
        gradient[columns] = self._design.transpose_times(slopes[: self._rows], columns)
        return self._with_variables(gradient, slopes)

    def _with_variables(self, by_column: Floats, by_row: Floats) -> Floats:
        return (
            by_column if len(by_row) == self._rows else np.append(by_column, by_row[self._rows :])
        )

    def _last_full_gradient(self) -> tuple[Floats, Floats] | None:
        if self._design.large and "gradient" in vars(self):
            return self.terms.gradient, self.gradient
        return self._reference
