"""Inputs of the kinds that have broken other sparse estimators, each with its right answer."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import hal_cvx as hal

RNG = np.random.default_rng(0)
X = RNG.standard_normal((60, 6))
Y = 2 * X[:, 0] - X[:, 1] + RNG.standard_normal(60)
TASKS = np.column_stack([Y, X[:, 0] + X[:, 1] + RNG.standard_normal(60)])
WEIGHT = RNG.uniform(0.2, 3, 60)
LINKED = np.column_stack([X[:, :5], Y])
STEP = np.array([[-1.0], [-1], [1], [1]])
PRIOR, UNIT = hal.HAL(a=2, b=0.3), hal.Gaussian(variance=1.0)

LINEAR = {
    "regressor": (hal.HALRegressor(PRIOR, likelihood=UNIT), X, Y),
    "groups": (hal.HALRegressor(hal.HierarchicalLasso(2, 0.3)), X, Y),
    "huber": (hal.HALRegressor(PRIOR, likelihood=hal.Huber()), X, Y),
    "binary": (hal.HALClassifier(PRIOR), X, Y > 0),
    "multinomial": (hal.HALClassifier(PRIOR), X, np.digitize(Y, [-1, 1])),
    "tasks": (hal.MultiTaskHAL(PRIOR), X, TASKS),
}
ALL = {**LINEAR, "graph": (hal.GraphicalHAL(PRIOR), LINKED, None)}
FOUR = {name: ALL[name] for name in ("regressor", "binary", "tasks", "graph")}


def each(cases):
    return pytest.mark.parametrize(("model", "X", "y"), cases.values(), ids=cases)


solvers = pytest.mark.parametrize("solver", ["auto", "CLARABEL"])


def plain(prior, **options):
    return hal.HALRegressor(prior, **{"likelihood": UNIT, "standardize": False, **options})


def fitted(model, *data, **options):
    return clone(model).set_params(**options).fit(*data)


def estimate(model):
    return model.precision_ if isinstance(model, hal.GraphicalHAL) else model.coef_


def assert_same(actual, expected, tol=1e-6):
    assert_array_equal(np.asarray(actual) != 0, np.asarray(expected) != 0)
    assert_allclose(actual, expected, rtol=tol, atol=tol * np.abs(expected).max())


@solvers
def test_one_feature(solver):
    model = plain(hal.Laplace(tau=0.5), solver=solver).fit(STEP, [0, 1, 3, 4])
    assert_same([*model.coef_, model.intercept_], [1, 2])


@each(LINEAR)
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("value", [0.1, 0.0, -1e9 / 3])
def test_constant_column(model, X, y, container, value):
    expected = fitted(model, X, y, WEIGHT)
    model = fitted(model, container(np.insert(X, 2, value, axis=1)), y, WEIGHT)
    assert_same(model.coef_, np.insert(expected.coef_, 2, 0, axis=-1))
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-6)


def test_constant_column_has_no_precision():
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(c=0.1)
    with pytest.raises(ValueError, match="Column 'c' is constant"):
        hal.GraphicalHAL(PRIOR).fit(frame, sample_weight=WEIGHT)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [3.0, 0.0, 1e9 / 7])
@pytest.mark.parametrize(
    "model",
    [
        hal.HALRegressor(),
        hal.HALRegressor(criterion="cv"),
        hal.HALRegressor(likelihood=hal.Huber()),
        hal.MultiTaskHAL(),
    ],
)
def test_constant_target(model, value):
    model = fitted(model, X, np.full((60, 2) if isinstance(model, hal.MultiTaskHAL) else 60, value))
    assert not model.coef_.any()
    assert_allclose(model.intercept_, value, rtol=1e-12, atol=1e-12)


@each({name: case for name, case in LINEAR.items() if name != "groups"})
@pytest.mark.parametrize("sign", [1, -1])
def test_one_copy_of_a_duplicate_column_takes_all(model, X, y, sign):
    expected, doubled = fitted(model, X, y), np.column_stack([X, sign * X[:, 0]])
    model = fitted(model, doubled, y)
    assert model.support_[[0, -1]].sum() == 1
    assert_allclose(doubled @ model.coef_.T, X @ expected.coef_.T, atol=1e-5)


@solvers
def test_duplicate_column_under_the_lasso(solver):
    model, doubled = plain(hal.Laplace(0.2), solver=solver), np.column_stack([X, X[:, 0]])
    expected = fitted(model, X, Y).predict(X)
    assert_allclose(fitted(model, doubled, Y).predict(doubled), expected, atol=1e-6)


@solvers
@pytest.mark.parametrize("prior", [hal.Laplace(np.inf), hal.HAL(b=np.inf), hal.Normal(np.inf)])
def test_no_penalty_is_least_squares(prior, solver):
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(60)]), TASKS)[0]
    model = plain(prior, solver=solver).fit(X, Y)
    assert_same([*model.coef_, model.intercept_], expected[:, 0])
    assert_same(hal.MultiTaskHAL(prior, solver=solver).fit(X, TASKS).coef_, expected[:-1].T, 1e-5)


@solvers
def test_one_unpenalised_column_is_orthogonal_to_the_residual(solver):
    model = plain(hal.Laplace([0.05] * 5 + [np.inf]), solver=solver).fit(X, Y)
    assert model.coef_[5] != 0 and not model.coef_[2:5].any()
    assert X[:, 5] @ (Y - model.predict(X)) == pytest.approx(0, abs=1e-6)


@each(LINEAR)
@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_array])
@pytest.mark.parametrize("intercept", [True, False])
def test_sparse_equals_dense(model, X, y, container, intercept):
    X, y = np.where(X > -0.3, X, 0), y + 50 * intercept if y.dtype == float else y
    expected = fitted(model, X, y, fit_intercept=intercept)
    model = fitted(model, container(X), y, fit_intercept=intercept)
    assert_same(model.coef_, expected.coef_)
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-6)
    assert model.score(container(X), y) == pytest.approx(expected.score(X, y))


@each(ALL)
@pytest.mark.parametrize("order", ["C", "F"])
def test_inputs_may_be_read_only_and_are_never_changed(model, X, y, order, tmp_path):
    def mapped(name, values):
        np.save(tmp_path / name, np.asarray(values, order=order))
        return np.load(tmp_path / name, mmap_mode="r")

    given = {"X.npy": X, "y.npy": Y if y is None else y, "weight.npy": WEIGHT}
    writable = [np.array(values, order=order) for values in given.values()]
    expected = fitted(model, *writable)
    for values, original in zip(writable, given.values(), strict=True):
        assert_array_equal(values, original)
    assert_same(estimate(fitted(model, *map(mapped, given, given.values()))), estimate(expected))


@pytest.fixture
def no_solve(monkeypatch):
    def refuse(*arguments, **options):
        raise AssertionError("a solve was started")

    monkeypatch.setattr("hal_cvx._em._search.run_em", refuse)
    monkeypatch.setattr("cvxpy.Problem.get_problem_data", refuse)
    with pytest.raises(AssertionError, match="a solve was started"):
        plain(PRIOR).fit(X, Y)


@each(FOUR)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, pd.NA])
def test_missing_value(model, X, y, bad, no_solve):
    dtype = "Float64" if bad is pd.NA else float
    frame = pd.DataFrame(X, columns=list("abcdef"), dtype=dtype, copy=True)
    frame.loc[[7, 20], "c"] = bad
    if y is None and pd.isna(bad):  # a graph takes missing values, so it gets as far as a solve
        with pytest.raises(AssertionError, match="a solve was started"):
            fitted(model, frame, y)
        return
    with pytest.raises(ValueError, match=r"Column 'c' of X has .*, first in row 7"):
        fitted(model, frame, y)
    if y is not None:
        target = pd.DataFrame(y * 1.0, dtype=dtype)
        target.loc[[9, 30], target.columns[-1]] = bad
        with pytest.raises(ValueError, match=r"y has .*, first in row 9"):
            fitted(model, X, target.squeeze())


@pytest.mark.slow
@each(ALL)
@pytest.mark.parametrize("criterion", ["ebic", "cv"])
def test_rows_of_weight_zero_change_nothing(model, X, y, criterion):
    model = clone(model).set_params(prior__b=None, criterion=criterion, cv=3)
    at = np.arange(0, 60, 3)
    junk = np.insert(X, at, 1e6 * np.cos(np.arange(120)).reshape(20, 6), axis=0)
    target = None if y is None else np.insert(y, at, 99, axis=0)
    weight = np.insert(np.ones(60), at, 0)
    expected, model = fitted(model, X, y), fitted(model, junk, target, weight)
    assert_same(estimate(model), estimate(expected))
    assert_allclose(model.path_.scales, expected.path_.scales)
    assert_allclose(model.path_.scores, expected.path_.scores)
    assert model.score(junk, target, weight) == pytest.approx(expected.score(X, y))


@each(ALL)
def test_weights_are_frequencies(model, X, y):
    counts = np.arange(60) % 4
    repeated = X.repeat(counts, axis=0), None if y is None else y.repeat(counts, axis=0)
    assert_same(estimate(fitted(model, X, y, counts)), estimate(fitted(model, *repeated)))


@solvers
@pytest.mark.parametrize("unit", [1e8, 1e-8])
def test_extreme_units_of_y(solver, unit):
    model = plain(hal.HAL(2, 0.3 * unit), likelihood=hal.Gaussian(unit**2), solver=solver)
    assert_same(model.fit(X, Y * unit).coef_ / unit, plain(PRIOR).fit(X, Y).coef_)


@each(FOUR)
@solvers
@pytest.mark.parametrize("standardize", [True, False])
def test_extreme_units_of_columns(model, X, y, solver, standardize):
    units = np.logspace(-4, 4, 6)
    factor = np.outer(units, units) if y is None else units
    expected = fitted(model, X, y, standardize=standardize)
    b = 0.3 if standardize else 0.3 / factor
    model = fitted(model, X * units, y, standardize=standardize, solver=solver, prior__b=b)
    assert_same(estimate(model) * factor, estimate(expected), 1e-5)


@each(ALL)
@pytest.mark.parametrize("change", [lambda X: X + 1e8, lambda X: X * 1e-120, lambda X: X * 1e120])
def test_far_origins_and_scales(model, X, y, change):
    unit = change(1.0) - change(0.0)
    rescaled = estimate(fitted(model, change(X), y)) * unit ** (2 if y is None else 1)
    assert_same(rescaled, estimate(fitted(model, X, y)))


@solvers
def test_separation(solver):
    model = hal.HALClassifier(hal.Laplace(tau=2.5), standardize=False, solver=solver)
    assert_same(model.fit(STEP, [0, 0, 1, 1]).coef_, [[np.log(9)]])
    with pytest.raises(ValueError, match=r"(?s)separat.*(prior|jeffreys)"):
        model.set_params(prior__tau=np.inf).fit(STEP, [0, 0, 1, 1])


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["no", "yes"]),
        np.array([False, True]),
        np.array([-1, 1]),
        np.array([2.0, 5.0], dtype=np.float32),
        pd.Series([3, 7], dtype="Int64"),
        pd.Series([False, True], dtype="boolean"),
        pd.Series(pd.Categorical(["no", "yes"], categories=["yes", "maybe", "no"])),
        pl.Series(["no", "yes"], dtype=pl.Categorical),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_label_types(labels):
    codes = (Y > 0) * 1
    expected, model = hal.HALClassifier(PRIOR).fit(X, codes), hal.HALClassifier(PRIOR)
    assert_array_equal(model.fit(X, labels[codes]).coef_, expected.coef_)
    assert model.predict(X).tolist() == [list(labels)[k] for k in expected.predict(X)]
    assert model.score(X, labels[codes]) == expected.score(X, codes)


@solvers
def test_interleaved_groups(solver):
    model = plain(hal.GroupLaplace([7, 2, 7, 2], tau=0.25), fit_intercept=False, solver=solver)
    assert_same(model.fit(2 * np.eye(4), [6, 0.6, 8, 0.8]).coef_, [2.4, 0, 3.2, 0])


@solvers
def test_two_variables(solver):
    model = hal.GraphicalHAL(hal.Laplace(tau=0.2), standardize=False, solver=solver)
    model.fit_covariance([[4, 1.5], [1.5, 1]], n_samples=10)
    assert_same(model.precision_, np.array([[1, -1], [-1, 4]]) / 3, 1e-5)


def test_fewer_rows_than_variables():
    rows = np.random.default_rng(1).standard_normal((8, 25))
    precision = hal.GraphicalHAL(hal.Laplace(0.4), standardize=False).fit(rows).precision_
    assert_array_equal(precision, precision.T)
    np.linalg.cholesky(precision)
    pull = 0.4 * 8 * (np.linalg.inv(precision) - np.cov(rows, rowvar=False, ddof=0))
    assert_allclose(
        pull[precision != 0], (np.sign(precision) - np.eye(25))[precision != 0], atol=1e-6
    )
    assert np.abs(pull[precision == 0]).max() <= 1


def test_not_a_covariance():
    with pytest.raises(ValueError, match=r"negative eigenvalue -0\.8,"):
        hal.GraphicalHAL().fit_covariance([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], 10)


@each(FOUR)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior__b": -1}, "b must not be negative"),
        ({"prior__b": np.nan}, "b contains NaN"),
        ({"prior__b": [1, 2]}, "b must be a scalar or have one value"),
        ({"prior__b": "1"}, "b must be a number"),
        ({"prior__a": -50, "prior__b": None}, "a must be"),
        ({"prior__relative_scale": {"age": 2}, "prior__b": None}, "no column 'age'"),
        ({"prior": hal.HAL}, "prior must be a Prior"),
        ({"solver": "GUESS"}, "solver"),
        ({"start": "best"}, "start must be"),
        ({"start": [1.0, 2.0], "prior__b": None}, "start must have the shape"),
        ({"criterion": "best"}, "criterion"),
        ({"criterion": "cv", "cv": 1, "prior__b": None}, "cv|split"),
        ({"max_iter": 0}, "max_iter"),
        ({"tol": np.nan}, "tol"),
        ({"standardize": "no"}, "standardize"),
        ({"constraints": []}, "constraints must be a function"),
    ],
    ids=str,
)
def test_bad_arguments_are_refused_before_any_solve(model, X, y, options, message, no_solve):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(model, X, y, **options)


@each(FOUR)
def test_an_interrupted_fit_changes_nothing(model, X, y):
    def interrupt(_):
        raise KeyboardInterrupt

    fresh, old = clone(model), fitted(model, X, y)
    score = old.score(X, y)
    for each_model in (fresh, old):
        with pytest.raises(KeyboardInterrupt):
            each_model.set_params(constraints=interrupt).fit(X[:, :4], y)
    assert old.score(X, y) == score
    with pytest.raises(NotFittedError):
        fresh.score(X, y)
