"""What became of a problem: solved, without an answer, given up aloud, or wrong."""

import dis
import warnings
from dataclasses import replace

import numpy as np
from scipy.optimize import linprog
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import hal_cvx as hal
from tests.judge.bounds import bound_at, column_scales
from tests.judge.graphs import make_graph_problem
from tests.judge.optimiser import gain, rounding
from tests.judge.problems import BINARY, COUNTS, make_problem
from tests.judge.smooth import make_smooth_problem

ALLOWED = 1e-4  # in log posterior
SOLVED, NO_ANSWER, GAVE_UP, WRONG = "solved", "no answer", "warned or refused", "wrong"


def judge(seed):
    """The verdict, and a remark: the route if it is solved, or else the reason."""
    problem = make_problem(seed)
    try:
        model, complaint = _fit(problem)
        with np.errstate(all="ignore"):
            if complaint:
                return NO_ANSWER if _has_no_answer(problem, complaint) else GAVE_UP, complaint
            assert model.result_.converged, "converged is False, in silence"
            assert not _runs_away(problem), "there is no finite estimate"
            bound = bound_at(problem, model)
            assert bound.slack(bound.x[None]).min(initial=0) > -1e-5, "a constraint is broken"
            assert np.allclose(bound.level @ bound.x, 1, atol=1e-5), "an equality is broken"
            assert (found := gain(bound)) <= ALLOWED, f"the bound falls by {found:.1e}"
        if not _is_convex(problem):
            return SOLVED, model.result_.route
        return _compare(problem, model, bound, np.random.default_rng(seed))
    except Exception as error:
        return WRONG, f"{type(error).__name__}: {error}"


def judge_smooth(seed):
    """The same, for the seed's problem under a loss without a conic form."""
    return _judge_by_gain(make_smooth_problem(seed))


def judge_graph(seed):
    """The same, for the seed's joint, latent or heavy-tailed graph."""
    return _judge_by_gain(make_graph_problem(seed))


def _judge_by_gain(problem):
    try:
        model, complaint = _fit(problem)
        if complaint:
            return GAVE_UP, complaint
        assert model.result_.converged, "converged is False, in silence"
        with np.errstate(all="ignore"):
            assert (found := problem.gain(model)) <= ALLOWED, f"the objective falls by {found:.1e}"
        return SOLVED, model.result_.route
    except Exception as error:
        return WRONG, f"{type(error).__name__}: {error}"


def _fit(problem):
    """The model, and any complaint. An error that the library did not word itself is a crash."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            model = problem.fit()
        except (ValueError, hal.SolverError) as error:
            last = error.__traceback__
            while last.tb_next:
                last = last.tb_next
            frame = last.tb_frame
            raised = frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]
            if not (raised and frame.f_globals["__name__"].startswith("hal_cvx.")):
                raise
            return None, f"{type(error).__name__}: {error}"
    said = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    # A graph that leaves a redundant variable out is no mode of the whole model, and says so.
    said += [str(each.message) for each in caught if "linear function of" in str(each.message)]
    return model, said[0] if said else None


def _is_convex(problem):
    prior, likelihood = problem.prior, problem.likelihood
    fixed = None not in getattr(likelihood, "get_params", dict)().values()
    plain = problem.family not in ("StudentT", "Firth") and problem.kind != "graph"
    convex = prior.scale_name != "b" and prior.q >= 1
    return (plain or problem.family == "complete") and fixed and convex


def _compare(problem, model, bound, rng):
    """Fit again with rows and columns in another order, other units, and repeats for weights.

    The two answers are compared by their value, which is unique even where the point is not.
    """
    (n, p), graph = problem.X.shape, problem.kind == "graph"
    rows, columns, weight = rng.permutation(n), rng.permutation(p), problem.weight
    if (weight == weight.round()).all():
        rows, weight = rows.repeat(weight[rows].astype(int)), np.ones(n)
    units = 10.0 ** (rng.integers(-6, 7, p) * problem.options["standardize"])
    if not graph:  # a column that says nothing is not standardised, so its units matter
        units = np.where(column_scales(problem)[1], units, 1.0)
    prior, options = clone(problem.prior), dict(problem.options)
    if prior.groups is not None:
        columns = np.arange(p)
    if "cv" in options:
        options["cv"] = [[np.isin(rows, r).nonzero()[0] for r in fold] for fold in options["cv"]]
    X, y = (problem.X * units)[rows][:, columns], None if graph else problem.y[rows]
    sizes = (problem.sizes * units if graph else problem.sizes / units)[columns]
    changes = {"X": X, "y": y, "weight": weight[rows], "sizes": sizes, "options": options}
    twin, complaint = _fit(replace(problem, prior=prior, **changes))
    if complaint:
        return GAVE_UP, f"when rearranged: {complaint}"
    back = np.argsort(columns)
    if graph:
        twin.precision_ = twin.precision_[np.ix_(back, back)] * np.outer(units, units)
        twin.location_ = twin.location_[back] / units
    else:
        twin.coef_ = twin.coef_[..., back] * units
    with np.errstate(all="ignore"):
        other = bound_at(problem, twin)
        step = other.x - bound.x
        eta = bound.eta + bound.matrix @ step if graph else other.eta
        values = bound.loss(np.array([bound.eta, eta]))
        change = abs(np.diff(values + bound.penalty(np.array([0 * step, step]), bound.cells))[0])
        change -= rounding(bound, step) + rounding(other, step)
    assert change <= ALLOWED, f"rearranging changes the objective by {change:.1e}"
    return SOLVED, f"{model.result_.route} (twice)"


def _has_no_answer(problem, complaint):
    used = problem.weight > 0
    if "cv" in problem.options:
        for train, test in problem.options["cv"]:
            weight = np.where(np.isin(np.arange(len(used)), train), problem.weight, 0.0)
            options = {name: value for name, value in problem.options.items() if name != "cv"}
            fold = replace(problem, weight=weight, options=options)
            if not (used[test].any() and weight.any()) or _has_no_answer(fold, complaint):
                return True
    X = problem.X[used]
    if problem.kind == "graph":
        X = X[~np.isnan(X).any(axis=1)]
        if len(X) < 2 or not np.ptp(X, axis=0).all():
            return True
        # Only a penalty that grows faster than a logarithm, or a ceiling, holds such a precision.
        held = problem.prior.scale_name != "b" or problem.constraint == "ceiling"
        return _rank(X - X[0]) < X.shape[1] and (not held or problem.family == "gaps")
    y = problem.y[used]
    if problem.family == "Firth" and "Jeffreys" in complaint:
        columns = (X - X[0] * problem.options["fit_intercept"])[:, column_scales(problem)[1]]
        return _rank(columns) < columns.shape[1]
    if problem.kind == "classifier" and len(set(y)) < len(set(problem.y)):
        return True
    return (problem.family == "Cox" and not y[:, 1].any()) or _runs_away(problem)


def _rank(columns):
    return np.linalg.matrix_rank(columns / (np.abs(columns).max(axis=0) + 1e-300), tol=1e-10)


def _runs_away(problem):
    """Whether free coefficients have a ray along which some rows gain for ever and none loses."""
    family, used = problem.family, problem.weight > 0
    if family not in (*BINARY, *COUNTS, "classes", "Cox") or family in ("hinge", "Firth"):
        return False
    scale, intercept = (
        getattr(problem.prior, problem.prior.scale_name),
        problem.options["fit_intercept"],
    )
    free = np.isinf(scale or 1.0 if np.ndim(scale) == 0 else scale) & np.ones(
        len(problem.sizes), bool
    )
    X = problem.X[used][:, free & (problem.constraint in (None, "signs"))]
    X = X - np.sort(X, axis=0)[len(X) // 2] * intercept
    X = X / np.array([np.quantile(np.abs(c[c != 0]), 0.3) if c.any() else 1.0 for c in X.T])
    signed = np.append(np.full(X.shape[1], problem.constraint == "signs"), [False] * intercept) > 0
    X, y = np.hstack([X, np.ones((len(X), int(intercept)))]), problem.y[used]
    if family == "classes":
        eye = np.eye(3)
        margins = np.vstack([(eye[y] - rival)[:, :, None] * X[:, None] for rival in eye])
        return _has_ray(margins.reshape(len(margins), -1), np.tile(signed, 3))
    if family == "Cox":
        first, second = np.nonzero((y[:, 1:] > 0) & (y[:, :1] <= y[:, 0]))
        return _has_ray(X[first] - X[second], signed)
    tasks = y.reshape(len(y), -1).T
    if family in COUNTS:
        return any(_has_ray(np.vstack([-X, X[task > 0]]), signed) for task in tasks)
    return any(_has_ray(X * (2 * task - 1)[:, None], signed) for task in tasks)


def _has_ray(margins, signed):
    if not (margins := margins[margins.any(axis=1)]).size:
        return False
    margins = margins / np.abs(margins).max(axis=1, keepdims=True)
    limits = [(0 if sign else -1, 1) for sign in signed]
    ray = linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=limits).x
    if ray is None:
        return False
    gains, sizes = margins @ ray, np.abs(margins) @ np.abs(ray)
    return bool(gains.max() > 1e-8 and (gains >= -1e-13 * sizes).all())
