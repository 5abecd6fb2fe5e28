"""The sum of several regressions' losses, each with its own unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from hal_cvx._losses._rows import RowLoss
from hal_cvx._model._common import Expression, Floats, Ints, lazy
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._loss import ConicForm, Loss, State, Unpenalised


class TaskLoss(Loss):
    """``x`` holds each task's unknowns in turn."""

    def __init__(self, tasks: Sequence[RowLoss]) -> None:
        self.tasks = tasks
        self.origin = np.concatenate([task.origin for task in tasks])
        self.units = np.concatenate([task.units for task in tasks])
        self.starts = np.cumsum([0, *(len(task.origin) for task in tasks[:-1])])
        self.n_samples = sum(task.n_samples for task in tasks)
        self.n_observations = len(tasks) * min(task.n_samples for task in tasks)
        self.convex = all(task.convex for task in tasks)
        self.estimates_scale = any(task.estimates_scale for task in tasks)
        self.unreadable = next((task.unreadable for task in tasks if task.unreadable), None)
        self.constrained = any(task.constrained for task in tasks)

    def split(self, x: Floats) -> list[tuple[RowLoss, Floats]]:
        return list(zip(self.tasks, np.split(x, self.starts[1:]), strict=True))

    def at(self, x: Floats, known: "_TaskExpansion | None" = None) -> State:
        parts = [None] * len(self.tasks) if known is None else known.parts
        states = [
            task.at(own, part) for (task, own), part in zip(self.split(x), parts, strict=True)
        ]
        majorisers = [state.majoriser for state in states]
        return _TaskState(
            x,
            sum(state.value for state in states),
            _numbered([state.latents for state in states]),
            None if None in majorisers else _TaskExpansion(x, majorisers, self.starts),
            states,
        )

    def with_fixed_scale(self, x: Floats) -> "TaskLoss":
        return TaskLoss([task.with_fixed_scale(own) for task, own in self.split(x)])

    def with_fitted(self, likelihoods: list[Any]) -> "TaskLoss":
        pairs = zip(self.tasks, likelihoods, strict=True)
        return TaskLoss([task.with_fitted([own]) for task, own in pairs])

    def noise(self, state: Any) -> Floats:
        return np.concatenate(list(map(RowLoss.noise, self.tasks, state.parts)))

    def constraints(self, x: Expression) -> list[Any]:
        parts = zip(self.tasks, self.starts, strict=True)
        return [each for task, k in parts for each in task.constraints(x[k : k + len(task.origin)])]

    def conic(self) -> ConicForm:
        return _joined([task.conic() for task in self.tasks])

    def unscaled(self) -> "TaskLoss":
        return TaskLoss([task.unscaled() for task in self.tasks])

    def plain_form(self, beta: Expression, intercept: Expression | None) -> ConicForm:
        intercepts = [None] * len(self.tasks) if intercept is None else intercept
        return _joined([t.plain_form(beta[k], intercepts[k]) for k, t in enumerate(self.tasks)])

    def check_finite(self, state: Any, free: Unpenalised, failed: bool = False) -> None:
        pieces = [part.x for part in state.parts]
        for k, index in enumerate(_within(free.index, self.starts)):

            def constraints(own: Expression, k: int = k) -> list[Any]:
                return free.constraints(cp.hstack([*pieces[:k], own, *pieces[k + 1 :]]))

            self.tasks[k].check_finite(state.parts[k], Unpenalised(index, constraints), failed)


@dataclass(frozen=True)
class _TaskState(State):
    parts: Sequence[State] = ()


class _TaskExpansion(Expansion):
    def __init__(self, x: Floats, parts: list[Any], starts: Ints) -> None:
        self.x, self.parts, self._starts = x, parts, starts
        self.value, self.exact = sum(part.value for part in parts), parts[0].exact
        self.kinked = any(part.kinked for part in parts)

    def at(self, x: Floats) -> "_TaskExpansion":
        return _TaskExpansion(x, [part.at(own) for part, own in self._split(x)], self._starts)

    def recentred(self, rho: float) -> "_TaskExpansion":
        return _TaskExpansion(self.x, [part.recentred(rho) for part in self.parts], self._starts)

    def without_foresight(self) -> "_TaskExpansion":
        return _TaskExpansion(self.x, [p.without_foresight() for p in self.parts], self._starts)

    @property
    def gaps(self) -> tuple[float, float]:
        gaps, errors = zip(*(part.gaps for part in self.parts), strict=True)
        return max(gaps), sum(errors)

    @property
    def magnitude(self) -> float:
        return sum(part.magnitude for part in self.parts)

    @lazy
    def noise(self) -> Floats:
        return np.concatenate([part.noise for part in self.parts])

    @property
    def usual_noise(self) -> Floats:
        return np.concatenate([part.usual_noise for part in self.parts])

    @lazy
    def gradient(self) -> Floats:
        return np.concatenate([part.gradient for part in self.parts])

    @lazy
    def gradient_scale(self) -> Floats:
        return np.concatenate([part.gradient_scale for part in self.parts])

    def hessian(self, index: Ints) -> Floats:
        parts = zip(self.parts, _within(index, self._starts), strict=True)
        return block_diag(*(part.hessian(own) for part, own in parts if len(own)))

    def hessian_times(self, direction: Floats) -> Floats:
        return np.concatenate([part.hessian_times(own) for part, own in self._split(direction)])

    def _split(self, x: Floats) -> Any:
        return zip(self.parts, np.split(x, self._starts[1:]), strict=True)


def _joined(forms: list[ConicForm]) -> ConicForm:
    return ConicForm(
        x=cp.hstack([form.x for form in forms]),
        objective=cp.sum(cp.hstack([form.objective for form in forms])),
        constraints=[constraint for form in forms for constraint in form.constraints],
        parameters=_numbered([form.parameters for form in forms]),
        arrays=_numbered([form.arrays for form in forms]),
    )


def _numbered(parts: list[Any]) -> dict[str, Any]:
    return {f"{name}{k}": value for k, part in enumerate(parts) for name, value in part.items()}


def _within(index: Ints, starts: Ints) -> list[Ints]:
    """Sorted positions in ``x``, as positions within each task."""
    parts = np.split(index, np.searchsorted(index, starts[1:]))
    return [part - start for part, start in zip(parts, starts, strict=True)]
