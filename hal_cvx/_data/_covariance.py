"""Data for a Gaussian graphical model: rows, or only their covariance."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._calculus._log_det import Triangle, triangle
from hal_cvx._data._dataset import Dataset, Estimate, Scaled, Shown, read_start
from hal_cvx._data._redundant import redundant_variables
from hal_cvx._losses._precision import PrecisionLoss
from hal_cvx._model._cells import times
from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._forms import arranged
from hal_cvx._model._loss import Loss
from hal_cvx._model._moments import CONSTANT, Moments
from hal_cvx._priors._layout import Layout


@dataclass(frozen=True)
class Statistics:
    """A Gaussian model's sufficient ones. The covariance has divisor n."""

    mean: Floats
    covariance: Floats
    n_samples: float

    @classmethod
    def of(cls, moments: Moments) -> "Statistics":
        return cls(moments.mean, moments.covariance, moments.n_samples)

    def total_loss(self, precision: Floats, mean: Floats) -> float:
        """The Gaussian negative log-likelihood of the rows, constants included."""
        drift = self.mean - mean
        spread = (self.covariance * precision).sum() + drift @ precision @ drift
        constant = len(mean) * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]
        return float(self.n_samples / 2 * (spread + constant))


@dataclass(frozen=True)
class CovarianceData(Dataset):
    """Statistics, with the rows that they summarise if those are known."""

    statistics: Statistics
    names: Sequence[str] | None
    jeffreys: str | None
    penalize_diagonal: bool
    matrix: Floats | None = None
    weight: Floats | None = None
    repair_distance: float = 0.0
    redundant: tuple[int, ...] = ()  # variables that get no edges
    has_gaps, is_graph = False, True

    def for_tuning(self) -> "CovarianceData":
        whole, n_rows = self.statistics.covariance, self.statistics.n_samples
        if self.weight is not None:
            n_rows = int(np.count_nonzero(self.weight))
        names: Sequence[Hashable] = range(len(whole)) if self.names is None else self.names
        found = redundant_variables(lambda some: (whole[np.ix_(some, some)], n_rows), whole, names)
        return replace(self, redundant=tuple(found))

    def resampled(self, rows: Ints, weight: Floats | None = None) -> "CovarianceData":
        assert self.matrix is not None and self.weight is not None
        matrix, weight = self.matrix[rows], self.weight[rows] if weight is None else weight
        statistics = Statistics.of(Moments.of(matrix, weight))
        return replace(self, statistics=statistics, matrix=matrix, weight=weight)

    @property
    def variances(self) -> Floats:
        return self.statistics.covariance.diagonal()

    def scaled(self, standardize: bool | Floats) -> "ScaledCovariance":
        return ScaledCovariance(self, standardize)

    def total_loss(self, estimate: Estimate) -> float:
        return self.statistics.total_loss(estimate.coef, estimate.intercept)

    def completed(self, estimate: Estimate) -> Statistics:
        """The statistics of complete rows, as an estimate expects them."""
        return self.statistics


class ScaledCovariance(Scaled):
    """The loss of a precision matrix on standardised variables, and the way back.

    ``standardize`` may also give the scales to divide by.
    """

    def __init__(self, data: CovarianceData, standardize: bool | Floats) -> None:
        self._mean, covariance, n = (
            data.statistics.mean,
            data.statistics.covariance,
            data.statistics.n_samples,
        )
        order = len(covariance)
        names: Sequence[Hashable] = range(order) if data.names is None else data.names
        deviations = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        if (constant := deviations <= CONSTANT * np.abs(self._mean)).any():
            raise ValueError(
                f"Column {names[int(np.argmax(constant))]!r} is constant (n_samples = {n:g}), so "
                "its precision is infinite. Drop it."
            )
        factor = n + {None: 0, "invariant": order + 1, "prior": -order - 1}[data.jeffreys]
        if factor <= 0:
            raise ValueError(
                f"jeffreys='prior' needs more than p + 1 = {order + 1} rows; got {n:g}. "
                "Use jeffreys=None or 'invariant'."
            )
        self._scales: Any = standardize
        if isinstance(standardize, bool):
            self._scales = deviations if standardize else np.ones(order)
        self._outer = np.outer(self._scales, self._scales)
        self._loss = PrecisionLoss(covariance / self._outer, n, factor, names)
        self.loss: Loss = self._loss
        self._triangle = self._loss.triangle
        self.layout = graph_layout(order, data.names, data.penalize_diagonal)
        rows, columns = self._triangle.rows, self._triangle.columns
        idle = (np.isin(rows, data.redundant) | np.isin(columns, data.redundant)) & (
            rows != columns
        )
        self.zeros, self.layout.informative = np.flatnonzero(idle), ~idle[self.layout.index]

    def in_user_units(self, x: Floats) -> Estimate:
        return Estimate(self.matrix(x), self._mean)

    def matrix(self, x: Floats) -> Floats:
        """In the user's units."""
        return self.standardised(x) / self._outer

    def standardised(self, x: Floats) -> Floats:
        return x[self._triangle.positions]

    def point(self, coef: Any) -> Floats:
        precision = read_start(coef, self._outer.shape) * self._outer
        return ((precision + precision.T) / 2).take(self._triangle.flat)

    def expression(self, x: Expression) -> Expression:
        entries = times(1 / self._triangle.outer(self._scales), x, "unscale")
        return arranged(entries, self._triangle.positions)

    def shown(self, estimate: Estimate) -> Shown:
        edges = np.count_nonzero(np.triu(estimate.coef, 1))
        return Shown(estimate.coef, estimate.intercept, int(edges))

    def on_paper(self, variables: Mapping[str, Expression]) -> tuple[Expression, Expression]:
        omega, shape = variables["omega"], self._triangle
        if len(self.layout.index) == len(shape.rows):
            entries = omega[shape.rows, shape.columns]
        else:
            entries = cp.vec(cp.upper_tri(omega), order="C")
        return entries, times(1 / self._outer, omega, "unscale")


def graph_layout(order: int, names: Sequence[str] | None, penalize_diagonal: bool) -> Layout:
    return _Entries(triangle(order), Layout(np.arange(order), names=names), penalize_diagonal)


class _Entries(Layout):
    """The penalised entries, named by a pair of variables, or by one for all of its edges."""

    def __init__(self, shape: Triangle, variables: Layout, penalize_diagonal: bool) -> None:
        index = np.flatnonzero((shape.rows != shape.columns) | penalize_diagonal)
        if not len(index):
            raise ValueError("A graphical model needs at least 2 columns; got n_features = 1.")
        super().__init__(index)
        self._variables, self._rows, self._columns = (
            variables,
            shape.rows[index],
            shape.columns[index],
        )

    def flatten(self, values: np.ndarray) -> np.ndarray:
        if values.shape != (self._variables.count,) * 2:
            return values
        if not np.array_equal(values, values.T):
            raise ValueError("A matrix of hyperparameters or group labels must be symmetric.")
        return values[self._rows, self._columns]

    def label(self, feature: int) -> Hashable:
        return tuple(
            self._variables.label(int(end[feature])) for end in (self._rows, self._columns)
        )

    def find(self, name: Any) -> list[int]:
        if isinstance(name, tuple | list) and len(name) == 2:
            row, column = sorted(self._variables.find(end)[0] for end in name)
            found = (self._rows == row) & (self._columns == column)
        else:
            (variable,) = self._variables.find(name)
            found = (self._rows == variable) | (self._columns == variable)
        if not found.any():
            raise ValueError(f"The entry {name!r} has no prior unless penalize_diagonal=True.")
        return np.flatnonzero(found).tolist()
