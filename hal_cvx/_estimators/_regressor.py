"""Sparse regression under any likelihood."""

from typing import Any, Self

from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._dask import Tall, summarise
from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._frames import is_dask
from hal_cvx._data._regression import RegressionData, Rows
from hal_cvx._data._summary import SummarisedRegression
from hal_cvx._data._table import Table
from hal_cvx._data._vectors import read_offset
from hal_cvx._em._loop import MAX_ITER, TOL
from hal_cvx._estimators._linear import (
    LinearEstimator,
    given_likelihood,
    in_blocks,
    r_squared,
    read_response,
    support,
)
from hal_cvx._likelihoods._base import as_likelihood
from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Prior


class HALRegressor(RegressorMixin, LinearEstimator):
    """Sparse regression: minimise ``sum(loss(X @ coef + intercept + offset, y)) + penalty(coef)``.

    Parameters
    ----------
    prior : Prior, optional
        The default is ``HAL()``, whose scale is chosen from the data.
    likelihood : Likelihood or callable, optional
        The default is ``Gaussian()``. A function ``(eta, y)`` that returns the negative
        log-likelihood in CVXPY, by row or in total, is a complete likelihood.
    fit_intercept : bool, default=True
        The intercept is never penalised.
    {common_parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        A categorical column has a coefficient for each level that is coded.
    intercept_ : float
    support_ : ndarray of bool
        Where ``coef_`` is not zero.
    coef_names_ : ndarray of str
    levels_ : dict
        The levels of each categorical column, by its position.
    likelihood_ : Likelihood or callable
        The likelihood, with its variance or scale as estimated.
    variables_ : dict
        The fitted values of the likelihood's own variables.
    {common_attributes}
    """

    likelihood_: Any
    variables_: dict[str, Any]

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        likelihood: Any = None,
        fit_intercept: bool = True,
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
        self.prior, self.likelihood, self.fit_intercept = prior, likelihood, fit_intercept
        self.standardize, self.constraints, self.start = standardize, constraints, start
        self.criterion, self.cv = criterion, cv
        self.one_standard_error, self.n_jobs = one_standard_error, n_jobs
        self.solver, self.max_iter, self.tol, self.verbose = solver, max_iter, tol, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Find a mode of the posterior.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            With a Gaussian likelihood, also a Dask array, which is read in one pass.
        y : array-like of shape (n_samples,)
            Your own likelihood may take several columns, such as a time and an event.
        sample_weight : array-like of shape (n_samples,), optional
            Frequencies: a weight of 2 counts a row twice.
        offset : array-like of shape (n_samples,), optional
            A known part of the linear predictor.
        """
        return self._fit(*self._read(X, y, sample_weight, offset))

    def predict(self, X: Any, offset: Any = None) -> Floats:
        """The likelihood's inverse link of the linear predictor, or that itself for a function."""
        if is_dask(X):
            return self._lazily("predict", X, offset)
        eta = self._eta(X, offset)[0]
        return as_likelihood(self.likelihood_).inverse_link(eta)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The likelihood's score: R squared for Gaussian, the mean log-likelihood for your own."""
        check_is_fitted(self)
        if in_blocks(X, self.likelihood_):
            design = self._tall_like_fit(X).with_target(y).with_weights(sample_weight)
            return r_squared(design.with_offset(offset), self._block_method("predict"))
        eta, table, weight = self._eta(X, offset, sample_weight)
        target, used = read_response(y, table, self.likelihood_), weight > 0
        likelihood = as_likelihood(self.likelihood_)
        return likelihood.score(eta[used], target[used], weight[used], **self.variables_)

    def _read(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
    ) -> tuple[Dataset, Table]:
        self._settings()  # a bad argument is reported ahead of anything about the data
        intercept, likelihood = bool(self.fit_intercept), given_likelihood(self.likelihood)
        if in_blocks(X, likelihood):
            design = Tall.of(X).with_target(y).with_weights(sample_weight).with_offset(offset)
            data = SummarisedRegression.of(summarise([design]), X.shape[1:], intercept, likelihood)
            return data, Table.of(data.stand_in.parts[0].matrix)
        table, weight = self._read_design(X, sample_weight)
        target = read_response(y, table, likelihood)
        rows = Rows(table.matrix, [target], weight, read_offset(offset, table))
        shape = table.owner.shape
        return RegressionData([rows], table.owner, table.names, shape, intercept, likelihood), table

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        return {
            "coef_": estimate.coef[0],
            "intercept_": float(estimate.intercept[0]),
            "support_": support(estimate.coef),
            "likelihood_": estimate.likelihoods[0],
            "variables_": estimate.variables[0],
        }

    def _eta(self, X: Any, offset: Any, sample_weight: Any = None) -> tuple[Floats, Table, Floats]:
        eta, table, weight = self._linear_predictor(X, sample_weight)
        known = read_offset(offset, table)
        return (eta if known is None else eta + known), table, weight
