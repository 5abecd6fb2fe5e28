"""Likelihoods other than the Gaussian on Dask, against the same fits in memory."""

from itertools import pairwise

import cvxpy as cp
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import hal_cvx as hal
from hal_cvx._data import _census

PRIOR = hal.HAL(a=2, b=0.05)
SUM = PRIOR + hal.Normal(0.3)
N = 900


@pytest.fixture(autouse=True, scope="module")
def small_sample():
    """Otherwise the sample would hold every row, and the passes would have nothing to find."""
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(_census, "SAMPLE", 100)
        yield


def passes(model, *arguments, **options):
    calls = []
    with dask.config.set(scheduler=lambda *a, **k: calls.append(1) or dask.get(*a, **k)):
        model.fit(*arguments, **options)
    return len(calls)


def split(values, *cuts):
    """As Parquet files give them: of unknown lengths, and each with an index from zero."""
    values = values if isinstance(values, pd.DataFrame) else pd.Series(values)
    ends = [0, *cuts, len(values)]
    parts = [values.iloc[a:b].reset_index(drop=True) for a, b in pairwise(ends)]
    return dd.from_map(lambda k: parts[k], range(len(parts)), meta=values.iloc[:0])


def problem(seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((N, 4)) * [1, 10, 0.1, 1] + 3, columns=list("abcd"))
    X["shop"] = rng.choice(["x", "y", "z"], N)
    return X, (0.8 * (X.a - 3) - 0.05 * (X.b - 3) + 0.8 * (X.shop == "y")).to_numpy(), rng


class Ordinal(hal.Likelihood):
    """Each level of y is a threshold, so a block that lacks one would count them wrongly."""

    def variables(self, y):
        return {"cuts": cp.Variable(int(y.max()))}

    def constraints(self, cuts):
        return [cp.diff(cuts) >= 0]

    def loss(self, eta, y, cuts):
        signs = [np.where(y > k, -1, 1) for k in range(cuts.size)]
        return sum(cp.logistic(cp.multiply(s, eta - cuts[k])) for k, s in enumerate(signs))


class Centred(Ordinal):
    has_intercept = False


def regressor(likelihood, **options):
    return hal.HALRegressor(likelihood=likelihood, **options)


def poisson(eta, rng):
    return rng.poisson(np.exp(eta))


def noisy(eta, rng):
    return eta + rng.logistic(size=N)


FAMILIES = {
    "two classes": (hal.HALClassifier(), lambda *a: noisy(*a) > 0),
    "balanced": (hal.HALClassifier(class_weight="balanced"), lambda *a: noisy(*a) > 3),
    "three classes": (
        hal.HALClassifier(class_weight={"u": 2}),
        lambda *a: np.array(list("uvw"))[np.digitize(noisy(*a), [-0.5, 1])],
    ),
    "gaussian": (hal.HALRegressor(), noisy),
    "poisson": (regressor(hal.Poisson()), poisson),
    "gamma": (regressor(hal.Gamma()), lambda eta, rng: rng.gamma(2, np.exp(eta) / 2)),
    "overdispersed": (regressor(hal.NegativeBinomial()), lambda e, r: poisson(noisy(e, r) / 2, r)),
    "not overdispersed": (regressor(hal.NegativeBinomial()), lambda e, r: r.binomial(3, 0.4, N)),
    "probit": (regressor(hal.Probit()), lambda *a: (noisy(*a) > 0) * 1.0),
    "huber": (regressor(hal.Huber()), noisy),
    "student": (regressor(hal.StudentT()), lambda eta, rng: eta + rng.standard_t(3, N)),
    "function": (regressor(lambda eta, y: cp.exp(eta) - cp.multiply(y, eta)), poisson),
    "no intercept": (regressor(Centred()), lambda *a: np.digitize(noisy(*a), [0, 4])),
    "variables": (
        regressor(Ordinal(), fit_intercept=False),
        lambda *a: np.digitize(noisy(*a), [0, 4]),
    ),
}
X, ETA, RNG = problem()
CLICKS, COUNTS = noisy(ETA, RNG) > 0, poisson(ETA, RNG)


def assert_same_fit(fitted, expected):
    assert_array_equal(fitted.coef_ == 0, expected.coef_ == 0)
    assert fitted.summary().index.equals(expected.summary().index)
    assert_allclose(fitted.coef_, expected.coef_, rtol=1e-6, atol=1e-6)
    assert_allclose(fitted.intercept_, expected.intercept_, rtol=1e-6, atol=1e-6)
    assert fitted.result_.objective == pytest.approx(expected.result_.objective, rel=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_fit_score_and_predictions_are_as_in_memory(family):
    (model, draw), rng = FAMILIES[family], np.random.default_rng(1)
    model, y = clone(model).set_params(prior=PRIOR), draw(ETA, rng)
    extras = {"sample_weight": rng.integers(0, 3, N)}
    extras["offset"] = rng.normal(0, 0.2, (N, 3) if family == "three classes" else N)
    expected = clone(model).fit(X, y, **extras)
    tall, target = split(X, 1, 1, 400), split(y, 700)
    assert passes(model, tall, target, **extras) <= 12
    assert_same_fit(model, expected)
    assert model.score(tall, target, **extras) == pytest.approx(model.score(X, y, **extras))
    assert_array_equal(model.predict(tall).compute()[:9] == 0, model.predict(X)[:9] == 0)


@settings(max_examples=8)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["two classes", "three classes", "poisson", "gamma", "student"]),
    st.sampled_from([PRIOR, hal.Laplace(0.1), hal.Normal(0.1), hal.Laplace(np.inf), SUM]),
    st.fixed_dictionaries({"standardize": st.booleans(), "fit_intercept": st.booleans()}),
    st.lists(st.integers(0, N), max_size=2),
)
def test_any_cut_gives_the_fit_in_memory(seed, family, prior, options, cuts):
    (model, draw), (X, eta, rng) = FAMILIES[family], problem(seed)
    model, y = clone(model).set_params(prior=prior, **options), draw(eta, rng)
    assert_same_fit(clone(model).fit(split(X, *sorted(cuts)), y), model.fit(X, y))


@pytest.mark.parametrize(
    ("family", "prior"),
    [("two classes", hal.HAL() + hal.Normal(1.0)), ("three classes", None), ("gamma", None)],
)
def test_tuning_picks_the_same_support(family, prior):
    model, y = clone(FAMILIES[family][0]), FAMILIES[family][1](ETA, np.random.default_rng(2))
    model.set_params(prior=prior)
    expected = clone(model).fit(X, y)
    assert passes(model, split(X, 400), split(y, 400)) <= 12
    assert_array_equal(model.support_, expected.support_)
    assert_array_equal(model.path_.coefs[model.path_.best], model.coef_)
    assert model.path_.scores.min() == pytest.approx(expected.path_.scores.min(), abs=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": lambda beta: [cp.sum(beta) == 0.5, beta[1] >= 0]},
        {"solver": "CLARABEL", "prior": hal.Laplace(0.1)},
        {"likelihood": lambda eta, y: cp.sum(cp.exp(eta)) - y @ eta},
    ],
)
def test_options_on_arrays(options):
    model = regressor(hal.Poisson(), prior=PRIOR).set_params(**options)
    numbers = X.iloc[:, :4].to_numpy()
    unknown = da.from_array(numbers, 500)[da.ones(N, chunks=500) > 0]
    fitted = clone(model).fit(unknown, da.from_array(COUNTS, 200))
    assert_same_fit(fitted, model.set_params(solver="auto").fit(numbers, COUNTS))


def test_a_rare_level_that_separates_the_classes():
    y = noisy(ETA, np.random.default_rng(3)) > 4
    rare = X.assign(flag=np.where(np.isin(np.arange(N), np.flatnonzero(y)[-6:]), "on", "off"))
    for model in (hal.HALClassifier(hal.HAL(a=2, b=0.2)), hal.HALClassifier()):
        assert passes(model, split(rare, 400), split(y, 400)) <= 20
        assert model.support_[-1]
        assert_array_equal(model.support_, (expected := clone(model).fit(rare, y)).support_)
        if model.path_ is not None:  # the scale may differ, but this must be a mode at its own
            expected = hal.HALClassifier(model.prior_, start=model.coef_).fit(rare, y)
        assert_same_fit(model, expected)
    with pytest.raises(hal.UnboundedError, match="separation"):
        hal.HALClassifier(hal.Laplace(np.inf)).fit(split(rare, 400), y)


def test_classes_that_are_nearly_separated():
    rng = np.random.default_rng(0)
    wide = rng.standard_normal((20_000, 8))
    y, model = 30 * wide[:, :2].sum(axis=1) + rng.logistic(size=20_000) > 0, hal.HALClassifier()
    assert passes(model, da.from_array(wide), y) <= 20
    assert model.support_.nonzero()[0].tolist() == [0, 1]


def test_a_step_that_overshoots_is_shortened(capsys):
    """The sample misses the few large values, so the model sees too little curvature."""
    rng, x = np.random.default_rng(4), np.zeros((N, 2))
    x[::300, 0] = [1, 2, 3]
    x[1, 1] = 1  # the largest y, which the sample always holds
    y = 1 + rng.poisson(np.exp(x @ [2, 8]))
    model = regressor(hal.Poisson(), prior=hal.Laplace(1.0), verbose=True)
    model.fit(da.from_array(x, 400), y)
    losses = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert (np.diff(losses) > 1).any() and len(losses) <= 20
    assert_same_fit(model, clone(model).fit(x, y))


def test_outliers_that_inflate_a_scale_are_reported():
    y = np.where(np.arange(N) == 700, 1e5, noisy(ETA, np.random.default_rng(5)))
    with pytest.warns(UserWarning, match="Gross outliers"):
        regressor(hal.Huber(), prior=PRIOR).fit(split(X, 400), y)


def test_parquet_with_levels_and_classes_that_partitions_lack(tmp_path):
    frame = X.assign(y=np.digitize(ETA + RNG.logistic(size=N), [0, 1])).sort_values(["shop", "y"])
    frame = frame.assign(kind=np.where(frame.d > 3, "high", "low")).reset_index(drop=True)
    for k, part in enumerate([frame[:50], frame[:0], frame[50:400], frame[400:]]):
        part = part.astype({"kind": pd.CategoricalDtype(["low", "never", "high"])})
        part.to_parquet(tmp_path / f"{k}.parquet", index=False)
    tall, frame = dd.read_parquet(tmp_path), frame.astype({"kind": part.kind.dtype})
    for model, y in [(hal.HALClassifier(PRIOR), "y"), (hal.MultiTaskHAL(PRIOR), ["y", "a"])]:
        expected = clone(model).fit(frame.drop(columns=y), frame[y])
        assert_same_fit(model.fit(tall.drop(columns=y), tall[y]), expected)
        predicted = model.predict(tall.drop(columns=y))
        assert isinstance(predicted, da.Array)
        assert_allclose(predicted.compute(), model.predict(frame.drop(columns=y)))
    graph = hal.GraphicalHAL(PRIOR).fit(tall[["a", "b", "y"]])
    expected = hal.GraphicalHAL(PRIOR).fit(frame[["a", "b", "y"]])
    pd.testing.assert_frame_equal(graph.summary(), expected.summary())
    assert graph.score(tall[["a", "b", "y"]]) == pytest.approx(graph.score(frame[["a", "b", "y"]]))


def test_categories_that_differ_by_partition():
    frame = X.sort_values("shop", ascending=False)
    tall = split(frame, 400, 400).astype({"shop": "category"})
    y, model = COUNTS[frame.index], regressor(hal.Poisson(), prior=PRIOR)
    assert_same_fit(clone(model).fit(tall, split(y, 10, 500)), model.fit(frame, y))


def spoilt(column, row, value):
    frame = X.copy()
    frame.loc[row, column] = value
    return split(frame, 300, 600)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": spoilt("c", 801, np.nan)}, "Column 'c' of X has a missing .* row 801"),
        ({"X": spoilt("shop", 601, None)}, "Column 'shop' of X has a missing .* row 601"),
        ({"X": split(X.assign(id=[f"u{k}" for k in range(N)]), 300, 600)}, "'id' .* identifier"),
        ({"X": split(X.assign(a=X.a.round().astype(str)), 300, 600)}, "'a' .* stored as text"),
        ({"y": split(COUNTS[1:], 300, 600)}, r"y must have shape \(900,\)"),
        ({"y": split(np.where(np.arange(N) == 890, -1, COUNTS), 300, 600)}, "non-negative"),
        ({"y": split(0 * COUNTS, 300, 600)}, "Every count in y is zero"),
        ({"sample_weight": 0.0}, "zero in every row"),
    ],
)
def test_bad_input_is_named(arguments, message):
    good = {"X": split(X, 300, 600), "y": split(COUNTS, 300, 600)}
    with pytest.raises(ValueError, match=message):
        regressor(hal.Poisson()).fit(**good | arguments)


@pytest.mark.parametrize(
    ("model", "message", "most"),
    [
        (regressor(hal.Cox()), "ties rows together", 0),
        (hal.HALClassifier(jeffreys="prior"), "Jeffreys", 0),
        (hal.HALClassifier(criterion="cv"), "folds", 0),
        (regressor(hal.Quantile()), "kink", 1),
        (regressor(lambda eta, y: cp.square(eta - y + y.mean())), "not a sum over rows", 1),
        (regressor(lambda eta, y: cp.sum_squares(eta - y) / len(y)), "not a sum over rows", 1),
    ],
)
def test_what_cannot_be_split_is_refused(model, message, most):
    calls, tall, y = [], split(X, 400), split(CLICKS * 1.0, 400)
    counting = dask.config.set(scheduler=lambda *a, **k: calls.append(1) or dask.get(*a, **k))
    with counting, pytest.raises(ValueError, match=message):
        model.fit(tall, y)
    assert len(calls) == most


def test_resampling_and_too_many_columns_are_refused():
    model = hal.HALClassifier(PRIOR).fit(X, CLICKS)
    for method in (model.bootstrap, model.stability_selection):
        with pytest.raises(ValueError, match="resampling needs the rows"):
            method(split(X, 400), CLICKS)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(split(X.iloc[:, ::-1], 400))
    with pytest.raises(MemoryError, match="order 100,000"):
        model.fit(da.zeros((10**7, 10**5), chunks=(10**6, -1)), da.zeros(10**7))
