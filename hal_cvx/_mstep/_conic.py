"""The reference M-step: the whole subproblem in CVXPY, compiled once, with zeros from duals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._model._cells import Cells, pick, times
from hal_cvx._model._common import (
    CVXPY_LOCK,
    Floats,
    InfeasibleError,
    Mask,
    SolverError,
    UnboundedError,
)
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._cvxpy import FAULTS_OF_CVXPY, store
from hal_cvx._model._loss import ConicForm, Loss, State
from hal_cvx._mstep._sequential import SequentialStep
from hal_cvx._mstep._solvers import Program, SolveCounts, compiles_once
from hal_cvx._mstep._step import Solution

_HUGE_WEIGHT = 1e7  # solvers lose accuracy beyond this, so such cells are first tried at zero
_MANY_CELLS = 500  # from here on CVXPY compiles with sparse tensors, as it does 1,000 Parameters
_DUAL_TOLERANCE = 1e-6  # relative; a solver's duals are less accurate than its objective
_OBJECTIVE_TOLERANCE = 1e-9  # relative; a solver cannot tell values apart that are closer
_NOISE_FLOOR = 1e-4  # the error in x can be the square root of a solver's 1e-8 in the objective
_DRIFT_PER_MOVE = 10  # the most that a latent is believed to change, for each unit that x moves

# Sizes are relative to the largest entry. Slack is the share of its weight that a dual leaves.
_CLEAR_SLACK = 1e-4  # far more than the error of a dual, so the cell is strictly inside its kink
_CLEARLY_ZERO = 1e-7  # what an interior-point solver leaves of a zero with that slack
_HARMLESS = 1e-4  # in the entry's own units; to zero it changes the loss by about the square
_NEAR_KINK = 1e-6, 1e-3  # a cell shorter than its slack may be zero; the slack is held to these
_TINY_IF_CONSTRAINED, _TINY = 1e-6, 1e-11  # may be zero whatever the dual says
_RETREAT = 30  # if pinning fails, release the largest entries, down to this factor below them


class ConicStep:
    """Solves ``form`` plus the penalty, which acts on a copy of the penalised entries.

    The dual of the constraint that ties the copy is a subgradient of the penalty. Where it is
    shorter than the weight, the cell is exactly zero.
    """

    def __init__(
        self, form: ConicForm, cells: Cells, units: Floats, solver: str, counts: SolveCounts
    ) -> None:
        self.form, self.cells, self._units = form, cells, units
        cell_units = cells.typical(units)
        self.entry_units = cell_units[cells.owner]
        self.weight_units = form.unit / cell_units**cells.powers
        self.gradient_units = form.unit / cell_units
        with CVXPY_LOCK:
            self._weights = cp.Parameter(cells.count, nonneg=True, name="weights")
            self._unpinned = cp.Parameter(len(cells.index), nonneg=True, name="unpinned")
            copy = cp.Variable(len(cells.index), name="z")
            entries = times(1 / self.entry_units, pick(form.x, cells.index), "per_unit")
            penalty, listed = cells.penalty(copy, self._weights), list(form.constraints)
            # With many cells, a bound on the penalty and a diagonal compile in linear memory.
            many = cells.count > _MANY_CELLS
            if many and form.objective.has_quadratic_term() and (cells.powers != 2).all():
                total = cp.Variable(name="penalty")
                penalty, listed = total, [*listed, penalty <= total]
            objective = form.objective + penalty
            self._tie: Any = None
            if many:
                tie = entries == cp.diag(self._unpinned) @ copy
                if compiles_once(objective, [tie, *listed], solver):
                    self._tie = tie
            if self._tie is None:
                self._tie = entries == cp.multiply(self._unpinned, copy)
            self.program = Program(objective, [self._tie, *listed], solver, counts)

    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> "ConicSolution":
        with CVXPY_LOCK:
            for name, parameter in self.form.parameters.items():
                parameter.value = state.latents[name]
            weights = weights / self.weight_units
            x, objective, pinned = self._solve_without_huge_weights(weights)
            subgradient = self._duals()
            certain, doubtful = self._classify(x, weights, pinned)
            x, zero = self._certify(x, objective, weights, certain, doubtful)
            x = x if self.form.snapped is None else self.form.snapped(x)
        x[self.cells.index[zero]] = 0.0
        moved = np.abs((x - state.x) / self._units).max()
        return ConicSolution(x, self, subgradient, state.latents, moved)

    def _duals(self) -> Floats:
        return np.reshape(self._tie.dual_value, -1).astype(float)

    def _solve(self, weights: Floats, pinned: Mask) -> tuple[Floats, float]:
        """Solve with the marked entries held at zero."""
        store(self._weights, np.where(self._whole(pinned), 1.0, weights))  # valid, so unchecked
        store(self._unpinned, 1.0 - pinned)
        try:
            objective = self.program.solve()
        except (InfeasibleError, UnboundedError, SolverError):
            raise
        except FAULTS_OF_CVXPY as error:
            raise SolverError(
                f"CVXPY accepts this model, but fails to compile or solve it ({error!r}). Write "
                "its less usual atoms, axes or shapes in another way."
            ) from error
        return np.array(self.form.x.value, dtype=float), objective

    def _whole(self, entries: Mask) -> Mask:
        return self.cells.sum(~entries) == 0

    def _unproven(self, weights: Floats, pinned: Mask) -> Mask:
        """Pinned entries whose dual, in the solve just made, does not show zero to be optimal."""
        slopes, powers = self.cells.norm(self._duals()), self.cells.powers
        with np.errstate(all="ignore"):
            gain = slopes * (slopes / (powers * weights)) ** (1 / (powers - 1))
        kinked = slopes > weights * (1 + _DUAL_TOLERANCE)
        unproven = np.where(powers == 1, kinked, gain > _OBJECTIVE_TOLERANCE) | ~self._whole(pinned)
        return pinned & unproven[self.cells.owner]

    def _solve_without_huge_weights(self, weights: Floats) -> tuple[Floats, float, Mask]:
        pinned = (weights > _HUGE_WEIGHT)[self.cells.owner]
        while True:
            try:
                x, objective = self._solve(weights, pinned)
                released = self._unproven(weights, pinned)
            except InfeasibleError:
                released = pinned & np.isfinite(weights)[self.cells.owner]
                if not released.any():
                    raise
            if not released.any():
                return x, objective, pinned
            pinned = pinned & ~released

    def _relative_sizes(self, x: Floats) -> Floats:
        entries = np.abs(x[self.cells.index]) / self.entry_units
        return entries / max(1.0, np.abs(x / self._units).max())

    def _classify(self, x: Floats, weights: Floats, pinned: Mask) -> tuple[Mask, Mask]:
        """Entries that the duals prove to be zero, and entries that may be."""
        cells, sizes = self.cells, self._relative_sizes(x)
        lengths = cells.norm(sizes)
        kinked = (cells.powers == 1) & (weights > 0) & ~self._whole(pinned)
        slack = np.zeros(cells.count)
        slack[kinked] = 1 - cells.norm(self._duals())[kinked] / weights[kinked]
        # Beside huge entries, one that is small in proportion can still move the loss.
        harmless = cells.norm(x[cells.index] / self.entry_units) < _HARMLESS
        proven = (slack > _CLEAR_SLACK) & (lengths < _CLEARLY_ZERO) & harmless
        certain = pinned | proven[cells.owner]
        near_kink = kinked & (lengths < np.clip(slack, *_NEAR_KINK))
        # An active constraint hides a zero's slack in its own dual, or makes a zero with no kink.
        tiny = sizes < (_TINY_IF_CONSTRAINED if self.form.restricts_x else _TINY)
        return certain, ~certain & (tiny | near_kink[cells.owner])

    def _certify(
        self, x: Floats, objective: float, weights: Floats, certain: Mask, doubtful: Mask
    ) -> tuple[Floats, Mask]:
        """Pin the doubtful entries, and keep them at zero if solving again loses nothing."""
        sizes = self._relative_sizes(x)
        while sizes[doubtful].any():
            pinned = certain | doubtful
            try:
                trial, value = self._solve(weights, pinned)
            except (InfeasibleError, SolverError):
                pass
            else:
                as_good = value <= objective + _OBJECTIVE_TOLERANCE * (1 + abs(objective))
                if as_good or not self._unproven(weights, pinned).any():
                    return trial, pinned
            doubtful = doubtful & (sizes < sizes[doubtful].max() / _RETREAT)
        return x, certain


@dataclass(frozen=True)
class ConicSolution:
    x: Floats
    step: ConicStep
    subgradient: Floats  # of the penalty, in the solver's units
    latents: Mapping[str, Any]  # that the problem was solved with
    moved: float

    majoriser, error = None, 0.0
    noise_floor = _NOISE_FLOOR

    def residual(self, state: State, weights: Floats) -> float:
        cells, weights = self.step.cells, weights / self.step.weight_units
        entries = self.x[cells.index] / self.step.entry_units
        lengths, slopes = cells.norm(entries), cells.norm(self.subgradient)
        moving = (lengths > 0) & np.isfinite(weights)
        factors = np.zeros(cells.count)
        powers = cells.powers[moving]
        factors[moving] = weights[moving] * powers * lengths[moving] ** (powers - 2)
        gaps = cells.norm(self.subgradient - factors[cells.owner] * entries)
        gaps[~moving] = np.maximum(slopes - weights, 0)[~moving]
        # A log-posterior has no units, so the reciprocal of a length is a natural gradient.
        reference = max(slopes.max(), 1 / (lengths.max() or 1.0))
        drifts = [self._drift(name, state.latents[name]) for name in self.step.form.parameters]
        unpinned = np.any((lengths > 0) & ~moving)
        return float(max(gaps.max() / reference, *drifts, float(unpinned)))

    def gradient(self, state: State) -> Floats:
        cells = self.step.cells
        slopes = self.subgradient * self.step.gradient_units[cells.owner]
        return -np.bincount(cells.index, slopes, len(self.x))

    def _drift(self, name: str, value: Any) -> float:
        """The relative change of a latent since the solve."""
        drift = np.max(np.abs(value - self.latents[name])) / (np.max(np.abs(value)) or 1.0)
        # One that may change sign can be all rounding error, so x must have moved too.
        if self.step.form.parameters[name].is_nonneg():
            return drift
        return min(drift, _DRIFT_PER_MOVE * self.moved)


def whole_step(
    loss: Loss, cells: Cells, constraints: Constraints, solver: str, counts: SolveCounts
) -> ConicStep | SequentialStep:
    """The compiled problem. A loss that outlives one fit keeps it for the next."""
    compiled = {} if loss.compiled is None else loss.compiled
    key = solver, cells.index.tobytes(), cells.sizes.tobytes(), cells.powers.tobytes()
    if key not in compiled:
        with CVXPY_LOCK:
            form = loss.form()
            listed = form.constraints + constraints.conic(form.x)
            restricts_x = form.restricts_x or constraints.present
            form = replace(form, constraints=listed, restricts_x=restricts_x)
            compiled[key] = ConicStep(form, cells, loss.units, solver, counts)
    compiled[key].program.counts = counts
    return (
        compiled[key] if loss.has_conic_form else SequentialStep(compiled[key], loss, constraints)
    )
