"""The EM loop: bound every term at the current point, minimise the bound, repeat."""

from dataclasses import dataclass, field

import numpy as np

from hal_cvx._em._terms import Posterior
from hal_cvx._model._common import Floats, SolverError, UnboundedError
from hal_cvx._mstep._active_set import ROUNDING_FLOOR

_ALLOWED_RISE = 1e-7  # relative; more than any solver's tolerance explains
_FORCING = 1e-3
_POLISH_ITERATIONS = 20
_LONGEST_LEAP = 30.0  # in plain EM steps


@dataclass
class Run:
    """One run of EM, from one start."""

    x: Floats
    history: list[float] = field(default_factory=list)
    weights: list[list[Floats]] = field(default_factory=list)  # by iteration, then by prior
    residual: float = np.inf
    converged: bool = False
    rose: bool = False

    @property
    def objective(self) -> float:
        return self.history[-1]


def run_em(
    posterior: Posterior, start: Floats, max_iter: int, tol: float, verbose: bool = False
) -> Run:
    """Iterate until the optimality conditions of the true posterior hold to ``tol``."""
    run, trail = Run(start), [start]
    finest = max(tol / 10, 1e-13) if tol < np.inf else 1e-10
    single = tol == np.inf or all(term.convex for term in posterior.terms)
    posterior.update(start)
    while len(run.history) < max_iter and not run.converged:
        # An M-step whose bounds are about to move need be only far more accurate than they are.
        last = single or len(run.history) == max_iter - 1
        solve_tol = finest if last else max(finest, _FORCING * min(run.residual, 0.1))
        leap = _leap(posterior, trail, run.objective) if len(trail) > 2 else None
        x, objective, weights = _iterate(posterior, run.x if leap is None else leap, solve_tol)
        if leap is not None and not objective <= run.objective:
            posterior.update(run.x)
            x, objective, weights = _iterate(posterior, run.x, solve_tol)
        trail = [*trail[-2:], x] if leap is None else [x]

        # An improper objective jumps whenever a block leaves it, so it cannot be compared.
        if run.history and not posterior.improper:
            run.rose = not objective <= run.objective + _ALLOWED_RISE * (1 + abs(run.objective))
            if run.rose:
                break
        residual = posterior.mstep.residual(x, posterior.weights)
        stalled = run.residual <= residual <= posterior.mstep.noise_floor and leap is None
        run.x, run.residual, run.converged = x, residual, bool(residual <= tol or stalled)
        run.history.append(objective)
        run.weights.append(weights)
        if verbose:
            print(f"{len(run.history):4d}  objective {objective:.10g}  residual {residual:.2e}")
    return run


def continued(posterior: Posterior, run: Run, tol: float) -> Run:
    """A converged run taken a few iterations further, if they bring it closer to stationary."""
    if not (run.converged and tol < run.residual and posterior.mstep.noise_floor <= ROUNDING_FLOOR):
        return run
    more = run_em(posterior, run.x, _POLISH_ITERATIONS, tol)
    if more.rose or more.residual >= run.residual:
        return run
    return Run(more.x, run.history + more.history, run.weights + more.weights, more.residual, True)


def _iterate(posterior: Posterior, x: Floats, tol: float) -> tuple[Floats, float, list[Floats]]:
    """An M-step with the bounds made at ``x``, and the E-step at its solution."""
    weights = [prior.block_weights for prior in posterior.priors]
    try:
        x = posterior.mstep.solve(x, posterior.weights, tol)
    except (SolverError, UnboundedError):
        posterior.loss.check_finite(x, posterior.escape, failed=True)  # it can name the cause
        raise
    posterior.loss.check_finite(x, posterior.escape)
    posterior.update(x)
    return x, posterior.value(x), weights


def _leap(posterior: Posterior, trail: list[Floats], objective: float) -> Floats | None:
    """Where EM creeps along a line, the limit of its steps, if the objective is lower there.

    The bounds are left at the point returned, or else where they were.
    """
    x, step = trail[-1], trail[-1] - trail[-2]
    last, before = step / posterior.loss.units, (trail[-2] - trail[-3]) / posterior.loss.units
    overlap, squared = float(last @ before), float(before @ before)
    if overlap <= 0.05 * squared or overlap**2 < 0.98 * squared * (last @ last):
        return None
    if ((x == 0) != (trail[-3] == 0)).any():
        return None
    rate = overlap / squared
    length = rate / max(abs(1 - rate), 1 / _LONGEST_LEAP)
    # Only the M-step decides what becomes zero, so no cell may lose over half its length.
    lengths, change = posterior.cells.lengths(x), posterior.cells.lengths(step)
    length = min(length, np.min(lengths[change > 0] / change[change > 0] / 2, initial=np.inf))
    leap = x + length * step
    posterior.update(leap)
    if posterior.value(leap) < objective:
        return leap
    posterior.update(x)
    return None
