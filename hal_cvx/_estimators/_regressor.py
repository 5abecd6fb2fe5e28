"""Sparse regression under any likelihood."""

from typing import Any, Self

from sklearn.base import RegressorMixin

from hal_cvx._common import Floats
from hal_cvx._data._dataset import Estimate
from hal_cvx._data._regression import RegressionData, Rows
from hal_cvx._data._table import Table
from hal_cvx._data._vectors import read_offset, read_target, read_weights
from hal_cvx._em._search import MAX_ITER, TOL
from hal_cvx._estimators._linear import LinearEstimator, given_likelihood, support, target_ndim
from hal_cvx._likelihoods._base import as_likelihood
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
        eta, _ = self._eta(X, offset)
        return as_likelihood(self.likelihood_).inverse_link(eta)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The likelihood's score: R squared for Gaussian, the mean log-likelihood for your own."""
        eta, table = self._eta(X, offset)
        target = read_target(y, table, ndim=target_ndim(self.likelihood_))
        weight = read_weights(sample_weight, table)
        used = weight > 0
        likelihood = as_likelihood(self.likelihood_)
        return likelihood.score(eta[used], target[used], weight[used], **self.variables_)

    def _read(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
    ) -> tuple[RegressionData, Table]:
        table, likelihood = self._read_design(X), given_likelihood(self.likelihood)
        target = read_target(y, table, ndim=target_ndim(likelihood))
        weight = read_weights(sample_weight, table)
        rows = Rows(table.matrix, [target], weight, read_offset(offset, table))
        shape, intercept = table.owner.shape, bool(self.fit_intercept)
        return RegressionData([rows], table.owner, table.names, shape, intercept, likelihood), table

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        return {
            "coef_": estimate.coef[0],
            "intercept_": float(estimate.intercept[0]),
            "support_": support(estimate.coef),
            "likelihood_": estimate.likelihoods[0],
            "variables_": estimate.variables[0],
        }

    def _eta(self, X: Any, offset: Any) -> tuple[Floats, Table]:
        eta, table = self._linear_predictor(X)
        known = read_offset(offset, table)
        return (eta if known is None else eta + known), table
