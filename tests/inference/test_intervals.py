"""Intervals after selection: what they cover, how they are asked for, and when they are refused."""

import pickle

import cvxpy as cp
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from joblib import parallel_config
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse
from scipy.linalg import toeplitz
from sklearn.exceptions import NotFittedError

import hal_cvx as hal

FREE, PRIOR = hal.Laplace(tau=np.inf), hal.HAL(a=2, b=0.1)
rng = np.random.default_rng(1)
X = pd.DataFrame(rng.standard_normal((60, 6)), columns=[*"abcdef"])
Y = (2 * X["a"] - X["b"] + rng.standard_normal(60)).to_numpy()
MODEL = hal.HALRegressor(PRIOR).fit(X, Y)


def chain(rng, n, p, rho):
    return rng.standard_normal((n, p)) @ np.linalg.cholesky(toeplitz(rho ** np.arange(p))).T


def test_an_interval_with_weights():
    x, y, weight = np.array([[0.0], [0], [1], [1]]), [0, 1, 0, 1], [6, 1, 2, 3]
    frame = hal.HALClassifier(FREE).fit(x, y, weight).intervals(x, y, sample_weight=weight)
    assert_allclose(frame[["estimate", "std_error"]], [[np.log(9), np.sqrt(2)]], rtol=1e-6)
    both = np.hstack([x, 1 - x])
    with pytest.raises(ValueError, match="'x0' and 'x1' cannot be told apart"):
        hal.HALClassifier(FREE).fit(both, y, weight).intervals(both, y, sample_weight=weight)


@pytest.mark.parametrize("seed", range(6))
def test_units_order_storage_and_repeated_rows_change_nothing(seed):
    rng = np.random.default_rng(seed)
    X, weight = chain(rng, 80, 12, 0.7), rng.integers(0, 3, 80)
    y, offset = rng.poisson(np.exp(X[:, 0] / 2)), rng.uniform(-0.2, 0.2, 80)
    likelihood = [hal.Gaussian(), hal.Poisson(), hal.Huber()][seed % 3]
    model, rows = hal.HALRegressor(PRIOR, likelihood=likelihood), np.arange(80).repeat(weight)
    given = {"sample_weight": weight, "offset": offset}
    frame = model.fit(X, y, **given).intervals(X, y, **given)
    order, units = rng.permutation(12), 10 ** rng.uniform(-5, 5, 12)
    other = sparse.csr_array((X[rows][:, order] + 3) * units), y[rows]
    again = model.fit(*other, offset=offset[rows]).intervals(*other, offset=offset[rows])
    assert_allclose(again.iloc[:, :4].mul(units, axis=0), frame.iloc[order, :4], 1e-4, 1e-6)
    assert ((frame["p_value"] < 0.05) == (frame["lower"] * frame["upper"] > 0)).all()


def test_coverage_with_more_columns_than_rows_and_effects_that_are_missed():
    rng, beta = np.random.default_rng(0), np.zeros(80)
    beta[:12] = np.tile([0.0, 0.3, 0.3, 2.0], 3)
    covered, missed = [], []
    for _ in range(40):
        X = chain(rng, 70, 80, 0.8)
        y = X @ beta + rng.standard_normal(70)
        model = hal.HALRegressor(hal.HAL(a=2, b=0.1)).fit(X, y)
        frame = model.intervals(X, y, level=0.9, coefficients=range(12))
        covered.append((frame["lower"] <= beta[:12]) & (beta[:12] <= frame["upper"]))
        missed.append(model.coef_[beta == 0.3] == 0)
    assert np.mean(missed) > 0.5
    assert 0.86 <= np.mean(covered) <= 0.94


def test_a_column_that_predicts_the_one_in_question_is_a_control_though_not_selected():
    X = chain(np.random.default_rng(0), 500, 3, 0.8)
    y = X[:, 1] + np.random.default_rng(1).standard_normal(500)
    model = hal.HALRegressor(hal.Laplace(tau=1e-6)).fit(X, y)
    assert not model.support_.any()
    expected = sm.OLS(y, sm.add_constant(X[:, :2])).fit()
    assert_allclose(model.intervals(X, y).iloc[0, :2], [expected.params[1], expected.bse[1]])
    graph = hal.GraphicalHAL(hal.Laplace(tau=1e-6)).fit(X)
    assert_allclose(graph.intervals(X), hal.GraphicalHAL(FREE).fit(X).intervals(X))


def test_a_dense_fit_of_wide_data_is_selected_anew():
    wide = np.column_stack([X, np.random.default_rng(0).standard_normal((60, 70))])
    ridge, default = (hal.HALRegressor(prior).fit(wide, Y) for prior in (hal.Normal(1.0), None))
    assert_allclose(*(each.intervals(wide, Y, coefficients=[0, 3]) for each in (ridge, default)))


def test_the_frame_and_the_model():
    before = pickle.dumps(MODEL)
    frame = MODEL.intervals(X, Y)
    assert pickle.dumps(MODEL) == before
    assert frame.columns.tolist() == ["estimate", "std_error", "lower", "upper", "p_value"]
    assert frame.index.identical(MODEL.summary().index)
    for asked, rows in [("c", [2]), (4, [4]), (["e", 1, "b"], [4, 1]), (MODEL.support_, [0, 1])]:
        assert_frame_equal(MODEL.intervals(X, Y, coefficients=asked), frame.iloc[rows])
    with parallel_config("threading"):
        assert_frame_equal(MODEL.intervals(X, Y, n_jobs=2), frame)
    tall = da.from_array(X.to_numpy() + 1e6, chunks=(25, 6))
    assert_allclose(hal.HALRegressor(PRIOR).fit(tall, Y).intervals(tall, Y), frame, rtol=1e-6)


def test_classes_and_edges_are_asked_for_by_name_or_by_pair():
    labels = np.array([*"uvw"])[np.digitize(Y + 3 * X["c"].to_numpy()[::-1], [-1, 1])]
    model = hal.HALClassifier(PRIOR).fit(X, labels)
    frame = model.intervals(X, labels)
    assert frame.index.equals(model.summary().index)
    assert_frame_equal(model.intervals(X, labels, 0.95, ["a", ("v", 2)]), frame.iloc[[0, 6, 12, 8]])
    with pytest.raises(ValueError, match="no task or class 'z'"):
        model.intervals(X, labels, coefficients=[("z", "a")])
    graph = hal.GraphicalHAL(PRIOR, penalize_diagonal=True).fit(X)
    frame = graph.intervals(X)
    assert frame.index.equals(graph.summary().index)
    assert frame.loc["a", "a"][["lower", "upper"]].tolist() == [1, 1]
    assert_frame_equal(graph.intervals(X, coefficients=("c", "a")), frame.iloc[[2]])
    assert_frame_equal(graph.intervals(X, coefficients="b"), frame.iloc[[1, 6, 7, 8, 9, 10]])


def test_levels_of_a_category_are_refitted_together():
    mixed = X[["a", "b"]].assign(site=pd.Categorical([*"pqr"] * 20))
    model = hal.HALRegressor(PRIOR).fit(mixed, Y)
    assert model.support_.tolist() == [True, True, False, False]
    expected = sm.OLS(Y, sm.add_constant(pd.get_dummies(mixed, drop_first=True, dtype=float))).fit()
    frame = model.intervals(mixed, Y, coefficients="site")
    assert_allclose(frame[["lower", "upper"]], expected.conf_int()[3:])


def test_only_the_columns_at_fault_go_without():
    odd = X.assign(copy=X["a"], same=0.1)
    with pytest.warns(UserWarning, match="'a', 'copy', 'same' .3 of 8.*cannot be told apart"):
        frame = hal.HALRegressor(PRIOR).fit(odd, Y).intervals(odd, Y)
    assert_allclose(frame.loc["copy"], [np.nan, np.inf, -np.inf, np.inf, np.nan])
    assert_allclose(frame.loc["b"], MODEL.intervals(X, Y).loc["b"])
    labels = X["a"] + 2 * X["f"].to_numpy()[::-1] > 0
    rare = X[["a"]].assign(rare=labels & (np.arange(60) < 30))
    model = hal.HALClassifier(hal.Normal(1.0)).fit(rare, labels)
    with pytest.warns(UserWarning, match="'rare' .1 of 2.*separation"):
        frame = model.intervals(rare, labels)
    rest = sm.Logit(labels[~rare["rare"]], sm.add_constant(X["a"][~rare["rare"]])).fit(disp=0)
    assert_allclose(frame.iloc[0, :2], [rest.params["a"], rest.bse["a"]], rtol=1e-5)
    firth = model.set_params(jeffreys="prior").fit(rare, labels)
    assert np.isfinite(firth.intervals(rare, labels)).all(axis=None)


def test_a_group_without_events_has_no_interval():
    group = X[["a"]].assign(spared=np.arange(60) < 10)
    y = np.column_stack([np.exp(-Y), ~group["spared"]])
    model = hal.HALRegressor(hal.Normal(1.0), likelihood=hal.Cox()).fit(group, y)
    with pytest.warns(UserWarning, match="'spared' .1 of 2.*without events"):
        assert np.isfinite(model.intervals(group, y).loc["a"]).all()


def test_a_pair_that_is_never_observed_together_has_no_interval():
    gaps = X[["a", "b"]].assign(y=Y)
    gaps.loc[:29, "a"] = gaps.loc[30:, "b"] = np.nan
    with pytest.warns(UserWarning, match="never observed together"):
        graph = hal.GraphicalHAL(PRIOR).fit(gaps)
        with pytest.raises(ValueError, match="No row has both of 'a', 'b'"):
            graph.intervals(gaps, coefficients=("a", "b"))


@pytest.mark.filterwarnings("ignore:The fit has nearly as many")
def test_no_rows_are_left_to_measure_the_noise():
    with pytest.raises(ValueError, match="7 unknowns and only 7 observations"):
        hal.HALRegressor(FREE).fit(X[:7], Y[:7]).intervals(X[:7], Y[:7])


def test_exact_fits():
    for y, slope in [(np.full(60, 3.0), 0), (2 * X["a"], 2)]:
        frame = hal.HALRegressor(PRIOR).fit(X, y).intervals(X, y)
        assert_allclose(frame.loc["a", ["lower", "upper"]], slope, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"likelihood": hal.Quantile()}, "kink.*bootstrap"),
        ({"likelihood": lambda eta, y: cp.abs(y - eta)}, "kink"),
        ({"constraints": lambda beta: [beta >= 0]}, "constraints are active.*bootstrap"),
        ({"constraints": lambda beta: [cp.sum(beta) == 1, beta >= 0]}, "constraints are active"),
        ({"constraints": lambda beta: [cp.norm(beta) <= 1]}, "constraints are active"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        hal.HALRegressor(PRIOR, **arguments).fit(X, Y).intervals(X, Y)


def test_idle_constraints_change_nothing():
    model = hal.HALRegressor(PRIOR, constraints=lambda beta: [beta[0] >= 0, cp.norm(beta) <= 9])
    assert_allclose(model.fit(X, Y).intervals(X, Y), MODEL.intervals(X, Y), rtol=1e-6)


def test_a_loss_that_ties_rows_together_is_taken_at_its_word_with_a_warning():
    def softmax(eta, y):
        return y.sum() * cp.log_sum_exp(eta) - y @ eta

    counts = np.random.default_rng(0).poisson(np.exp(X["a"]))
    model = hal.HALRegressor(FREE, likelihood=softmax, fit_intercept=False).fit(X, counts)
    with pytest.warns(UserWarning, match="no separate term for each row"):
        frame = model.intervals(X, counts)
    poisson = hal.HALRegressor(FREE, likelihood=hal.Poisson()).fit(X, counts)
    assert_allclose(frame, poisson.intervals(X, counts), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 95}, "level must be between"),
        ({"coefficients": ["z"]}, "no column 'z'"),
        ({"coefficients": [6]}, "positions 0 to 5"),
        ({"coefficients": []}, "selects nothing"),
        ({"coefficients": [True, False]}, "mask"),
        ({"X": X.iloc[:, ::-1]}, "data that were fitted"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        MODEL.intervals(**{"X": X, "y": Y} | arguments)
    with pytest.raises(NotFittedError):
        hal.HALRegressor().intervals(X, Y)


def test_the_coefficient_plot_draws_them():
    frame = MODEL.intervals(X, Y, level=0.9, coefficients=["e", "a"])
    ax = hal.plots.coefficients(MODEL, intervals=frame)
    assert [each.get_text() for each in ax.get_yticklabels()] == ["e", "a"]
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], frame[["lower", "upper"]])
    legend = [each.get_text() for each in ax.get_legend().get_texts()]
    assert legend == ["kept", "not kept", "90% interval"]
    graph = hal.GraphicalHAL(PRIOR).fit(X)
    ax = hal.plots.coefficients(graph, intervals=graph.intervals(X), max_shown=4)
    assert ax.get_xlabel() == "partial correlation"
    with pytest.raises(ValueError, match="not in this model"):
        hal.plots.coefficients(MODEL, intervals=frame.rename({"a": "z"}))
    with pytest.raises(TypeError, match="frame"):
        hal.plots.coefficients(MODEL, intervals=True)
    plt.close("all")
