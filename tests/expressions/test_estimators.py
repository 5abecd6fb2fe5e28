"""Priors on functions of the estimate, in every estimator."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone

import hal_cvx as hal

RNG = np.random.default_rng(0)
X = RNG.standard_normal((150, 12)) * RNG.lognormal(0, 0.3, 12)
ETA = X @ np.repeat([0.0, 1.0, -1.0], 4)
Y = ETA + RNG.standard_normal(150)
STEPS = hal.HAL().on(cp.diff)
GIVEN = hal.HAL(1, 0.05) + hal.HAL(1, 0.05).on(cp.diff)


def steps(coef):
    return np.flatnonzero(np.diff(coef)).tolist()


def along_rows(coef):
    return cp.diff(coef, axis=1)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_the_fused_lasso_equals_plain_cvxpy_with_exact_ties(solver):
    prior = hal.Laplace(0.1) + hal.Laplace(0.02).on(cp.diff)
    model = hal.HALRegressor(prior, likelihood=hal.Gaussian(variance=1.0), solver=solver).fit(X, Y)
    beta, intercept = cp.Variable(12), cp.Variable()
    penalty = 10 * cp.norm1(cp.multiply(X.std(axis=0), beta)) + 50 * cp.norm1(cp.diff(beta))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ beta + intercept - Y) / 2 + penalty))
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    np.testing.assert_allclose(model.coef_, beta.value, atol=1e-6)
    assert steps(model.coef_) == np.flatnonzero(np.abs(np.diff(beta.value)) > 1e-6).tolist()
    assert steps(model.coef_) == np.flatnonzero(model.result_.estimates[1]).tolist()
    np.testing.assert_array_equal(model.support_, np.abs(beta.value) > 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"likelihood": hal.Huber()},
        {"likelihood": lambda eta, y: 50 * cp.square(y - eta)},
        {"constraints": lambda beta: [cp.sum(beta) == 0]},
        pytest.param({"criterion": "cv", "one_standard_error": True}, marks=pytest.mark.slow),
        pytest.param({"likelihood": hal.Quantile()}, marks=pytest.mark.slow),
        pytest.param({"solver": "CLARABEL"}, marks=pytest.mark.slow),
        pytest.param({"prior": hal.HAL() + STEPS}, marks=pytest.mark.slow),
    ],
)
def test_a_tuned_fit_finds_the_runs(options):
    model = hal.HALRegressor(STEPS).set_params(**options).fit(X, Y)
    assert steps(model.coef_) == [3, 7] and model.result_.converged
    np.testing.assert_array_equal(model.path_.coefs[model.path_.best], model.coef_)
    again = clone(model).set_params(prior=model.prior_, start=model.coef_, criterion="ebic")
    again.set_params(one_standard_error=False).fit(X, Y)
    np.testing.assert_allclose(again.coef_, model.coef_, atol=1e-4)


@pytest.mark.slow
def test_a_loss_that_is_not_convex_is_tuned():
    cauchy = hal.Custom(lambda eta, y: cp.log1p(cp.square(y - eta)), convex=False)
    assert steps(hal.HALRegressor(STEPS, likelihood=cauchy).fit(X, Y).coef_) == [3, 7]


@pytest.mark.parametrize("prior", [STEPS, pytest.param(hal.HAL() + STEPS, marks=pytest.mark.slow)])
def test_sixty_equal_coefficients_count_as_one(prior):
    rng = np.random.default_rng(0)
    wide = rng.standard_normal((50, 90))
    y = wide[:, 10:70].sum(axis=1) + rng.standard_normal(50)
    assert steps(hal.HALRegressor(prior).fit(wide, y).coef_) == [9, 69]


def test_the_levels_of_a_category_fuse_with_each_other_and_with_the_first():
    rng, (first, second) = np.random.default_rng(0), np.triu_indices(6, 1)
    level = rng.integers(6, size=300)
    y = np.array([0, 2, 0, 4, 2, 4])[level] + rng.standard_normal(300)
    rows = (np.eye(6)[first] - np.eye(6)[second])[:, 1:]
    model = hal.HALRegressor(hal.HAL().on(lambda beta: rows @ beta))
    b, c, d, e, f = model.fit(pd.DataFrame({"site": np.array(list("abcdef"))[level]}), y).coef_
    assert c == 0 < b == e < d == f


def test_classes_tasks_and_graphs_tie_their_estimates():
    rng = np.random.default_rng(1)
    two = hal.HALClassifier(hal.HAL().on(along_rows)).fit(X, ETA + rng.logistic(size=150) > 0)
    assert steps(two.coef_[0]) == [3, 7]

    targets = np.column_stack([Y, ETA + X[:, 0] + rng.standard_normal(150)])
    tasks = hal.MultiTaskHAL(hal.HAL().on(cp.diff)).fit(X, targets)
    assert np.flatnonzero(tasks.coef_[0] != tasks.coef_[1]).tolist() == [0]

    precision = np.eye(5) + 0.4 * (np.eye(5, k=1) + np.eye(5, k=-1))
    rows = rng.multivariate_normal(np.zeros(5), np.linalg.inv(precision), 500)
    chain = hal.HAL(1, 0.01).on(lambda omega: cp.diff(cp.diag(omega, 1)))
    graph = hal.GraphicalHAL(hal.HAL(1, 0.02) + chain).fit(rows)
    assert len(graph.edges_) == 4 and np.ptp(np.diag(graph.precision_, 1)) == 0


def test_several_classes_are_not_centred_out_of_their_ties():
    scores = np.column_stack([ETA, 0 * ETA, 0 * ETA]) + np.random.default_rng(1).gumbel(
        size=(150, 3)
    )
    model = hal.HALClassifier(hal.Laplace(0.1).on(along_rows)).fit(X, scores.argmax(axis=1))
    np.testing.assert_allclose(np.diff(model.coef_), model.result_.estimates[0], atol=1e-9)
    assert steps(model.coef_[0]) and not model.result_.estimates[0].all()


def test_a_known_zero_of_an_expression_is_a_tie():
    model = hal.HALRegressor(hal.HAL(relative_scale={3: 0}).on(cp.diff)).fit(X, Y)
    assert model.coef_[3] == model.coef_[4] and 7 in steps(model.coef_)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("prior", [GIVEN, GIVEN.second])
def test_the_subproblem_gives_the_fit_again(prior, plain):
    model = hal.HALRegressor(prior).fit(X, Y)
    problem = model.subproblem(X, Y, plain=plain)
    problem.solve("CLARABEL")
    beta = problem.var_dict["beta"].value[:12]
    np.testing.assert_allclose(beta / X.std(axis=0), model.coef_, atol=1e-5)


def test_a_fit_is_stored_searched_and_shown():
    model = hal.HALRegressor(GIVEN).fit(X, Y)
    stored = pickle.loads(pickle.dumps(model))
    assert isinstance(stored.prior_.second, hal.On)
    np.testing.assert_array_equal(stored.predict(X), model.predict(X))
    fused = clone(model).set_params(prior__second__prior__b=1e-6, start="zero").fit(X, Y)
    assert not steps(fused.coef_)

    alone = hal.HALRegressor(STEPS).fit(X, Y)
    assert alone.path_.scale_name == "prior__b" and ".on(diff)" in alone._repr_html_()
    assert [list(each.summary()) for each in (model, alone)] == [
        ["estimate", "weight"],
        ["estimate"],
    ]
    np.testing.assert_array_equal(alone.feature_importances_, np.abs(alone.coef_))
    for plot in hal.plots.path, hal.plots.weight_trace, hal.plots.coefficients:
        assert plot(alone, ax=Figure().subplots()).lines


def test_resamples_keep_the_prior():
    model = hal.HALRegressor(clone(GIVEN)).fit(X, Y)
    model.bootstrap(X, Y, n_resamples=10, level=0.8, random_state=0)
    assert (model.interval_[4:8, 0] > 0.5).all() and (model.interval_[8:, 1] < -0.5).all()
    assert np.array_equal(model.interval_[9], model.interval_[10])
    model.set_params(prior__second__prior__b=None)
    model.stability_selection(X, Y, max_false=11, n_resamples=4, random_state=0)
    assert np.flatnonzero(model.stable_support_).tolist() == list(range(4, 12))
    with pytest.raises(ValueError, match="Use bootstrap"):
        model.intervals(X, Y)
    with pytest.raises(ValueError, match="needs a prior on those"):
        hal.HALRegressor(GIVEN.second).fit(X, Y).stability_selection(X, Y)


@pytest.mark.slow
def test_dask_takes_a_gaussian_model_and_refuses_the_others():
    da = pytest.importorskip("dask.array")
    rows, y = da.from_array(X, (50, 12)), da.from_array(Y, 50)
    ours, in_memory = (hal.HALRegressor(STEPS).fit(*data) for data in ((rows, y), (X, Y)))
    np.testing.assert_allclose(ours.coef_, in_memory.coef_, atol=1e-7)
    assert steps(ours.coef_) == [3, 7]
    with pytest.raises(ValueError, match="only a Gaussian model takes a prior on an expression"):
        hal.HALClassifier(hal.HAL().on(along_rows)).fit(rows, y > 0)


@pytest.mark.parametrize(
    "function, error, words",
    [
        (cp.abs, hal.NotConvexError, "must be real and affine"),
        (lambda beta: np.eye(5) @ beta, ValueError, r"failed on the estimate.*shape \(12,\)"),
        (np.diff, ValueError, "failed on the estimate"),
        (lambda beta: [beta], TypeError, "must return one CVXPY expression"),
        (lambda beta: beta - cp.Variable(12), ValueError, "no other variable"),
        (lambda beta: cp.Constant(np.ones(3)), ValueError, "must depend on the estimate"),
        (lambda beta: beta - np.inf, ValueError, "NaN or an infinity"),
        (cp.Variable(12), TypeError, "takes a function of the estimate"),
        (None, TypeError, "needs a function of the estimate"),
    ],
)
def test_a_wrong_function_is_named(function, error, words):
    with pytest.raises(error, match=words):
        hal.HALRegressor(hal.HAL().on(function)).fit(X, Y)


def test_a_prior_is_on_one_expression_only():
    with pytest.raises(TypeError, match="already on an expression"):
        hal.HALRegressor((hal.HAL() + STEPS).on(cp.diff)).fit(X, Y)
