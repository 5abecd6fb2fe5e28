"""All that a Gaussian model needs to know about any number of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NoReturn

import numpy as np
from scipy.linalg import helmert

from hal_cvx._data._dataset import Estimate
from hal_cvx._data._regression import RegressionData, Rows, ScaledRegression
from hal_cvx._data._table import Table
from hal_cvx._model._common import Floats, Ints

_ROUNDING = 8 * np.finfo(float).eps  # a column that varies less than this share is constant
_SLICE = 2048  # rows factorised at once: they stay in cache, and a partition is never copied whole


@dataclass(frozen=True)
class Summary:
    """The total weight, the means, and a factor R such that R'R is the centred cross-product.

    The means are ``anchor + drift``, where the anchor is one of the rows. Kept apart, they lose
    nothing when they are large, and leave a constant column exactly zero.
    """

    n_samples: float
    anchor: Floats
    drift: Floats
    factor: Floats
    n_rows: int = 0  # of positive weight

    @classmethod
    def of(cls, matrices: Sequence[Floats], weight: Floats) -> "Summary":
        """Summarise matrices that stand side by side."""
        width = sum(each.shape[1] for each in matrices)
        used, step = np.flatnonzero(weight), max(_SLICE, 8 * width)
        slices = (used[start : start + step] for start in range(0, len(used), step))
        parts = (cls._of(np.hstack([b[rows] for b in matrices]), weight[rows]) for rows in slices)
        empty = cls(0.0, np.zeros(width), np.zeros(width), np.zeros((0, width)))
        return reduce(cls.merged, parts, empty)

    @classmethod
    def _of(cls, matrix: Floats, weight: Floats) -> "Summary":
        total, anchor = float(weight.sum()), matrix[np.argmax(weight)].copy()
        centred = matrix - anchor
        drift = (weight / total) @ centred
        centred -= drift
        centred *= np.sqrt(weight)[:, None]
        return cls(total, anchor, drift, _triangle(centred), len(weight))

    def merged(self, other: "Summary") -> "Summary":
        """The summary of both sets of rows."""
        if other.n_samples > self.n_samples:
            return other.merged(self)
        if not other.n_samples:
            return self
        total = self.n_samples + other.n_samples
        share = other.n_samples / total
        gap = (other.anchor - self.anchor) + (other.drift - self.drift)
        stacked = np.vstack([self.factor, other.factor, np.sqrt(self.n_samples * share) * gap])
        factor = _triangle(stacked)
        return Summary(
            total, self.anchor, self.drift + share * gap, factor, self.n_rows + other.n_rows
        )

    @property
    def mean(self) -> Floats:
        return self.anchor + self.drift

    @property
    def root(self) -> Floats:
        """A matrix whose cross-product is the covariance, with divisor n."""
        root = self.factor / np.sqrt(self.n_samples)
        return root * (np.linalg.norm(root, axis=0) > _ROUNDING * np.abs(self.mean))

    def centred_rows(self) -> tuple[Floats, Floats]:
        """A few rows and their weights, with mean zero and the same covariance and total weight."""
        count = len(self.factor) + 1
        # Helmert's contrasts are orthonormal and sum to zero.
        rows = np.sqrt(count) * helmert(count).T @ self.root
        return rows, np.full(count, self.n_samples / count)


@dataclass(frozen=True)
class SummarisedRegression:
    """A Gaussian regression on a few rows that stand in for all of them.

    With an intercept the rows stay centred, since adding large means back would round them.
    """

    stand_in: RegressionData
    column_means: Floats  # left out of the rows; a row for each task
    target_means: Floats
    weight: None = None

    @classmethod
    def of(
        cls,
        summaries: Sequence[Summary],
        table: Table,
        shape: tuple[int, ...],
        intercept: bool,
        likelihood: object,
    ) -> "SummarisedRegression":
        """Each summary is of a design and then its targets."""
        width, parts, column_means, target_means = shape[-1], [], [], []
        for summary in summaries:
            rows, weight = summary.centred_rows()
            left_out = summary.mean * intercept
            rows += summary.mean - left_out
            parts.append(Rows(rows[:, :width], list(rows[:, width:].T.copy()), weight))
            column_means += [left_out[:width]] * len(parts[-1].targets)
            target_means += list(left_out[width:])
        data = RegressionData(parts, table.owner, table.names, shape, intercept, likelihood)
        return cls(data, np.array(column_means), np.array(target_means))

    def resampled(self, rows: Ints, weight: Floats | None = None) -> NoReturn:
        raise ValueError("Only summaries of a Dask array are kept, so it cannot be resampled.")

    def scaled(self, standardize: bool) -> ScaledRegression:
        return _ScaledSummaries(self, standardize)

    def total_loss(self, estimate: Estimate) -> float:
        intercept = estimate.intercept - self.shift(estimate.coef)
        return self.stand_in.total_loss(replace(estimate, intercept=intercept))

    def shift(self, coef: Floats) -> Floats:
        """What the means add to each intercept."""
        return self.target_means - (self.column_means * coef).sum(axis=1)


class _ScaledSummaries(ScaledRegression):
    def __init__(self, data: SummarisedRegression, standardize: bool) -> None:
        super().__init__(data.stand_in, standardize)
        self._shift = data.shift

    def in_user_units(self, x: Floats) -> Estimate:
        estimate = super().in_user_units(x)
        return replace(estimate, intercept=estimate.intercept + self._shift(estimate.coef))


def _triangle(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))
