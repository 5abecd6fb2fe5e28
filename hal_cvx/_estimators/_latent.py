"""A graph with hidden causes."""

from typing import Any

from hal_cvx._data._dataset import Estimate
from hal_cvx._data._latent import LatentData, low_rank, rank_of
from hal_cvx._data._table import Table
from hal_cvx._em._loop import MAX_ITER, TOL
from hal_cvx._estimators._graph_base import covariance_and_partial_correlation
from hal_cvx._estimators._one_graph import OneGraph
from hal_cvx._estimators._two_priors import TwoPriorGraph
from hal_cvx._priors._base import Prior
from hal_cvx._tuning._criteria import EBIC


class LatentGraphicalHAL(TwoPriorGraph, OneGraph):
    """A sparse graph among variables that also share a few hidden causes.

    The precision matrix is ``P = sparse - low_rank``, where ``low_rank`` is positive semidefinite.
    The fit minimises ``n/2 * (trace(S @ P) - log det P)``, plus the penalty of ``prior`` on the
    pairs of ``sparse``, plus that of ``rank_prior`` on the eigenvalues of ``low_rank``.

    Parameters
    ----------
    prior, rank_prior : Prior, optional
        The default for each is ``HAL()``, whose scale is chosen from the data. As ``rank_prior``,
        ``Laplace(tau)`` is ``trace(low_rank) / tau``.
    standardize : bool, default=True
        Let both priors act on variables of unit variance.
    constraints : callable, optional
        A function from ``P``, as a CVXPY expression in your units, to a list of constraints.
    start : str or array-like, default="auto"
        As for `HALRegressor`. Values are the sparse part, or a pair of both parts. If a scale is
        tuned, the criterion picks the mode, and this is not used.
    criterion : {"ebic", "bic", "aic", "cv"} or EBIC, optional
        How the scales that are left out are chosen. The default is ``EBIC(gamma=0.5)``.
    cv, one_standard_error, n_jobs
        As for `HALRegressor`.
    jeffreys, penalize_diagonal, likelihood
        As for `GraphicalHAL`.
    solver : str, default="auto"
        "auto" takes ADMM steps. The name of an installed CVXPY solver compiles the problem once.
    max_iter, tol, verbose
        As for `HALRegressor`.

    Attributes
    ----------
    sparse_ : ndarray of shape (n_features, n_features)
        The precision matrix given the hidden causes, with exact zeros.
    low_rank_ : ndarray of shape (n_features, n_features)
    rank_ : int
        The number of hidden causes.
    precision_ : ndarray of shape (n_features, n_features)
        ``sparse_ - low_rank_``.
    covariance_ : ndarray of shape (n_features, n_features)
        Its inverse.
    edges_, support_, partial_correlation_
        As for `GraphicalHAL`, of ``sparse_``.
    prior_, rank_prior_ : Prior
        The priors that were used, with any scales that were chosen.
    location_, repair_distance_, path_, result_, n_iter_, n_features_in_, feature_names_in_
        As for `GraphicalHAL`. ``path_.coefs`` holds the sparse parts.

    Examples
    --------
    >>> import numpy as np, hal_cvx as hal
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((500, 8)) + rng.standard_normal((500, 1))
    >>> model = hal.LatentGraphicalHAL().fit(X)
    >>> model.rank_, len(model.edges_)
    (1, 0)
    """

    _second = "rank_prior"

    def __init__(
        self,
        prior: Prior | None = None,
        rank_prior: Prior | None = None,
        *,
        jeffreys: str | None = None,
        penalize_diagonal: bool = False,
        standardize: bool = True,
        constraints: Any = None,
        start: Any = "auto",
        criterion: str | EBIC | None = None,
        cv: Any = 5,
        one_standard_error: bool = False,
        n_jobs: int | None = None,
        solver: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        verbose: bool = False,
        likelihood: Any = None,
    ) -> None:
        self.prior, self.rank_prior = prior, rank_prior
        self.jeffreys, self.penalize_diagonal = jeffreys, penalize_diagonal
        self.standardize, self.constraints, self.start = standardize, constraints, start
        self.criterion, self.cv, self.likelihood = criterion, cv, likelihood
        self.one_standard_error, self.n_jobs = one_standard_error, n_jobs
        self.solver, self.max_iter, self.tol, self.verbose = solver, max_iter, tol, verbose

    def _read(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> tuple[LatentData, Table]:
        data, table = super()._read(X, y, sample_weight, groups)
        return LatentData(data), table

    def _read_covariance(self, S: Any, n_samples: float, repair: bool) -> tuple[LatentData, Table]:
        data, table = super()._read_covariance(S, n_samples, repair)
        return LatentData(data), table

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        precision = estimate.coef - low_rank(estimate)
        return super()._attributes(estimate, data.graph) | {
            "sparse_": estimate.coef,
            "low_rank_": low_rank(estimate),
            "rank_": rank_of(estimate),
            "precision_": precision,
            "covariance_": covariance_and_partial_correlation(precision)[0],
        }
