"""Several targets on one design, as one likelihood with a predictor for each."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hal_cvx._likelihoods._base import Likelihood, loss_expression
from hal_cvx._likelihoods._overrides import true_latents, true_null_fit, true_objective
from hal_cvx._model._common import Expression, Floats

MARK = "#"  # between a name and the number of its task


class Tasks(Likelihood):
    """The sum of the tasks' losses. Each has a column of ``y``, and its own latents and variables.

    The tasks are of one class, which does not couple rows.
    """

    def __init__(self, tasks: Sequence[Likelihood]) -> None:
        self.tasks = tasks
        self.predictors = [str(k) for k in range(len(tasks))]
        self.convex = tasks[0].convex
        signed = dict.fromkeys(tasks[0].signed_latents)
        self.signed_latents = tuple(numbered([signed] * len(tasks)))

    def loss(self, eta: Expression, y: Floats, **extras: Any) -> Expression:
        ones = np.ones(len(y))
        losses = [
            loss_expression(task, eta[:, k], y[:, k], ones, own)[0]
            for k, task, own in self._each(extras)
        ]
        return sum(losses[1:], losses[0])

    def variables(self, y: Floats) -> dict[str, Any]:
        return numbered([task.variables(y[:, k]) for k, task in enumerate(self.tasks)])

    def constraints(self, **variables: Any) -> list[Any]:
        listed = [task.constraints(**own) for _, task, own in self._each(variables)]
        return [each for own in listed for each in (own if np.iterable(own) else [own])]

    def latents(self, eta: Floats, y: Floats, weight: Floats, **variables: Any) -> dict[str, Any]:
        return numbered(
            [
                true_latents(task, eta[:, k], y[:, k], weight, **own)
                for k, task, own in self._each(variables)
            ]
        )

    def objective(self, eta: Floats, y: Floats, weight: Floats, **extras: Any) -> float:
        return sum(
            true_objective(task, eta[:, k], y[:, k], weight, **own)
            for k, task, own in self._each(extras)
        )

    def derivatives(self, eta: Floats, y: Floats, **latents: Any) -> Any:
        found = [
            task.derivatives(eta[:, k], y[:, k], **own) for k, task, own in self._each(latents)
        ]
        values, slopes, curvatures = zip(*found, strict=True)
        return sum(values), np.transpose(slopes), np.transpose(np.broadcast_arrays(*curvatures))

    def count_observations(self, y: Floats, weight: Floats) -> float:
        return sum(task.count_observations(y[:, k], weight) for k, task in enumerate(self.tasks))

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[Floats, Floats]:
        centres, spreads = np.transpose(
            [
                true_null_fit(task, y[:, k], weight, offset[:, k], intercept)
                for k, task in enumerate(self.tasks)
            ]
        )
        return centres, spreads

    def prepared(self, spread: Any, intercept: bool) -> Likelihood:
        pairs = zip(self.tasks, spread, strict=True)
        return Tasks([task.prepared(float(own), intercept) for task, own in pairs])

    def fixed(self, **latents: Any) -> Likelihood:
        fixed = [task.fixed(**own) for _, task, own in self._each(latents)]
        unchanged = all(new is old for new, old in zip(fixed, self.tasks, strict=True))
        return self if unchanged else Tasks(fixed)

    def _each(self, values: Mapping[str, Any]) -> Iterator[tuple[int, Likelihood, dict[str, Any]]]:
        count = len(self.tasks)
        return zip(range(count), self.tasks, by_task(values, count), strict=True)


def joined(likelihoods: Sequence[Likelihood]) -> Likelihood:
    return likelihoods[0] if len(likelihoods) == 1 else Tasks(likelihoods)


def members(likelihood: Likelihood) -> Sequence[Likelihood]:
    """The inverse of `joined`. The first member says which methods were written by hand."""
    return likelihood.tasks if isinstance(likelihood, Tasks) else [likelihood]


def numbered(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The values of several tasks in one mapping."""
    return {f"{name}{MARK}{k}": v for k, part in enumerate(parts) for name, v in part.items()}


def by_task(values: Mapping[str, Any], count: int) -> list[dict[str, Any]]:
    """The inverse of `numbered`."""
    parts: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, value in values.items():
        name, _, k = key.rpartition(MARK)
        parts[int(k)][name] = value
    return parts
