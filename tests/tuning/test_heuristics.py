"""Datasets on which a path or a search that is too simple goes wrong."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_diabetes

import hal_cvx as hal
from examples.benchmarks.selection_cases import Design, simulate
from hal_cvx._em import _loop
from hal_cvx._tuning import _filling, _modes, _search, _walk
from tests.helpers import regression
from tests.judge.choices.problems import make_problem
from tests.judge.choices.verdicts import judge

CORRELATED = Design("linear", 60, 30, 6, rho=0.9)
MANY = Design("linear", 100, 50, 30, noise=0.5)


def data(design, seed):
    return simulate(design, np.random.default_rng((7, seed)))


def ebic(X, y, support, size=1):
    (n, p), columns = X.shape, np.column_stack([X[:, support], np.ones(len(y))])
    rss, k = np.sum((y - columns @ np.linalg.lstsq(columns, y)[0]) ** 2), columns.shape[1] - 1
    return n * np.log(rss) + k * np.log(n) + 2 * k / size * np.log(p / size)


def spy(monkeypatch, owner, name):
    """The arguments and the result of each call, as they happen."""
    calls, function = [], getattr(owner, name)

    def watched(*arguments):
        calls.append((arguments, function(*arguments)))
        return calls[-1][1]

    monkeypatch.setattr(owner, name, watched)
    return calls


@pytest.mark.parametrize(
    ("seed", "support"),
    [
        pytest.param(15, [0, 1, 4, 5, 16, 17, 22, 23], id="from the lasso"),
        pytest.param(11, [0, 1, 20, 21, 28, 29], id="by the criterion"),
    ],
)
def test_the_better_of_two_starts_is_kept(seed, support):
    X, y, _ = data(CORRELATED, seed)
    found = hal.HALRegressor(hal.GroupHAL(np.arange(30) // 2)).fit(X, y).support_
    assert ebic(X, y, found, 2) <= ebic(X, y, support, 2) + 1e-9


def test_lambdas_at_which_nothing_enters_are_skipped(monkeypatch):
    steps = spy(monkeypatch, _loop, "_iterate")
    skipping, work = hal.HALRegressor().fit(*regression()), len(steps)
    monkeypatch.setattr(_walk, "_MOST_SKIPPED", 1)
    assert_array_equal(hal.HALRegressor().fit(*regression()).support_, skipping.support_)
    assert work < 0.8 * (len(steps) - work)


def test_the_path_leaves_a_tie_between_identical_columns(monkeypatch):
    points = spy(monkeypatch, _modes, "mode")
    X, y = regression()
    hal.HALRegressor(hal.HAR()).fit(np.column_stack([X, X[:, 0]]), y)
    copies = np.array([run.x[[0, 6]] for _, run in points])
    shared = np.isclose(*copies.T, rtol=1e-4) & (copies.sum(axis=1) > 1)
    assert shared.mean() < 0.1


def test_the_path_stops_well_past_its_best_fit():
    path = hal.HALRegressor().fit(*regression(n=200, p=60)).path_
    assert path.n_nonzero[path.best] == 2 and 8 <= path.n_nonzero[-1] < 30


def test_the_path_stops_once_nothing_is_shrunk():
    X, y = regression(p=2)
    assert np.count_nonzero(hal.HALRegressor().fit(X, y).path_.n_nonzero == 2) <= 3


@pytest.mark.parametrize("seed", [2, 6, 7, 11])
def test_the_paths_go_past_effects_that_look_like_noise(seed):
    X, y, truth = data(MANY, seed)
    assert hal.HALRegressor().fit(X, y).support_[truth != 0].all()


def test_the_path_is_followed_again_under_less_noise():
    X, y, _ = data(Design("linear", 60, 20, 4), 0)
    y = y + 30 * X[:, 0]
    model = hal.HALRegressor(hal.HAR()).fit(X, y)
    assert np.std(y - model.predict(X)) < 1.1


@pytest.mark.parametrize(
    ("seed", "support"),
    [
        pytest.param(1, [2, 9, 12, 18, 29], id="drop"),
        pytest.param(12, [1, 4, 6, 11, 17, 24, 28], id="swap"),
        pytest.param(15, [0, 5, 16, 22], id="a move that the quadratic model underrates"),
        pytest.param(17, [5, 6, 8, 27], id="from the best"),
        pytest.param(21, [0, 2, 8, 11, 16, 20, 26, 27], id="from the densest"),
    ],
)
def test_the_search_reaches_the_best_support_known(seed, support):
    X, y, _ = data(CORRELATED, seed)
    assert ebic(X, y, hal.HALRegressor().fit(X, y).support_) <= ebic(X, y, support) + 1e-9


def test_the_search_adds_a_missing_effect_and_swaps():
    X, y, _ = simulate(Design("linear", 200, 200, 10, rho=0.9), np.random.default_rng((0, 161)))
    assert (
        ebic(X, y, hal.HALRegressor().fit(X, y).support_)
        <= ebic(X, y, [61, 75, 90, 112, 117, 125, 134, 153, 179, 181]) + 1e-9
    )


@pytest.mark.parametrize("seed", [2, 5])
def test_the_final_fit_has_the_support_that_was_scored(seed):
    X, y, _ = data(MANY, seed)
    model = hal.HALRegressor().fit(X, y)
    gain = ebic(X, y, model.support_) - ebic(X, y, [])
    assert model.path_.scores.min() - model.path_.scores[0] == pytest.approx(gain, abs=0.01)


def test_folds_measure_the_noise_on_the_chosen_support():
    X, y, _ = data(Design("linear", 60, 20, 4), 2)
    assert hal.HALRegressor(criterion="cv").fit(X, y).path_.scores.min() < 1


def test_the_history_is_that_of_a_run_to_the_chosen_mode():
    history = hal.HALRegressor().fit(*regression()).result_.history
    assert history[0] > history[-1] + 1e-3


def test_weights_and_repeated_rows_agree_beyond_the_tolerance():
    for seed in range(3):
        (X, y), weight = regression(seed), np.arange(60) % 3
        weighted = hal.HALRegressor().fit(X, y, sample_weight=weight)
        repeated = hal.HALRegressor().fit(X.repeat(weight, axis=0), y.repeat(weight))
        assert_allclose(weighted.coef_, repeated.coef_, rtol=1e-9)
        assert weighted.result_.kkt_residual <= weighted.tol / 100


def test_noise_is_measured_at_the_null_fit():
    def inverse_gaussian(eta, y):  # with the link 1 / mean**2, so eta is about 1e-4
        return 1e3 * (cp.multiply(y, eta) / 2 - cp.sqrt(eta))

    X, y = load_diabetes(return_X_y=True)
    model = hal.HALRegressor(likelihood=inverse_gaussian).fit(X, y)
    assert model.result_.route == "newton" and (model.coef_[[2, 8]] < 0).any()


def test_a_wide_problem_is_searched_from_several_pairs():
    """Two columns that cancel, beside a pair of noise columns that chance makes better."""
    assert judge(21482).gap <= 0


@pytest.mark.slow
def test_a_dense_graph_is_searched_past_its_first_local_best(monkeypatch):
    X = load_breast_cancer().data

    def score():
        path = hal.GraphicalHAL().fit(X).path_
        return path.scores[path.best]

    shaken = score()
    monkeypatch.setattr(_search.Search, "shaken", lambda self, fit: fit)
    assert shaken < score() - 2


@pytest.mark.slow
def test_steering_does_not_weaken_the_prior_until_the_classes_separate(monkeypatch):
    tries, problem = spy(monkeypatch, _filling, "_solved"), make_problem(21836)
    problem.estimator.fit(problem.X, problem.y)
    assert min(lam for (_, lam, *_), _ in tries) > 0.1
