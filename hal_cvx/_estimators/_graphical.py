"""Sparse precision matrices, under any convex constraints."""

import functools
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._census import describe
from hal_cvx._data._covariance import CovarianceData, Statistics
from hal_cvx._data._dask import summarise
from hal_cvx._data._dataset import Estimate
from hal_cvx._data._frames import Source, is_dask
from hal_cvx._data._incomplete import IncompleteData, graph_data
from hal_cvx._data._indefinite import is_bounded, repaired
from hal_cvx._data._ranks import RankedSource, Ranks, declared_ranks, ranked_table
from hal_cvx._data._table import Table, open_matrix, read_table
from hal_cvx._data._tall import Tall
from hal_cvx._data._values import MISSING
from hal_cvx._data._vectors import read_covariance, read_weights, warn_if_covariance
from hal_cvx._data._weights import Tally
from hal_cvx._em._loop import MAX_ITER, TOL
from hal_cvx._estimators._arguments import read_arguments, require_bool
from hal_cvx._estimators._base import HALEstimator
from hal_cvx._estimators._dask import tall_like_fit
from hal_cvx._estimators._fit_arguments import refuse_forgotten, refuse_unknown
from hal_cvx._model._common import Floats
from hal_cvx._model._memory import graph_bytes, require_memory
from hal_cvx._model._moments import Moments
from hal_cvx._model._threads import threads_for
from hal_cvx._priors._base import Prior
from hal_cvx._tuning._criteria import EBIC

if TYPE_CHECKING:
    import pandas as pd


class GraphicalHAL(HALEstimator):
    """A sparse precision matrix: minimise ``n/2 * (trace(S @ P) - log det P) + penalty(P)``.

    ``S`` is the covariance with divisor n, and ``P`` is positive definite. Each pair of variables
    is penalised once. With missing values, the likelihood is that of the observed ones.

    Parameters
    ----------
    prior : Prior, optional
        The default is ``HAL()``, whose scale is chosen from the data. Values by entry are a
        symmetric matrix, or a mapping whose keys are pairs of variables.
    jeffreys : {None, "invariant", "prior"}, default=None
        Replaces the ``n`` that multiplies ``log det P`` by ``n + p + 1`` or ``n - p - 1``.
    penalize_diagonal : bool, default=False
    standardize, constraints, start, criterion, cv, one_standard_error
        As for `HALRegressor`.
    n_jobs, solver, max_iter, tol, verbose
        As for `HALRegressor`.

    Attributes
    ----------
    precision_ : ndarray of shape (n_features, n_features)
        Symmetric and positive definite, with exact zeros.
    covariance_ : ndarray of shape (n_features, n_features)
        Its inverse.
    partial_correlation_ : ndarray of shape (n_features, n_features)
    support_ : ndarray of bool
        Where ``precision_`` is not zero.
    location_ : ndarray of shape (n_features,)
        The mean; zero after `fit_covariance`. With missing values it is estimated with ``P``.
    repair_distance_ : float
        How far ``repair=True`` moved the correlation matrix, in the Frobenius norm; otherwise 0.
    prior_, path_, result_, n_iter_, n_features_in_, feature_names_in_
        As for `HALRegressor`.
    """

    precision_: Floats
    partial_correlation_: Floats
    location_: Floats
    repair_distance_: float

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        jeffreys: str | None = None,
        penalize_diagonal: bool = False,
        standardize: bool = True,
        constraints: Any = None,
        start: Any = "auto",
        criterion: str | EBIC = "ebic",
        cv: Any = 5,
        one_standard_error: bool = False,
        n_jobs: int | None = None,
        solver: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        verbose: bool = False,
    ) -> None:
        self.prior, self.jeffreys, self.penalize_diagonal = prior, jeffreys, penalize_diagonal
        self.standardize, self.constraints, self.start = standardize, constraints, start
        self.criterion, self.cv = criterion, cv
        self.one_standard_error, self.n_jobs = one_standard_error, n_jobs
        self.solver, self.max_iter, self.tol, self.verbose = solver, max_iter, tol, verbose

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
        """The mean Gaussian log-likelihood of each row's observed values, without empty rows."""
        if is_dask(X):
            statistics = Statistics.of(_summary(self._tall_like_fit(X), sample_weight))
            return -statistics.total_loss(self.precision_, self.location_) / statistics.n_samples
        table = self._read_like_fit(RankedSource(X, "X", self._ranks_ or {}))
        if sparse.issparse(table.matrix):
            raise ValueError("Sparse input is not supported by this model. Pass X.toarray().")
        data = graph_data(table.matrix, read_weights(sample_weight, table), table.names)
        assert data.weight is not None
        return -data.total_loss(Estimate(self.precision_, self.location_)) / float(
            data.weight.sum()
        )

    @property
    def edges_(self) -> "pd.DataFrame":
        """A row for each pair of linked variables, the strongest partial correlation first."""
        import pandas as pd

        check_is_fitted(self)
        rows, columns = np.nonzero(np.triu(self.precision_, 1))
        edges = pd.DataFrame(
            {
                "source": self.coef_names_[rows],
                "target": self.coef_names_[columns],
                "precision": self.precision_[rows, columns],
                "partial_correlation": self.partial_correlation_[rows, columns],
            }
        )
        return edges.sort_values("partial_correlation", key=abs, ascending=False, ignore_index=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A fit that was pickled before there were repairs.
        super().__setstate__({"repair_distance_": 0.0} | state if "precision_" in state else state)

    def _read(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> tuple[CovarianceData | IncompleteData, Table]:
        if groups is not None:
            raise ValueError(
                "A graph takes its rows to be independent, so it cannot use groups. Fit the mean "
                "of each group, or one row from each."
            )
        if is_dask(X):
            design = Tall.of(X)
            _require_room(design.n_features)
            ranks = declared_ranks(Source(design.header, "X"))
            summary = _summary(_with_ranks(design, ranks), sample_weight)
            statistics, tally = Statistics.of(summary), Tally(summary.n_samples, summary.n_rows)
            table = replace(describe([design], None), tally=tally, ranks=ranks)
            return self._data(statistics, table), table
        source = RankedSource(X, "X")
        _require_room(open_matrix(source, "X").shape[1])
        table = read_table(source, categorical=False, sparse=False)
        warn_if_covariance(table.matrix)
        weight = read_weights(sample_weight, table)
        data = graph_data(table.matrix, weight, table.names, self.jeffreys, self.penalize_diagonal)
        if isinstance(data, IncompleteData):
            data.warn_of_unseen_pairs()
        return data, replace(table, tally=Tally.of(weight), ranks=source.ranks)

    def _tall_like_fit(self, X: Any) -> Tall:
        return _with_ranks(tall_like_fit(self, X), self._ranks_ or {})

    def _threads(self, data: Any, columns: int) -> AbstractContextManager[None]:
        return threads_for(columns, columns)  # the rows are summed once, or a few at a time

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

    def _read_covariance(
        self, S: Any, n_samples: float, repair: bool
    ) -> tuple[CovarianceData, Table]:
        constraints = read_arguments(self)[1].constraints
        _require_room(open_matrix(S, "S").shape[1])
        table = read_covariance(S, n_samples, lambda S: repair or is_bounded(S, constraints))
        covariance, distance = repaired(table.matrix) if repair else (table.matrix, 0.0)
        statistics = Statistics(np.zeros(table.n_features), covariance, float(n_samples))
        return replace(self._data(statistics, table), repair_distance=distance), table

    def _data(self, statistics: Statistics, table: Table) -> CovarianceData:
        return CovarianceData(statistics, table.names, self.jeffreys, self.penalize_diagonal)

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        covariance, partial = _covariance_and_partial_correlation(estimate.coef)
        return {
            "precision_": estimate.coef,
            "covariance_": covariance,
            "partial_correlation_": partial,
            "support_": estimate.coef != 0,
            "location_": estimate.intercept,
            "repair_distance_": getattr(data, "repair_distance", 0.0),
        }


def _require_room(order: int) -> None:
    require_memory(
        graph_bytes(order),
        f"a graph of {order:,} variables has {order * (order - 1) // 2:,} pairs. Select fewer "
        "variables, or if the rows are the variables, transpose X",
    )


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


def _covariance_and_partial_correlation(precision: Floats) -> tuple[Floats, Floats]:
    outer = np.outer(*[np.sqrt(precision.diagonal())] * 2)
    normalised = precision / outer
    inverse = np.linalg.inv(normalised) / outer
    partial = 0.0 - normalised
    np.fill_diagonal(partial, 1.0)
    return (inverse + inverse.T) / 2, partial
