"""The fast M-step: Newton's method, inside the method of multipliers for kinks and constraints."""

from dataclasses import dataclass

import numpy as np

from hal_cvx._model._affine import NoRule
from hal_cvx._model._cells import Cells
from hal_cvx._model._common import INFEASIBLE_MESSAGE, Floats, InfeasibleError, lazy
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._loss import Loss, State
from hal_cvx._mstep._active_set import ROUNDING_FLOOR, Quadratic, newton_step
from hal_cvx._mstep._augmented import Augmented, Duals
from hal_cvx._mstep._cones import Cones, read_cones
from hal_cvx._mstep._conic import ConicStep, whole_step
from hal_cvx._mstep._descent import descend, optimality
from hal_cvx._mstep._penalty import PINNED, Penalty, PenaltyLayout
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._mstep._step import Solution

_LARGEST_DENSE_START = 64
_LARGEST_TO_CONFIRM = 200  # unknowns; up to here a conic solver checks a finding of infeasibility
_GROWTH, _LARGEST_RHO = 6.0, 1e9
_MOST_UPDATES = 60
_NEAR_ENOUGH = 1e-9
_WORTH = 1e-5  # in log posterior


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

    @lazy
    def _whole(self) -> ConicStep:
        return whole_step(self._loss, self.cells, self._users, "auto", self.counts)

    @lazy
    def _cones(self) -> Cones:
        return read_cones(self.constraints, self._layout.copied, self._loss.units)

    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> Solution:
        try:
            if (solution := self.attempt(state, weights, tol, previous)) is not None:
                return solution
            self.counts.reason = self.counts.reason or "Newton steps could not prove an M-step"
        except NoRule as error:
            self.counts.reason = str(error)
        except InfeasibleError:
            if len(state.x) > _LARGEST_TO_CONFIRM:
                raise
            self.counts.reason = "Newton steps found no feasible point"
        return self._whole.solve(state, weights, tol)

    def attempt(
        self, state: State, weights: Floats, tol: float, previous: Solution | None
    ) -> "NewtonSolution | None":
        assert state.majoriser is not None
        penalty = self.penalty(weights, len(state.x))
        majoriser = self._first_point(state.majoriser, penalty, previous is not None)
        if not np.isfinite(majoriser.value):
            return None
        earlier = previous.lagrangian if isinstance(previous, NewtonSolution) else None
        if not self.has_cones or self.likely_inactive(majoriser.x, earlier):
            # Without the constraints there may be no minimum, so the attempt is kept short.
            found = self._minimise(majoriser, penalty, tol, 30 if self.has_cones else 200)
            if not self.has_cones or (found and self.constraints.slack(found.x) >= 0):
                return None if found is None else NewtonSolution(self, found, None, weights, tol)
        augmented = self._augmented(majoriser, earlier)
        found = self._minimise(augmented, self.penalty(weights, len(augmented.x)), tol, 200)
        if not isinstance(found, Augmented):
            return None
        return NewtonSolution(self, found.inner, found, weights, tol)

    def likely_inactive(self, x: Floats, earlier: Augmented | None) -> bool:
        if len(self._layout.copied) or (earlier and any(map(np.any, earlier.duals.multipliers))):
            return False
        return self.constraints.slack(x) > 1e-4

    def penalty(self, weights: Floats, size: int) -> Penalty:
        return self._layout.penalty(weights, self.constraints.signs, size)

    def _first_point(self, majoriser: Expansion, penalty: Penalty, warm: bool) -> Expansion:
        """The start, or the origin if it is outside the domain or would mostly be thrown away."""
        x, origin = majoriser.x, self._loss.origin
        cold = not warm and self._loss.n_samples < np.inf
        if cold and (count := np.count_nonzero(x)) > _LARGEST_DENSE_START:
            gradient = np.abs(x) * self._loss.n_samples / self._loss.units**2  # at zero, roughly
            if count > 2 * np.count_nonzero(~penalty.holds_at_zero(gradient, 0 * x) & (x != 0)):
                x = origin
        banned = penalty.l1 >= PINNED
        if penalty.signs is not None:
            banned = banned | penalty.signs.blocked(x)
        majoriser = majoriser if x is majoriser.x else majoriser.at(x)
        if x[banned].any():
            # Where zeroing them leaves the domain, Newton steps take them there within it.
            zeroed = majoriser.at(np.where(banned, 0.0, x))
            stepwise = penalty.signs is None and not np.isfinite(zeroed.value)
            majoriser = (descend(majoriser, penalty, 1e50, 12) if stepwise else None) or zeroed
        return majoriser if np.isfinite(majoriser.value) else majoriser.at(self._loss.interior)

    def _augmented(self, majoriser: Expansion, earlier: Augmented | None) -> Augmented:
        cones, x = self._cones, np.append(majoriser.x, majoriser.x[self._layout.copied])
        curvature = float(np.median((majoriser.noise * self._loss.units) ** 2))
        if earlier is None:
            duals = Duals([np.zeros(len(cone.limit)) for cone in cones.members], np.inf, np.inf)
            helpers = np.zeros(len(cones.units) - len(x))
            return Augmented(majoriser, cones, np.append(x, helpers), duals, 0.0, curvature)
        same = np.array_equal(majoriser.x, earlier.inner.x)
        x = np.append(majoriser.x if same else x, earlier.x[len(majoriser.x if same else x) :])
        duals = earlier.duals if same else earlier.duals._replace(gap=np.inf)
        # A loss can flatten out while the multipliers stay large, and they must still move.
        curvature = curvature if curvature > 1e-3 * earlier.curvature else earlier.curvature
        return Augmented(majoriser, cones, x, duals, 0.0, curvature)

    def _minimise(
        self, majoriser: Expansion, penalty: Penalty, tol: float, most: int
    ) -> Expansion | None:
        """Minimise a smoothed majoriser, move its multipliers to where they point, and repeat."""
        if not (majoriser.kinked or isinstance(majoriser, Augmented)):
            return descend(majoriser, penalty, tol, most)  # all that a plain weighted lasso needs
        here, gap, stalls = optimality(majoriser, penalty), np.inf, 0
        if (residual := max(here.gaps.max(), majoriser.gaps[0])) <= tol:
            return majoriser
        # Smooth over about the distance that is left to go, which is in standard errors.
        distance = float(np.max(here.gaps * here.scale / majoriser.noise)) + 1e-12
        rho = max(2 * min(self._loss.n_samples, 1e3) ** 0.5 / distance, 1.0)
        # Conjugate gradients slow down as rho grows, so for them it grows only when it must.
        large = (
            np.count_nonzero(majoriser.x) > majoriser.largest_matrix / 2 and not majoriser.kinked
        )
        rho, good = (
            min(rho, 100.0 if large else 1e5),
            majoriser if residual <= _NEAR_ENOUGH else None,
        )
        for _ in range(_MOST_UPDATES):
            # While the violation does not yield, its multipliers dwarf the loss's gradient.
            inner = max(tol, 1e-4 * rho * gap) if stalls else tol
            if (
                found := descend(majoriser.recentred(rho), penalty, inner, 40 if stalls else most)
            ) is None:
                break
            if found.escaped:
                return found
            majoriser, before, gap = found, gap, found.gaps[0]
            # Under a huge multiplier, even a tiny violation is worth something.
            costly = tol <= _NEAR_ENOUGH and found.gaps[1] > _WORTH + 1e-13 * found.magnitude
            close = max(gap, inner) <= tol and not costly
            if close and (exact := self._with_exact_zeros(found, penalty, tol)):
                return exact
            if gap <= 10 * _NEAR_ENOUGH and inner == tol:  # rounding error may allow no better
                good = self._with_exact_zeros(found, penalty, ROUNDING_FLOOR) or good
                if good is not None and gap >= before / 2 and rho >= 1e4:
                    break
            stalls = stalls + 1 if gap > max(0.95 * before, 1e-5) and not majoriser.kinked else 0
            if stalls and rho == _LARGEST_RHO:
                break
            if not large or gap > 0.3 * before:
                rho = min(rho * _GROWTH ** (1 + bool(stalls)), _LARGEST_RHO)
        if stalls >= 2 and rho >= 1e6:
            # By weak duality, any feasible point would have an absurdly large objective.
            raise InfeasibleError(INFEASIBLE_MESSAGE)
        return good

    def _with_exact_zeros(self, found: Expansion, penalty: Penalty, tol: float) -> Expansion | None:
        """The plain Lagrangian, with the zeros that kinks or constraints hold only to within their
        gap. None if the optimality conditions do not hold with them."""
        plain, size = found.recentred(0.0), len(self._loss.units)
        if isinstance(found, Augmented):
            units = found.cones.units
        else:
            units = min(self._loss.n_samples, 1e4) ** 0.5 / found.noise
        gap = max(found.gaps[0], 1e-15)
        doubtful = (found.x != 0) & (np.abs(found.x) <= units * max(10 * gap, min(1e3 * gap, 1e-6)))
        doubtful[size + len(self._layout.copied) :] = False
        if not doubtful.any():
            return plain
        plain = plain.at(np.where(doubtful, 0.0, found.x))
        residual = max(optimality(plain, penalty).gaps.max(), plain.gaps[0])
        return plain if residual <= max(tol, 1e-12) else None


@dataclass(frozen=True)
class NewtonSolution:
    step: NewtonStep
    majoriser: Expansion
    lagrangian: Augmented | None  # None if no constraint needed a multiplier
    weights: Floats | None = None  # that the problem was solved with, like `tol`
    tol: float = 0.0

    @property
    def noise_floor(self) -> float:
        """Where the steps ended for lack of anything to gain, what they left is rounding error."""
        if self.weights is None:
            return ROUNDING_FLOOR
        majoriser = self.lagrangian or self.majoriser
        left = optimality(majoriser, self.step.penalty(self.weights, len(majoriser.x))).gaps.max()
        return max(ROUNDING_FLOOR, 3 * left * (left > self.tol))

    @property
    def x(self) -> Floats:
        return self.majoriser.x

    @property
    def error(self) -> float:
        return (self.lagrangian or self.majoriser).gaps[1]

    def residual(self, state: State, weights: Floats) -> float:
        majoriser = self._with_multipliers(state)
        gaps = optimality(majoriser, self.step.penalty(weights, len(majoriser.x))).gaps
        return float(max(gaps.max(), majoriser.gaps[0]))

    def second_order_step(self, state: State, weights: Floats, rates: Floats) -> Floats | None:
        """Newton's step on the non-zeros, if each weight changes at this rate with the log of its
        cell's length. None unless the objective is smooth and convex here."""
        majoriser, x, cells = state.majoriser, self.x, self.step.cells
        index = x.nonzero()[0]
        if (
            self.lagrangian
            or not majoriser
            or majoriser.kinked
            or not 0 < len(index) <= majoriser.largest_matrix
        ):
            return None
        listed, penalty = x[cells.index] != 0, self.step.penalty(weights, len(x))
        rows, owner = np.searchsorted(index, cells.index[listed]), cells.owner[listed]
        lengths, powers, alone = (
            cells.lengths(x)[owner],
            cells.powers[owner],
            cells.sizes[owner] == 1,
        )
        bend = rates[owner] * powers * lengths ** (powers - 2)
        hessian, gradient = majoriser.hessian(index), majoriser.gradient_on(index)[index]
        hessian.ravel()[:: len(index) + 1] += np.bincount(rows, bend * alone, len(index))
        if not alone.all():  # a group bends only along its own direction
            groups, columns = np.unique(owner[~alone], return_inverse=True)
            unit, factors = np.zeros((len(index), len(groups))), np.zeros(len(groups))
            unit[rows[~alone], columns] = (x[index][rows] / lengths)[~alone]
            factors[columns] = bend[~alone]
            hessian += (unit * factors) @ unit.T
        if penalty.ridge is not None:
            hessian.ravel()[:: len(index) + 1] += penalty.ridge[index]
            gradient = gradient + (penalty.ridge * x)[index]
        model = Quadratic(hessian, gradient, x[index], penalty.kinks_on(index), gradient)
        found = newton_step(model, model.centre, model.penalty.steepest(gradient, model.centre))
        return None if found is None else np.bincount(index, found, len(x))

    def gradient_norms(self, state: State) -> Floats:
        gradient = self._with_multipliers(state).gradient[: len(self.x)]
        signs = Penalty(self.x, signs=self.step.constraints.signs)
        return self.step.cells.lengths(signs.unblocked(gradient, self.x))

    def _with_multipliers(self, state: State) -> Expansion:
        assert state.majoriser is not None
        if (old := self.lagrangian) is None:
            return state.majoriser
        return Augmented(state.majoriser, old.cones, old.x, old.duals, 0.0, old.curvature)
