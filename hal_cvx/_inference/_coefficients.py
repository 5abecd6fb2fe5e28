"""Double selection for the coefficients of a regression or a classifier."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hal_cvx._data._dataset import Estimate
from hal_cvx._data._regression import RegressionData
from hal_cvx._data._scaled import ScaledRegression
from hal_cvx._data._scaling import scale_columns
from hal_cvx._data._survival import has_risk_sets
from hal_cvx._em._result import warn
from hal_cvx._inference._controls import Predictors, with_ties
from hal_cvx._inference._curvature import Refit
from hal_cvx._inference._equalities import Equalities, Space
from hal_cvx._inference._sandwich import Sandwich
from hal_cvx._inference._wald import Wald, for_each, too_few_rows
from hal_cvx._likelihoods._base import as_likelihood
from hal_cvx._likelihoods._overrides import declares
from hal_cvx._model._common import Floats, Ints, Mask, SolverError, UnboundedError, lazy
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import State
from hal_cvx._priors._layout import listing
from hal_cvx._tuning._progress import progress

_RUNS_AWAY = (
    "Its unpenalised refit has no finite estimate, as under separation or in a group without "
    "events. Merge rare levels, or use bootstrap, which keeps the prior, or for two classes "
    "HALClassifier(jeffreys='prior')."
)
_TOO_MANY_TIED = (
    "The equalities tie it to too many columns to refit them all, and the model kept too few of "
    "those to compare it with. Use a prior that keeps more columns, or bootstrap."
)
_ONE_GROUP = (
    "Its column varies in one group only, and the error is measured between groups. Leave it out "
    "of coefficients, or pass finer groups."
)


def coefficient_errors(
    data: RegressionData,
    estimate: Estimate,
    kept: Mask,
    wanted: Ints,
    names: Sequence[str],
    frequency: Floats | None,
    equalities: Equalities | None,
    n_jobs: int | None,
) -> list[Wald]:
    """For each wanted entry of the flattened coefficients. Every refit has the ``kept`` columns.

    The numbers after those stand for each task's intercepts and variables, in turn.
    """
    tasks = _tasks(data, estimate, names, frequency, equalities)
    is_coefficient = wanted < estimate.coef.size
    found = errors_of(tasks, data.owner, kept, wanted[is_coefficient], n_jobs)
    by_entry = dict(zip(wanted[is_coefficient], found, strict=True))
    if not is_coefficient.all():
        columns = np.flatnonzero(kept)
        others = [
            wald for _, task in tasks for wald in task.examined(columns)[0].unpenalised(columns)
        ]
        by_entry |= dict(enumerate(others, estimate.coef.size))
    return [by_entry[entry] for entry in wanted]


def errors_of(
    tasks: Sequence[tuple[int, "Task"]], owner: Ints, kept: Mask, wanted: Ints, n_jobs: int | None
) -> list[Wald]:
    found, width = dict[int, Wald](), len(owner)
    for first, task in tasks:
        own = wanted[(wanted >= first) & (wanted < first + task.start.coef.size)]
        if not len(own):
            continue
        task, predictors = task.examined(np.flatnonzero(kept))
        sharing = defaultdict(list)  # columns that have the same controls need only one refit
        for column in progress(np.unique(own % width), "controls"):
            given = np.flatnonzero(kept | (owner == owner[column]))
            features = owner[with_ties(predictors, task.tied_sets, column, given)]
            sharing[tuple(np.flatnonzero(np.isin(owner, features)))].append(column)
        jobs = [(np.array(columns), targets) for columns, targets in sharing.items()]
        for by_entry in for_each(task.refitted, jobs, n_jobs):
            found |= {first + entry: wald for entry, wald in by_entry.items()}
    return [found[entry] for entry in wanted]


@dataclass(frozen=True)
class Task:
    """One target, with a row of coefficients for each of its predictors."""

    data: RegressionData
    start: Estimate
    names: Sequence[str]
    sandwich: Sandwich | None  # None if the curvature alone gives the errors
    equalities: Equalities | None

    @lazy
    def tied_sets(self) -> Ints | None:
        return None if self.equalities is None else self.equalities.tied_sets()

    def examined(self, kept: Ints) -> tuple["Task", Predictors]:
        """The task, if its loss is smooth, and its columns weighted by the loss's curvature."""
        scaled, x = self._restricted(kept)
        loss: Any = scaled.loss
        state, (rows,), task = loss.at(x), self.data.parts, self
        if state.majoriser is None or state.majoriser.kinked:
            why = "this one has a kink" if state.majoriser else f"there is {loss.unreadable}"
            raise ValueError(
                f"intervals needs the curvature of a smooth loss, but {why}. Use bootstrap, or a "
                "smooth loss such as Huber()."
            )
        if self.sandwich is not None and self._row_slopes(loss, state, x) is None:
            if self.sandwich.groups is not None:
                raise ValueError(
                    "With groups, intervals needs each row's part of the loss, but this one is a "
                    "total or ties rows together. Use bootstrap."
                )
            warn(
                "The loss has no separate term for each row, so the intervals take it to be the "
                "exact negative log-likelihood. Return a value for each row to get a sandwich, or "
                "set is_likelihood = True in a Likelihood class to confirm.",
                UserWarning,
            )
            task = replace(self, sandwich=None)
        weight = loss.row_curvature(state)
        weight = np.abs(weight) if weight is not None and weight.any() else rows.weight
        centre = self.data.centres_columns
        design, count = scale_columns(rows.matrix, weight, centre, True).design, len(self.names)
        # A column that is known to have no effect must not stand in for one that may.
        absent: Any = self.equalities.zero.all(0) if self.equalities else np.zeros(count, bool)

        def correlations(column: int) -> Floats:
            products = design.transpose_times(weight * design.columns(np.array([column]))[:, 0])
            found = (products / design.norms / design.norms[column])[:count]
            return np.where(absent | absent[column], 0.0, found)

        n_samples = float(rows.weight.sum())
        return task, Predictors(correlations, count, n_samples, len(kept) + loss.n_samples / 4)

    def refitted(self, columns: Ints, targets: list[int]) -> dict[int, Wald]:
        """By entry of the flattened coefficients, for these targets among the columns."""
        (predictors, width), (rows,) = self.start.coef.shape, self.data.parts
        entries = [(k, j) for k in range(predictors) for j in targets]
        try:
            scaled, refit, space = self._refit(columns)
        except (ValueError, SolverError) as failure:
            return {k * width + j: failed(failure) for k, j in entries}
        index, per_unit = _places(scaled)
        found = {}
        for k, j in entries:
            contrast, place = np.zeros(len(refit.state.x)), np.searchsorted(columns, j)
            contrast[index[k, place]] = 1.0
            if not space or len(refit.confounded(contrast)):  # equalities may set a reference class
                contrast[index[:, place]] = self.contrast(k)
            if space and (value := space.fixed_value(contrast)) is not None:
                found[k * width + j] = self._fixed(value * per_unit[place], j, columns)
                continue
            try:
                if len(tied := refit.confounded(contrast)):
                    raise ValueError(self._tied(j, columns[np.isin(index, tied).any(axis=0)]))
                if self.sandwich and self.sandwich.rests_on_one_group(rows.matrix[:, [j]]):
                    raise ValueError(_ONE_GROUP)
                found[k * width + j] = self._wald(refit, contrast * per_unit[place])
            except (ValueError, SolverError) as failure:
                found[k * width + j] = failed(failure)
        return found

    def unpenalised(self, columns: Ints) -> list[Wald]:
        """The intercepts, and then each entry of each variable, beside these columns."""
        try:
            scaled, refit, _ = self._refit(columns)
        except (ValueError, SolverError) as failure:
            return [failed(failure)] * len(_unpenalised(self.start))
        x, units = refit.state.x, scaled.loss.units
        values = _unpenalised(scaled.in_user_units(x))
        # They are affine in x, so differences give their contrasts exactly.
        rises = [_unpenalised(scaled.in_user_units(x + step)) - values for step in np.diag(units)]
        found = []
        for value, contrast in zip(values, np.transpose(rises) / units, strict=True):
            try:
                if not contrast.any() or len(refit.confounded(contrast)):
                    raise ValueError("The model does not determine it.")
                found.append(self._wald(refit, contrast)._replace(estimate=float(value)))
            except (ValueError, SolverError) as failure:
                found.append(failed(failure))
        return found

    def _refit(self, columns: Ints) -> tuple[ScaledRegression, Refit, Space | None]:
        scaled, start = self._restricted(columns)
        bound = self.equalities
        space = (
            None
            if bound is None or not len(columns)
            else bound.space(columns, *_places(scaled), len(start))
        )
        refit = Refit(scaled.loss, start, space)
        _require_interior(refit)
        return scaled, refit, space

    def contrast(self, predictor: int) -> Floats:
        """If only differences between predictors mean anything, ``coef_`` is centred over them."""
        count = len(self.start.coef)
        relative = as_likelihood(self.data.likelihood).relative_predictors
        return np.eye(count)[predictor] - (1 / count if relative else 0.0)

    def _fixed(self, value: float, target: int, columns: Ints) -> Wald:
        """For a coefficient that the equalities determine, given these columns alone."""
        labels: Any = self.tied_sets
        if np.isin(np.flatnonzero(labels == labels[target]), columns).all():
            return Wald(value, 0.0)
        return Wald(trouble=_TOO_MANY_TIED)

    def _wald(self, refit: Refit, contrast: Floats) -> Wald:
        loss: Any = refit.loss
        state, majoriser, df = refit.state, refit.state.majoriser, np.inf
        assert majoriser is not None
        least_squares = majoriser.exact and loss.estimates_scale
        if least_squares or self.sandwich is not None:
            if (spare := loss.n_samples - len(refit.free)) <= 0:
                raise ValueError(too_few_rows(len(refit.free), loss.n_samples))
            loss = loss.with_fixed_scale(state.x)
        influence = refit.influence(contrast, loss)
        variance = float(contrast @ influence)
        if self.sandwich is not None:
            slopes = self._row_slopes(loss, state, influence)
            variance, df = self.sandwich.variance(slopes, len(refit.free))
        elif least_squares:  # with the unbiased estimate of the noise, the t interval is exact
            variance, df = variance * 2 * majoriser.value / spare, spare
        if variance < 0:
            raise ValueError("Its refit ends where the loss bends downwards, which is no minimum.")
        return Wald(float(contrast @ state.x), float(variance) ** 0.5, df)

    def _row_slopes(self, loss: Any, state: State, direction: Floats) -> Any:
        """Each row's part of the loss's slope along a direction, or None if it has none."""
        if not has_risk_sets(self.data.likelihood):
            return loss.row_slopes(state, direction)
        (rows,), eta = self.data.parts, loss.eta(state.x)
        change = loss.design.times(direction) / loss.dispersion
        return self.data.likelihood._row_slopes(eta, rows.targets[0], rows.weight, change)

    def _restricted(self, columns: Ints) -> tuple[ScaledRegression, Floats]:
        """The loss on these columns alone, and the model's own estimate as a point of it."""
        (rows,), coef = self.data.parts, self.start.coef[:, columns]
        matrix = rows.matrix[:, columns]
        if not len(columns):  # a column of zeros stands for none
            matrix, coef = np.zeros((len(rows.weight), 1)), np.zeros((len(coef), 1))
        parts, owner = [replace(rows, matrix=matrix)], np.arange(coef.shape[1])
        data = replace(
            self.data,
            parts=parts,
            owner=owner,
            names=None,
            shape=coef.shape,
            filling=None,
            is_whole=False,
        )
        scaled = data.scaled(True)
        return scaled, scaled.located(replace(self.start, coef=coef))

    def _tied(self, target: int, columns: Ints) -> str:
        others = [self.names[each] for each in columns if each != target]
        constant = "a constant" if self.data.baselines is None else "the strata"
        return (
            f"The effects of {self.names[target]!r} and {listing(others) or constant} cannot "
            "be told apart, since they are collinear. Drop one of the columns, or put them in a "
            "group and use stability_selection."
        )


def _places(scaled: ScaledRegression) -> tuple[Ints, Floats]:
    """Where each coefficient stands in ``x``, and by column what a unit of ``x`` is worth."""
    return scaled.index, 1 / scaled.scales[0]


def _unpenalised(estimate: Estimate) -> Floats:
    own = [np.ravel(value) for each in estimate.variables for value in each.values()]
    return np.concatenate([estimate.intercept, *own])


def _tasks(
    data: RegressionData,
    estimate: Estimate,
    names: Sequence[str],
    frequency: Floats | None,
    equalities: Equalities | None,
) -> list[tuple[int, Task]]:
    """Tasks share nothing but the prior. Each comes with the place of its first coefficient."""
    trusted, tasks = declares(data.likelihood, "is_likelihood"), []
    for k, (part, y, predictors) in enumerate(data.tasks(weighted_only=False)):
        rows = replace(part, targets=[y]).without_zero_weights()
        coef, intercept = estimate.coef[predictors], estimate.intercept[predictors]
        variables = estimate.variables[k : k + 1]
        start = Estimate(np.atleast_2d(coef), np.atleast_1d(intercept), [], variables)
        counts = rows.weight if frequency is None else frequency[part.weight > 0]
        exact = trusted and frequency is None and rows.groups is None
        sandwich = None if exact else Sandwich(counts, rows.groups)
        own = equalities and equalities.of_task(predictors)
        task = Task(replace(data, parts=[rows]), start, names, sandwich, own)
        tasks.append((k * len(names), task))
    return tasks


def _require_interior(refit: Refit) -> None:
    loss: Any = refit.loss
    if loss.constrained and Constraints(loss.constraints, loss.units).active_at(refit.state.x):
        raise ValueError(
            "The likelihood's constraints on its own variables are active, so the estimate is not "
            "normally distributed. Write the likelihood without them, or use bootstrap."
        )


def failed(failure: Exception) -> Wald:
    return Wald(trouble=_RUNS_AWAY if isinstance(failure, UnboundedError) else str(failure))
