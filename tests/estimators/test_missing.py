"""Graphs from rows with missing values, against the observed-data likelihood written plainly."""

import pickle
from decimal import Decimal

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.model_selection import KFold

import hal_cvx as hal
from examples.data import bfi, stock_returns
from hal_cvx._data._incomplete import graph_data

PRIOR, FLAT = hal.HAL(2, 0.1), hal.Laplace(np.inf)


def chain(n, p, share, seed=0):
    rng = np.random.default_rng(seed)
    omega = np.eye(p) + 0.45 * (np.eye(p, k=1) + np.eye(p, k=-1))
    rows = rng.standard_normal((n, p)) @ np.linalg.cholesky(np.linalg.inv(omega)).T + np.arange(p)
    return np.where(rng.random((n, p)) < share, np.nan, rows)


X = chain(120, 4, 0.2)
WEIGHT = np.random.default_rng(1).integers(0, 4, len(X)) * ~np.isnan(X).all(axis=1)


def observed_loss(rows, weight, mean, omega):
    """The loss and its gradients in the mean and omega, from the marginal of each pattern."""
    sigma, seen = np.linalg.inv(omega), ~np.isnan(rows)
    value, by_mean, by_sigma = 0.0, np.zeros(len(mean)), np.zeros(omega.shape)
    for pattern in filter(any, np.unique(seen, axis=0)):
        own, block = (seen == pattern).all(axis=1), np.ix_(pattern, pattern)
        centred, w = rows[np.ix_(own, pattern)] - mean[pattern], weight[own]
        inverse = np.linalg.inv(sigma[block])
        pulls = centred @ inverse
        value += w @ (pulls * centred).sum(axis=1) / 2
        value += w.sum() * np.linalg.slogdet(2 * np.pi * sigma[block])[1] / 2
        by_mean[pattern] -= w @ pulls
        by_sigma[block] += (w.sum() * inverse - pulls.T * w @ pulls) / 2
    return value, by_mean, -sigma @ by_sigma @ sigma


def direct_mode(penalty, extra=0.0, upper=None):
    """L-BFGS-B on the mean, the diagonal, and the positive and negative part of each edge."""
    pairs = np.triu_indices(4, 1)

    def unpack(z):
        omega = np.zeros((4, 4))
        omega[pairs] = z[8:14] - z[14:]
        return z[:4], omega + omega.T + np.diag(z[4:8])

    def objective(z):
        mean, omega = unpack(z)
        if np.linalg.eigvalsh(omega)[0] <= 0:
            return 1e4, np.zeros(20)
        value, by_mean, by_omega = observed_loss(X, WEIGHT, mean, omega)
        value -= extra / 2 * np.linalg.slogdet(omega)[1]
        by_omega -= extra / 2 * np.linalg.inv(omega)
        (cost, slope), edges = penalty(z[8:14] + z[14:]), 2 * by_omega[pairs]
        return value + cost, np.r_[by_mean, by_omega.diagonal(), slope + edges, slope - edges]

    start = np.r_[np.nanmean(X, axis=0), np.ones(4), np.zeros(12)]
    bounds = [(None, None)] * 4 + [(0.1, None)] * 4 + [(0, upper)] * 6 + [(0, None)] * 6
    options = {"ftol": 0, "gtol": 1e-8}
    return unpack(optimize.minimize(objective, start, jac=True, bounds=bounds, options=options).x)


def lasso(sizes):
    return 40 * sizes.sum(), 40


def assert_mode(model, mean, omega):
    assert_allclose(model.location_, mean, atol=1e-5)
    assert_allclose(model.precision_, omega, atol=1e-5)
    assert_array_equal(model.precision_ == 0, omega == 0)
    assert (omega == 0).any() and np.triu(omega, 1).any()


@pytest.mark.parametrize(("jeffreys", "extra"), [(None, 0), ("invariant", 5), ("prior", -5)])
def test_hal_finds_the_mode_of_the_observed_data_posterior(jeffreys, extra):
    model = hal.GraphicalHAL(hal.HAL(9, 0.6), jeffreys=jeffreys, standardize=False)
    expected = direct_mode(lambda m: (10 * np.log1p(m / 0.6).sum(), 10 / (0.6 + m)), extra)
    assert_mode(model.fit(X, sample_weight=WEIGHT), *expected)


def test_every_solver_finds_it_and_compiles_once(solver, compilations):
    model = hal.GraphicalHAL(hal.Laplace(1 / 40), standardize=False, solver=solver, start="zero")
    assert_mode(model.fit(X, sample_weight=WEIGHT), *direct_mode(lasso))
    assert len(compilations) == (solver != "auto") and model.n_iter_ > 3
    assert "nS" in model.subproblem(X, sample_weight=None).param_dict


def test_linear_constraints():
    model = hal.GraphicalHAL(
        hal.Laplace(1 / 40), standardize=False, constraints=lambda o: [cp.upper_tri(o) <= 0.15]
    )
    assert_mode(model.fit(X, sample_weight=WEIGHT), *direct_mode(lasso, upper=0.15))
    assert np.triu(model.precision_, 1).max() == pytest.approx(0.15)


def test_a_floor_is_met_with_a_multiplier_in_the_cone():
    floor = 0.6 * np.eye(4)
    model = hal.GraphicalHAL(FLAT, constraints=lambda omega: [omega >> floor], start="zero").fit(X)
    _, by_mean, multiplier = observed_loss(X, np.ones(len(X)), model.location_, model.precision_)
    assert np.linalg.eigvalsh(model.precision_)[0] == pytest.approx(0.6, abs=1e-7)
    assert np.linalg.eigvalsh(multiplier)[0] > -1e-4 * len(X) and np.abs(multiplier).max() > 1
    assert_allclose(multiplier @ (model.precision_ - floor) / len(X), 0, atol=1e-4)
    assert_allclose(by_mean, 0, atol=1e-8)


@pytest.mark.parametrize("empty", [0, 3])
@pytest.mark.parametrize("start", ["auto", "mle"])
def test_a_graph_with_gaps(empty, start):
    rows = np.c_[range(6), [0, 2, 1, 3, np.nan, np.nan]]
    model = hal.GraphicalHAL(FLAT, start=start).fit(np.r_[np.full((empty, 2), np.nan), rows])
    assert_allclose(model.location_, [2.5, 2.3], atol=1e-6)
    assert_allclose(model.covariance_, [[35 / 12, 7 / 3], [7 / 3, 139 / 60]], atol=1e-6)


@given(st.integers(0, 10**6), st.integers(2, 12), st.sampled_from([0.03, 0.2, 0.6]))
def test_the_state_is_the_true_loss_and_a_bound_that_touches_it(seed, p, share):
    rng = np.random.default_rng(seed)
    rows, weight = chain(80, p, share, seed) * 10 ** rng.uniform(-1, 1, p), rng.uniform(0.1, 3, 80)
    rows[:30, 0] = np.nan  # one common pattern beside the rare ones
    scaled = graph_data(rows, weight, None).scaled(bool(seed % 2))
    factors = rng.standard_normal((2, p, 2 * p)) / np.nanstd(rows, axis=0)[:, None] / p**0.5
    x, other = (scaled.point(each @ each.T) for each in factors)
    state, far = scaled.loss.at(x), scaled.loss.at(other)
    here, there = (
        observed_loss(rows, weight, estimate.intercept, estimate.coef)
        for estimate in map(scaled.in_user_units, (x, other))
    )
    assert far.value - state.value == pytest.approx(there[0] - here[0], abs=1e-6)
    assert_allclose(here[1], 0, atol=1e-7)
    slope = (here[2] * scaled.in_user_units(other).coef).sum()
    assert state.majoriser.gradient @ other == pytest.approx(slope, abs=1e-6)
    assert state.majoriser.at(other).value - state.majoriser.value >= far.value - state.value
    assert scaled.loss.at(-x).value == np.inf


def test_score_is_the_density_of_what_is_observed():
    model = hal.GraphicalHAL(PRIOR).fit(X)
    rows = np.r_[X[:9], np.full((1, 4), np.nan)]
    rows[:, 2] = np.nan
    used = ~np.isnan(rows).all(axis=1)
    densities = [
        stats.multivariate_normal.logpdf(row[s], model.location_[s], model.covariance_[s][:, s])
        for row, s in zip(rows[used], ~np.isnan(rows[used]), strict=True)
    ]
    weight = np.arange(10.0)
    expected = np.average(densities, weights=weight[used])
    assert model.score(rows, sample_weight=weight) == pytest.approx(expected, abs=1e-10)


def test_a_tuned_fit_is_a_mode_and_its_criterion_uses_the_observed_values():
    rows, ones = chain(300, 5, 0.1), np.ones(300)
    model = hal.GraphicalHAL(criterion="aic", standardize=False).fit(rows)
    omega, prior = model.precision_, model.prior_
    pull = -2 * observed_loss(rows, ones, model.location_, omega)[2]
    weights = (prior.a + 1) / (prior.b + np.abs(omega)) * (1 - np.eye(5))
    assert_allclose(pull[omega != 0], (weights * np.sign(omega))[omega != 0], atol=1e-4)
    assert (np.abs(pull) < weights)[omega == 0].all()
    refit = hal.GraphicalHAL(FLAT, constraints=lambda o: [o[omega == 0] == 0]).fit(rows)
    best = observed_loss(rows, ones, refit.location_, refit.precision_)[0]
    empty = observed_loss(rows, ones, np.nanmean(rows, 0), np.diag(1 / np.nanvar(rows, 0)))[0]
    gain = model.path_.scores[model.path_.best] - model.path_.scores[0]
    assert gain == pytest.approx(2 * (best - empty) + 2 * len(model.edges_), abs=0.05)


def test_folds_score_the_observed_values():
    rows = X[~np.isnan(X).all(axis=1)]
    folds = list(KFold(2).split(rows))
    path = hal.GraphicalHAL(hal.Laplace(), criterion="cv", cv=folds).fit(rows).path_
    model, total = hal.GraphicalHAL(hal.Laplace(path.scales[path.best])), 0.0
    for train, test in folds:
        model.fit(rows[train])
        total += observed_loss(rows[test], np.ones(len(test)), model.location_, model.precision_)[0]
    assert path.scores[path.best] == pytest.approx(total / len(rows), abs=1e-3)


def test_weights_repeat_rows_and_units_and_empty_rows_change_nothing():
    expected = hal.GraphicalHAL().fit(X, sample_weight=WEIGHT)
    units = np.array([1e-6, 1, 1e3, 1e8])
    rows = np.r_[np.full((50, 4), np.nan), (X.repeat(WEIGHT, axis=0) + 1e4) * units]
    model = hal.GraphicalHAL().fit(rows)
    assert_allclose(model.precision_ * np.outer(units, units), expected.precision_, atol=1e-6)
    assert_allclose(model.location_ / units - 1e4, expected.location_, atol=1e-6)


def test_resampling():
    rows, links = chain(400, 4, 0.1), (np.arange(3), np.arange(1, 4))
    model = hal.GraphicalHAL(PRIOR, start="tempered", tol=1e-4).fit(rows)
    model.bootstrap(rows, n_resamples=9, level=0.8, random_state=0)
    assert model.n_failed_resamples_ == 0 and (model.interval_[links] > 0).all()
    model.stability_selection(rows, n_resamples=4, max_false=3, random_state=0)
    assert_array_equal(np.triu(model.stable_support_, 1).nonzero(), links)


WHOLE = np.round(10 * X[:40])
CELLS = {
    name: [None if np.isnan(cell) else int(cell) for cell in column]
    for name, column in zip("abcd", WHOLE.T, strict=True)
}
DECIMALS = {**CELLS, "a": [None if cell is None else Decimal(cell) for cell in CELLS["a"]]}
CONTAINERS = {
    "lists": list(zip(*CELLS.values(), strict=True)),
    "masked": np.ma.array(np.nan_to_num(WHOLE, nan=np.inf), mask=np.isnan(WHOLE)),
    "nullable": pd.DataFrame(CELLS, dtype="Int64"),
    "objects": pd.DataFrame(CELLS, dtype="Int64").astype(object),
    "sparse": pd.DataFrame(WHOLE).astype(pd.SparseDtype(float)),
    "pandas decimals": pa.table(DECIMALS).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame(CELLS),
    "polars decimals": pl.DataFrame({**DECIMALS, "b": WHOLE[:, 1]}),
    "arrow": pa.table(CELLS),
    "arrow decimals": pa.table({**DECIMALS, "b": WHOLE[:, 1]}),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_kind_of_missing_value(name):
    model = hal.GraphicalHAL(FLAT, start="mle")
    expected, score = model.fit(WHOLE).precision_, model.score(WHOLE)
    assert_allclose(model.fit(CONTAINERS[name]).precision_, expected, rtol=1e-9)
    assert model.score(CONTAINERS[name]) == pytest.approx(score)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (pd.DataFrame({**CELLS, "e": None}), "Column 'e' has only missing values"),
        (pl.DataFrame({**CELLS, "e": [None] * 40}), "Column 'e' has only missing values"),
        (pd.DataFrame({**CELLS, "e": [2.0] + [None] * 39}), "Column 'e' is constant"),
        (np.full((3, 2), np.nan), "X has only missing values"),
        ([[np.nan, 1], [np.inf, 2], [0, 4]], "Column 0 of X has an infinity, first in row 1"),
        ([[None, 1], [1, 2], [np.inf, 4]], "Column 0 of X has an infinity, first in row 2"),
        (pd.DataFrame({"a": [None, "x", "y"], "b": 1}), "'a' of X has text .* row 1"),
        (da.from_array(X, (50, 4)), r"missing value .* X\.compute\(\)"),
    ],
)
def test_bad_rows_are_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        hal.GraphicalHAL(PRIOR).fit(rows)


def test_a_copied_column_has_no_finite_estimate():
    rows = np.where(np.isnan(X), np.nan, chain(120, 4, 0)[:, [0, 1, 2, 0]])
    with pytest.raises(hal.UnboundedError, match="columns 0, 3 are perfectly collinear"):
        hal.GraphicalHAL(hal.HAL(1, 0.5)).fit(rows)


def test_a_pair_never_seen_together_gets_a_warning():
    frame = pd.DataFrame(X, columns=list("abcd"), copy=True)
    frame.loc[:59, "a"] = frame.loc[60:, "d"] = np.nan
    with pytest.warns(UserWarning, match="'a' and 'd' are never observed together"):
        assert hal.GraphicalHAL(PRIOR).fit(frame).precision_[0, 3] == 0


def test_the_public_data():
    answers = bfi()
    assert answers.shape == (2800, 25) and answers.isna().sum().sum() == 508
    assert stock_returns().dropna().shape == (1257, 100)
    model = pickle.loads(pickle.dumps(hal.GraphicalHAL(hal.Laplace(0.002)).fit(answers)))
    assert tuple(model.edges_.loc[0, ["source", "target"]]) == ("N1", "N2")
