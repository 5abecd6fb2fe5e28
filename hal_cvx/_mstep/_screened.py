"""The fast M-step for a loss known only to CVXPY: working sets checked through duals."""

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, InfeasibleError, Mask
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Loss, Tally
from hal_cvx._mstep._conic import ConicStep, conic_step
from hal_cvx._mstep._quadratic import NormSum

_BATCH = 20  # cells added at once; a larger set solves more slowly but is compiled less often


class ScreenedStep:
    """Solves the conic problem on a few cells, and compiles it again only when they change."""

    noise_floor = ConicStep.noise_floor

    def __init__(self, loss: Loss, cells: Cells, constraints: Constraints, tally: Tally) -> None:
        self._loss, self._cells, self._constraints, self._tally = loss, cells, constraints, tally
        self._restrict(np.arange(cells.count) == 0)

    def solve(self, hint: Floats, weights: Floats, tol: float) -> Floats:
        if (missing := (weights == 0) & ~self._kept).any():
            self._restrict(missing | self._kept)
        pruned = False
        while True:
            try:
                x = self._step.solve(hint, weights[self._kept], tol)
            except InfeasibleError:
                if self._kept.all():
                    raise
                self._restrict(np.ones_like(self._kept))
                pruned = True
                continue
            urge = self._urge(x, weights)
            if urge.max() <= 1 + 1e-7:
                return x
            support = self._cells.lengths(x) > 0
            kept = self._kept.copy()
            # Pruning more than once in a solve could cycle.
            if not pruned and kept.sum() > 2 * (support.sum() + _BATCH):
                kept, pruned = support | (weights == 0), True
            best = np.argsort(-urge)[: max(_BATCH, support.sum())]
            kept[best[urge[best] > 0]] = True
            self._restrict(kept)

    def residual(self, x: Floats, weights: Floats) -> float:
        return max(self._step.residual(x, weights[self._kept]), self._urge(x, weights).max() - 1)

    def pull(self, x: Floats) -> Floats:
        signs = NormSum(x, None, self._constraints.signs)
        pulls = self._cells.lengths(signs.unblocked(self._step.gradient, x))
        pulls[self._kept] = self._step.pull(x)
        return pulls

    def _urge(self, x: Floats, weights: Floats) -> Floats:
        """For cells outside the set, the pull as a multiple of the weight."""
        return np.where(self._kept, 0.0, self.pull(x)) / np.maximum(weights, 1e-150)

    def _restrict(self, kept: Mask) -> None:
        self._kept = kept
        entries = np.ones(len(self._loss.origin), bool)
        entries[self._cells.subset(~kept).index] = False
        self._step = conic_step(
            self._loss,
            self._cells.subset(kept),
            self._constraints,
            "auto",
            self._tally,
            np.flatnonzero(entries),
        )
