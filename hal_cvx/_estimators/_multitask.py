"""Related regressions that keep or drop each feature together."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from hal_cvx._common import Floats
from hal_cvx._data._dataset import Estimate
from hal_cvx._data._regression import RegressionData, Rows
from hal_cvx._data._table import Table, read_table_like
from hal_cvx._data._vectors import read_target, read_weights
from hal_cvx._em._search import MAX_ITER, TOL
from hal_cvx._estimators._linear import LinearEstimator, given_likelihood, support, target_ndim
from hal_cvx._likelihoods._base import as_likelihood
from hal_cvx._priors._base import Prior


class MultiTaskHAL(RegressorMixin, LinearEstimator):
    """Several regressions: minimise the sum of their losses plus ``penalty(norm(coef, axis=0))``.

    Each feature is a block whose dimension is the number of tasks. Each task has its own
    intercept and, where the likelihood estimates one, its own scale.

    Parameters
    ----------
    prior : Prior, optional
        The default is ``HAL()``, whose scale is chosen from the data. Its values and groups are
        by feature.
    likelihood : Likelihood or callable, optional
        As for `HALRegressor`, for every task.
    fit_intercept : bool, default=True
    {common_parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_tasks, n_coefficients)
    intercept_ : ndarray of shape (n_tasks,)
    support_ : ndarray of bool, of shape (n_coefficients,)
    coef_names_ : ndarray of str
    levels_ : dict
        The levels of each categorical column, by its position.
    likelihood_, variables_ : list
        As for `HALRegressor`, for each task.
    {common_attributes}
    """

    likelihood_: list[Any]
    variables_: list[dict[str, Any]]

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find a mode of the posterior.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or a list of them
            One design for all tasks, or one for each, with the same columns.
        y : array-like of shape (n_samples, n_tasks), or a list with a target for each design
        sample_weight : array-like of shape (n_samples,), or a list with one for each design
        """
        return self._fit(*self._read(X, y, sample_weight))

    def predict(self, X: Any, offset: Any = None) -> Floats | list[Floats]:
        """A column for each task; or, for a list of designs, a list of each task's predictions."""
        etas, _ = self._etas(X, offset)
        pairs = zip(self.likelihood_, etas, strict=True)
        predictions = [as_likelihood(likelihood).inverse_link(eta) for likelihood, eta in pairs]
        return predictions if _is_list_of_designs(X) else np.column_stack(predictions)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The mean over tasks of the likelihood's score."""
        etas, tables = self._etas(X, offset)
        parts = self._rows(tables, _is_list_of_designs(X), y, sample_weight)
        tasks = [(target, part.weight) for part in parts for target in part.targets]
        if len(tasks) != len(etas):
            raise ValueError(f"y has {len(tasks)} tasks, but the fit had {len(etas)}.")
        fitted = zip(etas, tasks, self.likelihood_, self.variables_, strict=True)
        scores = [
            as_likelihood(likelihood).score(eta[w > 0], target[w > 0], w[w > 0], **variables)
            for eta, (target, w), likelihood, variables in fitted
        ]
        return float(np.mean(scores))

    def _read(self, X: Any, y: Any, sample_weight: Any = None) -> tuple[RegressionData, Table]:
        listed = _is_list_of_designs(X)
        first = self._read_design(X[0] if listed else X)
        like_first: dict[str, Any] = {
            "names": first.names,
            "n_features": first.n_features,
            "levels": first.levels,
        }
        tables = [first] + [
            read_table_like(design, **like_first, drop_first=self.fit_intercept, estimator="task 0")
            for design in (X[1:] if listed else [])
        ]
        parts = self._rows(tables, listed, y, sample_weight)
        shape = (sum(len(part.targets) for part in parts), len(first.owner))
        intercept, likelihood = bool(self.fit_intercept), given_likelihood(self.likelihood)
        return RegressionData(parts, first.owner, first.names, shape, intercept, likelihood), first

    def _rows(self, tables: list[Table], listed: bool, y: Any, sample_weight: Any) -> list[Rows]:
        if not listed:
            targets = list(np.ascontiguousarray(read_target(y, tables[0], ndim=2).T))
            return [Rows(tables[0].matrix, targets, read_weights(sample_weight, tables[0]))]
        ndim = target_ndim(given_likelihood(self.likelihood))
        weights = [None] * len(tables) if sample_weight is None else sample_weight
        _require_one_each(y, "y", len(tables))
        _require_one_each(weights, "sample_weight", len(tables))
        return [
            Rows(table.matrix, [read_target(target, table, ndim=ndim)], read_weights(weight, table))
            for table, target, weight in zip(tables, y, weights, strict=True)
        ]

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        return {
            "coef_": estimate.coef,
            "intercept_": estimate.intercept,
            "support_": support(estimate.coef),
            "likelihood_": estimate.likelihoods,
            "variables_": estimate.variables,
        }

    def _etas(self, X: Any, offset: Any) -> tuple[list[Floats], list[Table]]:
        check_is_fitted(self)
        if not _is_list_of_designs(X):
            eta, table = self._linear_predictor(X)
            known = 0.0 if offset is None else read_target(offset, table, ndim=2)
            return list((eta + known).T), [table]
        _require_one_each(X, "X", len(self.coef_))
        pairs = [self._linear_predictor(design) for design in X]
        etas, tables = [eta[:, k] for k, (eta, _) in enumerate(pairs)], [t for _, t in pairs]
        if offset is not None:
            _require_one_each(offset, "offset", len(X))
            etas = [eta + read_target(o, t) for eta, o, t in zip(etas, offset, tables, strict=True)]
        return etas, tables

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


def _is_list_of_designs(X: Any) -> bool:
    return isinstance(X, list | tuple) and len(X) > 0 and np.ndim(X[0]) == 2


def _require_one_each(values: Any, name: str, count: int) -> None:
    if not isinstance(values, list | tuple) or len(values) != count:
        raise ValueError(f"With a design for each task, {name} must be a list of {count}.")
