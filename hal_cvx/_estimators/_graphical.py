"""Sparse precision matrices, under any convex constraints."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._covariance import CovarianceData, Moments
from hal_cvx._data._dask import Tall, summarise
from hal_cvx._data._dataset import Estimate
from hal_cvx._data._frames import is_dask
from hal_cvx._data._table import Table, read_table
from hal_cvx._data._vectors import read_covariance, read_weights
from hal_cvx._em._loop import MAX_ITER, TOL
from hal_cvx._estimators._base import HALEstimator
from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Prior

if TYPE_CHECKING:
    import pandas as pd


class GraphicalHAL(HALEstimator):
    """A sparse precision matrix: minimise ``n/2 * (trace(S @ P) - log det P) + penalty(P)``.

    ``S`` is the covariance with divisor n, and ``P`` is positive definite. Each pair of variables
    is penalised once.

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
        The mean; zero after `fit_covariance`.
    prior_, path_, result_, n_iter_, n_features_in_, feature_names_in_
        As for `HALRegressor`.
    """

    precision_: Floats
    partial_correlation_: Floats
    location_: Floats

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        jeffreys: str | None = None,
        penalize_diagonal: bool = False,
        standardize: bool = True,
        constraints: Any = None,
        start: Any = "auto",
        criterion: str = "ebic",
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

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find a mode of the posterior from rows of data.

        Parameters
        ----------
        X : array-like, data frame or Dask array of shape (n_samples, n_features)
            A Dask array is read in one pass.
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            Frequencies: a weight of 2 counts a row twice.
        """
        return self._fit(self._read, X, y, sample_weight)

    def fit_covariance(self, S: Any, n_samples: float) -> Self:
        """Find a mode of the posterior from a covariance matrix with divisor ``n_samples``."""
        return self._fit(self._read_covariance, S, n_samples)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean Gaussian log-likelihood of the rows."""
        if is_dask(X):
            moments = _moments(self._tall_like_fit(X), sample_weight)
        else:
            table = self._read_like_fit(X)
            if sparse.issparse(table.matrix):
                raise ValueError("Sparse input is not supported by this model. Pass X.toarray().")
            moments = Moments.of(table.matrix, read_weights(sample_weight, table))
        return -moments.total_loss(self.precision_, self.location_) / moments.n_samples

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

    def _read(
        self, X: Any, y: Any = None, sample_weight: Any = None
    ) -> tuple[CovarianceData, Table]:
        if is_dask(X):
            moments = _moments(Tall.of(X), sample_weight)
            table = Table.of(moments.covariance)
            return self._data(moments, table), table
        table = read_table(X, categorical=False, sparse=False)
        weight = read_weights(sample_weight, table)
        return self._data(Moments.of(table.matrix, weight), table, table.matrix, weight), table

    def _read_covariance(self, S: Any, n_samples: float) -> tuple[CovarianceData, Table]:
        table = read_covariance(S, n_samples)
        moments = Moments(np.zeros(table.n_features), table.matrix, float(n_samples))
        return self._data(moments, table), table

    def _data(self, moments: Moments, table: Table, *rows: Floats) -> CovarianceData:
        return CovarianceData(moments, table.names, self.jeffreys, self.penalize_diagonal, *rows)

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        covariance, partial = _covariance_and_partial_correlation(estimate.coef)
        return {
            "precision_": estimate.coef,
            "covariance_": covariance,
            "partial_correlation_": partial,
            "support_": estimate.coef != 0,
            "location_": estimate.intercept,
        }


def _moments(design: Tall, sample_weight: Any) -> Moments:
    return Moments.of_summary(summarise([design.with_weights(sample_weight)])[0])


def _covariance_and_partial_correlation(precision: Floats) -> tuple[Floats, Floats]:
    outer = np.outer(*[np.sqrt(precision.diagonal())] * 2)
    normalised = precision / outer
    inverse = np.linalg.inv(normalised) / outer
    partial = 0.0 - normalised
    np.fill_diagonal(partial, 1.0)
    return (inverse + inverse.T) / 2, partial
