"""All that a Gaussian model needs to know about any number of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._regression import RegressionData, Rows
from hal_cvx._data._scaled import ScaledRegression
from hal_cvx._data._table import Table
from hal_cvx._model._common import Floats
from hal_cvx._model._moments import Moments


@dataclass(frozen=True)
class SummarisedRegression(Dataset):
    """A Gaussian regression on a few rows that stand in for all of them.

    With an intercept the rows stay centred, since adding large means back would round them.
    """

    stand_in: RegressionData
    column_means: Floats  # left out of the rows; a row for each task
    target_means: Floats

    @classmethod
    def of(
        cls,
        summaries: Sequence[Moments],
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

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stand_in.shape

    def with_dispersion(self, dispersion: float) -> "SummarisedRegression":
        return replace(self, stand_in=self.stand_in.with_dispersion(dispersion))

    def scaled(self, standardize: bool) -> ScaledRegression:
        return self.stand_in.scaled(standardize).moved(self.column_means, self.target_means)

    def in_memory(self, estimate: Estimate) -> tuple[RegressionData, Estimate]:
        shift = self.target_means - (self.column_means * estimate.coef).sum(axis=1)
        return self.stand_in, replace(estimate, intercept=estimate.intercept - shift)

    def fitted_likelihoods(self, estimate: Estimate) -> list[Any]:
        return estimate.likelihoods
