"""Sums of priors with their scales given."""

import os
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import hal_cvx as hal
from tests.helpers import LABELS, OVERLAP, PRIORS, SEEDS, SETS, assert_same, plain, regression

X, Y = regression()
THREE = hal.HAL(2, 0.1) + hal.GroupLaplace(LABELS, 0.5) + hal.Normal(0.3)


def test_a_sparse_group(solver):
    prior = hal.Laplace([np.inf, 1, 1, 1]) + hal.GroupLaplace([0] * 4, tau=1.0)
    model = plain(prior, solver=solver).fit(np.eye(4), [3, 5, 0.5, -0.5])
    # Along a cone's surface, an interior point is only as near as the root of its duality gap.
    assert_same(model.coef_, [2.4, 3.2, 0, 0], atol=1e-5 if solver == "CLARABEL" else 1e-6)


# In a process of its own skglm can run uncompiled, which saves half a minute.
SKGLM = """
import numpy as np, pickle, sys
from skglm import ElasticNet, datafits, penalties, solvers
penalties.separable.bool_ = penalties.block_separable.bool_ = bool  # Numba's needs the compiler
X, y = pickle.load(sys.stdin.buffer)
net = ElasticNet(alpha=8 / 30, l1_ratio=3 / 8, fit_intercept=False, tol=1e-10).fit(X, y)
groups = np.arange(0, 41, 4), np.arange(40)
penalty = penalties.WeightedL1GroupL2(1 / 30, np.full(10, 5.0), np.full(40, 3.0), *groups)
solver = solvers.GroupBCD(tol=1e-10, ws_strategy="fixpoint")
print(*net.coef_, *solver.solve(X, y, datafits.QuadraticGroup(*groups), penalty)[0])
"""


@pytest.mark.slow  # the peer compiles
def test_the_elastic_net_and_the_sparse_group_lasso_equal_skglm():
    data, env = regression(n=30, p=40), os.environ | {"NUMBA_DISABLE_JIT": "1"}
    out = subprocess.check_output([sys.executable, "-c", SKGLM], input=pickle.dumps(data), env=env)
    expected = np.array(out.split(), float).reshape(2, 40)
    assert set(np.count_nonzero(expected[1].reshape(10, 4), axis=1)) > {0, 2}  # both kinds of zero
    seconds = hal.Normal(5**-0.5), hal.GroupLaplace(np.arange(40) // 4, 1 / 5)
    for second, coef in zip(seconds, expected, strict=True):
        for solver in ("auto", "CLARABEL"):
            assert_same(plain(hal.Laplace(1 / 3) + second, solver=solver).fit(*data).coef_, coef)


def random_case(seed, kind):
    """Two or three parts, on an estimator with its data."""
    rng = np.random.default_rng(seed)
    design, y = regression(seed, n=40)
    scales = 10 ** rng.uniform(-1.2, 0, 7)
    parts = [
        hal.Laplace(scales[0]),
        hal.Normal(scales[1] * 3),
        hal.GroupLaplace(LABELS, scales[2]),
        hal.GroupLaplace(OVERLAP, scales[3] * 2),
        hal.HAL(2, scales[4] * 3),
        hal.GroupHAL(LABELS, 1, scales[5] * 5),
        hal.HAR(1, scales[6] * 3),
    ]
    chosen = [parts[k] for k in rng.choice(7, rng.integers(2, 4), replace=False)]
    prior = sum(chosen[1:], chosen[0])
    return {
        "linear": (hal.HALRegressor(prior), design, y),
        "signs": (hal.HALRegressor(prior, constraints=lambda b: [b >= 0]), design, y),
        "logistic": (hal.HALClassifier(prior), design, y > 0),
        "classes": (hal.HALClassifier(prior), design, np.digitize(y, [-1, 1])),
        "tasks": (hal.MultiTaskHAL(prior), design, np.column_stack([y, y + design[:, 2]])),
        "graph": (hal.GraphicalHAL(prior), np.column_stack([design[:, :3], y]), None),
    }[kind]


@settings(max_examples=12)
@given(SEEDS, st.sampled_from(["linear", "signs", "logistic", "classes", "tasks", "graph"]))
def test_the_fast_route_equals_a_named_solver(seed, kind):
    model, design, y = random_case(seed, kind)
    if kind == "graph":  # its features are pairs, which these groups do not describe
        model.set_params(prior=hal.HAL(2, 0.2 + seed / 1e4) + hal.Normal(0.2 + seed % 7 / 5))
    fast = clone(model).set_params(start="zero").fit(design, y).result_
    named = model.set_params(start="zero", solver="CLARABEL").fit(design, y).result_
    assert fast.route == "newton" and named.n_compiles == 1
    assert_same(fast.estimates[0], named.estimates[0], atol=1e-4)


@pytest.mark.parametrize("second", ["normal", "group", "power 1.5", "shared 2", "bridge 0.5"])
def test_a_fit_is_a_minimum_of_the_added_penalties(second):
    (one, first), (other, penalty) = PRIORS["hal"], PRIORS[second]
    model = plain(one + other).fit(X, Y)

    def objective(x):
        return np.sum((Y - X @ x) ** 2) / 2 + first(x) + penalty(x)

    steps = 1e-4 * np.vstack([np.eye(6), -np.eye(6)])
    assert model.coef_[0] and min(map(objective, model.coef_ + steps)) > objective(model.coef_)
    assert (np.diff(model.result_.history) <= 1e-6).all()


def test_inside_a_map_problem(solver):
    level, y = cp.Variable(7), np.array([0, 0.2, 0.1, 4, 4.1, 6, 6])
    steps, loss = cp.diff(level), cp.sum_squares(level - y) / 2
    norms = sum(cp.norm(steps[g]) for g in SETS)
    cp.Problem(cp.Minimize(loss + cp.norm1(steps) + norms / 2 + cp.sum_squares(steps) / 8)).solve()
    expected = level.value
    prior = hal.Laplace(1.0) + hal.GroupLaplace(LABELS, 2.0) + hal.Normal(2.0)
    result = hal.MAPProblem(loss, [prior.on(steps)]).solve(solver=solver)
    assert_allclose(level.value, expected, atol=1e-4)
    assert_same(result.estimates[0], np.diff(expected) * (np.diff(expected) > 1e-4), atol=1e-4)
    assert [each.shape[1] for each in result.weights] == [6, 3, 6] and len(result.estimates) == 1
    with pytest.raises(ValueError, match="Normal needs a value of sigma"):
        hal.MAPProblem(loss, [(hal.Laplace(1.0) + hal.Normal()).on(steps)])


def test_penalty_weights_and_density():
    x = np.array([1, 0, -2, 0.5, 0, 0])
    norms = sum(np.linalg.norm(x[g]) for g in SETS)
    expected = PRIORS["hal"][1](x) + 2 * norms + PRIORS["normal"][1](x)
    assert_allclose(THREE.penalty([x, 0 * x]), [expected, 0])
    assert THREE.logpdf(x) - THREE.logpdf(0 * x) == pytest.approx(-expected)
    by_part = [3 / (0.1 + np.abs(x)), [2] * 3, [1 / 0.18] * 6]
    for found, weights in zip(THREE.weights(x), by_part, strict=True):
        assert_allclose(found, weights)
    with pytest.raises(NotImplementedError, match="product"):
        THREE.sample()


def test_it_clones_pickles_and_prints():
    prior = hal.HAL(2, 0.1) + hal.Normal()
    for same in (clone(prior), pickle.loads(pickle.dumps(prior))):
        assert repr(same) == "Sum(first=HAL(a=2, b=0.1), second=Normal())"
    latex = THREE._repr_latex_()
    assert latex.count("$") == 2 and latex.count(r"\right] + \left[") == 2


def test_its_parts_are_searched():
    model = hal.HALRegressor(hal.HAL() + hal.Normal())
    grid = {"prior__first__b": [1e-6, 1.0], "prior__second__sigma": [1e-3, 5.0]}
    search = GridSearchCV(model, grid, cv=2).fit(X, Y)
    assert search.best_params_ == {"prior__first__b": 1.0, "prior__second__sigma": 5.0}


def test_only_priors_add():
    with pytest.raises(TypeError, match="unsupported operand"):
        hal.HAL() + 1
    with pytest.raises(TypeError, match="second must be a Prior"):
        hal.HALRegressor(hal.Sum(hal.HAL(), "ridge")).fit(X, Y)


@pytest.mark.parametrize("start", [hal.Tempering(b=[3, 1]), hal.MultiStart(3), "mle"])
def test_every_start_serves(start):
    assert_same(plain(THREE, start=start).fit(X, Y).coef_, plain(THREE).fit(X, Y).coef_)


def test_one_of_two_identical_columns_takes_it_all_unless_the_ridge_is_strong():
    twins = np.column_stack([X[:, 0], X])
    weak, strong = (plain(hal.HAL(2, 0.1) + hal.Normal(s)).fit(twins, Y).coef_ for s in (30, 0.2))
    assert np.count_nonzero(weak[:2]) == 1
    assert strong[0] == pytest.approx(strong[1]) and strong[0] > 0


def test_the_summary_has_a_weight_for_each_part():
    table = plain(THREE).fit(X, Y).summary()
    assert list(table) == ["estimate", "weight", "weight_2", "weight_3"]
    assert_allclose(table["weight"], 3 / (0.1 + table["estimate"].abs()), rtol=1e-5)
    assert_allclose(table[["weight_2", "weight_3"]], [[2, 1 / 0.18]] * 6)
