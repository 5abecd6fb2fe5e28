"""Each test fails without one heuristic of the M-step. They count work, and time nothing."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer

import hal_cvx as hal
from hal_cvx._calculus import _kinks
from hal_cvx._losses import _design, _precision, _row_expansion
from hal_cvx._mstep import _active_set, _descent
from tests.helpers import assert_same, plain, regression


def watch(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


def test_a_dense_start_is_not_taken_as_the_working_set(monkeypatch):
    calls = watch(monkeypatch, _descent, "minimise")
    X, y = regression(n=100, p=400)
    model = plain(hal.Laplace(0.03), start=np.full(400, 0.01)).fit(X, y)
    assert model.support_[:2].all() and max(len(each[0].centre) for each in calls) < 50


def test_screening_saves_passes_over_the_design(monkeypatch):
    calls, data = watch(monkeypatch, _design.Design, "transpose_times"), regression(n=300, p=500)
    model = hal.HALClassifier(hal.HAL(2, 0.1), start="zero")
    screened = model.fit(data[0], data[1] > 0).coef_
    passes = sum(len(each) == 2 for each in calls)
    monkeypatch.setattr(_row_expansion.RowExpansion, "gradient_ceiling", lambda _: None)
    assert_same(model.fit(data[0], data[1] > 0).coef_, screened)
    assert screened.any() and passes < 0.6 * (sum(len(each) == 2 for each in calls) - passes)


def test_damping_serves_a_loss_with_no_curvature_at_the_start():
    X, y = regression()
    model = hal.HALRegressor(hal.Laplace(0.2), likelihood=lambda eta, y: cp.huber(y - eta, 0.1))
    expected = model.fit(X, y).coef_
    assert_same(model.fit(X, y + 100).coef_, expected)
    assert expected.any() and model.result_.route == "newton"


def test_foresight_saves_evaluations_at_kinks(monkeypatch):
    calls, data = watch(monkeypatch, _row_expansion.RowExpansion, "at"), regression(n=500, p=20)
    model = hal.HALRegressor(hal.HAL(1, 0.05), likelihood=hal.Quantile())
    seeing, steps = model.fit(*data).coef_, len(calls)
    monkeypatch.setattr(_kinks, "_FORESIGHT", 0.0)
    assert_same(model.fit(*data).coef_, seeing)
    assert steps < 0.85 * (len(calls) - steps)


@pytest.mark.parametrize(
    "loss",
    [
        pytest.param(lambda margin: cp.pos(1 - margin), id="steps are lengthened between kinks"),
        pytest.param(lambda margin: cp.exp(-margin), id="a start that separates ends early"),
    ],
)
def test_nearly_separable_real_data_need_no_conic_solve(loss):
    X, y = load_breast_cancer(return_X_y=True)
    model = hal.HALRegressor(likelihood=lambda eta, y: loss(cp.multiply(y, eta))).fit(X, 2 * y - 1)
    assert model.result_.route == "newton" and np.mean((model.predict(X) > 0) == y) > 0.95


def test_entries_that_cross_zero_are_dropped_together(monkeypatch):
    calls, (X, y) = watch(monkeypatch, _active_set, "dposv"), regression(n=300, p=60)
    model = plain(hal.Laplace(0.015), start=np.full(60, 0.01)).fit(X, y)
    assert model.support_.sum() == 2 and len(calls) < 10


def test_edges_are_dropped_without_leaving_the_domain(monkeypatch):
    X = load_breast_cancer().data[:, :10]
    full = hal.GraphicalHAL(hal.Laplace(np.inf)).fit(X).precision_
    tau = np.full((10, 10), np.inf)
    tau[0, 2] = tau[2, 0] = 1e-200
    calls = watch(monkeypatch, _active_set, "dposv")
    model = hal.GraphicalHAL(hal.Laplace(tau), start=full).fit(X)
    kept, factorisations = model.precision_, len(calls)
    assert kept[0, 2] == 0 and model.result_.route == "newton"
    # To leave the domain would mean starting again from the empty graph.
    assert_allclose(model.set_params(start="zero").fit(X).precision_, kept, rtol=1e-5)
    assert factorisations < 0.8 * (len(calls) - factorisations)


@pytest.mark.parametrize("p", [40, 160])  # products with a dense matrix, and with a sparse one
def test_a_large_graph_never_forms_its_hessian(p, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, p))
    X = X + (rng.standard_normal((600, 1)) if p == 40 else np.roll(X, 1, axis=1))
    calls, tau = (
        watch(monkeypatch, _precision._PrecisionExpansion, "hessian"),
        0.15 if p == 40 else 0.017,
    )
    omega = hal.GraphicalHAL(hal.Laplace(tau), start="zero").fit(X).result_.estimates[0]
    assert np.count_nonzero(np.triu(omega)) > 500 >= max(len(index) for _, index in calls)
    slopes = 600 * tau * (np.linalg.inv(omega) - np.corrcoef(X.T))
    assert_allclose(slopes[omega != 0], (np.sign(omega) - np.eye(p))[omega != 0], atol=1e-5)
    assert np.abs(slopes).max() < 1 + 1e-5
