"""Data for a graphical model, in rows that may have missing values or heavy tails."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hal_cvx._data._covariance import CovarianceData, ScaledCovariance, Statistics
from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._redundant import redundant_variables
from hal_cvx._data._values import first
from hal_cvx._em._result import warn
from hal_cvx._losses._gaps import IncompleteRows
from hal_cvx._losses._heavy_tails import StudentRows
from hal_cvx._losses._incomplete import IncompleteLoss
from hal_cvx._model._common import Floats, Ints, lazy
from hal_cvx._model._moments import Moments


def graph_data(
    matrix: Floats,
    weight: Floats,
    names: Sequence[str] | None,
    jeffreys: str | None = None,
    penalize_diagonal: bool = False,
    df: float | None = None,
) -> "CovarianceData | IncompleteData":
    """These rows, in which NaN is a missing value. An empty row gets the weight zero."""
    if (missing := np.isnan(matrix)).any():
        weight = np.where(missing.all(axis=1), 0.0, weight)
        if not weight.any():
            raise ValueError("X has only missing values, in all the rows that have weight.")
    if df is not None or missing[weight > 0].any():
        return IncompleteData(matrix, weight, names, jeffreys, penalize_diagonal, df)
    statistics = Statistics.of(Moments.of(matrix, weight))
    return CovarianceData(statistics, names, jeffreys, penalize_diagonal, matrix, weight)


@dataclass(frozen=True)
class IncompleteData(Dataset):
    """Rows of which something is latent: their gaps, or under a t distribution their precisions."""

    matrix: Floats
    weight: Floats = field()  # which has no default here
    names: Sequence[str] | None
    jeffreys: str | None
    penalize_diagonal: bool
    df: float | None = None  # None for Gaussian rows
    redundant: tuple[int, ...] = ()  # variables that get no edges
    has_gaps = is_graph = True

    def for_tuning(self) -> "IncompleteData":
        matrix = self.matrix[self.weight > 0]
        seen = ~np.isnan(matrix)
        means = _column_moments(matrix, np.ones(len(matrix)), self.labels).mean
        filled = np.where(seen, matrix - means, 0.0)

        def of_complete_rows(columns: Ints) -> tuple[Floats, float]:
            rows = filled[:, columns][seen[:, columns].all(axis=1)]
            rows = rows - rows[:1]  # so that a constant column becomes exactly zero
            rows -= rows.sum(axis=0) / max(len(rows), 1)
            return rows.T @ rows, len(rows)

        found = redundant_variables(of_complete_rows, filled.T @ filled, self.labels)
        return replace(self, redundant=tuple(found))

    @property
    def labels(self) -> Sequence[Hashable]:
        return range(self.matrix.shape[1]) if self.names is None else self.names

    def resampled(
        self, rows: Ints, weight: Floats | None = None
    ) -> "CovarianceData | IncompleteData":
        weight = self.weight[rows] if weight is None else weight
        options = self.names, self.jeffreys, self.penalize_diagonal, self.df
        return replace(graph_data(self.matrix[rows], weight, *options), redundant=self.redundant)

    @property
    def variances(self) -> Floats:
        used = self.weight > 0
        marginal = _column_moments(self.matrix[used], self.weight[used], self.labels)
        return marginal.covariance.diagonal()

    def scaled(self, standardize: bool | Floats) -> "_ScaledIncomplete":
        return _ScaledIncomplete(self, standardize)

    def total_loss(self, estimate: Estimate) -> float:
        return self._rows.total_loss(estimate.coef, estimate.intercept)

    def completed(self, estimate: Estimate) -> Statistics:
        """The statistics of complete rows, as an estimate expects them."""
        used = self.weight > 0
        rows = self.as_rows(self.matrix[used] - estimate.intercept, self.weight[used])
        covariance = rows.covariance(rows.complete(estimate.coef))
        return Statistics(estimate.intercept, covariance, rows.n_samples)

    @lazy
    def _rows(self) -> IncompleteRows:
        used = self.weight > 0
        return self.as_rows(self.matrix[used], self.weight[used])

    def as_rows(self, matrix: Floats, weight: Floats) -> IncompleteRows:
        if self.df is None:
            return IncompleteRows(matrix, weight)
        return StudentRows(matrix, weight, self.df)

    def warn_of_unseen_pairs(self) -> None:
        seen = 1.0 - np.isnan(self.matrix[self.weight > 0])
        together, present = seen.T @ seen, seen.any(axis=0)  # an empty column is an error later
        if len(pairs := np.argwhere(np.triu(together == 0) & np.outer(present, present))):
            one, other = (self.labels[end] for end in pairs[0])
            more = f" (the first of {len(pairs)} such pairs)" if len(pairs) > 1 else ""
            warn(
                f"Columns {one!r} and {other!r} are never observed together{more}, so the data "
                "cannot show whether they are linked. The prior and the other edges decide it.",
                UserWarning,
            )


class _ScaledIncomplete(ScaledCovariance):
    """Each variable is standardised by the mean and variance of its observed values."""

    def __init__(self, data: IncompleteData, standardize: bool | Floats) -> None:
        matrix, weight = data.matrix[data.weight > 0], data.weight[data.weight > 0]
        marginal = _column_moments(matrix, weight, data.labels)
        independent = CovarianceData(marginal, data.names, data.jeffreys, data.penalize_diagonal)
        super().__init__(replace(independent, redundant=data.redundant), standardize)
        matrix = (matrix - self._mean) / self._scales
        rows = data.as_rows(*(_condensed(matrix, weight) if data.df is None else (matrix, weight)))
        self.loss = self._incomplete = IncompleteLoss(rows, self._loss)

    def in_user_units(self, x: Floats) -> Estimate:
        mean = self._mean + self._scales * self._incomplete.mean(x)
        return Estimate(super().in_user_units(x).coef, mean)


def _column_moments(matrix: Floats, weight: Floats, labels: Sequence[Hashable]) -> Statistics:
    """The mean and variance of each column's observed values, and no covariances."""
    seen = ~np.isnan(matrix)
    if (empty := seen.sum(axis=0) == 0).any():
        raise ValueError(f"Column {labels[first(empty)]!r} has only missing values. Drop it.")
    columns = [
        Moments.of(column[rows, None], weight[rows])
        for column, rows in zip(matrix.T, seen.T, strict=True)
    ]
    variances = np.diag([column.covariance.item() for column in columns])
    return Statistics(
        np.concatenate([each.mean for each in columns]), variances, float(weight.sum())
    )


def _condensed(matrix: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Rows with the same likelihood, in which no pattern of gaps has many more than p rows."""
    missing = np.isnan(matrix)
    keys = np.ascontiguousarray(np.packbits(missing, axis=1))
    _, pattern, counts = np.unique(
        keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True, return_counts=True
    )
    common = counts > 2 * matrix.shape[1]
    parts = [(matrix[~common[pattern]], weight[~common[pattern]])]
    for label in np.flatnonzero(common):
        rows = np.flatnonzero(pattern == label)
        summary = Moments.side_by_side([np.nan_to_num(matrix[rows])], weight[rows])
        few, weights = summary.centred_rows()
        parts.append((np.where(missing[rows[0]], np.nan, few + summary.mean), weights))
    return np.vstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
