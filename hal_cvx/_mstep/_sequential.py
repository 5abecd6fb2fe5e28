"""The CVXPY route for a loss without a conic form: solve its quadratic model, and search the line.

These are the steps of `_descent`, with a named solver in place of the active set.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hal_cvx._model._common import Floats, SolverError
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._local import local_model
from hal_cvx._model._loss import Loss, State
from hal_cvx._mstep._step import Solution

_MOST_STEPS = 200  # far more than a problem that has a minimum should need
_MOST_HALVINGS = 40
_FINEST = 1e-6  # in standard errors; a solver's answer is no more exact than this
_SOLVER_ERROR = 1e-9  # of the terms in the objective


class SequentialStep:
    """``conic`` is the compiled problem, whose objective is the model plus the penalty."""

    def __init__(self, conic: Any, loss: Loss, constraints: Constraints) -> None:
        self._conic, self._loss, self.form, self.program = conic, loss, conic.form, conic.program
        self._units = loss.units[: conic.form.parameters["slope"].size]
        self._constraints = Constraints(
            lambda x: [*constraints(x), *loss.constraints(x)], loss.units
        )

    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> "SequentialSolution":
        assert state.majoriser is not None
        here = state.majoriser
        if not np.isfinite(here.value):
            here = here.at(self._loss.interior)
        feasible = previous is not None and np.array_equal(previous.x, here.x)
        for _ in range(_MOST_STEPS):
            if not (np.isfinite(here.value) and np.isfinite(here.gradient).all()):
                break
            model = local_model(here, self._units)
            found = self._conic.solve(State(here.x, here.value, model), weights, tol)
            distance = float(np.max(np.abs(found.x - here.x) * here.noise**2 / here.gradient_scale))
            feasible = feasible or self._constraints.hold_at(here.x)
            moved = self._searched(here, found.x, weights, feasible)
            if distance <= max(tol, _FINEST) or moved is None or here.escaped:
                end = here.at(found.x)
                return SequentialSolution(found, end, 0.0 if distance <= _FINEST else distance)
            here = moved
        raise SolverError(
            "Steps along the solver's quadratic models reached no local minimum. The loss may "
            "fall without end. Try another start or a stronger prior."
        )

    def _searched(
        self, here: Expansion, target: Floats, weights: Floats, feasible: bool
    ) -> Expansion | None:
        """The longest step that lowers the true objective. From outside, any finite one will do."""

        def objective(point: Expansion) -> float:
            cells = self._conic.cells
            sizes = cells.lengths(point.x) ** cells.powers
            return point.value + float(weights[sizes > 0] @ sizes[sizes > 0])

        ceiling = objective(here) if feasible else np.inf
        for halvings in range(_MOST_HALVINGS):
            trial = here.at(here.x + (target - here.x) / 2**halvings if halvings else target)
            rounding = 0.0 if halvings else _SOLVER_ERROR * here.magnitude
            if np.isfinite(trial.value) and objective(trial) <= ceiling + rounding:
                return trial
        return None


@dataclass(frozen=True)
class SequentialSolution:
    """The solution of the last model, and the loss's majoriser around it."""

    last: Any
    end: Expansion
    distance: float  # of the last step

    majoriser, error = None, 0.0

    @property
    def x(self) -> Floats:
        return self.end.x

    @property
    def noise_floor(self) -> float:
        return self.last.noise_floor

    def residual(self, state: State, weights: Floats) -> float:
        assert state.majoriser is not None
        drift = np.abs(state.majoriser.gradient - self.end.gradient) / self.end.gradient_scale
        own = self.last.residual(replace(state, latents=self.last.latents), weights)
        return float(max(own, drift.max(), self.distance))

    def gradient(self, state: State) -> Floats:
        return self.last.gradient(state)
