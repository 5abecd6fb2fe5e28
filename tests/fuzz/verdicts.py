"""Fitting a model on both routes, and holding each answer against plain CVXPY's."""

import traceback
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import sparse

import hal_cvx as hal
from tests.fuzz.models import SCALE, build

RIGHT, REFUSED, WARNED = "right", "refused", "warned"
NO_ANSWER, UNJUDGED = "refused, as by CVXPY", "fitted, where CVXPY fails"
WRONG, RAW, ABORT = "WRONG", "RAW ERROR", "ABORT"
FAULTS = (WRONG, RAW, ABORT)

_SAME = 2e-4  # in the natural unknowns, which are of size one; about the error of a solver
_FEASIBLE = 1e-4  # the distance from a point that CVXPY accepts
_AS_GOOD = 1e-4, 1e-7  # in the objective: absolute, and as a share of it
_PULLS = 1e4, 1e3, 1e2  # towards an answer; the first is far above any slope here, but may stall
_ACCURATE = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)


def judge(seed):
    """For each route, a verdict and what led to it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        twin = build(seed, natural=True)
        reference = _solve(twin)
        solvers = ["auto", "SCS" if seed % 20 == 0 else "CLARABEL"]
        return [(solver, *_verdict(build(seed), solver, twin, reference)) for solver in solvers]


def _verdict(model, solver, twin, reference):
    story = " ".join(str(each) for each in model.story if each)
    model.variable.save_value(None)
    try:
        answer, result = _fit(model, solver)
    except Exception as error:
        said = f"{story}: {type(error).__name__}: {str(error)[:150]}"
        if not _in_our_words(error):
            return RAW, said
        if reference is None:
            return NO_ANSWER, said
        untrue = isinstance(error, hal.InfeasibleError | hal.UnboundedError)
        return WRONG if untrue else REFUSED, said
    story = f"{story}: {result.route}"
    if not result.converged:
        return WARNED, story
    if reference is None:
        return UNJUDGED, story
    answer, (best, least) = answer / model.units, reference
    if np.abs(answer - best).max() < _SAME:
        return RIGHT, story
    # Either may be the less accurate, so CVXPY is asked what it makes of ours.
    pulled = (_solve(twin, pull * cp.sum(cp.abs(twin.variable - answer))) for pull in _PULLS)
    if (nearby := next(filter(None, pulled), None) or _evaluated(twin, answer)) is None:
        return WRONG, f"{story}: CVXPY finds no point near {answer.ravel()}"
    distance, excess = np.abs(nearby[0] - answer).max(), nearby[1] - least
    if distance < _FEASIBLE and excess < _AS_GOOD[0] + _AS_GOOD[1] * abs(least):
        return RIGHT, story
    gaps = f"infeasible by {distance:.1e}, worse by {excess:.1e}"
    return WRONG, f"{story}: {answer.ravel()} for {best.ravel()}, {gaps}"


def _objective(model):
    return model.loss + sum(cp.sum(cp.abs(each)) for each in model.penalised) / SCALE


def _evaluated(model, answer):
    """Where the solver stalls, CVXPY's values must do: of the constraints and of all domains."""
    model.variable.save_value(answer)
    objective = _objective(model)
    sides = [objective, *(arg for each in model.constraints for arg in each.args)]
    listed = model.constraints + [each for side in sides for each in side.domain]
    feasible = all(np.max(each.violation()) < _FEASIBLE for each in listed)
    return (answer, objective.value) if feasible else None


def _solve(model, pull=None):
    """Plain CVXPY's answer and objective, or None if it has none."""
    objective, pull = _objective(model), cp.Constant(0) if pull is None else pull
    for options in (_ACCURATE, {}, {"max_step_fraction": 0.7}):
        problem = cp.Problem(cp.Minimize(objective + pull), model.constraints)
        try:
            problem.solve(solver="CLARABEL", **options)
        except BaseException as error:  # Clarabel's panics are no Exception
            if isinstance(error, KeyboardInterrupt):
                raise
            continue
        if problem.status == cp.OPTIMAL:
            return _dense(model.variable.value), problem.solution.opt_val - pull.value
    return None


def _fit(model, solver):
    prior, units = hal.Laplace(SCALE), model.units
    if model.host == "problem":
        priors = [prior.on(each) for each in model.penalised]
        result = hal.MAPProblem(model.loss, priors, model.constraints).solve(solver=solver)
        return _dense(model.variable.value), result

    def constraints(estimate):
        return [_swapped(each, model.variable, estimate) for each in model.constraints]

    def likelihood(eta, y):
        terms = [
            _swapped(each, model.variable, cp.multiply(units, eta[:4])) for each in model.terms
        ]
        return sum(terms, cp.sum_squares(eta - y) / 2)

    settings = {"standardize": False, "solver": solver}
    if model.host == "graph":
        fitted = hal.GraphicalHAL(prior, constraints=constraints, **settings).fit(model.X)
        return fitted.precision_, fitted.result_
    if model.host == "likelihood":
        settings["likelihood"] = likelihood
    else:
        settings |= {"likelihood": hal.Gaussian(1.0), "constraints": constraints}
    prior = hal.Laplace(SCALE, relative_scale=units)
    fitted = hal.HALRegressor(prior, fit_intercept=False, **settings).fit(model.X / units, model.y)
    return fitted.coef_, fitted.result_


def _swapped(node, variable, other):
    if node is variable:
        return other
    if not node.args or not node.variables():
        return node
    copied = node.copy([_swapped(arg, variable, other) for arg in node.args])
    forgot = getattr(node, "keepdims", False) and copied.shape != node.shape
    return cp.reshape(copied, node.shape, order="F") if forgot else copied


def _dense(value):
    return value.toarray() if sparse.issparse(value) else np.array(value)


def _in_our_words(error):
    last = traceback.extract_tb(error.__traceback__)[-1]
    ours = Path(last.filename).is_relative_to(Path(hal.__file__).parent)
    worded = isinstance(error, ValueError | TypeError | hal.SolverError)
    return ours and worded and last.line.startswith("raise")
