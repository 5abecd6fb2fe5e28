"""The fast M-step: choose a start, and hand it to Newton's method or the method of multipliers."""

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import (
    CVXPY_LOCK,
    INFEASIBLE_MESSAGE,
    Floats,
    InfeasibleError,
    NoRule,
    lazy,
)
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._loss import Loss, State
from hal_cvx._mstep._augmented import Augmented, Duals
from hal_cvx._mstep._cones import Cones, read_cones
from hal_cvx._mstep._conic import whole_step
from hal_cvx._mstep._descent import MOST_STEPS, descend
from hal_cvx._mstep._interior import barriers
from hal_cvx._mstep._multipliers import MethodOfMultipliers, Stalled
from hal_cvx._mstep._newton_solution import NewtonSolution
from hal_cvx._mstep._penalty import PINNED, Penalty, PenaltyLayout
from hal_cvx._mstep._solvers import SolveCounts, check_interior, is_proved_infeasible
from hal_cvx._mstep._step import MStep, Solution

_LARGEST_DENSE_START = 64  # non-zeros; up to here, to drop them costs less than to start afresh
_QUICK_TO_SOLVE = 200  # unknowns; up to here, to try the constraints alone first would save little
_ROOM_TO_SPARE = 1e-4  # a constraint with less slack than this is probably active
_STEPS_UNCONSTRAINED = 30  # without its constraints a problem may have no minimum, so give up soon
_PINNED_RESIDUAL = PINNED**0.5  # far above any true slope, and far below that of a pinned non-zero
_STEPS_TO_PIN = 12  # only a start is sought, and there is another to fall back on
_FLATTENED = 1e-3  # of the earlier curvature; less would leave rho too soft to move the multipliers
_COSTLY = 0.1  # in log posterior; at the edge of a log, any violation is worth its whole factor
_HUGE = 1e4  # multipliers, over the loss's curvature; those of a sound problem sum to far less


class NewtonStep:
    """Its answer counts only if the optimality conditions hold. Otherwise CVXPY solves the step."""

    def __init__(
        self, loss: Loss, cells: Cells, constraints: Constraints, counts: SolveCounts
    ) -> None:
        self._loss, self.cells, self._users, self.counts = loss, cells, constraints, counts
        if loss.constrained:
            constraints = Constraints(lambda x: [*self._users(x), *loss.constraints(x)], loss.units)
        self.constraints, self._layout = constraints, PenaltyLayout(cells, len(loss.origin))
        self.has_cones = constraints.general or len(self._layout.copied) > 0
        self._has_interior = False  # whether that has been shown

    @lazy
    def _whole(self) -> MStep:
        return whole_step(self._loss, self.cells, self._users, "auto", self.counts)

    @lazy
    def _cones(self) -> Cones:
        return read_cones(self.constraints, self._layout.copied, self._loss.units)

    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> Solution:
        try:
            solution = self.attempt(state, weights, tol, previous)
            if solution is not None:
                if _leans_on_violation(solution.lagrangian):
                    self._require_interior()
                return solution
            self.counts.reason = self.counts.reason or "Newton steps could not prove an M-step"
        except NoRule as error:
            self.counts.reason = str(error)
        except Stalled:
            if len(state.x) > _QUICK_TO_SOLVE and self._is_proved_infeasible(weights):
                raise InfeasibleError(INFEASIBLE_MESSAGE) from None
            self.counts.reason = "Newton steps found no feasible point"
        return self._whole.solve(state, weights, tol)

    def _is_proved_infeasible(self, weights: Floats) -> bool:
        """By CVXPY, from the constraints, the loss's domain and the entries held at zero."""
        held = self.cells.index[np.isinf(weights)[self.cells.owner]]
        with CVXPY_LOCK:
            form = self._loss.form()
            listed = self.constraints.conic(form.x)
            # A latent has no value here, and a proof from fewer constraints is still a proof.
            listed += [each for each in form.objective.domain if not each.parameters()]
            if len(held):
                listed.append(form.x[held] / self._loss.units[held] == 0)
            return is_proved_infeasible(listed)

    def _require_interior(self) -> None:
        if not self._has_interior:
            with CVXPY_LOCK:
                form = self._loss.form()
                listed = form.constraints + self._users.conic(form.x)
                check_interior(barriers(form.objective), listed)
            self._has_interior = True

    def attempt(
        self, state: State, weights: Floats, tol: float, previous: Solution | None
    ) -> NewtonSolution | None:
        """The solution by Newton steps alone, or None if they cannot prove one."""
        assert state.majoriser is not None
        penalty = self.penalty(weights, len(state.x))
        majoriser = self._first_point(state.majoriser, penalty, warm=previous is not None)
        if not np.isfinite(majoriser.value):
            return None
        if not self.has_cones:
            found = self._minimise(majoriser, penalty, tol, MOST_STEPS)
            return None if found is None else NewtonSolution(self, found, None, weights, tol)

        earlier = previous.lagrangian if isinstance(previous, NewtonSolution) else None
        if self.likely_inactive(majoriser.x, earlier):
            # A minimiser that happens to be feasible is also the constrained one.
            found = self._minimise(majoriser, penalty, tol, _STEPS_UNCONSTRAINED)
            if found is not None and self.constraints.slack(found.x) >= 0:
                return NewtonSolution(self, found, None, weights, tol)
        augmented = self._augmented(majoriser, earlier)
        found = self._minimise(augmented, self.penalty(weights, len(augmented.x)), tol, MOST_STEPS)
        if not isinstance(found, Augmented):
            return None
        return NewtonSolution(self, found.inner, found, weights, tol)

    def likely_inactive(self, x: Floats, earlier: Augmented | None) -> bool:
        """Whether it is worth trying the problem without its constraints first."""
        if len(self._layout.copied):  # the ties of copies are always active
            return False
        were_active = earlier is not None and any(map(np.any, earlier.duals.multipliers))
        return not were_active and self.constraints.slack(x) > _ROOM_TO_SPARE

    def penalty(self, weights: Floats, size: int) -> Penalty:
        return self._layout.penalty(weights, self.constraints.signs, size)

    def _minimise(
        self, majoriser: Expansion, penalty: Penalty, tol: float, most: int
    ) -> Expansion | None:
        needs_multipliers = majoriser.kinked or isinstance(majoriser, Augmented)
        if not needs_multipliers:  # as for a plain weighted lasso
            return descend(majoriser, penalty, tol, most)
        n_estimates = len(self._loss.units) + len(self._layout.copied)
        method = MethodOfMultipliers(penalty, self._loss.n_samples, n_estimates)
        return method.minimise(majoriser, tol, most)

    def _first_point(self, majoriser: Expansion, penalty: Penalty, warm: bool) -> Expansion:
        """The start, unless it is outside the domain or would mostly be thrown away."""
        # Another start would do for a convex function, but might lead a local search elsewhere.
        if not (warm or majoriser.indefinite) and self._is_too_dense(majoriser.x, penalty):
            origin = self._loss.origin
            if origin is not majoriser.x:
                majoriser = majoriser.at(origin)
        majoriser = _without_banned_entries(majoriser, penalty)
        if np.isfinite(majoriser.value):
            return majoriser
        x = self._loss.interior
        return majoriser.at(
            x if penalty.signs is None else np.where(penalty.signs.blocked(x), 0.0, x)
        )

    def _is_too_dense(self, x: Floats, penalty: Penalty) -> bool:
        """Whether there are many non-zeros, and the penalty would drop over half of them."""
        count = np.count_nonzero(x)
        if count <= _LARGEST_DENSE_START or self._loss.n_samples == np.inf:
            return False
        gradient = np.abs(x) * self._loss.n_samples / self._loss.units**2  # at zero, roughly
        surviving = ~penalty.holds_at_zero(gradient, 0 * x) & (x != 0)
        return bool(count > 2 * np.count_nonzero(surviving))

    def _augmented(self, majoriser: Expansion, earlier: Augmented | None) -> Augmented:
        """The plain Lagrangian at the start, with any earlier multipliers and helper variables."""
        cones, x = self._cones, np.append(majoriser.x, majoriser.x[self._layout.copied])
        curvature = float(np.median((majoriser.noise * self._loss.units) ** 2))
        if earlier is None:
            duals = Duals([np.zeros(len(cone.limit)) for cone in cones.members], np.inf, np.inf)
            helpers = np.zeros(len(cones.units) - len(x))
            return Augmented(majoriser, cones, np.append(x, helpers), duals, 0.0, curvature)
        if np.array_equal(majoriser.x, earlier.inner.x):
            x, duals = majoriser.x, earlier.duals  # the earlier copies and gap still hold
        else:
            duals = earlier.duals._replace(gap=np.inf)
        x = np.append(x, earlier.x[len(x) :])
        # A loss can flatten out while the multipliers stay large, and they must still move.
        if not curvature > _FLATTENED * earlier.curvature:
            curvature = earlier.curvature
        return Augmented(majoriser, cones, x, duals, 0.0, curvature)


def _leans_on_violation(found: Augmented | None) -> bool:
    """Whether the loss is finite only thanks to a slight violation, under a huge multiplier."""
    return found is not None and found.duals.error > max(
        _COSTLY, _HUGE * found.curvature * found.duals.gap
    )


def _without_banned_entries(majoriser: Expansion, penalty: Penalty) -> Expansion:
    """With zeros where the weight is infinite or the sign is forbidden."""
    x, banned = majoriser.x, penalty.l1 >= PINNED
    if penalty.signs is not None:
        banned = banned | penalty.signs.blocked(x)
    if not x[banned].any():
        return majoriser
    zeroed = majoriser.at(np.where(banned, 0.0, x))
    if penalty.signs is not None or np.isfinite(zeroed.value):
        return zeroed
    # Zeroing them at once leaves the domain, so Newton steps take them there within it.
    return descend(majoriser, penalty, _PINNED_RESIDUAL, _STEPS_TO_PIN) or zeroed
