"""Related regressions that keep or drop each feature together."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._frames import Source, is_dask
from hal_cvx._data._groups import read_groups
from hal_cvx._data._labels import as_text, require_same_order
from hal_cvx._data._regression import Rows
from hal_cvx._data._survival import read_outcome
from hal_cvx._data._table import Table, open_matrix
from hal_cvx._data._tall import Tall
from hal_cvx._data._vectors import read_offset, read_target, read_weights
from hal_cvx._data._weights import Tally
from hal_cvx._em._loop import MAX_ITER, TOL
from hal_cvx._estimators._dask import tall_like_fit
from hal_cvx._estimators._linear import (
    LinearEstimator,
    given_likelihood,
    summaries_suffice,
    support,
)
from hal_cvx._estimators._regressor import HALRegressor
from hal_cvx._likelihoods._base import as_likelihood, predicted, predictor_shape
from hal_cvx._likelihoods._overrides import has_users_loss
from hal_cvx._likelihoods._scores import score_beside
from hal_cvx._model._common import Floats
from hal_cvx._partitions._scores import r_squared
from hal_cvx._priors._base import Prior
from hal_cvx._tuning._criteria import EBIC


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
    fit_intercept, standardize, constraints, start, criterion, cv, one_standard_error
        As for `HALRegressor`.
    n_jobs, solver, max_iter, tol, verbose
        As for `HALRegressor`.
    missing : {"error", "indicator"}, default="error"
        As for `HALRegressor`. Several designs share their means and indicators.

    Attributes
    ----------
    coef_ : ndarray of shape (n_tasks, n_coefficients)
    intercept_ : ndarray of shape (n_tasks,)
    support_ : ndarray of bool, of shape (n_coefficients,)
    fill_values_ : ndarray of shape (n_features,)
    likelihood_, variables_ : list
        As for `HALRegressor`, for each task.
    coef_names_, levels_, prior_, path_, result_, n_iter_, n_features_in_, feature_names_in_
        As for `HALRegressor`.
    """

    likelihood_: list[Any]
    variables_: list[dict[str, Any]]
    _task_labels_: list[str] | None = None

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        likelihood: Any = None,
        fit_intercept: bool = True,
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
        missing: str = "error",
    ) -> None:
        self.prior, self.likelihood, self.fit_intercept = prior, likelihood, fit_intercept
        self.standardize, self.constraints, self.start = standardize, constraints, start
        self.criterion, self.cv = criterion, cv
        self.one_standard_error, self.n_jobs = one_standard_error, n_jobs
        self.solver, self.max_iter, self.tol, self.verbose = solver, max_iter, tol, verbose
        self.missing = missing

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Find a mode of the posterior.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or a list of them
            One design for all tasks, or one for each, with the same columns. With a Gaussian
            likelihood they may be Dask arrays or frames.
        y : array-like of shape (n_samples, n_tasks), or a list with a target for each design
        sample_weight : array-like of shape (n_samples,), or a list with one for each design
        groups : array-like of shape (n_samples,), or a list with one for each design
            As for `HALRegressor.fit`. A label means the same group in every design.
        """
        return self._fit(self._read, X, y, sample_weight, groups)

    def predict(self, X: Any, offset: Any = None) -> Floats | list[Floats]:
        """A column for each task; or, for a list of designs, a list of each task's predictions."""
        check_is_fitted(self)
        if _is_list_of_designs(X):
            return [task.predict(*own) for task, own in self._by_task(X=X, offset=offset)]
        if is_dask(X):
            return self._lazily("predict", X, offset)
        tasks = zip(self.likelihood_, self._eta(X, offset)[0].T, self.variables_, strict=True)
        return np.column_stack([predicted(*each) for each in tasks])

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The mean over tasks of the likelihood's score."""
        check_is_fitted(self)
        if _is_list_of_designs(X):
            tasks = self._by_task(X=X, y=y, sample_weight=sample_weight, offset=offset)
            return float(np.mean([task.score(*own) for task, own in tasks]))
        if summaries_suffice(X, self.likelihood_[0]):
            design = tall_like_fit(self, X).with_target(y).with_weights(sample_weight)
            self._require_tasks(design.n_targets)
            design = design.with_offset(offset, len(self.coef_))
            return r_squared(design, self._partition_method("predict"))
        eta, table, weight = self._eta(X, offset, sample_weight)
        infinite = has_users_loss(as_likelihood(self.likelihood_[0]))
        targets, used = read_target(y, table, ndim=2, infinite=infinite), weight > 0
        self._require_tasks(targets.shape[1])
        require_same_order(_task_labels(y), self._task_labels_, "y", "fit")
        known = read_offset(offset, table, len(self.coef_))
        scores = [
            score_beside(
                None if known is None else known[used, k],
                as_likelihood(each),
                eta[used, k],
                targets[used, k],
                weight[used],
                variables,
            )
            for k, (each, variables) in enumerate(
                zip(self.likelihood_, self.variables_, strict=True)
            )
        ]
        return float(np.mean(scores))

    def _read(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> tuple[Dataset, Table]:
        self._check_options(X, groups=groups)
        likelihood = given_likelihood(self.likelihood)
        if predictor_shape(likelihood):
            raise ValueError(
                "MultiTaskHAL needs a likelihood of one predictor. For several, fit each task "
                "with HALRegressor."
            )
        listed = _is_list_of_designs(X)
        given = [(X, y, sample_weight)]
        if listed:
            given = _one_each(len(X), X=X, y=y, sample_weight=sample_weight)
        if any(summaries_suffice(design, likelihood) for design, _, _ in given):
            tall = [Tall.of(x).with_target(t).with_weights(w) for x, t, w in given]
            tall = [design.require_width("y", None) if listed else design for design in tall]
            return self._summarised(tall, (sum(each.n_targets for each in tall),), likelihood)

        sources = [
            open_matrix(x, f"X[{k}]" if listed else "X") for k, (x, _, _) in enumerate(given)
        ]
        weights = [read_weights(w, x) for x, (_, _, w) in zip(sources, given, strict=True)]
        tables = self._read_tables(sources, weights)
        parts, first = [], replace(tables[0], tally=Tally.of(np.concatenate(weights)))
        labelled = [own for (own,) in _one_each(len(X), groups=groups)] if listed else [groups]
        codes = read_groups(labelled, tables, weights)
        for table, weight, own, (_, target, _) in zip(tables, weights, codes, given, strict=True):
            if listed:
                targets = [read_outcome(likelihood, target, table, weight > 0)[0]]
            else:
                infinite = has_users_loss(as_likelihood(likelihood))
                columns = read_target(target, table, ndim=2, infinite=infinite)
                targets = list(np.ascontiguousarray(columns.T))
            parts.append(Rows(table.matrix, targets, weight, groups=own))
        shape = (sum(len(part.targets) for part in parts), len(first.owner))
        labels = None if listed else _task_labels(y)
        return self._in_memory(parts, first, shape, likelihood, task_labels=labels)

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        return {
            "coef_": estimate.coef,
            "intercept_": estimate.intercept,
            "support_": support(estimate.coef),
            "likelihood_": data.fitted_likelihoods(estimate),
            "variables_": estimate.variables,
            "_task_labels_": getattr(data, "task_labels", None),
        }

    def _by_task(self, **arguments: Any) -> list[tuple[HALRegressor, tuple[Any, ...]]]:
        """Each task as a fitted regressor, with its own share of the arguments."""
        shared: tuple[str, ...] = ("n_features_in_", "feature_names_in_", "levels_", "coef_names_")
        shared += ("_labels_", "_unseen_levels_", "fill_values_", "_indicated_")
        tasks = []
        for k, own in enumerate(_one_each(len(self.coef_), **arguments)):
            task = HALRegressor()
            task.__dict__.update({name: vars(self)[name] for name in shared if name in vars(self)})
            for name in ("coef_", "intercept_", "likelihood_", "variables_"):
                setattr(task, name, getattr(self, name)[k])
            tasks.append((task, own))
        return tasks

    def _require_tasks(self, count: int) -> None:
        if count != len(self.coef_):
            raise ValueError(f"y has {count} tasks, but the fit had {len(self.coef_)}.")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


def _task_labels(y: Any) -> list[str] | None:
    return as_text(Source(y, "y").labels)


def _is_list_of_designs(X: Any) -> bool:
    if not isinstance(X, list | tuple) or not X:
        return False
    if isinstance(X[0], list | tuple):
        return len(X[0]) > 0 and isinstance(X[0][0], list | tuple | np.ndarray)
    return len(getattr(X[0], "shape", ())) == 2


def _one_each(count: int, **arguments: Any) -> list[tuple[Any, ...]]:
    """The arguments of each task. One that is None is None for all."""
    for name, values in arguments.items():
        if values is not None and (not isinstance(values, list | tuple) or len(values) != count):
            raise ValueError(f"With a design for each task, {name} must be a list of {count}.")
    lists = [[None] * count if values is None else values for values in arguments.values()]
    return list(zip(*lists, strict=True))
