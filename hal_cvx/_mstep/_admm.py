"""The M-step of a sum of log determinants, by the alternating direction method of multipliers.

Boyd, Parikh, Chu, Peleato and Eckstein (2011), "Distributed optimization and statistical learning
via the alternating direction method of multipliers". It is written as a fixed-point iteration in
one vector ``v``. Its proximal map ``y`` is the primal point, and ``rho * (v - y)`` is exactly a
subgradient there. So the residual of the iteration is that of the optimality conditions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import factorized

from hal_cvx._model._affine import Affine
from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, NoRule, SolverError, lazy
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Loss, State
from hal_cvx._mstep._anderson import Anderson
from hal_cvx._mstep._cones import read_cones
from hal_cvx._mstep._penalty import Penalty, PenaltyLayout
from hal_cvx._mstep._proximal import MatrixBlock, per_unit, shrunk, widened, within
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._mstep._step import MStep, Solution

_MOST_ITERATIONS, _MOST_IF_ROUGH = 5000, 300
_ROUGH = 1e-6  # a tolerance above this is for a point on a path, or an early step of EM
_FINEST = 1e-11  # about what an eigendecomposition leaves
_REBALANCE_EVERY, _IMBALANCE, _MOST_CHANGE = 20, 3.0, 10.0  # of rho
_JITTER = 1e-12  # for a helper variable that nothing determines


class _Subproblem(NamedTuple):
    """What changes from one M-step to the next, in the units of the rows."""

    linear: Floats
    kinks: Penalty
    ridge: Floats
    rank: int | None


class _Iterate(NamedTuple):
    v: Floats
    rho: float
    y: Floats
    w: Floats  # the unknowns, and then the helper variables of the constraints
    residual: Floats

    @property
    def gap(self) -> float:
        return max(self.rho, 1.0) * float(np.abs(self.residual).max())


class AlternatingStep:
    """Its answer counts only if the optimality conditions hold. Otherwise ``other`` is tried."""

    def __init__(
        self,
        loss: Loss,
        cells: Cells,
        constraints: Constraints,
        counts: SolveCounts,
        other: Callable[[], MStep] | None,
    ) -> None:
        self._loss, self._counts, self._other = loss, counts, other
        self._signs, own = constraints.signs, loss.unlifted
        self._layout, self._size = PenaltyLayout(cells, len(loss.origin)), len(own.origin)
        self._unit = float(np.mean([term.factor for term in own.matrix_terms if term.factor]))
        self._matrices = [MatrixBlock(term, self._unit) for term in own.matrix_terms]
        cones = read_cones(constraints, np.zeros(0, np.intp), loss.units)
        self._cones, self._width = cones.members, self._size + len(cones.units) - len(loss.origin)
        if loss.images is None and own is not loss:
            raise NoRule("no rule for a prior's expression")
        self._lift = loss.entries(np.arange(len(loss.origin)))
        self._lay_out_penalty(cells)

        unknowns = np.r_[: self._size, len(loss.origin) : len(cones.units)]
        blocks = [each.rows for each in self._matrices] + [
            self._lift.take(self._sources[index]).scaled(self._scales[index])
            for index in (self._kinked, self._squared)
        ]
        blocks += [
            Affine(each.matrix[:, unknowns], np.zeros(len(each.limit))) for each in self._cones
        ]
        ends = np.cumsum([0, *(len(each.constant) for each in blocks)])
        self._places = [slice(*each) for each in pairwise(ends)]
        self._rows = Affine.stack([widened(each, self._width) for each in blocks])
        self._transpose = sparse.csr_array(self._rows.matrix.T)
        normal = self._transpose @ self._rows.matrix
        self._solve = factorized(
            sparse.csc_array(normal + sparse.diags_array(_JITTER * normal.diagonal()))
        )

    def without_handing_back(self) -> "AlternatingStep":
        alone = object.__new__(AlternatingStep)
        vars(alone).update(vars(self), _other=None)
        return alone

    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> Solution:
        problem, tol = self.subproblem(state, weights), max(tol, _FINEST)
        if isinstance(previous, AlternatingSolution):
            v, rho = previous.last.v, previous.last.rho
        else:
            start = state.x if np.isfinite(state.value) else self._loss.origin
            v, rho = (
                self._rows.matrix[:, : self._size] @ start[: self._size] + self._rows.constant,
                1.0,
            )
        for last in self._iterates(
            problem, v, rho, _MOST_IF_ROUGH if tol > _ROUGH else _MOST_ITERATIONS
        ):
            if last.gap <= tol and self._is_definite(x := self._answer(last)):
                self._counts.method = "admm"
                return AlternatingSolution(self, x, last)
        if self._other is None:
            raise SolverError("ADMM could not prove an M-step.")
        return self._fallback.solve(state, weights, tol)

    def subproblem(self, state: State, weights: Floats) -> _Subproblem:
        own, scales = self._loss.unlifted_state(state), self._scales
        linear = np.zeros(self._width)
        linear[: self._size] = self._loss.unlifted.linear_part(own) / self._unit
        penalty = self._layout.penalty(weights, self._signs, len(scales))
        ridge = np.zeros(len(scales)) if penalty.ridge is None else penalty.ridge / scales**2
        kinks = per_unit(penalty, self._kinked, scales[self._kinked], self._unit)
        return _Subproblem(
            linear, kinks, ridge[self._squared] / self._unit, getattr(own, "rank", None)
        )

    def iterate(self, problem: _Subproblem, v: Floats, rho: float) -> _Iterate:
        y, count = np.empty(len(v)), len(self._matrices)
        for block, place in zip(self._matrices, self._places, strict=False):
            y[place] = block.prox(v[place], rho, problem.rank)
        kinked, squared, *places = self._places[count:]
        y[kinked] = shrunk(v[kinked], problem.kinks, rho)
        y[squared] = v[squared] / (1 + problem.ridge / rho)
        for cone, place in zip(self._cones, places, strict=True):
            y[place] = within(v[place], cone)
        matrix, constant = self._rows
        w = self._solve(self._transpose @ (2 * y - v - constant) - problem.linear / rho)
        return _Iterate(v, rho, y, w, matrix @ w + constant - y)

    def error(self, last: _Iterate) -> float:
        """What the residual is worth in the objective."""
        return self._unit * last.rho * float(np.abs(last.v - last.y) @ np.abs(last.residual))

    @lazy
    def _fallback(self) -> MStep:
        assert self._other is not None
        return self._other()

    def _iterates(self, problem: _Subproblem, v: Floats, rho: float, most: int) -> Any:
        here, anderson = self.iterate(problem, v, rho), Anderson(len(v))
        for count in range(1, most):
            yield here
            if count % _REBALANCE_EVERY == 0 and (factor := self._imbalance(here)) != 1:
                anderson.forget()
                here = self.iterate(problem, here.y + (here.v - here.y) / factor, here.rho * factor)
                continue
            trial = self.iterate(problem, anderson.following(here.v, here.residual), here.rho)
            if not trial.residual @ trial.residual <= here.residual @ here.residual:
                anderson.forget()  # a plain step never lengthens the residual
                trial = self.iterate(problem, here.v + here.residual, here.rho)
            here = trial

    def _imbalance(self, here: _Iterate) -> float:
        """A factor for rho that evens out the primal and the dual part of the residual."""
        dual = self._rows.matrix @ self._solve(self._transpose @ here.residual)
        primal, tiny = here.residual - dual, np.finfo(float).tiny
        ratio = (np.linalg.norm(primal) + tiny) / (np.linalg.norm(dual) + tiny)
        if 1 / _IMBALANCE < ratio < _IMBALANCE:
            return 1.0
        return float(np.clip(ratio**0.5, 1 / _MOST_CHANGE, _MOST_CHANGE))

    def _answer(self, last: _Iterate) -> Floats:
        """With the zeros and the rank that the proximal maps have made exact."""
        x = self._lift.matrix @ last.w[: self._size] + self._lift.constant
        for block, place in zip(self._matrices, self._places, strict=False):
            if not block.factor:
                x[block.entries] = last.y[place] / block.row_scales
        x[self._sources[self._kinked][last.y[self._places[len(self._matrices)]] == 0]] = 0.0
        return x

    def _is_definite(self, x: Floats) -> bool:
        return all(block.is_definite(x[: self._size]) for block in self._matrices if block.factor)

    def _lay_out_penalty(self, cells: Cells) -> None:
        """The entries of ``x`` and then copies for overlapping groups, each with its scale."""
        size = len(self._loss.origin)
        self._sources = np.append(np.arange(size), self._layout.copied)
        squares = sum(
            each.rows.matrix.power(2).sum(axis=0) for each in self._matrices if each.factor
        )
        scales = (self._lift.matrix.power(2) @ (1 / squares))[self._sources]
        scales = np.where(scales > 0, scales, 1.0) ** -0.5
        pattern = self._layout.penalty(np.ones(cells.count), self._signs, len(scales))
        if (groups := pattern.groups) is not None:  # a norm cannot scale its members separately
            scales = np.exp(groups.total(np.log(scales)) / groups.total(np.ones(len(scales))))
        kinked = np.isin(self._sources, cells.index) | pattern.stops_at_zero()
        squared = np.zeros(len(scales)) if pattern.ridge is None else pattern.ridge
        self._scales, self._kinked, self._squared = (
            scales,
            np.flatnonzero(kinked),
            np.flatnonzero(squared),
        )


@dataclass(frozen=True)
class AlternatingSolution:
    step: AlternatingStep
    x: Floats
    last: _Iterate

    majoriser, noise_floor = None, 10 * _FINEST

    @property
    def error(self) -> float:
        return self.step.error(self.last)

    def residual(self, state: State, weights: Floats) -> float:
        """The point is as feasible as it was. A new weight moves it by its change over rho."""
        moved = self.step.iterate(self.step.subproblem(state, weights), *self.last[:2])
        return max(self.last.gap, moved.rho * float(np.abs(moved.residual).max()))

    def gradient(self, state: State) -> Floats:
        raise NotImplementedError("Paths that ADMM solves do not ask for slopes.")
