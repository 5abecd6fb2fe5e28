"""A sparse precision matrix, under any convex constraints."""

from typing import Any

from hal_cvx._em._loop import MAX_ITER, TOL
from hal_cvx._estimators._one_graph import OneGraph
from hal_cvx._priors._base import Prior
from hal_cvx._tuning._criteria import EBIC


class GraphicalHAL(OneGraph):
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
    likelihood : StudentT, optional
        For rows with heavy tails. ``P`` is then the inverse of the scatter matrix of a
        multivariate t distribution. By default the rows are Gaussian.

    Attributes
    ----------
    precision_ : ndarray of shape (n_features, n_features)
        Symmetric and positive definite, with exact zeros.
    covariance_ : ndarray of shape (n_features, n_features)
        Its inverse.
    edges_ : pandas.DataFrame
        A row for each linked pair, the strongest first.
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
        likelihood: Any = None,
    ) -> None:
        self.prior, self.jeffreys, self.penalize_diagonal = prior, jeffreys, penalize_diagonal
        self.standardize, self.constraints, self.start = standardize, constraints, start
        self.criterion, self.cv = criterion, cv
        self.one_standard_error, self.n_jobs = one_standard_error, n_jobs
        self.solver, self.max_iter, self.tol, self.verbose = solver, max_iter, tol, verbose
        self.likelihood = likelihood
