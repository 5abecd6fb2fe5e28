"""What the estimators of one graph share: they take rows, Dask or a covariance matrix."""

import functools
from dataclasses import replace
from typing import Any, Self

import numpy as np

from hal_cvx._data._census import describe
from hal_cvx._data._covariance import CovarianceData, Statistics
from hal_cvx._data._dask import summarise
from hal_cvx._data._dataset import Estimate
from hal_cvx._data._frames import Source, is_dask
from hal_cvx._data._incomplete import IncompleteData, graph_data
from hal_cvx._data._indefinite import is_bounded, repaired
from hal_cvx._data._ranks import Ranks, declared_ranks, ranked_table
from hal_cvx._data._table import Table, open_matrix
from hal_cvx._data._tall import Tall
from hal_cvx._data._values import MISSING
from hal_cvx._data._vectors import read_covariance, read_weights
from hal_cvx._data._weights import Tally
from hal_cvx._estimators._arguments import read_arguments, require_bool
from hal_cvx._estimators._dask import tall_like_fit
from hal_cvx._estimators._fit_arguments import refuse_forgotten, refuse_unknown
from hal_cvx._estimators._graph_base import (
    GraphEstimator,
    degrees_of_freedom,
    refuse_groups,
    require_room,
    squared_distances,
)
from hal_cvx._model._common import Floats
from hal_cvx._model._moments import Moments


class OneGraph(GraphEstimator):
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Find a mode of the posterior from rows of data.

        Parameters
        ----------
        X : array-like, data frame, Dask array or Dask frame of shape (n_samples, n_features)
            NaN, None, NA, null and masked cells are taken to be missing at random. A Dask array
            or frame is read in one pass, and must be complete. Categories of numbers count as
            those numbers, and other ordered categories by their rank, from 1.
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            Frequencies: a weight of 2 counts a row twice.
        groups : None
            A graph takes its rows to be independent, so any other value is an error.
        """
        return self._fit(self._read, X, y, sample_weight, groups)

    def fit_covariance(self, S: Any, n_samples: float, *, repair: bool = False) -> Self:
        """Find a mode of the posterior from a covariance or correlation matrix.

        Parameters
        ----------
        S : array-like or data frame of shape (n_features, n_features)
            With divisor ``n_samples``. It may have a negative eigenvalue only if it is repaired,
            or if the constraints bound the problem, as a ceiling on the eigenvalues does.
        n_samples : float
        repair : bool, default=False
            Fit the nearest matrix with the same diagonal whose eigenvalues are at least 0.01.
            That floor, and ``repair_distance_``, are on the scale of correlations.
        """
        require_bool(repair, "repair")
        self._fit(self._read_covariance, S, n_samples, repair)
        self._fitted_with_ = ("n_samples", "repair") if self.repair_distance_ else ("n_samples",)
        return self

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-likelihood of each row's observed values, without empty rows."""
        if is_dask(X):
            self._require_gaussian("Dask")
            statistics = Statistics.of(_summary(self._tall_like_fit(X), sample_weight))
            return -statistics.total_loss(self.precision_, self.location_) / statistics.n_samples
        table = self._read_new_rows(X)
        weight = read_weights(sample_weight, table)
        data = graph_data(table.matrix, weight, table.names, df=self._df_)
        assert data.weight is not None
        return -data.total_loss(Estimate(self.precision_, self.location_)) / float(
            data.weight.sum()
        )

    def mahalanobis(self, X: Any) -> Floats:
        """Each row's squared distance from ``location_``, in the values that it has."""
        return squared_distances(self._read_new_rows(X).matrix, self.precision_, self.location_)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # For one that was pickled before there were repairs or heavy tails.
        fitted = {"repair_distance_": 0.0} if "precision_" in state else {}
        super().__setstate__({"likelihood": None} | fitted | state)

    def _read(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> tuple[Any, Table]:
        refuse_groups(groups)
        if is_dask(X):
            self._require_gaussian("Dask")
            design = Tall.of(X)
            require_room(design.n_features)
            ranks = declared_ranks(Source(design.header, "X"))
            summary = _summary(_with_ranks(design, ranks), sample_weight)
            statistics, tally = Statistics.of(summary), Tally(summary.n_samples, summary.n_rows)
            table = replace(describe([design], None), tally=tally, ranks=ranks)
            return self._data(statistics, table), table
        table, weight = self._read_table(X, sample_weight)
        options = (
            table.names,
            self.jeffreys,
            self.penalize_diagonal,
            degrees_of_freedom(self.likelihood),
        )
        data = graph_data(table.matrix, weight, *options)
        if isinstance(data, IncompleteData):
            data.warn_of_unseen_pairs()
        return data, table

    def _require_gaussian(self, source: str) -> None:
        if degrees_of_freedom(self.likelihood) is not None:
            raise ValueError(
                f"StudentT weights each row anew at every step, so it cannot work from {source}. "
                "Pass the rows in memory."
            )

    def _tall_like_fit(self, X: Any) -> Tall:
        return _with_ranks(tall_like_fit(self, X), self._ranks_ or {})

    def _check_fit_params(self, method: str, X: Any, fit_params: dict[str, Any]) -> None:
        """A fit to a covariance may be followed by one to the rows, and the other way round."""
        of_covariance = self._fitted_with_[:1] == ("n_samples",)
        if "n_samples" in fit_params or "repair" in fit_params:
            refuse_unknown(method, fit_params, ["n_samples", "repair"])
            if "n_samples" not in fit_params:
                raise TypeError(f"{method}() takes repair only with a covariance and n_samples.")
            refuse_forgotten(method, fit_params, self._fitted_with_ if of_covariance else [])
        elif not of_covariance:
            super()._check_fit_params(method, X, fit_params)
        else:
            refuse_unknown(method, fit_params, ["n_samples", "repair", "sample_weight"])
            if not is_dask(X) and Source(X, "X").shape == self.precision_.shape:
                if method in ("bootstrap", "stability_selection"):
                    raise ValueError(f"{method} needs the rows of the data, not their covariance.")
                refuse_forgotten(method, fit_params, self._fitted_with_)

    def _read_rows_or_covariance(self, X: Any, y: Any, **fit_params: Any) -> tuple[Any, Table]:
        if "n_samples" in fit_params:
            return self._read_covariance(X, **{"repair": False} | fit_params)
        return self._read(X, y, **fit_params)

    def _read_covariance(self, S: Any, n_samples: float, repair: bool) -> tuple[Any, Table]:
        self._require_gaussian("a covariance matrix")
        constraints = read_arguments(self)[1].constraints
        require_room(open_matrix(S, "S").shape[1])
        table = read_covariance(S, n_samples, lambda S: repair or is_bounded(S, constraints))
        covariance, distance = repaired(table.matrix) if repair else (table.matrix, 0.0)
        statistics = Statistics(np.zeros(table.n_features), covariance, float(n_samples))
        return replace(self._data(statistics, table), repair_distance=distance), table

    def _data(self, statistics: Statistics, table: Table) -> CovarianceData:
        return CovarianceData(statistics, table.names, self.jeffreys, self.penalize_diagonal)


def _with_ranks(design: Tall, ranks: Ranks) -> Tall:
    return replace(design, coding=functools.partial(ranked_table, ranks)) if ranks else design


def _summary(design: Tall, sample_weight: Any) -> Moments:
    names = describe([design], None).names or range(design.n_features)
    try:
        return summarise([design.with_weights(sample_weight)], names)[0]
    except ValueError as error:
        if f"of X has {MISSING}" not in str(error):
            raise
        raise ValueError(
            f"{error} Or pass X.compute(): missing values are fitted in memory, not from Dask."
        ) from None
