"""The fast M-step for a smooth loss: proximal Newton steps on a working set."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, InfeasibleError, Ints, SolverError, UnboundedError, lazy
from hal_cvx._model._constraints import Constraints, Rows
from hal_cvx._model._loss import Expansion, Loss, Screenable, State
from hal_cvx._model._memory import require_memory
from hal_cvx._mstep._active_set import ROUNDING_FLOOR, refine
from hal_cvx._mstep._conic import ConicStep, whole_step
from hal_cvx._mstep._fallback import solve_in_cvxpy
from hal_cvx._mstep._quadratic import PINNED, NormSum, Quadratic
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._mstep._step import Solution

_MAX_STEPS = 200
_LARGEST_DENSE_START = 64
_LARGEST_SMOOTH_MATRIX = 500  # a larger Newton system without kinks goes to conjugate gradients


@dataclass(frozen=True)
class _Penalty:
    """The weights by entry: those of norms, and the curvature that squares add."""

    norms: NormSum
    ridge: Floats | None

    def value(self, x: Floats) -> float:
        return self.norms.value(x) + (0.0 if self.ridge is None else self.ridge @ (x * x) / 2)


class NewtonStep:
    """Solves on the cells that matter, checks the rest, and grows the set until none is missing.

    A quadratic that the active set cannot certify goes to CVXPY. So does the whole subproblem if
    the steps stop making progress.
    """

    def __init__(self, loss: Loss, cells: Cells, constraints: Constraints, counts: SolveCounts):
        self._loss, self.cells, self._constraints, self.counts = loss, cells, constraints, counts
        self.signs, self._rows = constraints.signs, constraints.rows
        self._ridge = bool(cells.count and cells.powers[0] == 2)
        size = len(loss.origin)
        self._cell_of = np.full(size, cells.count)  # one past the last cell means no penalty
        self._cell_of[cells.index] = cells.owner
        self._labels = None
        if not cells.single and not self._ridge:
            alone = cells.count + np.arange(size)
            self._labels = np.where(self._cell_of < cells.count, self._cell_of, alone)
        self._screens = self._rows is None and isinstance(loss.at(loss.origin).bound, Screenable)

    @lazy
    def _whole(self) -> ConicStep:
        return whole_step(self._loss, self.cells, self._constraints, "auto", self.counts)

    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> Solution:
        assert state.bound is not None
        penalty = self.penalty(weights)
        multipliers = np.zeros(0 if self._rows is None else len(self._rows.bound))
        if isinstance(previous, NewtonSolution):
            multipliers = previous.multipliers
        bound = self._first_point(state.bound, penalty.norms, previous is not None)
        solution = self._descend(bound, multipliers, penalty, tol)
        return solution or self._whole.solve(state, weights, tol)

    def penalty(self, weights: Floats) -> _Penalty:
        by_entry, ridge = np.minimum(np.append(weights, 0.0), PINNED)[self._cell_of], None
        if self._ridge:
            pinned = by_entry == PINNED
            by_entry, ridge = pinned * PINNED, np.where(pinned, 0.0, 2 * by_entry)
        return _Penalty(NormSum(by_entry, self._labels, self.signs), ridge)

    def constraint_gradient(self, x: Floats, multipliers: Floats) -> Floats | float:
        if self._rows is None:
            return 0.0
        return self._rows.matrix.T @ np.where(self._rows.tight(x), multipliers, 0.0)

    def optimality(
        self, bound: Expansion, multipliers: Floats, penalty: _Penalty
    ) -> tuple[Floats, Floats, Floats]:
        """The smooth gradient, its scale, and each entry's distance from optimal on that scale."""
        x, norms, scale = bound.x, penalty.norms, bound.gradient_scale
        ceiling = bound.gradient_ceiling() if self._screens else None  # type: ignore[attr-defined]
        if ceiling is None:
            gradient = bound.gradient
        else:  # safe screening: a zero whose gradient cannot reach its weight stays a zero
            held = (norms.lengths(x) == 0) & (norms.lengths(ceiling) < norms.weights)
            gradient = bound.gradient_on((~held).nonzero()[0])  # type: ignore[attr-defined]
        if penalty.ridge is not None:
            gradient, scale = gradient + penalty.ridge * x, scale + np.sqrt(penalty.ridge)
        lagrangian = gradient
        if self._rows is not None:
            lagrangian = gradient + self.constraint_gradient(x, multipliers)
        return gradient, scale, np.abs(norms.steepest(lagrangian, x)) / scale

    def _first_point(self, bound: Expansion, norms: NormSum, warm: bool) -> Expansion:
        """The start, or the origin if it is outside the domain or would mostly be thrown away."""
        x, origin = bound.x, self._loss.origin
        if not warm and (count := np.count_nonzero(x)) > _LARGEST_DENSE_START:
            curvature = self._loss.n_samples / self._loss.units**2
            if count > 2 * np.count_nonzero(norms.lengths(x) * curvature > norms.weights):
                x = origin
        banned = norms.weights == PINNED
        if self.signs is not None:
            banned = banned | self.signs.blocked(x)
        if x[banned].any():
            x = np.where(banned, 0.0, x)
        bound = bound if x is bound.x else bound.at(x)
        return bound if np.isfinite(bound.value) else bound.at(origin)

    def _descend(
        self, bound: Expansion, multipliers: Floats, penalty: _Penalty, tol: float
    ) -> Solution | None:
        previous = np.inf
        for _ in range(_MAX_STEPS):
            gradient, scale, gaps = self.optimality(bound, multipliers, penalty)
            x, residual = bound.x, gaps.max()
            feasible = self._rows is None or not self._rows.violated(x).any()
            if feasible and (residual <= tol or previous * 0.9 <= residual <= ROUNDING_FLOOR):
                return NewtonSolution(self, bound, multipliers)
            previous = residual

            index, target = self._working_set(x, penalty.norms, gaps), x.copy()
            large = len(index) > _LARGEST_SMOOTH_MATRIX and not self._constraints.present
            if large and not penalty.norms.weights[index].any():
                target[index] -= self._conjugate_gradients(bound, index, gradient, penalty.ridge)
            else:
                model, rows = self._quadratic(bound, index, gradient, scale, penalty)
                if (found := self._minimise(model, multipliers[rows], tol)) is None:
                    return None
                multipliers = np.zeros(len(multipliers))
                target[index], multipliers[rows] = found
            if bound.exact:
                bound = bound.at(target)
            elif searched := self._line_search(bound, target, gradient, penalty, feasible):
                bound = searched
            elif feasible and residual <= ROUNDING_FLOOR:
                return NewtonSolution(self, bound, multipliers)
            else:
                return None
        return None

    def _working_set(self, x: Floats, norms: NormSum, gaps: Floats) -> Ints:
        """The non-zero cells, and as many again of those that are furthest from optimal."""
        chosen = x != 0
        waiting = np.where(chosen, 0.0, gaps)
        room = max(10, int(np.count_nonzero(chosen)))
        if np.count_nonzero(waiting) > room:
            bar = np.partition(waiting, -room)[-room]
            waiting[(waiting < bar) & (norms.weights > 0)] = 0.0
        chosen |= waiting > 0
        if self._rows is not None:
            unmet = self._rows.matrix[np.flatnonzero(self._rows.violated(x))]
            if unmet.nnz:
                reach = abs(unmet) * (self._loss.units * (norms.weights < PINNED))
                chosen[reach.argmax(axis=1)] = True
            chosen[np.argmax(gaps)] = True
        return (chosen if self._labels is None else norms.total(chosen * 1.0)).nonzero()[0]

    def _quadratic(
        self, bound: Expansion, index: Ints, gradient: Floats, scale: Floats, penalty: _Penalty
    ) -> tuple[Quadratic, Ints]:
        """The quadratic model on the working set, and the rows that it keeps."""
        if len(index) > 1000:
            reason = f"{len(index):,} coefficients are non-zero. A stronger prior keeps fewer"
            require_memory(24 * len(index) ** 2, reason)
        hessian = bound.hessian(index)
        if penalty.ridge is not None:
            hessian[np.diag_indices_from(hessian)] += penalty.ridge[index]
        rows, kept = None, index[:0]
        if self._rows is not None and len(kept := self._rows.touching(index)):
            matrix = self._rows.matrix[kept][:, index].toarray()
            rows = Rows(matrix, self._rows.bound[kept], self._rows.equality[kept])
        centre, norms = bound.x[index], penalty.norms[index]
        return Quadratic(hessian, gradient[index], centre, norms, rows, scale[index]), kept

    def _minimise(
        self, model: Quadratic, multipliers: Floats, tol: float
    ) -> tuple[Floats, Floats] | None:
        if found := refine(model, model.centre, multipliers, tol / 2):
            return found
        try:
            found = solve_in_cvxpy(model, self.counts)
        except (InfeasibleError, UnboundedError, SolverError):
            return None  # on a working set these prove nothing about the whole problem
        return refine(model, *found, tol / 2) or found

    def _conjugate_gradients(
        self, bound: Expansion, index: Ints, gradient: Floats, ridge: Floats | None
    ) -> Floats:
        """The Newton step without its matrix, which wide data could not hold."""
        added = np.zeros(len(index)) if ridge is None else ridge[index]
        units = 1 / np.sqrt(added + self._loss.n_samples / self._loss.units[index] ** 2)

        def times(scaled: Floats) -> Floats:
            direction = np.zeros(len(gradient))
            direction[index] = units * scaled
            return units * (bound.hessian_times(direction)[index] + added * units * scaled)

        system = LinearOperator((len(index), len(index)), times, dtype=float)
        return units * cg(system, units * gradient[index], rtol=1e-6, maxiter=2000)[0]

    def _line_search(
        self, bound: Expansion, target: Floats, gradient: Floats, penalty: _Penalty, feasible: bool
    ) -> Expansion | None:
        """Halve the step until the objective falls enough, by Armijo's rule."""
        x, step, current = bound.x, target - bound.x, bound.value + penalty.value(bound.x)
        promised = gradient @ step + penalty.norms.value(target) - penalty.norms.value(x)
        # From an infeasible point any step counts, as long as the loss stays finite.
        ceiling = current + 1e-13 * (abs(current) + self._loss.n_samples) if feasible else np.inf
        for halvings in range(60):
            fraction = 0.5**halvings
            trial = bound.at(x + fraction * step if halvings else target)
            if trial.value + penalty.value(trial.x) < ceiling + 1e-4 * fraction * promised:
                return trial
        return None


@dataclass(frozen=True)
class NewtonSolution:
    step: NewtonStep
    bound: Expansion
    multipliers: Floats  # of the linear constraints

    noise_floor = ROUNDING_FLOOR

    @property
    def x(self) -> Floats:
        return self.bound.x

    def residual(self, state: State, weights: Floats) -> float:
        assert state.bound is not None
        penalty = self.step.penalty(weights)
        return float(self.step.optimality(state.bound, self.multipliers, penalty)[2].max())

    def gradient_norms(self, state: State) -> Floats:
        assert state.bound is not None
        x, step = self.x, self.step
        gradient = state.bound.gradient + step.constraint_gradient(x, self.multipliers)
        return step.cells.lengths(NormSum(x, None, step.signs).unblocked(gradient, x))
