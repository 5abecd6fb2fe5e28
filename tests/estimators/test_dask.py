import os

import cvxpy as cp
import dask
import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import hal_cvx as hal
from examples.paper.rows import published_rows
from examples.paper.study import run

PRIOR = hal.HAL(a=2, b=0.05)
ROWS = (70, 0, 1, 129, *[20] * 10)  # uneven, with an empty block, and enough for a tree


@pytest.fixture(autouse=True)
def one_thread(request):
    if "client" in request.fixturenames:
        yield
    else:
        with dask.config.set(scheduler="synchronous"):
            yield


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected


def problem(n=400):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 6)) + 1
    X[:, 1] += 0.6 * X[:, 0]
    Y = X[:, :2] @ [[2, 1], [-1, 1]] + 5 + rng.standard_normal((n, 2))
    weight = rng.integers(0, 4, n) * 0.5
    weight[200:220] = 0  # a whole block
    return X, Y, weight, rng.standard_normal(n)


X, Y, WEIGHT, OFFSET = problem()
MODELS = {
    "regressor": (hal.HALRegressor, Y[:, 0]),
    "tasks": (hal.MultiTaskHAL, Y),
    "graph": (hal.GraphicalHAL, None),
}
each_model = pytest.mark.parametrize(("estimator", "y"), MODELS.values(), ids=MODELS)


def lazy(values, rows=ROWS):
    return None if values is None else da.from_array(values, (rows, 4)[: values.ndim])


def counted(values):
    """A Dask array, and the list that grows each time one of its blocks is made."""
    made = []
    blocks = da.from_array(values, (100, -1))
    return blocks.map_blocks(lambda block: made.append(1) or block, meta=values[:0]), made


def assert_same_fit(fitted, expected, tol=1e-7):
    assert_array_equal(fitted.support_, expected.support_)
    for name in ("coef_", "intercept_", "precision_", "location_"):
        if hasattr(expected, name):
            assert_allclose(getattr(fitted, name), getattr(expected, name), rtol=tol, atol=1e-12)
    assert fitted.result_.objective == pytest.approx(expected.result_.objective, rel=tol)


@each_model
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("weight", [None, WEIGHT], ids=["plain", "weighted"])
def test_fit_and_score_are_as_in_memory(estimator, y, standardize, weight):
    model = estimator(PRIOR, standardize=standardize)
    expected = clone(model).fit(X, y, sample_weight=weight)
    model.fit(lazy(X), lazy(y, 150), sample_weight=lazy(weight, 33))
    assert_same_fit(model, expected)
    score = model.score(lazy(X * 1.1), lazy(y), sample_weight=weight)
    assert score == pytest.approx(model.score(X * 1.1, y, sample_weight=weight), rel=1e-12)


@each_model
@pytest.mark.parametrize("criterion", ["ebic", "aic"])
def test_tuning_is_as_in_memory(estimator, y, criterion):
    model = estimator(criterion=criterion)
    expected = clone(model).fit(X, y, sample_weight=WEIGHT)
    assert_same_fit(model.fit(lazy(X), lazy(y), sample_weight=WEIGHT), expected, 1e-6)
    assert model.prior_.b == pytest.approx(expected.prior_.b)


@pytest.mark.parametrize(
    "options",
    [
        {"fit_intercept": False},
        {"likelihood": hal.Gaussian(variance=2.0), "solver": "CLARABEL"},
        {"constraints": lambda beta: [cp.sum(beta) == 0.5]},
    ],
)
def test_offsets_and_options(options):
    model, y = hal.HALRegressor(PRIOR, **options), Y[:, 0]
    expected = clone(model).fit(X, y, 2.0, OFFSET)
    assert_same_fit(model.fit(lazy(X), pd.Series(y), 2.0, lazy(OFFSET)), expected, 1e-6)
    assert model.score(lazy(X), y, offset=OFFSET) == pytest.approx(model.score(X, y, offset=OFFSET))
    assert_allclose(model.predict(lazy(X), offset=-3).compute(), model.predict(X) - 3)


def test_a_design_for_each_task():
    designs, targets = [X[:150], X[150:] + 2], [Y[:150, 0], Y[150:, 1]]
    tall = [lazy(design, 60) for design in designs]
    expected, model = hal.MultiTaskHAL(PRIOR).fit(designs, targets), hal.MultiTaskHAL(PRIOR)
    assert_same_fit(model.fit(tall, targets), expected)
    assert model.score(tall, targets) == pytest.approx(expected.score(designs, targets))
    assert_allclose(model.predict(tall)[1].compute(), model.predict(designs)[1])


def test_huge_means_cost_no_accuracy():
    # On this grid the shift is exact, so the unshifted data give the true answer.
    small, y = (np.round(values * 64) / 64 for values in problem(9000)[:2])
    shifted, y = lazy(small + 2.0**40, 2500), y[:, 0]
    model = hal.HALRegressor(hal.Laplace(np.inf)).fit(shifted, y + 2.0**40)
    assert_allclose(model.coef_, np.linalg.lstsq(small - small.mean(axis=0), y)[0], atol=1e-11)
    graph = hal.GraphicalHAL(hal.Laplace(np.inf)).fit(shifted)
    assert_allclose(graph.covariance_, np.cov(small, rowvar=False, ddof=0), atol=1e-10)


def test_constant_columns_and_fewer_rows_than_columns():
    wide, y, weight = np.c_[X[:5], np.full(5, 0.1)], Y[:5, 0], np.arange(1, 6) / 3
    model = hal.HALRegressor(hal.Laplace(2.0), likelihood=hal.Gaussian(1.0))
    assert_same_fit(clone(model).fit(lazy(wide, 2), y, weight), model.fit(wide, y, weight))
    with pytest.raises(ValueError, match="Column 6 is constant"):
        hal.GraphicalHAL(PRIOR).fit(lazy(wide, 2), sample_weight=weight)


@each_model
def test_fit_and_score_each_make_one_pass(estimator, y):
    tall, made = counted(X)
    target = None if y is None else tall[:, :2].dot(np.ones((2, *y.shape[1:]))) + lazy(y)
    model = estimator(PRIOR).fit(tall, target, sample_weight=abs(tall[:, 3]))
    assert len(made) == 4
    model.score(tall, target)
    assert len(made) == 8


@pytest.mark.parametrize(
    ("model", "y", "method"),
    [
        (hal.HALRegressor(PRIOR, likelihood=hal.Poisson()), np.abs(Y[:, 0]), "predict"),
        (hal.MultiTaskHAL(PRIOR), Y, "predict"),
        (hal.HALClassifier(PRIOR), np.where(Y[:, 0] > 5, "high", "low"), "predict"),
        (hal.HALClassifier(PRIOR), Y[:, 0] > 5, "decision_function"),
        (hal.HALClassifier(PRIOR), np.digitize(Y[:, 0], [4, 6]), "predict_proba"),
    ],
)
def test_predictions_are_lazy_and_outlive_a_refit(model, y, method):
    tall, made = counted(X)
    expected = getattr(model.fit(X, y), method)(X)
    predicted = getattr(model, method)(tall)
    assert not made and (predicted.shape, predicted.dtype) == (expected.shape, expected.dtype)
    model.fit(-X, y)
    compare = assert_allclose if expected.dtype == float else assert_array_equal
    compare(predicted.compute(), expected)


def spoilt(values, bad, *places):
    values = values.copy()
    for place in places:
        values[place] = bad
    return lazy(values)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": spoilt(X, np.nan, (399, 0), (205, 4))}, "Column 4 of X has a missing .* row 205"),
        ({"X": lazy(np.ma.masked_equal(X, X[90, 2]))}, "Column 2 of X has a missing .* row 90"),
        ({"y": spoilt(Y[:, 0], np.inf, 70)}, "y has an infinity, first in row 70"),
        ({"sample_weight": spoilt(WEIGHT, -1, 390)}, "negative value .* row 390"),
        ({"sample_weight": lazy(WEIGHT * 0)}, "zero in every row"),
        ({"offset": spoilt(OFFSET, np.nan, 71)}, "offset has a missing .* row 71"),
        ({"X": lazy(X * [1, 1e-170, 1, 1, 1, 1])}, "Column 1 of X .* underflow"),
        ({"X": lazy(X * 1j)}, "complex"),
        ({"y": lazy(Y[:, 0])[1:]}, r"y must have shape \(400,\)"),
        ({"y": lazy(Y)}, r"y must have shape \(400,\)"),
        ({"X": lazy(X)[lazy(OFFSET) > 0]}, r"y must have shape \(\d+,\) to match X"),
        ({"X": X}, "y is a Dask array"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        hal.HALRegressor(PRIOR).fit(**{"X": lazy(X), "y": lazy(Y[:, 0]), **arguments})


def test_tasks_under_other_likelihoods_refuse_without_reading():
    model = hal.MultiTaskHAL(PRIOR, likelihood=lambda eta, y: cp.square(y - eta))
    (tall, made), y = counted(X), Y[:, 0] > 5
    with pytest.raises(ValueError, match="X is a Dask array"):
        model.fit(tall, y)
    with pytest.raises(ValueError, match="X is a Dask array"):
        model.fit(X, y).score(tall, y)
    assert not made


@each_model
def test_what_needs_rows_is_refused(estimator, y):
    with pytest.raises(ValueError, match="rows"):
        estimator(criterion="cv").fit(lazy(X), y)


@pytest.mark.slow
@each_model
def test_fit_on_a_cluster(client, estimator, y):
    expected = estimator(PRIOR).fit(X, y)
    model = estimator(PRIOR).fit(lazy(X), lazy(y))
    assert_same_fit(model, expected)
    assert model.score(lazy(X), lazy(y)) == pytest.approx(expected.score(X, y))


def everything_parallel(n_jobs):
    model = hal.HALRegressor(
        likelihood=lambda eta, y: cp.square(y - eta) / 2,
        constraints=lambda beta: [beta[0] <= 1.9],
        criterion="cv",
        cv=2,
        n_jobs=n_jobs,
    ).fit(X[:60], Y[:60, 0])
    options = {"n_resamples": 4, "random_state": 0, "n_jobs": n_jobs}
    model.bootstrap(X[:60], Y[:60, 0], level=0.5, retune=False, **options)
    model.stability_selection(X[:60], Y[:60, 0], **options)
    paper = run(published_rows()[6:8], 30, n_jobs=n_jobs, progress=False)
    return model.path_.scores, model.interval_, model.stability_, paper


@pytest.mark.slow
def test_folds_resamples_and_replications_spread_over_a_cluster(client):
    with joblib.parallel_config("dask"), get_task_stream(client) as stream:
        spread = everything_parallel(-1)
    assert len({task["worker"] for task in stream.data}) == 2
    for found, expected in zip(spread, everything_parallel(1), strict=True):
        assert_array_equal(found, expected)


@pytest.mark.slow
def test_losing_a_worker_changes_nothing(client, tmp_path):
    def read(block, block_id=None):
        """The first block's third reading, which is in the third pass, ends its own worker."""
        if block_id[0] == 0:
            with open(tmp_path / "readings", "a") as log:
                log.write("x")
            if (tmp_path / "readings").stat().st_size == 3:
                os._exit(1)
        return block

    X, Y, *_ = problem(20_000)  # more rows than the first pass keeps, so that others follow
    model, y, before = hal.HALClassifier(), lazy(Y[:, 0] > 6, 5000), client.run(os.getpid)
    expected = clone(model).fit(lazy(X, 5000), y)
    model.fit(lazy(X, 5000).rechunk({1: -1}).map_blocks(read, meta=X[:0]), y)
    assert set(before.values()) - set(client.run(os.getpid).values())
    assert_array_equal(model.coef_, expected.coef_)
    assert_array_equal(model.support_, clone(model).fit(X, Y[:, 0] > 6).support_)
