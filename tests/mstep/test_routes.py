"""The fast routes against the plain one, which is the definition of every model."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.covariance import graphical_lasso
from sklearn.linear_model import Ridge

import hal_cvx as hal
from hal_cvx._losses import _precision
from tests.estimators.optimality import linear_violation
from tests.helpers import SEEDS, assert_same, plain, regression
from tests.mstep.cases import CONSTRAINTS, DESIGNS, FAMILIES, PRIORS, make_case


def in_units(model, units):
    if isinstance(model, hal.GraphicalHAL):
        return model.precision_ * np.outer(units, units)
    return model.coef_ * units


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=6, phases=[Phase.generate])  # a seed has nothing to shrink
@given(*map(st.sampled_from, (PRIORS, CONSTRAINTS, DESIGNS)), SEEDS)
def test_both_routes_give_the_same_estimate_and_zeros(family, prior, constraint, design, seed):
    model, X, y, units = make_case(family, prior, constraint, design, seed)
    named = "SCS" if family == "precision" else "CLARABEL"  # the more accurate on each
    fast, whole = (clone(model).set_params(solver=s).fit(X, y) for s in ("auto", named))
    assert fast.result_.route == "newton" and not fast.result_.n_solves
    assert whole.result_.route == f"cvxpy: solver={named!r} was named" and whole.result_.n_solves
    assert fast.result_.objective == pytest.approx(whole.result_.objective, abs=1e-5)
    assert_same(in_units(fast, units), in_units(whole, units), atol=1e-4)


def test_a_stall_that_comes_from_clarabels_own_scaling_is_rescued():
    model, X, y, _ = make_case("invariant", "group hal", "box", "plain", 300)
    fast, whole = (clone(model).set_params(solver=s).fit(X, y) for s in ("auto", "CLARABEL"))
    assert fast.result_.objective == pytest.approx(whole.result_.objective, abs=1e-5)


@settings(max_examples=4, phases=[Phase.generate])
@given(st.sampled_from([hal.HAL(1, 0.05), hal.Laplace(0.02)]), SEEDS)
def test_a_split_graph_is_that_of_a_named_solver(prior, seed):
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((200, 3, 3)) + rng.standard_normal((200, 3, 1))).reshape(200, 9)
    model, parts = hal.GraphicalHAL(prior, start="zero"), []
    with pytest.MonkeyPatch.context() as patch:
        part = _precision.PrecisionLoss._part
        patch.setattr(_precision, "_PART_SIZE", 2)
        patch.setattr(_precision.PrecisionLoss, "_part", lambda *a: parts.append(a) or part(*a))
        fast = clone(model).fit(X)
    assert len(parts) >= 2 and fast.result_.route == "newton" and len(fast.edges_) >= 3
    assert_same(fast.precision_, model.set_params(solver="SCS").fit(X).precision_, atol=1e-5)


def test_threads_equal_serial_fits():
    def fit(family):
        model, X, y, units = make_case(family, "hal", "signs", "plain", 0)
        return in_units(model.fit(X, y), units)

    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(fit, FAMILIES))
    for family, estimate in zip(FAMILIES, threaded, strict=True):
        assert_array_equal(estimate, fit(family))


def test_a_certified_fit_leaves_cvxpy_nothing_to_solve(compilations):
    result = plain(hal.HAL(2, 0.1)).fit(*regression(1, 900, 50)).result_
    assert not compilations and result.n_compiles == result.n_solves == 0 and result.converged


def test_what_the_warm_start_cannot_certify_returns_to_cvxpy(monkeypatch):
    X, y = regression(p=30)
    expected = plain(hal.HAL(2, 0.1), start="zero").fit(X, y)
    monkeypatch.setattr("hal_cvx._mstep._descent.minimise", lambda *arguments: None)
    model = clone(expected).fit(X, y)
    assert model.result_.n_solves >= model.result_.n_iter > expected.result_.n_solves
    assert model.result_.route == "cvxpy: Newton steps could not prove an M-step"
    assert_same(model.coef_, expected.coef_)


def test_a_precision_matrix_in_independent_blocks():
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((400, 20, 4)) + rng.standard_normal((400, 20, 1))).reshape(400, 80)
    X = X[:, rng.permutation(80)]
    expected = graphical_lasso(np.corrcoef(X.T), 0.3, tol=1e-10, enet_tol=1e-12)[1]
    model = hal.GraphicalHAL(hal.Laplace(1 / (400 * 0.3))).fit(X)
    assert_same(model.result_.estimates[0], expected)
    assert model.result_.route == "newton"


@pytest.mark.parametrize("shape", [(3000, 60), (80, 2000)])
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("kind", [hal.HALRegressor, hal.HALClassifier])
def test_large_designs_are_stationary_in_the_columns_that_were_screened_out(kind, container, shape):
    X, y = regression(0, *shape)
    if kind is hal.HALClassifier:
        model, y = kind(hal.HAL(5, 6 / np.sqrt(len(y)))), y > 0
    else:
        model = kind(hal.HAL(5, 3 / np.sqrt(len(y))), likelihood=hal.Gaussian(1.0))
    model.fit(container(X), y)
    assert 2 <= model.support_.sum() < 50
    assert linear_violation(model, X, y, np.ones(len(y))) < 1e-5


def peak_bytes(model, X, y):
    tracemalloc.start()
    try:
        return model.fit(X, y), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("prior", [hal.HAL(2, 0.02), hal.HAL(), hal.Normal(0.1)], ids=repr)
def test_wide_data_never_form_a_square_matrix(prior):
    X, y = regression(n=100, p=6000)
    model, peak = peak_bytes(plain(prior), X, y)
    assert peak < 3 * X.nbytes + 10e6  # the square would take 288 MB
    if isinstance(prior, hal.Normal):
        assert_same(model.coef_, Ridge(100, fit_intercept=False).fit(X, y).coef_)
    else:
        assert_allclose(model.coef_, np.pad([2, -1], (0, 5998)), atol=0.5)


def test_a_sparse_design_stays_sparse():
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(0, [[5000], [20_000]], (2, 400_000))
    X = sparse.csr_array((rng.uniform(1, 2, 400_000), (rows, columns)), shape=(5000, 20_000))
    y = 50 + 5 * X[:, :3].sum(axis=1) + rng.standard_normal(5000)
    model, peak = peak_bytes(hal.HALRegressor(hal.HAL(2, 0.002)), X, y)
    assert peak < 60e6  # dense, it would take 800 MB
    assert_allclose([model.intercept_, *model.coef_], np.pad([50, 5, 5, 5], (0, 19_997)), atol=1)


def test_a_conic_problem_too_large_for_memory_is_refused(monkeypatch, compilations):
    model = hal.GraphicalHAL(hal.Laplace(0.1), solver="CLARABEL")
    with pytest.raises(MemoryError, match=r"limit of 8 GB.*cone of order 600.*HAL_CVX_MEMORY_GB"):
        model.fit_covariance(np.eye(300), 1000)
    monkeypatch.setenv("HAL_CVX_MEMORY_GB", "1e-4")
    with pytest.raises(MemoryError, match=r"limit of 0\.0001 GB"):
        model.fit_covariance(np.eye(5), 1000)
    assert not compilations
