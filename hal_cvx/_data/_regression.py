"""Data for regression and classification: tasks, each with a likelihood of some predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._indicators import Filling
from hal_cvx._data._scaled import ScaledRegression
from hal_cvx._data._scaling import scale_columns
from hal_cvx._data._survival import without_stratum_constants
from hal_cvx._likelihoods._base import (
    as_likelihood,
    asked_for,
    evaluate_loss,
    predictor_shape,
)
from hal_cvx._likelihoods._overrides import declares, overrides, total_loss
from hal_cvx._likelihoods._tasks import Tasks
from hal_cvx._losses._design import Design
from hal_cvx._losses._jeffreys import jeffreys_loss
from hal_cvx._losses._rows import RowLoss
from hal_cvx._losses._sum import TasksLoss
from hal_cvx._model._common import CVXPY_LOCK, Floats, Ints


@dataclass(frozen=True)
class Rows:
    """A design, and the targets of every task that shares it."""

    matrix: Any
    targets: Sequence[np.ndarray]
    weight: Floats
    offset: Floats | None = None
    groups: Ints | None = None

    def take(self, rows: Ints, weight: Floats | None = None) -> "Rows":
        return Rows(
            self.matrix[rows],
            [target[rows] for target in self.targets],
            self.weight[rows] if weight is None else weight,
            None if self.offset is None else self.offset[rows],
            None if self.groups is None else self.groups[rows],
        )

    def without_zero_weights(self) -> "Rows":
        """Without the rows of weight zero, so that nothing can depend on them."""
        return self if self.weight.all() else self.take(np.flatnonzero(self.weight))


class Task(NamedTuple):
    """One target, and the rows of an estimate that belong to its predictors."""

    rows: Rows
    y: np.ndarray
    predictors: int | slice  # a number, if eta is a vector

    def eta(self, estimate: Estimate) -> Floats:
        coef, intercept = estimate.coef[self.predictors], estimate.intercept[self.predictors]
        offset = 0.0 if self.rows.offset is None else self.rows.offset
        return self.rows.matrix @ coef.T + intercept + offset


@dataclass(frozen=True)
class RegressionData(Dataset):
    """One set of rows for each design. Where rows are numbered, the sets follow each other."""

    parts: Sequence[Rows]
    owner: Ints  # the feature of each column
    names: Sequence[str] | None
    shape: tuple[int, ...]  # of the user's coefficients
    intercept: bool
    likelihood: Any
    jeffreys: str | None = None
    classes: np.ndarray | None = None  # for a classifier, whose target is each row's class number
    class_factors: Floats | None = None  # which are already in the weights
    task_labels: list[str] | None = None
    dispersion: float = 1.0
    baselines: np.ndarray | None = None  # the labels of a Cox model's strata
    filling: Filling | None = None  # if some numeric columns had gaps
    is_whole: bool = True  # whether these are the columns that the likelihood's predictors name

    def with_dispersion(self, dispersion: float) -> "RegressionData":
        return self if dispersion == self.dispersion else replace(self, dispersion=dispersion)

    @property
    def estimates_dispersion(self) -> bool:  # type: ignore[override]
        if self.classes is not None:
            return self.class_factors is not None and bool(np.ptp(self.class_factors))
        likelihood = as_likelihood(self.likelihood)
        scaled = declares(likelihood, "is_likelihood") or likelihood.scale_latent is not None
        return not (scaled or likelihood.couples_rows or predictor_shape(likelihood))

    @property
    def overdispersion_advice(self) -> str | None:  # type: ignore[override]
        advice = "_overdispersion_advice"
        return getattr(self.likelihood, advice) if declares(self.likelihood, advice) else None

    @property
    def weight(self) -> Floats:
        return np.concatenate([part.weight for part in self.parts])

    @property
    def couples_rows(self) -> bool:  # type: ignore[override]
        return as_likelihood(self.likelihood).couples_rows

    @property
    def centres_columns(self) -> bool:
        return has_constant(self.likelihood, self.intercept)

    @property
    def predictor_names(self) -> Sequence[str] | None:
        """If each predictor keeps its own features. Classes and tasks keep theirs together."""
        names = None if self.classes is not None else getattr(self.likelihood, "predictors", None)
        return None if names is None else list(names)

    @property
    def predictor_columns(self) -> Mapping[str, Any]:
        """The columns of each predictor that may not use them all."""
        given = getattr(self.likelihood, "predictors", None)
        if not (self.is_whole and isinstance(given, Mapping)):
            return {}
        return {name: columns for name, columns in given.items() if columns is not None}

    @property
    def indicated(self) -> Ints | None:
        """The features whose gaps the last features indicate."""
        return None if self.filling is None else self.owner[self.filling.columns]

    @property
    def strata(self) -> Ints | None:
        if self.classes is not None:
            return self.parts[0].targets[0].astype(np.intp)
        sizes = [len(part.weight) for part in self.parts]
        return np.arange(len(sizes)).repeat(sizes) if len(sizes) > 1 else None

    @property
    def groups(self) -> Ints | None:
        codes = [part.groups for part in self.parts if part.groups is not None]
        return np.concatenate(codes) if codes else None

    @property
    def target(self) -> Any:
        return self.parts[0].targets[0] if (strata := self.strata) is None else strata

    @property
    def class_weight(self) -> Floats | float:
        return 1.0 if self.class_factors is None else self.class_factors[self.strata]

    def tasks(self, weighted_only: bool = True) -> list[Task]:
        parts = [part.without_zero_weights() if weighted_only else part for part in self.parts]
        targets = [(part, y) for part in parts for y in part.targets]
        if predictor_shape(self.likelihood):  # then there is one task
            return [Task(*targets[0], slice(None))]
        return [Task(part, y, k) for k, (part, y) in enumerate(targets)]

    def resampled(self, rows: Ints, weight: Floats | None = None) -> "RegressionData":
        data = self._taken(rows, weight)
        if self.filling is None:
            return data
        frequencies = [part.weight / data.class_weight for part in data.parts]
        matrices = [part.matrix for part in data.parts]
        return data._refilled(self.filling.learned(matrices, frequencies))

    def held_out(self, rows: Ints, train: Any) -> "RegressionData":
        return self._taken(rows)._refilled(train.filling)

    def scaled(self, standardize: bool) -> ScaledRegression:
        parts = [part.without_zero_weights() for part in self.parts]
        self._require_rows(parts)
        pieces, means, scales, informative = [], [], [], []
        for part in parts:
            matrix = without_stratum_constants(self.likelihood, part.matrix, part.targets[0])
            columns = scale_columns(matrix, part.weight, self.centres_columns, standardize)
            design = columns.design
            if design.intercept and not self.intercept:
                design = design.without_intercept()
            pieces += (
                own := [each.divided(self.dispersion) for each in self._losses(design, part)]
            )
            count = sum(len(piece.coefficients) for piece in own)
            means += [columns.means] * count
            scales += [columns.scales] * count
            informative += [design.informative[: len(self.owner)]] * count
        loss = pieces[0] if len(pieces) == 1 else TasksLoss(pieces)
        return ScaledRegression(self, loss, *map(np.array, (means, scales, informative)))

    def in_memory(self, estimate: Estimate) -> tuple["RegressionData", Estimate]:
        """Rows that have the loss of these data, and the estimate as it applies to them."""
        return self, estimate

    def fitted_likelihoods(self, estimate: Estimate) -> list[Any]:
        """Each task's likelihood, after it has seen the fit to its training rows."""
        if not overrides(as_likelihood(self.likelihood), "after_fit"):
            return list(estimate.likelihoods)
        fitted = zip(estimate.likelihoods, self.tasks(), estimate.variables, strict=True)
        return [
            own.after_fit(
                task.eta(estimate), task.y, task.rows.weight, **asked_for(own.after_fit, values)
            )
            for own, task, values in fitted
        ]

    def total_loss(self, estimate: Estimate) -> float:
        fitted = zip(self.tasks(), estimate.likelihoods, estimate.variables, strict=True)
        return sum(
            total_loss(as_likelihood(own), task.eta(estimate), task.y, task.rows.weight, **values)
            for task, own, values in fitted
            if len(task.y)
        )

    def takes_weights(self) -> bool:
        """Whether the loss is given the weights, or has a separate term for each row."""
        if self.couples_rows or self.classes is not None:
            return True
        rows, y, _ = self.tasks()[0]
        likelihood = as_likelihood(self.likelihood).prepared(1.0, self.intercept)
        with CVXPY_LOCK:
            declared = likelihood.variables(y)
        extras = {
            name: np.zeros(variable.shape) if variable.value is None else variable.value
            for name, variable in declared.items()
        }
        shape = (len(y), *predictor_shape(likelihood))
        eta = 1 + np.cos(np.arange(np.prod(shape))).reshape(shape) / 2
        extras |= likelihood.latents(eta, y, rows.weight, **extras)
        moved = eta.copy()
        moved[::2] += 0.5
        before, after = (evaluate_loss(likelihood, at, y, **extras) for at in (eta, moved))
        return before.size == len(y) and np.allclose(before[1::2], after[1::2], rtol=1e-9, atol=0)

    def _taken(self, rows: Ints, weight: Floats | None = None) -> "RegressionData":
        parts, start = [], 0
        for part in self.parts:
            own = (rows >= start) & (rows < start + len(part.weight))
            parts.append(part.take(rows[own] - start, None if weight is None else weight[own]))
            start += len(part.weight)
        return replace(self, parts=parts)

    def _refilled(self, filling: Filling | None) -> "RegressionData":
        if self.filling is None or filling is None:
            return self
        refill = self.filling.refilled
        parts = [replace(part, matrix=refill(part.matrix, filling)) for part in self.parts]
        return replace(self, parts=parts, filling=filling)

    def _losses(self, design: Design, rows: Rows) -> list[RowLoss]:
        """Tasks that share the design are one loss, unless each couples its rows."""
        likelihood, targets = as_likelihood(self.likelihood), rows.targets
        if self.jeffreys is not None:
            return [jeffreys_loss(design, targets[0], rows.offset, self.jeffreys)]
        if len(targets) == 1 or likelihood.couples_rows:
            return [RowLoss(design, y, rows.offset, likelihood) for y in targets]
        return [RowLoss(design, np.transpose(targets), None, Tasks([likelihood] * len(targets)))]

    def _require_rows(self, parts: list[Rows]) -> None:
        for k, part in enumerate(parts):
            if not len(part.weight):
                raise ValueError(f"Task {k} has no rows of positive weight.")
        if self.classes is not None:
            counts = np.bincount(parts[0].targets[0].astype(int), minlength=len(self.classes))
            if not counts.all():
                absent = self.classes[counts == 0].tolist()[0]
                raise ValueError(
                    f"The class {absent!r} has no rows of positive weight in the data being fitted."
                )


def has_constant(likelihood: Any, intercept: bool) -> bool:
    """Whether a constant is in the model, or would change nothing. Then centring is free."""
    return intercept or not getattr(likelihood, "has_intercept", True)
