"""Proximal Newton steps on the unknowns alone, whose images follow them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, NoRule, lazy
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._loss import Loss, State
from hal_cvx._mstep._generalised._barrier import guesses
from hal_cvx._mstep._generalised._faces import settled
from hal_cvx._mstep._generalised._factors import Singular
from hal_cvx._mstep._generalised._groups import minimiser_with_groups
from hal_cvx._mstep._generalised._model import Answer, Model, RowPenalty
from hal_cvx._mstep._generalised._rows import PenalisedRows
from hal_cvx._mstep._generalised._solution import GeneralisedSolution
from hal_cvx._mstep._generalised._systems import Systems
from hal_cvx._mstep._line_search import backtracked
from hal_cvx._mstep._step import MStep, Solution

_MOST_STEPS = 100  # far more than a problem that has a minimum should need
_MOST_GUESSES = 25  # which cost about as much as the interior-point method
_MOST_GUESSES_IF_DEPENDENT = 4  # there, a guess that is not soon right seldom comes right
_GUESSES_TO_FINISH = 6  # that method's own guess is wrong in a few rows at most
_LARGEST_DENSE = 3000  # unknowns, whose Hessian takes 72 MB
_STAGNANT = 0.5  # near the answer, a Newton step does far better than to halve the residual
_PRICE = 2.0  # of a violation, in multipliers; any price above 1 makes Newton's step downhill


class GeneralisedStep:
    """Its answer counts only if the optimality conditions hold. Otherwise ``other`` gives one."""

    def __init__(
        self, loss: Loss, cells: Cells, constraints: Constraints, other: Callable[[], MStep]
    ) -> None:
        if loss.images is None or loss.indefinite:
            raise NoRule("no rule for this loss")
        self._loss, self.cells, self._make_other = loss, cells, other
        self.rows = PenalisedRows(loss, cells, constraints)
        self._systems: Systems | None = None

    @lazy
    def other(self) -> MStep:
        return self._make_other()

    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> Solution:
        solution = self.attempt(state, weights, tol, previous)
        return solution or self.other.solve(state, weights, tol, previous)

    @np.errstate(all="ignore")  # whatever overflows fails a test below
    def attempt(
        self, state: State, weights: Floats, tol: float, previous: Solution | None
    ) -> GeneralisedSolution | None:
        here = state.majoriser
        if here is None or here.kinked:
            return None
        if not np.isfinite(here.value):
            here = here.at(self._loss.interior)
        penalty, multipliers = self.rows.penalty(weights), np.zeros(self.rows.matrix.count)
        if isinstance(previous, GeneralisedSolution):
            multipliers = previous.multipliers_for(self.rows)
        before = np.inf
        for _ in range(_MOST_STEPS):
            model = self.model(here, penalty)
            if model is None or (answer := _minimiser(model, multipliers)) is None:
                return None
            if (found := self._searched(here, model, answer)) is None:
                return None
            (here, fraction), multipliers = found, answer.multipliers
            if fraction == 1:
                solution = GeneralisedSolution(self.rows, self.cells, here, model, answer)
                if solution.left <= tol or _STAGNANT * before <= solution.left <= solution.rounding:
                    return solution
                before = solution.left
        return None

    def model(self, here: Any, penalty: RowPenalty) -> Model | None:
        own = here.pieces[0]
        if not (np.isfinite(own.value) and np.isfinite(own.gradient).all()):
            return None
        hessian = None if self.rows.matrix.full else own.sparse_hessian()
        if hessian is None:
            if self.rows.size > _LARGEST_DENSE:
                return None
            hessian = own.hessian(np.arange(self.rows.size))
        if self._systems is None or not _same(hessian, self._systems.hessian):
            self._systems = Systems(self.rows.matrix, hessian, own.noise)
        return Model(self._systems, own.x, own.gradient, self.rows.values(here.x), penalty)

    def _searched(
        self, here: Expansion, model: Model, answer: Answer
    ) -> tuple[Expansion, float] | None:
        """A constraint that does not hold yet is paid for, at a price that its multiplier sets."""
        paid = model.penalty.priced(_PRICE * np.abs(answer.multipliers))

        def tried(fraction: float) -> tuple[Expansion, float]:
            z = answer.z if fraction == 1 else model.z + fraction * (answer.z - model.z)
            trial = here.at(self.rows.point(model.centre + fraction * answer.step, z))
            return trial, here.value - trial.value - paid.change(model.z, z)

        promised = -(model.gradient @ answer.step + paid.change(model.z, answer.z))
        terms = np.abs(answer.multipliers * model.systems.row_errors).sum()
        return backtracked(tried, promised, here.magnitude + terms * model.size(answer.step))


def _same(hessian: Any, other: Any) -> bool:
    dense = not (sparse.issparse(hessian) or sparse.issparse(other))
    return hessian is other or (dense and np.array_equal(hessian, other))


def _minimiser(model: Model, multipliers: Floats) -> Answer | None:
    if model.penalty.groups is None:
        return _from_guess(model, np.sign(model.z), multipliers)
    return minimiser_with_groups(model, multipliers, _from_guess)


def _from_guess(model: Model, signs: Floats, multipliers: Floats) -> Answer | None:
    """From these signs if that is quick, and otherwise from those of an interior point."""
    most = _MOST_GUESSES if model.systems.rows.independent else _MOST_GUESSES_IF_DEPENDENT
    with suppress(Singular):
        if answer := settled(model, signs, multipliers, most):
            return answer
        for guess in guesses(model):
            if answer := settled(model, *guess, _GUESSES_TO_FINISH):
                return answer
    return _from_guess(model, signs, multipliers) if model.systems.made_more_exact() else None
