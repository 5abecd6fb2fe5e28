"""The EM loop: majorise the objective at the current point, minimise the majoriser, repeat.

Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM algorithm".
For this view of it, see Hunter and Lange (2004), "A tutorial on MM algorithms".
"""

from dataclasses import dataclass, replace

import numpy as np

from hal_cvx._em._acceleration import extrapolated
from hal_cvx._em._posterior import EStep, Posterior
from hal_cvx._model._common import INTEGER, NUMBER, Floats, SolverError, UnboundedError
from hal_cvx._mstep._step import Solution

MAX_ITER, TOL = 500, 1e-8
_ALLOWED_RISE = 1e-7  # relative; more than any solver's tolerance explains
_ALLOWED_RISE_OF_GUESS = 1e-13  # relative; a guess is optional, so only rounding is forgiven
TERM_ROUNDING = 1e-14  # of the size of the terms in the objective, which may cancel
_PLAIN_ITERATIONS = 2  # a guess needs two steps to judge by

# An early M-step's tolerance: a share of EM's last residual, and the most that it may be.
_FAITHFUL = 1e-3, 1e-4  # so fine that the steps are those of exact EM
_ROUGH = 0.3, 3e-3  # just fine enough that the residual goes on falling
_LAST_SHARE = 0.1  # of tol, at the finest, so that the M-step's error does not decide convergence
_FINEST = 1e-13  # rounding error allows no better
_ONE_STEP_TOL = 1e-10  # an infinite tol stops EM after one M-step, which is then the answer
_FEW = 32  # non-zeros; with so few, an accurate M-step costs hardly more than a rough one


@dataclass(frozen=True)
class Limits:
    """When a run stops, and whether it prints its progress."""

    max_iter: int = MAX_ITER
    tol: float = TOL
    verbose: bool = False
    rough: bool = False  # whether only the end matters, and not that each step is EM's own

    def __post_init__(self) -> None:
        if not isinstance(self.max_iter, INTEGER) or self.max_iter < 1:
            raise ValueError(f"max_iter must be a positive integer; got {self.max_iter!r}.")
        if not isinstance(self.tol, NUMBER) or not self.tol >= 0:
            raise ValueError(f"tol must be a non-negative number; got {self.tol!r}.")


@dataclass(frozen=True)
class Run:
    """One run of EM, from one start."""

    solution: Solution  # of the last M-step
    end: EStep
    history: list[float]
    weights: list[list[Floats]]  # by iteration, then by prior
    residual: float
    converged: bool
    rose: bool = False
    gain: float = 0.0  # what Newton steps could still take off the objective, if they refuted it
    failures: tuple[str, ...] = ()  # of the other starts, each with its reason
    overruled: bool = False  # whether its end lies outside the model, by CVXPY's own account

    @property
    def x(self) -> Floats:
        return self.solution.x

    @property
    def objective(self) -> float:
        return self.end.objective


def run_em(
    posterior: Posterior, start: Floats | Run, limits: Limits, like: Solution | None = None
) -> Run:
    """Iterate until the optimality conditions of the true posterior hold to ``limits.tol``.

    A start that is an earlier run, on the same data, hands on its solver's work as well. For
    a mere point, the multipliers of a solution ``like`` the one that is sought will do.
    """
    solution: Solution | None
    if isinstance(start, Run):
        solution, current = start.solution, posterior.e_step(start.x, start.end.loss.majoriser)
    else:
        solution, current = like, posterior.e_step(start)
    run: Run | None = None
    trail = [current.loss.x]
    for iteration in range(1, limits.max_iter + 1):
        tol = _m_step_tolerance(posterior, current, run, limits, iteration)
        guess = None
        if iteration > _PLAIN_ITERATIONS:
            guess = extrapolated(posterior, trail, current, solution)
        e_step = guess or current
        solution, current = _iterate(posterior, e_step, tol, solution)
        # Outside the constraints, a lower objective promises nothing: take the plain step.
        if guess and run and _guess_misled(run, solution, current):
            e_step = run.end
            solution, current = _iterate(posterior, e_step, tol, run.solution)
        trail = [e_step.loss.x, solution.x] if guess else [*trail[-2:], solution.x]

        # An improper objective jumps whenever a block leaves it, so it cannot be compared.
        if run and not posterior.improper and _rose(run, solution, current):
            return replace(run, rose=True)
        residual = solution.residual(current.loss, current.weights)
        stalled = stuck = False
        if run and not guess:  # only a plain step shows that EM can do no better
            stalled = run.residual <= residual <= solution.noise_floor
            # A solver that returns the same point will go on doing so, however poor its duals are.
            stuck = solution.majoriser is None and np.array_equal(run.x, solution.x)
        converged = bool(residual <= limits.tol or stalled)
        history, weights = [current.objective], [e_step.block_weights]
        if run:
            history, weights = run.history + history, run.weights + weights
        run = Run(solution, current, history, weights, residual, converged)
        if limits.verbose:
            print(f"{iteration:4d}  objective {run.objective:.10g}  residual {residual:.2e}")
        if converged or stuck:
            break
    assert run is not None
    return run


def _iterate(
    posterior: Posterior, e_step: EStep, tol: float, previous: Solution | None
) -> tuple[Solution, EStep]:
    """The paper's two steps: a weighted convex fit, and new weights from its solution."""
    loss = posterior.loss
    try:
        solution = posterior.mstep.solve(e_step.loss, e_step.weights, tol, previous)  # M-step
    except (SolverError, UnboundedError):
        # The loss may be able to name the cause.
        loss.check_finite(e_step.loss, posterior.unpenalised, failed=True)
        raise
    following = posterior.e_step(solution.x, solution.majoriser)  # E-step
    loss.check_finite(following.loss, posterior.unpenalised)
    return solution, following


def _rose(run: Run, solution: Solution, following: EStep) -> bool:
    """EM cannot raise the objective, so a rise that no error explains means a failed M-step."""
    errors = 2 * (run.solution.error + solution.error)
    majoriser = run.end.loss.majoriser
    if majoriser is not None:
        errors += TERM_ROUNDING * majoriser.magnitude
    return _exceeds(following.objective, run.objective, _ALLOWED_RISE, errors)


def _guess_misled(run: Run, solution: Solution, following: EStep) -> bool:
    errors = 2 * (run.solution.error + solution.error)
    return _exceeds(following.objective, run.objective, _ALLOWED_RISE_OF_GUESS, errors)


def _exceeds(objective: float, before: float, share: float, errors: float) -> bool:
    """True also of an objective that is NaN."""
    return not objective <= before + share * (1 + abs(before)) + errors


def _m_step_tolerance(
    posterior: Posterior, current: EStep, run: Run | None, limits: Limits, count: int
) -> float:
    """An M-step whose majorisers are about to move need be only far more accurate than they are.

    This saves Newton steps. The last M-step is the answer, so it is solved in full.
    """
    if limits.tol == np.inf:
        return _ONE_STEP_TOL
    majoriser = current.loss.majoriser
    kinked = majoriser is not None and majoriser.kinked
    costly = kinked or np.count_nonzero(current.loss.x) > _FEW
    share, largest = _ROUGH if limits.rough and costly else _FAITHFUL
    finest = max(limits.tol * max(_LAST_SHARE, share), _FINEST)
    if posterior.convex or count == limits.max_iter:
        return finest
    if run is None:
        return max(finest, largest)
    return max(finest, min(share * run.residual, largest))
