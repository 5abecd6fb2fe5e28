"""The method of multipliers, for a majoriser with kinks or under cone constraints.

Smooth each kink, and turn each constraint into a squared distance, with a stiffness ``rho``.
Minimise that by Newton steps, move the multipliers to where they then point, and repeat.

Hestenes (1969), "Multiplier and gradient methods"; Powell (1969), "A method for nonlinear
constraints in minimization problems". For convex problems it converges at any ``rho``, and faster
at a larger one: Rockafellar (1976), "Augmented Lagrangians and applications of the proximal point
algorithm in convex programming". But a larger one makes the Newton steps harder.
"""

from dataclasses import dataclass

import numpy as np

from hal_cvx._model._common import SolverError
from hal_cvx._model._expansion import Expansion
from hal_cvx._mstep._augmented import Augmented
from hal_cvx._mstep._descent import descend
from hal_cvx._mstep._optimality import (
    ROUNDING_FLOOR,
    VALUE_ROUNDING,
    Optimality,
    kkt_residual,
    optimality,
)
from hal_cvx._mstep._penalty import Penalty

_MOST_UPDATES = 60  # rho crosses its whole range in a dozen

# The stiffness rho, relative to the loss's own curvature.
_MOST_ROWS_FOR_RHO = 1e3  # more rows put enough kinks in the smoothed zone without a stiffer start
_LEAST_DISTANCE = 1e-12  # in standard errors; avoids a division by zero
_LARGEST_FIRST_RHO = 1e5  # the distance that sets it is only a guess
_LARGEST_FIRST_RHO_IF_ITERATIVE = 100.0  # conjugate gradients slow down as rho grows
_GROWTH = 6.0  # modest, so that each minimiser is a good start for the next
_LARGEST_RHO = 1e9  # beyond this the Hessian keeps too few digits of the loss's curvature
_FAST_ENOUGH = 0.3  # under conjugate gradients, rho stays while the gap shrinks to this share

# The gap, which is the worst relative violation of a constraint or of a kink's subgradient.
_NEAR_ENOUGH = 1e-9  # a residual that will do if no better is reached; EM's usual request
_FALLBACK_GAP = 10 * _NEAR_ENOUGH  # from here on, rounding error may allow no better
_STIFF = 1e4  # at this rho, a gap that does not even halve is rounding error
_WORTH = 1e-5  # in log posterior; the most that a violation may be worth in a final answer

# A stall is an update after which the constraints are about as violated as before.
_STALLED = 0.95  # the share of the gap that remains
_LEAST_STALLED_GAP = 1e-5  # a smaller one may be rounding error, and is no sign of infeasibility
_STALLED_ACCURACY = 1e-4  # of the multipliers' move, which dwarfs the loss's gradient
_STALLED_STEPS = 40  # such a rough solve should be short
_STALLS_IF_INFEASIBLE, _RHO_IF_INFEASIBLE = 2, 1e6  # one stall, or a soft rho, hints at nothing

# An entry may be a zero if it is within some multiple of the gap, in its own units.
_SURELY_WITHIN, _POSSIBLY_WITHIN = 10, 1e3  # the second allows for ill conditioning
_LARGEST_POSSIBLE_ZERO = 1e-6  # but only for an entry that is negligible anyway
_MOST_ROWS_FOR_UNITS = 1e4  # so that a unit is at most a hundred standard errors
_LEAST_GAP = 1e-15  # a gap of zero still leaves the rounding error of an entry
_FINEST_RESIDUAL = 1e-12  # to set zeros disturbs the gradient by about this much


class Stalled(SolverError):
    """The constraints stay violated however stiff they are made. That is no proof of anything."""


@dataclass(slots=True)
class _Schedule:
    """The stiffness, and the record of the gap that steers it."""

    rho: float
    iterative: bool  # whether the Newton systems are likely to go to conjugate gradients
    gap: float = np.inf
    previous_gap: float = np.inf
    stalls: int = 0  # in a row

    def inner_limits(self, majoriser: Expansion, tol: float, most: int) -> tuple[float, int]:
        """The tolerance and the most steps for the next minimisation."""
        if self.stalls and isinstance(majoriser, Augmented):
            move = majoriser.as_residual(self.rho * self.gap)
            return max(tol, _STALLED_ACCURACY * move), _STALLED_STEPS
        return tol, most

    def record_gap(self, gap: float) -> None:
        self.previous_gap, self.gap = self.gap, gap

    def count_stall(self, kinked: bool) -> None:
        """With kinks the gap can stay put while all is well, so it is not counted."""
        unyielding = self.gap > max(_STALLED * self.previous_gap, _LEAST_STALLED_GAP)
        self.stalls = self.stalls + 1 if unyielding and not kinked else 0

    def stiffen(self) -> None:
        must_grow = self.gap > _FAST_ENOUGH * self.previous_gap
        if must_grow or not self.iterative:
            growth = _GROWTH**2 if self.stalls else _GROWTH
            self.rho = min(self.rho * growth, _LARGEST_RHO)

    @property
    def only_rounding_is_left(self) -> bool:
        return self.gap >= self.previous_gap / 2 and self.rho >= _STIFF

    @property
    def exhausted(self) -> bool:
        return self.stalls > 0 and self.rho == _LARGEST_RHO

    @property
    def looks_infeasible(self) -> bool:
        return self.stalls >= _STALLS_IF_INFEASIBLE and self.rho >= _RHO_IF_INFEASIBLE


@dataclass(frozen=True)
class MethodOfMultipliers:
    penalty: Penalty
    n_samples: float
    n_estimates: int  # the unknowns and their copies; the cones' helper variables follow them

    def minimise(self, majoriser: Expansion, tol: float, most: int) -> Expansion | None:
        """The plain Lagrangian at a point where the optimality conditions hold, or None.

        ``most`` limits the Newton steps between two updates of the multipliers.
        """
        here = optimality(majoriser, self.penalty)
        residual = max(here.gaps.max(), majoriser.gaps[0])
        if residual <= tol:
            return majoriser
        fallback = majoriser if residual <= _NEAR_ENOUGH else None
        schedule = self._first_schedule(majoriser, here)
        for _ in range(_MOST_UPDATES):
            # 1. Update the multipliers, and minimise the augmented Lagrangian around them.
            inner_tol, steps = schedule.inner_limits(majoriser, tol, most)
            found = descend(majoriser.recentred(schedule.rho), self.penalty, inner_tol, steps)
            if found is None:
                break
            if found.escaped:
                return found
            majoriser = found
            schedule.record_gap(found.gaps[0])

            # 2. Check convergence, which must survive making the zeros exact.
            solved_in_full = inner_tol == tol
            if solved_in_full and schedule.gap <= tol and not _violation_is_costly(found, tol):
                answer = self._with_exact_zeros(found, tol)
                if answer is not None:
                    return answer
            if solved_in_full and schedule.gap <= _FALLBACK_GAP:
                fallback = self._with_exact_zeros(found, ROUNDING_FLOOR) or fallback
                if fallback is not None and schedule.only_rounding_is_left:
                    break

            # 3. Raise rho.
            schedule.count_stall(found.kinked)
            if schedule.exhausted:
                break
            schedule.stiffen()
        if schedule.looks_infeasible:
            raise Stalled("Newton steps found no feasible point.")
        return fallback

    def _first_schedule(self, majoriser: Expansion, here: Optimality) -> _Schedule:
        """Smooth over about the distance that is left to go, which is in standard errors."""
        distance = float(np.max(here.gaps * here.scale / majoriser.noise)) + _LEAST_DISTANCE
        if isinstance(majoriser, Augmented) and not any(map(np.any, majoriser.duals.multipliers)):
            # With no multiplier yet, the gradient shows nothing of the way back to the cones.
            distance = max(distance, majoriser.distance_outside)
        rho = max(2 * min(self.n_samples, _MOST_ROWS_FOR_RHO) ** 0.5 / distance, 1.0)
        # The working set can be twice the non-zeros.
        large = np.count_nonzero(majoriser.x) > majoriser.largest_matrix / 2
        if large and not majoriser.kinked:
            return _Schedule(min(rho, _LARGEST_FIRST_RHO_IF_ITERATIVE), iterative=True)
        return _Schedule(min(rho, _LARGEST_FIRST_RHO), iterative=False)

    def _with_exact_zeros(self, found: Expansion, tol: float) -> Expansion | None:
        """The plain Lagrangian, with the zeros that kinks or constraints hold only to their gap.

        None if the optimality conditions do not hold with them.
        """
        plain = found.recentred(0.0)
        if isinstance(found, Augmented):
            units = found.cones.units
        else:
            units = min(self.n_samples, _MOST_ROWS_FOR_UNITS) ** 0.5 / found.noise
        gap = max(found.gaps[0], _LEAST_GAP)
        reach = max(_SURELY_WITHIN * gap, min(_POSSIBLY_WITHIN * gap, _LARGEST_POSSIBLE_ZERO))
        doubtful = (found.x != 0) & (np.abs(found.x) <= units * reach)
        doubtful[self.n_estimates :] = False
        if not doubtful.any():
            return plain
        plain = plain.at(np.where(doubtful, 0.0, found.x))
        if not np.isfinite(plain.value):  # the zeros are outside the loss's domain
            return None
        if kkt_residual(plain, self.penalty) <= max(tol, _FINEST_RESIDUAL):
            return plain
        return None


def _violation_is_costly(found: Expansion, tol: float) -> bool:
    """Under a huge multiplier even a tiny violation is worth something, unless the fit is rough."""
    return tol <= _NEAR_ENOUGH and found.gaps[1] > _WORTH + VALUE_ROUNDING * found.magnitude
