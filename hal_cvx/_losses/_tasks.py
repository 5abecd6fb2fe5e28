"""The sum of several regressions' losses, each with its own unknowns."""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from hal_cvx._losses._rows import RowLoss
from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._loss import ConicForm, Escape, Loss


class TaskLoss(Loss):
    """``x`` holds each task's unknowns in turn."""

    restrictable = True

    def __init__(self, tasks: Sequence[RowLoss]) -> None:
        self.tasks = tasks
        self.origin = np.concatenate([task.origin for task in tasks])
        self.units = np.concatenate([task.units for task in tasks])
        self.bounds = np.cumsum([0, *(len(task.origin) for task in tasks)])
        self.n_samples = sum(task.n_samples for task in tasks)
        self.n_observations = len(tasks) * min(task.n_samples for task in tasks)
        for flag in ("convex", "smooth", "quadratic", "estimates_scale"):
            setattr(self, flag, getattr(tasks[0], flag))
        self._point: Floats | None = None

    def split(self, x: Floats) -> Iterator[tuple[RowLoss, Floats]]:
        if x is not self._point:  # the same pieces each time, so that the tasks' caches hold
            self._point, self._pieces = x, np.split(x, self.bounds[1:-1])
        return zip(self.tasks, self._pieces, strict=True)

    def update(self, x: Floats) -> None:
        for task, piece in self.split(x):
            task.update(piece)

    def hold_scale(self, x: Floats | None) -> None:
        for task, piece in self.split(self.origin if x is None else x):
            task.hold_scale(None if x is None else piece)

    def value(self, x: Floats) -> float:
        return sum(task.value(piece) for task, piece in self.split(x))

    def noise(self, x: Floats) -> Floats:
        return np.concatenate([task.noise(piece) for task, piece in self.split(x)])

    def bound(self, x: Floats) -> float:
        return sum(task.bound(piece) for task, piece in self.split(x))

    def gradient(self, x: Floats) -> tuple[Floats, Floats]:
        gradients, scales = zip(
            *(task.gradient(piece) for task, piece in self.split(x)), strict=True
        )
        return np.concatenate(gradients), np.concatenate(scales)

    def hessian(self, x: Floats, index: Ints) -> Floats:
        parts = zip(self.split(x), self._within(index), strict=True)
        return block_diag(*(task.hessian(piece, own) for (task, piece), own in parts if len(own)))

    def hessian_times(self, x: Floats, direction: Floats) -> Floats:
        parts = zip(self.split(x), np.split(direction, self.bounds[1:-1]), strict=True)
        return np.concatenate([task.hessian_times(piece, own) for (task, piece), own in parts])

    def conic_size(self, keep: Ints | None) -> tuple[int, list[int]]:
        parts = zip(self.tasks, self._within(keep), strict=True)
        return sum(task.conic_size(own)[0] for task, own in parts), []

    def conic(self, keep: Ints | None = None) -> ConicForm:
        forms: list[Any] = [
            task.conic(own) for task, own in zip(self.tasks, self._within(keep), strict=True)
        ]

        def numbered(parts: list[dict[str, Any]]) -> dict[str, Any]:
            return {f"{name}{k}": v for k, part in enumerate(parts) for name, v in part.items()}

        return ConicForm(
            x=cp.hstack([form.x for form in forms]),
            objective=cp.sum(cp.hstack([form.objective for form in forms])),
            constraints=[constraint for form in forms for constraint in form.constraints],
            parameters=numbered([form.parameters for form in forms]),
            latents=lambda: numbered([form.latents() for form in forms]),
            gradient=lambda: np.concatenate([form.gradient() for form in forms]),
            restricts_x=False,
        )

    def check_finite(self, x: Floats, escape: Escape, failed: bool = False) -> None:
        if self.quadratic:
            return
        pieces = [piece for _, piece in self.split(x)]
        for k, free in enumerate(self._within(escape.free)):

            def constraints(own: Expression, k: int = k) -> list[Any]:
                return escape.constraints(cp.hstack([*pieces[:k], own, *pieces[k + 1 :]]))

            self.tasks[k].check_finite(pieces[k], Escape(free, constraints), failed)

    def _within(self, index: Ints | None) -> list[Ints]:
        """Sorted positions in ``x``, as positions within each task."""
        index = np.arange(len(self.origin)) if index is None else index
        parts = np.split(index, np.searchsorted(index, self.bounds[1:-1]))
        return [part - start for part, start in zip(parts, self.bounds, strict=False)]
