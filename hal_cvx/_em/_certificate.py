"""The last check of a run, which is the same on every route.

A small gradient proves little between nearly collinear columns, and a solver's duals prove only
what its own scaling lets it see. So Newton's method, which no change of coordinates affects, sets
out from the answer, and must fail to lower the majoriser that touches the objective there.

Those steps rest on our own reading of the model, so CVXPY has the last word on where they end.
"""

from dataclasses import replace

import numpy as np

from hal_cvx._em._loop import TERM_ROUNDING, Limits, Run, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import Floats, SolverError
from hal_cvx._model._expansion import Expansion
from hal_cvx._mstep._admm import AlternatingSolution
from hal_cvx._mstep._checker import Checker
from hal_cvx._mstep._conic import whole_step
from hal_cvx._mstep._generalised._checker import GeneralisedChecker
from hal_cvx._mstep._generalised._solution import GeneralisedSolution
from hal_cvx._mstep._generalised._step import GeneralisedStep
from hal_cvx._mstep._newton_solution import NewtonSolution

ALLOWED_GAIN = 1e-6  # in log posterior; about a thousandth of a standard error from the mode
_MOST_ROUNDS = 4  # an answer that is refuted so often is reported, and not chased further
_CREEPING = 30  # times what is allowed; a gain this small is still far from mattering
_SQUARED_LENIENCY = 1e4  # in a strong fit, a residual of one is a slope of 100 standard deviations


def certified(posterior: Posterior, run: Run, limits: Limits) -> Run:
    """The run if it passes. Otherwise it is carried on, or marked unconverged."""
    if not np.isfinite(run.end.loss.value):  # a solver's answer can lie just outside the domain
        return replace(run, converged=False)
    tested = _tested_by_newton_steps(posterior, run, limits)
    upheld = _objective_by_cvxpy(posterior, tested) == tested.objective
    upheld = upheld and not _stalled_at_an_apex(posterior, tested)
    if upheld and not _lost_ground(posterior, run, tested, limits):
        return tested
    # A solver's answer gives way only to one that is feasible and better.
    posterior.counts.finished = False
    if run.solution.majoriser is not None:  # no solver has had its turn
        run = _solved_by_cvxpy(posterior, run, limits)
    objective = _objective_by_cvxpy(posterior, run)
    if run.solution.majoriser is not None or not np.isfinite(objective):
        return replace(run, converged=False, overruled=True)
    return replace(run, end=run.end._replace(objective=objective))


def _objective_by_cvxpy(posterior: Posterior, run: Run) -> float:
    """Exactly the run's own, unless CVXPY disagrees. It is infinite outside the model."""
    if not posterior.constraints.hold_at(run.x):
        return np.inf
    state = run.end.loss
    return run.objective + (posterior.loss.value_by_cvxpy(state) - state.value)


def _stalled_at_an_apex(posterior: Posterior, run: Run) -> bool:
    loss = posterior.loss.unlifted
    return run.solution.majoriser is not None and loss.is_at_an_apex(run.x[: len(loss.origin)])


def _lost_ground(posterior: Posterior, run: Run, tested: Run, limits: Limits) -> bool:
    """Whether Newton steps left a solver's answer, which broke nothing, for a worse one."""
    if run.solution.majoriser is not None or tested.solution is run.solution or posterior.improper:
        return False
    allowed = _CREEPING * _allowed(tested.end.loss.majoriser, limits.tol)
    if tested.objective <= run.objective + allowed:
        return False
    checker = posterior.checker
    assert checker is not None
    return checker.step.constraints.slack(run.x) >= 0


def _solved_by_cvxpy(posterior: Posterior, run: Run, limits: Limits) -> Run:
    counts = posterior.counts
    counts.reason = "CVXPY did not accept the answer of Newton steps"
    step = whole_step(posterior.loss, posterior.cells, posterior.constraints, "auto", counts)
    try:
        again = run_em(replace(posterior, mstep=step), run.x, limits)
    except SolverError:
        return run
    return replace(again, failures=run.failures)


def _tested_by_newton_steps(posterior: Posterior, run: Run, limits: Limits) -> Run:
    if isinstance(run.solution, AlternatingSolution):  # its residual is that of exact subgradients
        return run
    checker: Checker | GeneralisedChecker | None
    if isinstance(posterior.mstep, GeneralisedStep) and isinstance(
        run.solution, GeneralisedSolution
    ):
        checker = GeneralisedChecker(posterior.mstep) if limits.tol < np.inf else None
    else:
        checker = _checker(posterior, limits)
    if checker is None:
        return run
    if run.end.loss.majoriser is None:
        run = replace(run, end=posterior.e_step(run.x))
    earlier = np.inf
    for _ in range(_MOST_ROUNDS):
        spare = limits.max_iter - len(run.history)
        conic = run.solution.majoriser is None
        newton_may_finish = conic and spare != 0
        if not (run.converged or newton_may_finish):
            return run
        allowed = _allowed(run.end.loss.majoriser, limits.tol)
        x, gain = checker.improved(run.end.loss, run.end.weights, run.solution, allowed)
        if gain <= allowed and (run.converged or x is None):
            return run
        run = replace(run, converged=False, gain=gain if gain > allowed else 0.0)
        # Small gains that do not shrink are steps along a valley that rounding all but hides.
        creeping = earlier < gain < _CREEPING * allowed
        earlier = run.gain or np.inf
        if x is None or not spare or not checker.complete or creeping:
            return run
        by_newton = replace(posterior, mstep=checker.step)
        try:
            more = run_em(by_newton, x, replace(limits, max_iter=spare))
        except SolverError:
            return run
        posterior.counts.finished |= conic
        history, weights = run.history + more.history, run.weights + more.weights
        run = replace(more, history=history, weights=weights, failures=run.failures)
    return replace(run, converged=False, gain=gain)


def is_mode(posterior: Posterior, x: Floats, limits: Limits) -> bool:
    """The same check, of a point that was found elsewhere."""
    checker = _checker(posterior, limits)
    if checker is None:
        return True
    here = posterior.e_step(x)
    assert here.loss.majoriser is not None
    allowed = _CREEPING * _allowed(here.loss.majoriser, limits.tol)
    solution = NewtonSolution(checker.step, here.loss.majoriser, None)
    return checker.improved(here.loss, here.weights, solution, allowed)[1] <= allowed


def _checker(posterior: Posterior, limits: Limits) -> Checker | None:
    if posterior.loss.unreadable or posterior.loss.suits_a_solver or limits.tol == np.inf:
        return None
    return posterior.checker


def _allowed(majoriser: Expansion | None, tol: float) -> float:
    assert majoriser is not None
    # A residual of tol in each entry, at its most lenient, is worth about this much.
    allowed = max(ALLOWED_GAIN, _SQUARED_LENIENCY * tol**2 * len(majoriser.x))
    if majoriser.magnitude < 1:  # a tiny loss is allowed less
        allowed *= min(1.0, float(np.max(majoriser.gradient_scale / majoriser.noise)) ** 2)
    return allowed + TERM_ROUNDING * majoriser.magnitude
