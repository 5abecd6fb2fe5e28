"""The fast M-step for a smooth loss: quadratic models on a working set."""

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, InfeasibleError, Ints, SolverError, UnboundedError
from hal_cvx._model._constraints import Constraints, Rows
from hal_cvx._model._loss import Loss, MStep, Tally
from hal_cvx._model._memory import require_memory
from hal_cvx._mstep._active_set import ROUNDING_FLOOR, refine
from hal_cvx._mstep._compiled import solve_quadratic
from hal_cvx._mstep._conic import conic_step
from hal_cvx._mstep._quadratic import PINNED, NormSum, Quadratic

_MAX_STEPS = 200
_COLD_SIZE = 8  # entries in the first working set, which CVXPY solves
_LARGEST_SMOOTH_MATRIX = 500  # a larger Newton system without kinks goes to conjugate gradients


class NewtonStep:
    """Solves on the cells that matter, checks the rest, and grows the set until none is missing.

    A fit's first quadratic goes to CVXPY, and so does any that the active set cannot certify.
    If the models stop making progress, the whole subproblem is solved in its conic form.
    """

    def __init__(self, loss: Loss, cells: Cells, constraints: Constraints, tally: Tally) -> None:
        self._loss, self._cells, self._constraints, self._tally = loss, cells, constraints, tally
        self._signs, self._rows = constraints.signs, constraints.rows
        self._ridge = bool(cells.count and cells.powers[0] == 2)
        size = len(loss.origin)
        self._cell_of = np.full(size, cells.count)  # one past the last cell means no penalty
        self._cell_of[cells.index] = cells.owner
        self._labels = None
        if not cells.single and not self._ridge:
            self._labels = np.where(
                self._cell_of < cells.count, self._cell_of, cells.count + np.arange(size)
            )
        self._multipliers = np.zeros(0 if self._rows is None else len(self._rows.bound))
        self._last = loss.origin
        self._fell_back = False
        self._penalties: tuple[Floats, NormSum, Floats | None] | None = None

    @cached_property
    def _whole(self) -> MStep:
        return conic_step(self._loss, self._cells, self._constraints, "auto", self._tally)

    @property
    def noise_floor(self) -> float:
        return self._whole.noise_floor if self._fell_back else ROUNDING_FLOOR

    def solve(self, hint: Floats, weights: Floats, tol: float) -> Floats:
        penalty, ridge = self._penalty(weights)
        x = self._first_point(hint, penalty)
        solution = self._descend(x, penalty, ridge, tol)
        self._fell_back = solution is None
        self._last = self._whole.solve(x, weights, tol) if solution is None else solution
        return self._last

    def residual(self, x: Floats, weights: Floats) -> float:
        if self._fell_back:
            return self._whole.residual(x, weights)
        return float(self._slopes(x, *self._penalty(weights))[2].max())

    def pull(self, x: Floats) -> Floats:
        if self._fell_back:
            return self._whole.pull(x)
        gradient = self._loss.gradient(x)[0] + self._push(x)
        return self._cells.lengths(NormSum(x, None, self._signs).unblocked(gradient, x))

    def _penalty(self, weights: Floats) -> tuple[NormSum, Floats | None]:
        """The weights by entry: those of norms, and the curvature that squares add."""
        if self._penalties is None or self._penalties[0] is not weights:
            spread = np.minimum(np.append(weights, 0.0), PINNED)[self._cell_of]
            ridge = None
            if self._ridge:
                pinned = spread == PINNED
                spread, ridge = pinned * PINNED, np.where(pinned, 0.0, 2 * spread)
            self._penalties = (weights, NormSum(spread, self._labels, self._signs), ridge)
        return self._penalties[1:]

    def _first_point(self, hint: Floats, penalty: NormSum) -> Floats:
        """The hint, unless it is so dense that growing a working set from nothing is cheaper."""
        x = hint
        if x is not self._last:
            usual = int(np.count_nonzero(self._last))
            if np.count_nonzero(x[penalty.weights > 0]) > max(64, 2 * usual):
                x = self._loss.origin
        banned = penalty.weights == PINNED
        if self._signs is not None:
            banned = banned | self._signs.blocked(x)
        if x[banned].any():
            x = np.where(banned, 0.0, x)
        if x is not self._last and not np.isfinite(self._loss.bound(x)):
            x = self._loss.origin
        return x

    def _push(self, x: Floats) -> Floats | float:
        """The gradient of the rows' term in the Lagrangian."""
        if self._rows is None:
            return 0.0
        return self._rows.matrix.T @ np.where(self._rows.tight(x), self._multipliers, 0.0)

    def _slopes(
        self, x: Floats, penalty: NormSum, ridge: Floats | None, within: Ints | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The smooth gradient, its scale, and each entry's distance from optimal on that scale."""
        loss = self._loss
        if within is None and self._labels is None and self._rows is None and self._tally.solves:
            within = loss.may_move(x, penalty.weights)
        gradient, scale = loss.gradient(x) if within is None else loss.gradient_within(x, within)
        if ridge is not None:
            gradient, scale = gradient + ridge * x, scale + np.sqrt(ridge)
        pushed = gradient if self._rows is None else gradient + self._push(x)
        return gradient, scale, np.abs(penalty.steepest(pushed, x)) / scale

    def _descend(
        self, x: Floats, penalty: NormSum, ridge: Floats | None, tol: float
    ) -> Floats | None:
        previous, within = np.inf, None
        for _ in range(_MAX_STEPS):
            gradient, scale, gaps = self._slopes(x, penalty, ridge, within)
            residual = gaps.max()
            feasible = self._rows is None or not self._rows.violated(x).any()
            cold = self._tally.solves == 0
            settled = residual <= tol or previous * 0.9 <= residual <= ROUNDING_FLOOR
            if settled and feasible and not cold:
                if within is None:
                    return x
                previous, within = np.inf if residual <= tol else previous, None
                continue
            previous = np.inf if cold else residual

            index = self._working_set(x, penalty, gaps, cold)
            target = x.copy()
            smooth = self._rows is None and self._signs is None and not cold
            if smooth and len(index) > _LARGEST_SMOOTH_MATRIX and not penalty.weights[index].any():
                target[index] -= self._solve_without_matrix(x, index, gradient, ridge)
            else:
                model, rows = self._model(x, index, gradient, scale, penalty, ridge)
                found = self._minimise(model, self._multipliers[rows], tol, cold)
                if found is None:
                    return None
                self._multipliers = np.zeros(len(self._multipliers))
                target[index], self._multipliers[rows] = found
            if not self._loss.quadratic:
                searched = self._line_search(x, target, gradient, penalty, ridge, feasible)
                if searched is None:
                    return x if feasible and residual <= ROUNDING_FLOOR else None
                target = searched
                # Once the set stops growing, the cells outside it are checked only at the end.
                steady = self._rows is None and not cold and x[index].all()
                within = index if steady else None
            x = target
        return None

    def _working_set(self, x: Floats, penalty: NormSum, gaps: Floats, cold: bool) -> Ints:
        """The non-zero cells and those that most want to be, in whole cells."""
        if cold and self._rows is None:
            chosen = np.zeros(len(x), bool)
            chosen[np.argsort(-gaps)[: _COLD_SIZE if self._labels is None else 2]] = True
        else:
            chosen = x != 0
            waiting = np.where(chosen, 0.0, gaps)
            room = max(10, int(np.count_nonzero(chosen)))
            if np.count_nonzero(waiting) > room:
                bar = np.partition(waiting, -room)[-room]
                waiting[(waiting < bar) & (penalty.weights > 0)] = 0.0
            chosen |= waiting > 0
        if self._rows is not None:
            unmet = self._rows.matrix[np.flatnonzero(self._rows.violated(x))]
            if unmet.nnz:
                reach = abs(unmet) * (self._loss.units * (penalty.weights < PINNED))
                chosen[reach.argmax(axis=1)] = True
            chosen[np.argmax(gaps)] = True
        return (chosen if self._labels is None else penalty.total(chosen * 1.0)).nonzero()[0]

    def _model(
        self,
        x: Floats,
        index: Ints,
        gradient: Floats,
        scale: Floats,
        penalty: NormSum,
        ridge: Floats | None,
    ) -> tuple[Quadratic, Ints]:
        """The quadratic model on the working set, and the rows that it keeps."""
        if len(index) > 1000:
            reason = f"{len(index):,} coefficients are non-zero. A stronger prior keeps fewer"
            require_memory(24 * len(index) ** 2, reason)
        hessian = self._loss.hessian(x, index)
        if ridge is not None:
            hessian[np.diag_indices_from(hessian)] += ridge[index]
        rows, kept = None, index[:0]
        if self._rows is not None and len(kept := self._rows.touching(index)):
            matrix = self._rows.matrix[kept][:, index].toarray()
            rows = Rows(matrix, self._rows.bound[kept], self._rows.equality[kept])
        model = Quadratic(hessian, gradient[index], x[index], penalty[index], rows, scale[index])
        return model, kept

    def _minimise(
        self, model: Quadratic, multipliers: Floats, tol: float, cold: bool
    ) -> tuple[Floats, Floats] | None:
        if not cold and (found := refine(model, model.centre, multipliers, tol / 2)):
            return found
        try:
            found = solve_quadratic(model, self._tally)
        except (InfeasibleError, UnboundedError, SolverError):
            return None  # on a working set these prove nothing about the whole problem
        return refine(model, *found, tol / 2) or found

    def _solve_without_matrix(
        self, x: Floats, index: Ints, gradient: Floats, ridge: Floats | None
    ) -> Floats:
        added = np.zeros(len(index)) if ridge is None else ridge[index]
        noise = self._loss.noise(x)
        units = 1 / np.sqrt(added + (1.0 if noise is None else noise[index] ** 2))

        def times(scaled: Floats) -> Floats:
            direction = np.zeros(len(x))
            direction[index] = units * scaled
            return units * (self._loss.hessian_times(x, direction)[index] + added * units * scaled)

        system = LinearOperator((len(index), len(index)), times, dtype=float)
        return units * cg(system, units * gradient[index], rtol=1e-6, maxiter=2000)[0]

    def _line_search(
        self,
        x: Floats,
        target: Floats,
        gradient: Floats,
        penalty: NormSum,
        ridge: Floats | None,
        feasible: bool,
    ) -> Floats | None:
        def objective(point: Floats) -> float:
            squares = 0.0 if ridge is None else float(ridge @ (point * point)) / 2
            return self._loss.bound(point) + squares + penalty.value(point)

        step, current = target - x, objective(x)
        promised = gradient @ step + penalty.value(target) - penalty.value(x)
        # From an infeasible point any step counts, as long as the loss stays finite.
        ceiling = current + 1e-13 * (abs(current) + self._loss.n_samples) if feasible else np.inf
        for halvings in range(60):
            fraction = 0.5**halvings
            trial = x + fraction * step if halvings else target
            if objective(trial) < ceiling + 1e-4 * fraction * promised:
                return trial
        return None
