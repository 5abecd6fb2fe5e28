"""The terms of a negative log posterior, each bounded above by a convex expression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import CVXPY_LOCK, Floats
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Escape, Loss, MStep, Tally
from hal_cvx._mstep._conic import conic_step
from hal_cvx._mstep._legible import legible
from hal_cvx._mstep._routes import choose_mstep


class Term(Protocol):
    """All that the loop knows of a loss or a prior."""

    @property
    def convex(self) -> bool | np.bool_:
        """Whether the bound is the term itself, so that no update changes it."""

    def update(self, x: Floats) -> None:
        """Make the convex bound touch the term at ``x``."""

    def value(self, x: Floats) -> float:
        """The true value at the point of the last update."""


class PriorTerm(Term, Protocol):
    """A term whose bound is a weighted sum over cells."""

    cells: Cells
    weights: Floats  # for each cell, as of the last update
    block_weights: Floats  # for each block of the prior, as the user knows them
    weights_at_zero: Floats  # for each cell; infinite where zero absorbs
    improper: bool  # whether the density has a pole at zero

    def rescaled(self, factor: float) -> "PriorTerm":
        """The same prior with its scale multiplied."""

    def replaced(self, **hyperparameters: Any) -> "PriorTerm": ...


class FixedWeights:
    """A convex penalty with given weights: zero frees a cell and infinity removes it."""

    convex, improper = True, False

    def __init__(self, cells: Cells, weights: Floats) -> None:
        self.cells = cells
        self.weights = self.block_weights = self.weights_at_zero = weights

    def update(self, x: Floats) -> None:
        pass

    def value(self, x: Floats) -> float:
        sizes = self.cells.lengths(x) ** self.cells.powers
        return float(self.weights[sizes > 0] @ sizes[sizes > 0])

    def rescaled(self, factor: float) -> "FixedWeights":
        return FixedWeights(self.cells, self.weights / factor)

    def replaced(self, **hyperparameters: Any) -> "FixedWeights":
        return self


@dataclass(frozen=True)
class Posterior:
    """A loss, its priors, and the M-step that they share."""

    loss: Loss
    priors: Sequence[PriorTerm]
    cells: Cells
    constraints: Constraints
    mstep: MStep
    tally: Tally

    @classmethod
    def build(
        cls,
        loss: Loss,
        priors: Sequence[PriorTerm],
        constraints: Constraints,
        solver: str,
        tally: Tally,
    ) -> "Posterior":
        cells = priors[0].cells if len(priors) == 1 else Cells.join([p.cells for p in priors])
        mstep = choose_mstep(loss, cells, constraints, solver, tally)
        return cls(loss, priors, cells, constraints, mstep, tally)

    def with_priors(self, priors: Sequence[PriorTerm]) -> "Posterior":
        """Other priors on the same cells. The compiled problem and the warm start carry over."""
        return replace(self, priors=priors)

    def with_weights(self, weights: Floats) -> "Posterior":
        return self.with_priors([FixedWeights(self.cells, weights)])

    @property
    def terms(self) -> list[Term]:
        return [self.loss, *self.priors]

    @property
    def weights(self) -> Floats:
        if len(self.priors) == 1:
            return self.priors[0].weights
        return np.concatenate([prior.weights for prior in self.priors])

    @cached_property
    def weights_at_zero(self) -> Floats:
        return np.concatenate([prior.weights_at_zero for prior in self.priors])

    @property
    def improper(self) -> bool:
        return any(prior.improper for prior in self.priors)

    @cached_property
    def escape(self) -> Escape:
        free = np.ones(len(self.loss.origin), bool)
        free[self.cells.index[self.weights_at_zero[self.cells.owner] > 0]] = False
        return Escape(free.nonzero()[0], self.constraints)

    def subproblem(self) -> Any:
        """The whole convex subproblem as a ``cvxpy.Problem``, whichever route solves it."""
        step = conic_step(self.loss, self.cells, self.constraints, "auto", Tally())
        with CVXPY_LOCK:
            return legible(next(iter(step.program.problems.values())), step.form.arrays)

    def update(self, x: Floats) -> None:
        for term in self.terms:
            term.update(x)

    def value(self, x: Floats) -> float:
        return sum(term.value(x) for term in self.terms)
