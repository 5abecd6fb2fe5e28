"""CVXPY's bookkeeping is global, so every object of it must be made under the lock."""

import traceback
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import joblib
import numpy as np
import pytest
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops import lin_utils
from cvxpy.utilities import scopes

import hal_cvx as hal
from hal_cvx._model._common import CVXPY_LOCK
from tests.helpers import poisson, regression

X, Y = regression(n=40, p=3)
COUNTS, PRIOR = np.round(np.exp(Y / 3)), hal.HAL(2, 0.1)
SURVIVAL = np.column_stack([np.exp(-Y), np.ones(40)])


class UnknownRate(hal.Likelihood):
    def variables(self, y):
        return {"rate": cp.Variable(nonneg=True, value=1.0)}

    def constraints(self, rate):
        return [rate <= 5]

    def loss(self, eta, y, rate):
        return cp.square(rate * y - eta) / 2 - cp.log(rate)


class OwnGaussian(hal.Gaussian):
    def __init__(self, variance=None, unhashable=()):
        self.variance, self.unhashable = variance, unhashable


def ball(estimate):
    return [cp.norm(cp.vec(estimate, order="C")) <= 2.5]


def resampled(model, y):
    model.fit(X, y).score(X, y)
    model.set_params(start="zero").bootstrap(X, y, n_resamples=2, level=0.3, random_state=0)
    model.subproblem(X, y)
    return model.interval_


def regressor(y, prior=PRIOR, **arguments):
    return lambda: resampled(hal.HALRegressor(prior, **arguments), y)


def own_problem():
    with CVXPY_LOCK:  # what a user builds is theirs to guard
        beta = cp.Variable(3)
        parts = cp.sum_squares(1e6 * X @ beta - Y), [PRIOR.on(cp.diff(beta))], ball(beta)
    problem = hal.MAPProblem(*parts)
    problem.subproblem()
    return problem.solve().estimates[0]


def separated():
    with pytest.raises(hal.UnboundedError):
        hal.HALClassifier(hal.Laplace(np.inf), constraints=lambda b: [b >= 0]).fit(X, X[:, 0] > 0)
    return 0


JOBS = {
    "function": regressor(COUNTS, likelihood=poisson, constraints=ball),
    "variables": regressor(Y, likelihood=UnknownRate()),
    "derivatives": regressor(Y, likelihood=OwnGaussian()),
    "named": regressor(Y, likelihood=UnknownRate(), solver="CLARABEL"),
    "cox": regressor(SURVIVAL, hal.Laplace(np.inf), likelihood=hal.Cox(), constraints=ball),
    "tuned": lambda: hal.HALRegressor(hal.Laplace(), constraints=ball).fit(X, Y).coef_,
    "tasks": lambda: resampled(
        hal.MultiTaskHAL(PRIOR, likelihood=UnknownRate()), X[:, :2] + Y[:, None]
    ),
    "jeffreys": lambda: resampled(hal.HALClassifier(PRIOR, jeffreys="prior"), Y > 0),
    "graph": lambda: resampled(hal.GraphicalHAL(PRIOR, constraints=ball), None),
    "indefinite": lambda: (
        hal.GraphicalHAL(PRIOR, constraints=ball).fit_covariance([[1, 2], [2, 1]], 9).precision_
    ),
    "problem": own_problem,
    "separated": separated,
}
AT_ONCE = ["function", "variables", "problem", "indefinite"]


def test_all_of_cvxpy_is_used_under_the_lock_and_threads_change_nothing(monkeypatch):
    unguarded = set()

    def watch(owner, name):
        original = getattr(owner, name)

        def watched(*arguments, **options):
            if not CVXPY_LOCK._is_owned():
                ours = [each for each in traceback.extract_stack() if "/hal_cvx/" in each.filename]
                unguarded.add(" < ".join(f"{each.name}:{each.lineno}" for each in ours[:-4:-1]))
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)

    for each in [(lin_utils, "get_id"), (Leaf, "__init__"), (scopes, "dpp_scope_active")]:
        watch(*each)
    serial = {name: job() for name, job in JOBS.items()}
    assert not unguarded
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(lambda name: JOBS[name](), AT_ONCE))
    np.testing.assert_equal(threaded, [serial[name] for name in AT_ONCE])


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError, ZeroDivisionError])
@pytest.mark.parametrize("where", ["constraints", "likelihood", "solve"])
def test_a_failed_fit_changes_nothing_and_holds_no_lock(failure, where, monkeypatch):
    def fail(*_, **__):
        raise failure

    fitted, fresh = hal.HALRegressor(PRIOR).fit(X, Y), hal.HALRegressor(PRIOR)
    monkeypatch.setattr(cp.Problem, "solve", fail)
    for model in (fitted, fresh):
        model.set_params(**({"solver": "CLARABEL"} if where == "solve" else {where: fail}))
        before = dict(vars(model))
        with pytest.raises(failure):
            model.fit(X[:, :2], Y)
        assert vars(model).keys() == before.keys()
        assert all(vars(model)[name] is value for name, value in before.items())
        assert not CVXPY_LOCK._is_owned()


def test_resamples_in_threads_each_keep_their_own_warnings():
    model = hal.HALRegressor(PRIOR).fit(X, Y).set_params(max_iter=1)
    counted = pytest.warns(UserWarning, match="40 of 40 resamples gave a warning")
    with counted as caught, joblib.parallel_config("threading"):
        model.bootstrap(X, Y, n_resamples=40, random_state=0, n_jobs=4)
    assert len(caught) == 1
