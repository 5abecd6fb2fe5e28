"""The negative log posterior: a loss and its priors, each bounded above by a convex function."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import CVXPY_LOCK, Floats, NoRule, lazy
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._loss import Loss, State, Unpenalised
from hal_cvx._mstep._checker import Checker
from hal_cvx._mstep._conic import whole_step
from hal_cvx._mstep._legible import legible
from hal_cvx._mstep._routes import choose_mstep
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._mstep._step import MStep


class PriorState(NamedTuple):
    """A prior's penalty at a point, and the weighted sum over cells that touches it there."""

    value: float
    weights: Floats  # for each cell
    block_weights: Floats  # for each block of the prior, as the user knows them


class PriorTerm(Protocol):
    """All that EM knows of a prior."""

    cells: Cells
    weights_at_zero: Floats  # for each cell; infinite where zero absorbs
    convex: bool  # whether the weights are the same at every point
    improper: bool  # whether the density has a pole at zero

    def at(self, x: Floats) -> PriorState: ...

    def rescaled(self, factor: float) -> "PriorTerm":
        """The same prior with its scale multiplied."""


@dataclass
class FixedWeights:
    """A convex penalty with given weights: zero frees a cell and infinity removes it."""

    cells: Cells
    weights_at_zero: Floats
    convex, improper = True, False

    def at(self, x: Floats) -> PriorState:
        sizes, weights = self.cells.lengths(x) ** self.cells.powers, self.weights_at_zero
        return PriorState(float(weights[sizes > 0] @ sizes[sizes > 0]), weights, weights)

    def rescaled(self, factor: float) -> "FixedWeights":
        return FixedWeights(self.cells, self.weights_at_zero / factor)


class EStep(NamedTuple):
    """The objective at a point, and the convex subproblem that touches it there."""

    objective: float
    loss: State
    weights: Floats  # for each cell of all the priors
    block_weights: list[Floats]  # for each prior


@dataclass(frozen=True)
class Posterior:
    """A loss, its priors and constraints, and the M-step that they share."""

    loss: Loss
    priors: Sequence[PriorTerm]
    cells: Cells
    constraints: Constraints
    solver: str
    counts: SolveCounts
    mstep: MStep

    @classmethod
    def build(
        cls,
        loss: Loss,
        priors: Sequence[PriorTerm],
        constraints: Constraints,
        solver: str,
        counts: SolveCounts | None = None,
    ) -> "Posterior":
        cells, counts = Cells.join([prior.cells for prior in priors]), counts or SolveCounts()
        mstep = choose_mstep(loss, cells, constraints, solver, counts)
        return cls(loss, priors, cells, constraints, solver, counts, mstep)

    def e_step(self, x: Floats, known: Expansion | None = None) -> EStep:
        """The expected inverse scale of each block given ``x``, and the loss's own latents."""
        loss = self.loss.at(x, known)
        values, weights, by_block = zip(*(prior.at(x) for prior in self.priors), strict=True)
        joined = weights[0] if len(weights) == 1 else np.concatenate(weights)
        return EStep(loss.value + sum(values), loss, joined, list(by_block))

    # These variants keep the M-step, and with it the compiled problem.

    def with_priors(self, priors: Sequence[PriorTerm]) -> "Posterior":
        return replace(self, priors=priors)

    def with_weights(self, weights: Floats) -> "Posterior":
        return self.with_priors([FixedWeights(self.cells, weights)])

    def rescaled(self, factor: float) -> "Posterior":
        return self.with_priors([prior.rescaled(factor) for prior in self.priors])

    def with_fixed_scale(self, x: Floats) -> "Posterior":
        """Left free under a weak penalty, the noise scale shrinks until the fit interpolates."""
        return replace(self, loss=self.loss.with_fixed_scale(x))

    @property
    def pilot(self) -> "Posterior":
        """The posterior on which to search for modes: this one, unless its loss names another."""
        return self._other_pilot or self  # to cache itself would keep the data alive in a cycle

    @lazy
    def _other_pilot(self) -> "Posterior | None":
        if self.loss.pilot is None:
            return None
        mstep = choose_mstep(
            self.loss.pilot, self.cells, self.constraints, self.solver, self.counts
        )
        return replace(self, loss=self.loss.pilot, mstep=mstep)

    @lazy
    def checker(self) -> Checker | None:
        """None if the model has no derivatives."""
        try:
            return Checker(self.loss, self.cells, self.constraints, self.counts)
        except NoRule:
            return None

    @property
    def convex(self) -> bool:
        return self.loss.convex and all(prior.convex for prior in self.priors)

    @property
    def improper(self) -> bool:
        return any(prior.improper for prior in self.priors)

    @lazy
    def weights_at_zero(self) -> Floats:
        return np.concatenate([prior.weights_at_zero for prior in self.priors])

    @lazy
    def unpenalised(self) -> Unpenalised:
        free = np.ones(len(self.loss.origin), bool)
        free[self.cells.index[self.weights_at_zero[self.cells.owner] > 0]] = False
        return Unpenalised(free.nonzero()[0], self.constraints)

    def identified(self, x: Floats) -> Floats:
        """The point to report, if the loss cannot tell several apart and no constraint does."""
        return x if self.constraints.present else self.loss.centred(x)

    def subproblem(self) -> Any:
        """The whole convex subproblem as a ``cvxpy.Problem``, whichever route solves it."""
        loss = copy(self.loss)
        loss.compiled = None  # the user may set this one's Parameters and solve it
        step = whole_step(loss, self.cells, self.constraints, "auto", SolveCounts())
        with CVXPY_LOCK:
            return legible(next(iter(step.program.problems.values())), step.form.arrays)
