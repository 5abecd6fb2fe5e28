"""Data for regression and classification, with one task or several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._data._dataset import Estimate, read_start
from hal_cvx._data._scaling import Columns, scale_columns
from hal_cvx._likelihoods._base import FunctionLikelihood, as_likelihood, overrides, total_loss
from hal_cvx._losses._jeffreys import jeffreys_loss
from hal_cvx._losses._multinomial import MultinomialLoss, class_losses
from hal_cvx._losses._rows import RowLoss
from hal_cvx._losses._tasks import TaskLoss
from hal_cvx._model._cells import pick, times
from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._loss import Loss, Written
from hal_cvx._priors._layout import Layout


@dataclass(frozen=True)
class Rows:
    """A design, and the targets of every task that shares it."""

    matrix: Any
    targets: Sequence[np.ndarray]
    weight: Floats
    offset: Floats | None = None

    def take(self, rows: Ints, weight: Floats | None = None) -> "Rows":
        return Rows(
            self.matrix[rows],
            [target[rows] for target in self.targets],
            self.weight[rows] if weight is None else weight,
            None if self.offset is None else self.offset[rows],
        )

    def without_zero_weights(self) -> "Rows":
        """Without the rows of weight zero, so that nothing can depend on them."""
        return self if self.weight.all() else self.take(np.flatnonzero(self.weight))

    def eta(self, coef: Floats, intercept: Any) -> Floats:
        return self.matrix @ coef.T + intercept + (0.0 if self.offset is None else self.offset)


@dataclass(frozen=True)
class RegressionData:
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

    @property
    def multinomial(self) -> bool:
        return self.classes is not None and len(self.classes) > 2

    @property
    def weight(self) -> Floats:
        return np.concatenate([part.weight for part in self.parts])

    def resampled(self, rows: Ints, weight: Floats | None = None) -> "RegressionData":
        parts, start = [], 0
        for part in self.parts:
            own = (rows >= start) & (rows < start + len(part.weight))
            parts.append(part.take(rows[own] - start, None if weight is None else weight[own]))
            start += len(part.weight)
        return replace(self, parts=parts)

    def scaled(self, standardize: bool) -> "ScaledRegression":
        return ScaledRegression(self, standardize)

    def fitted_likelihoods(self, estimate: Estimate) -> list[Any]:
        """Each task's likelihood, after it has seen the fit to its training rows."""
        tasks = [(part, k) for part in self.parts for k in range(len(part.targets))]
        fitted = list(estimate.likelihoods)
        for task, (part, k) in enumerate(tasks):
            if overrides(as_likelihood(fitted[task]), "after_fit"):
                rows = part.without_zero_weights()
                eta = rows.eta(estimate.coef[task], estimate.intercept[task])
                fitted[task] = fitted[task].after_fit(eta, rows.targets[k], rows.weight)
        return fitted

    def total_loss(self, estimate: Estimate) -> float:
        parts = [part.without_zero_weights() for part in self.parts]
        if self.multinomial:
            eta = parts[0].eta(estimate.coef, estimate.intercept)
            return float(parts[0].weight @ class_losses(eta, parts[0].targets[0])[0])
        tasks = [(part, y) for part in parts for y in part.targets]
        return sum(
            total_loss(
                as_likelihood(estimate.likelihoods[k]),
                part.eta(estimate.coef[k], estimate.intercept[k]),
                y,
                part.weight,
                **estimate.variables[k],
            )
            for k, (part, y) in enumerate(tasks)
            if len(y)
        )


class ScaledRegression:
    """The loss of a regression on standardised columns, and the way back."""

    def __init__(self, data: RegressionData, standardize: bool) -> None:
        self._data = data
        parts = [part.without_zero_weights() for part in data.parts]
        _require_rows(parts, data.classes)
        centre = has_constant(data.likelihood, data.intercept)
        scaled = [scale_columns(p.matrix, p.weight, centre, standardize) for p in parts]
        if centre and not data.intercept:
            scaled = [replace(each, design=each.design.without_intercept()) for each in scaled]
        self.loss, by_task = self._build_loss(parts, scaled)

        width, count = len(data.owner), len(by_task)
        starts = np.arange(count) * (width + data.intercept)
        if isinstance(self.loss, TaskLoss):
            starts = self.loss.starts
        self._index = starts[:, None] + np.arange(width)
        self.intercepts = starts + width  # their places in x, if there are any
        self._means = np.array([columns.means for columns in by_task])
        self._scales = np.array([columns.scales for columns in by_task])
        informative = np.concatenate([columns.design.informative[:width] for columns in by_task])
        self.layout = Layout(
            self._index.ravel(), np.tile(data.owner, count), data.names, informative=informative
        )

    def _build_loss(self, parts: list[Rows], scaled: list[Columns]) -> tuple[Loss, list[Columns]]:
        data, first, design = self._data, parts[0], scaled[0].design
        if data.multinomial:
            count = data.shape[0]
            return MultinomialLoss(design, first.targets[0], count, first.offset), scaled * count
        if data.jeffreys is not None:
            return jeffreys_loss(design, first.targets[0], first.offset, data.jeffreys), scaled
        likelihood, tasks, by_task = as_likelihood(data.likelihood), [], []
        for part, columns in zip(parts, scaled, strict=True):
            tasks += [RowLoss(columns.design, y, part.offset, likelihood) for y in part.targets]
            by_task += [columns] * len(part.targets)
        return (tasks[0] if len(tasks) == 1 else TaskLoss(tasks)), by_task

    def in_user_units(self, x: Floats) -> Estimate:
        coef = x[self._index] / self._scales
        intercept = np.zeros(len(coef))
        if self._data.intercept:
            intercept = x[self.intercepts] - (self._means * coef).sum(axis=1)
        if self._data.multinomial:
            return Estimate(coef, intercept - intercept.mean())
        tasks: Any = self.loss.split(x) if isinstance(self.loss, TaskLoss) else [(self.loss, x)]
        variables = [task.variables(piece) for task, piece in tasks]
        if not self._data.intercept and variables[0]:  # they were fitted to any centred columns
            intercept = 0.0 - (self._means * coef).sum(axis=1)
        # A Jeffreys correction belongs to the training rows, so no score includes it.
        plain = self._data.jeffreys is not None
        fixed = [self._data.likelihood if plain else t.fixed_likelihood(own) for t, own in tasks]
        return Estimate(
            coef,
            intercept + [task.centre for task, _ in tasks],
            [each.function if isinstance(each, FunctionLikelihood) else each for each in fixed],
            variables,
        )

    def standardised(self, x: Floats) -> Floats:
        return x[self._index].reshape(self._data.shape)

    def point(self, coef: Any) -> Floats:
        x = self.loss.origin.copy()
        x[self._index] = (
            read_start(coef, self._data.shape).reshape(self._index.shape) * self._scales
        )
        return x

    def located(self, estimate: Estimate) -> Floats:
        x, ends = self.point(estimate.coef), self.intercepts + self._data.intercept
        for start, own in zip(ends, estimate.variables, strict=False):
            values = np.concatenate([np.zeros(0), *map(np.ravel, own.values())])
            x[start : start + len(values)] = values
        if self._data.intercept:
            x[self.intercepts] += estimate.intercept - self.in_user_units(x).intercept
            x[self.intercepts] -= x[self.intercepts].mean() * self._data.multinomial
        return x

    def written(self) -> Written:
        loss: Any = self.loss
        shape = self._index.shape[isinstance(loss, RowLoss) :]
        beta = cp.Variable(shape, name="beta")
        intercept = cp.Variable(shape[:-1], name="intercept") if self._data.intercept else None
        coef = times(1 / self._scales.reshape(shape), beta, "unscale")
        if shape != self._data.shape:
            coef = cp.reshape(coef, self._data.shape, order="C")
        flat = beta if beta.ndim == 1 else cp.vec(beta, order="C")
        return Written(loss.plain_form(beta, intercept), flat, coef)

    def expression(self, x: Expression) -> Expression:
        coef = times(1 / self._scales.ravel(), pick(x, self._index.ravel()), "unscale")
        return coef if len(self._data.shape) == 1 else cp.reshape(coef, self._data.shape, order="C")


def has_constant(likelihood: Any, intercept: bool) -> bool:
    """Whether a constant is in the model, or would change nothing. Then centring is free."""
    return intercept or not getattr(likelihood, "has_intercept", True)


def _require_rows(parts: list[Rows], classes: np.ndarray | None) -> None:
    for k, part in enumerate(parts):
        if not len(part.weight):
            raise ValueError(f"Task {k} has no rows of positive weight.")
    if classes is not None:
        counts = np.bincount(parts[0].targets[0].astype(int), minlength=len(classes))
        if not counts.all():
            absent = classes[counts == 0].tolist()[0]
            raise ValueError(
                f"The class {absent!r} has no rows of positive weight in the data being fitted."
            )
