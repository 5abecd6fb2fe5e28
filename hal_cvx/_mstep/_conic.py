"""The reference M-step: the whole subproblem in CVXPY, compiled once, with zeros from duals."""

from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._model._cells import Cells, pick, times
from hal_cvx._model._common import CVXPY_LOCK, Floats, InfeasibleError, Ints, Mask, SolverError
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import ConicForm, Loss, Tally
from hal_cvx._mstep._solvers import Program, solver_order

_HUGE_WEIGHT = 1e7  # solvers lose accuracy beyond this, so such cells are first tried at zero
_DUAL_TOLERANCE = 1e-6
_OBJECTIVE_TOLERANCE = 1e-9


class ConicStep:
    """Solves ``form`` plus the penalty, which acts on a copy of the penalised entries.

    The dual of the constraint that ties the copy is a subgradient of the penalty. Where it is
    shorter than the weight, the cell is exactly zero.
    """

    noise_floor = 1e-4
    certifies = True  # whether doubtful zeros are proved here, rather than by the caller

    def __init__(
        self, form: ConicForm, cells: Cells, units: Floats, solvers: list[str], tally: Tally
    ) -> None:
        self.form, self.tally = form, tally
        self._cells, self._units = cells, units
        self._cell_units = cells.typical(units)
        self._entry_units = self._cell_units[cells.owner]
        self._weights = cp.Parameter(cells.count, nonneg=True, name="weights")
        self._unpinned = cp.Parameter(len(cells.index), nonneg=True, name="unpinned")
        copy = cp.Variable(len(cells.index), name="z")
        entries = times(1 / self._entry_units, pick(form.x, cells.index), "per_unit")
        self._tie = entries == cp.multiply(self._unpinned, copy)
        objective = form.objective + cells.penalty(copy, self._weights)
        self.program = Program(objective, [self._tie, *form.constraints], solvers)
        self._latents: dict[str, Any] = {}
        self._subgradient = np.zeros(len(cells.index))
        self.gradient = np.zeros(len(units))
        self._moved = np.inf

    def solve(self, hint: Floats, weights: Floats, tol: float) -> Floats:
        with CVXPY_LOCK:
            self._latents = dict(self.form.latents())
            for name, parameter in self.form.parameters.items():
                parameter.value = self._latents[name]
            weights = self._scaled(weights)
            x, objective, pinned = self._solve_without_huge_weights(weights)
            self._subgradient = self._duals()
            if self.form.gradient is not None:
                self.gradient = self.form.gradient()
            certain, doubtful = self._classify(x, weights, pinned)
            zero = certain | doubtful
            if self.certifies:
                x, zero = self._certify(x, objective, weights, certain, doubtful)
        x[self._cells.index[zero]] = 0.0
        self._moved = np.abs((x - hint) / self._units).max()
        return x

    def residual(self, x: Floats, weights: Floats) -> float:
        cells, weights = self._cells, self._scaled(weights)
        entries = x[cells.index] / self._entry_units
        lengths, pulls = cells.norm(entries), cells.norm(self._subgradient)
        moving = (lengths > 0) & np.isfinite(weights)
        slopes = np.zeros(cells.count)
        slopes[moving] = (weights * cells.powers)[moving] * lengths[moving] ** (
            cells.powers[moving] - 2
        )
        gaps = cells.norm(self._subgradient - slopes[cells.owner] * entries)
        gaps[~moving] = np.maximum(pulls - weights, 0)[~moving]
        # A log-posterior has no units, so the reciprocal of a length is a natural gradient.
        reference = max(pulls.max(), 1 / (lengths.max() or 1.0))
        drifts = [self._drift(name, value) for name, value in self.form.latents().items()]
        unpinned = np.any((lengths > 0) & ~moving)
        return float(max(gaps.max() / reference, *drifts, float(unpinned)))

    def pull(self, x: Floats) -> Floats:
        return self._cells.norm(self._subgradient) / self._cell_units

    def _drift(self, name: str, value: Any) -> float:
        """The relative change of a latent since the last solve."""
        drift = np.max(np.abs(value - self._latents[name])) / (np.max(np.abs(value)) or 1.0)
        # One that may change sign can be all rounding error, so x must have moved too.
        return drift if self.form.parameters[name].is_nonneg() else min(drift, 10 * self._moved)

    def _scaled(self, weights: Floats) -> Floats:
        return weights * self._cell_units**self._cells.powers

    def _duals(self) -> Floats:
        return np.reshape(self._tie.dual_value, -1).astype(float)

    def _solve(self, weights: Floats, pinned: Mask) -> tuple[Floats, float]:
        """Solve with the marked entries held at zero."""
        self._weights.save_value(np.where(self._whole(pinned), 1.0, weights))  # valid, so unchecked
        self._unpinned.save_value(1.0 - pinned)
        objective = self.program.solve(self.tally)
        return np.array(self.form.x.value, dtype=float), objective

    def _whole(self, entries: Mask) -> Mask:
        return self._cells.sum(~entries) == 0

    def _wants_out(self, weights: Floats, pinned: Mask) -> Mask:
        """Pinned entries whose dual, in the solve just made, does not show zero to be optimal."""
        pulls, powers = self._cells.norm(self._duals()), self._cells.powers
        with np.errstate(all="ignore"):
            gain = pulls * (pulls / (powers * weights)) ** (1 / (powers - 1))
        kinked = pulls > weights * (1 + _DUAL_TOLERANCE)
        unproven = np.where(powers == 1, kinked, gain > _OBJECTIVE_TOLERANCE) | ~self._whole(pinned)
        return pinned & unproven[self._cells.owner]

    def _solve_without_huge_weights(self, weights: Floats) -> tuple[Floats, float, Mask]:
        pinned = (weights > _HUGE_WEIGHT)[self._cells.owner]
        while True:
            try:
                x, objective = self._solve(weights, pinned)
                released = self._wants_out(weights, pinned)
            except InfeasibleError:
                released = pinned & np.isfinite(weights)[self._cells.owner]
                if not released.any():
                    raise
            if not released.any():
                return x, objective, pinned
            pinned = pinned & ~released

    def _relative_sizes(self, x: Floats) -> Floats:
        entries = np.abs(x[self._cells.index]) / self._entry_units
        return entries / max(1.0, np.abs(x / self._units).max())

    def _classify(self, x: Floats, weights: Floats, pinned: Mask) -> tuple[Mask, Mask]:
        """Entries that the duals prove to be zero, and entries that may be."""
        cells, sizes = self._cells, self._relative_sizes(x)
        lengths = cells.norm(sizes)
        kinked = (cells.powers == 1) & (weights > 0) & ~self._whole(pinned)
        slack = np.zeros(cells.count)
        slack[kinked] = 1 - cells.norm(self._subgradient)[kinked] / weights[kinked]
        certain = pinned | ((slack > 1e-4) & (lengths < 1e-7))[cells.owner]
        near_kink = kinked & (lengths < np.clip(slack, 1e-6, 1e-3))
        # An active constraint hides a zero's slack in its own dual, or makes a zero with no kink.
        tiny = sizes < (1e-6 if self.form.restricts_x else 1e-11)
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
                if as_good or not self._wants_out(weights, pinned).any():
                    return trial, pinned
            doubtful = doubtful & (sizes < sizes[doubtful].max() / 30)
        return x, certain


def conic_step(
    loss: Loss,
    cells: Cells,
    constraints: Constraints,
    solver: str,
    tally: Tally,
    keep: Ints | None = None,
) -> ConicStep:
    """Build a model's conic subproblem, with all entries outside ``keep`` held at zero."""
    solvers = solver_order(solver, *loss.conic_size(keep))
    with CVXPY_LOCK:
        form = loss.conic(keep)
        listed, push = constraints.conic(form.x, keep)
        form.constraints += listed
        form.restricts_x |= constraints.present
        if (gradient := form.gradient) is not None:
            form.gradient = lambda: gradient() + push()
        return ConicStep(form, cells, loss.units, solvers, tally)
