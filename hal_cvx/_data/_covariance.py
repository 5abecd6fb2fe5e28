"""Data for a Gaussian graphical model: rows, or only their covariance."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._data._dataset import Estimate, read_start
from hal_cvx._data._summary import Summary
from hal_cvx._losses._precision import PrecisionLoss
from hal_cvx._model._cells import times
from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._loss import Loss, Written
from hal_cvx._priors._layout import Layout


@dataclass(frozen=True)
class Moments:
    """The covariance has divisor n."""

    mean: Floats
    covariance: Floats
    n_samples: float

    @classmethod
    def of(cls, matrix: Floats, weight: Floats) -> "Moments":
        if not weight.all():
            matrix, weight = matrix[weight > 0], weight[weight > 0]
        shares = weight / weight.sum()
        # Measuring from one of the rows makes a constant column exactly zero.
        centred = matrix - matrix[0]
        drift = shares @ centred
        centred -= drift
        centred *= np.sqrt(shares)[:, None]
        return cls(matrix[0] + drift, centred.T @ centred, float(weight.sum()))

    @classmethod
    def of_summary(cls, summary: Summary) -> "Moments":
        root = summary.root
        return cls(summary.mean, root.T @ root, summary.n_samples)

    def total_loss(self, precision: Floats, mean: Floats) -> float:
        """The Gaussian negative log-likelihood of the rows, constants included."""
        drift = self.mean - mean
        spread = (self.covariance * precision).sum() + drift @ precision @ drift
        constant = len(mean) * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]
        return float(self.n_samples / 2 * (spread + constant))


@dataclass(frozen=True)
class CovarianceData:
    """Moments, with the rows that they summarise if those are known."""

    moments: Moments
    names: Sequence[str] | None
    jeffreys: str | None
    penalize_diagonal: bool
    matrix: Floats | None = None
    weight: Floats | None = None
    repair_distance: float = 0.0

    def resampled(self, rows: Ints, weight: Floats | None = None) -> "CovarianceData":
        assert self.matrix is not None and self.weight is not None
        matrix, weight = self.matrix[rows], self.weight[rows] if weight is None else weight
        return replace(self, moments=Moments.of(matrix, weight), matrix=matrix, weight=weight)

    def scaled(self, standardize: bool) -> "ScaledCovariance":
        return ScaledCovariance(self, standardize)

    def total_loss(self, estimate: Estimate) -> float:
        return self.moments.total_loss(estimate.coef, estimate.intercept)


class ScaledCovariance:
    """The loss of a precision matrix on standardised variables, and the way back."""

    def __init__(self, data: CovarianceData, standardize: bool) -> None:
        self._mean, covariance, n = (
            data.moments.mean,
            data.moments.covariance,
            data.moments.n_samples,
        )
        order = len(covariance)
        names: Sequence[Hashable] = range(order) if data.names is None else data.names
        deviations = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        if (constant := deviations <= 8 * np.finfo(float).eps * np.abs(self._mean)).any():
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
        self._scales = deviations if standardize else np.ones(order)
        self._outer = np.outer(self._scales, self._scales)
        self._loss = PrecisionLoss(covariance / self._outer, n, factor, names)
        self.loss: Loss = self._loss
        self.layout: Layout = _Entries(self._loss, Layout(np.arange(order), names=data.names), data)

    def in_user_units(self, x: Floats) -> Estimate:
        return Estimate(self.standardised(x) / self._outer, self._mean)

    def standardised(self, x: Floats) -> Floats:
        return x[self._loss.positions]

    def point(self, coef: Any) -> Floats:
        precision = read_start(coef, self._outer.shape) * self._outer
        return ((precision + precision.T) / 2)[self._loss.rows, self._loss.columns]

    def located(self, estimate: Estimate) -> Floats:
        return self.point(estimate.coef)

    def written(self) -> Written:
        omega = cp.Variable(self._outer.shape, symmetric=True, name="omega")
        form = self.loss.plain_form(omega)  # type: ignore[attr-defined]
        entries = form.x if len(self.layout.index) == form.x.size else cp.upper_tri(omega)
        entries = entries if entries.ndim == 1 else cp.vec(entries, order="C")
        return Written(form, entries, times(1 / self._outer, omega, "unscale"))

    def expression(self, x: Expression) -> Expression:
        return self._loss.matrix_expression(x, 1 / self._scales)


class _Entries(Layout):
    """The penalised entries, named by a pair of variables, or by one for all of its edges."""

    def __init__(self, loss: PrecisionLoss, variables: Layout, data: CovarianceData) -> None:
        index = np.flatnonzero((loss.rows != loss.columns) | data.penalize_diagonal)
        if not len(index):
            raise ValueError("A graphical model needs at least 2 columns; got n_features = 1.")
        super().__init__(index)
        self._variables, self._rows, self._columns = (
            variables,
            loss.rows[index],
            loss.columns[index],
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
