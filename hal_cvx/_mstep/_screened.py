"""The M-step for a loss that only CVXPY can minimise: working sets checked through duals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import CVXPY_LOCK, Floats, InfeasibleError, Mask
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import State
from hal_cvx._mstep._conic import ConicSolution, ConicStep, constrained
from hal_cvx._mstep._quadratic import NormSum
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._mstep._step import Solution

_BATCH = 20  # cells added at once; a larger set solves more slowly but is compiled less often


class ScreenedStep:
    """Solves the conic problem on a few cells, and compiles it again only when they change."""

    def __init__(self, loss: Any, cells: Cells, constraints: Constraints, counts: SolveCounts):
        self._loss, self._cells, self._constraints, self._counts = loss, cells, constraints, counts
        self._compile(np.arange(cells.count) == 0)

    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> Solution:
        if (missing := (weights == 0) & ~self._kept).any():
            self._compile(missing | self._kept)
        pruned = False
        while True:
            try:
                solution = self._extended(self._step.solve(state, weights[self._kept], tol), state)
            except InfeasibleError:
                if self._kept.all():
                    raise
                self._compile(np.ones_like(self._kept))
                pruned = True
                continue
            if (violations := solution.violations(weights)).max() <= 1 + 1e-7:
                return solution
            support, kept = self._cells.lengths(solution.x) > 0, self._kept.copy()
            # Pruning more than once in a solve could cycle.
            if not pruned and kept.sum() > 2 * (support.sum() + _BATCH):
                kept, pruned = support | (weights == 0), True
            worst = np.argsort(-violations)[: max(_BATCH, support.sum())]
            kept[worst[violations[worst] > 0]] = True
            self._compile(kept)

    def _extended(self, inner: ConicSolution, state: State) -> "_ScreenedSolution":
        assert inner.gradient is not None
        signs = NormSum(inner.x, None, self._constraints.signs)
        norms = self._cells.lengths(signs.unblocked(inner.gradient, inner.x))
        norms[self._kept] = inner.gradient_norms(state)
        return _ScreenedSolution(inner.x, inner, self._kept, norms)

    def _compile(self, kept: Mask) -> None:
        keep = np.delete(np.arange(len(self._loss.origin)), self._cells.subset(~kept).index)
        with CVXPY_LOCK:
            form = constrained(self._loss.conic_on(keep), self._constraints, keep)
        self._kept, cells = kept, self._cells.subset(kept)
        self._step = ConicStep(form, cells, self._loss.units, "auto", self._counts)


@dataclass(frozen=True)
class _ScreenedSolution:
    x: Floats
    inner: ConicSolution
    kept: Mask
    norms: Floats

    bound = None
    noise_floor = ConicSolution.noise_floor

    def residual(self, state: State, weights: Floats) -> float:
        inside = self.inner.residual(state, weights[self.kept])
        return max(inside, self.violations(weights).max() - 1)

    def gradient_norms(self, state: State) -> Floats:
        return self.norms

    def violations(self, weights: Floats) -> Floats:
        """For cells outside the set, the gradient's length as a multiple of the weight."""
        return np.where(self.kept, 0.0, self.norms) / np.maximum(weights, 1e-150)
