"""Dask inputs whose columns or rows do not line up give the right fit, or say so."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import hal_cvx as hal

PRIOR = hal.HAL(2, 0.1)
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.standard_normal((300, 3)), columns=list("abc"))
FRAME["y"] = 2 * FRAME.a + RNG.standard_normal(300)
FRAME["z"] = FRAME.b - FRAME.a + RNG.standard_normal(300)
SHUFFLED, COLUMNS = FRAME.sample(frac=1, random_state=0), list("abc")
MODELS = {
    "regressor": (hal.HALRegressor(PRIOR), lambda frame: frame["y"]),
    "passes": (hal.HALRegressor(PRIOR, likelihood=hal.Poisson()), lambda frame: frame["y"].abs()),
    "classifier": (hal.HALClassifier(PRIOR), lambda frame: frame["y"] > 0),
    "tasks": (hal.MultiTaskHAL(PRIOR), lambda frame: frame[["y", "z"]]),
}
each_model = pytest.mark.parametrize(("model", "target"), MODELS.values(), ids=MODELS)


@pytest.fixture(autouse=True)
def strict():
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("error")  # which includes what a newer pandas deprecates
        yield


def of_parts(*parts):
    return dd.from_map(
        parts.__getitem__, range(len(parts)), meta=parts[0][:0], enforce_metadata=False
    )


def in_memory(model, target):
    return clone(model).fit(FRAME[COLUMNS], target(FRAME))


@each_model
def test_columns_are_matched_by_name(model, target):
    X, y, expected = FRAME[COLUMNS], target(FRAME), in_memory(model, target)
    tall = of_parts(X[:150], X[150:][list("cab")])
    targets = of_parts(y[:150], y[150:].iloc[:, ::-1]) if y.ndim == 2 else y
    assert_allclose(clone(model).fit(tall, targets).coef_, expected.coef_, atol=1e-6)
    assert_allclose(expected.predict(tall).compute(), expected.predict(X))
    assert expected.score(tall, targets) == pytest.approx(expected.score(X, y))


def test_files_with_their_columns_in_another_order(tmp_path):
    FRAME[:150].to_csv(tmp_path / "0.csv", index=False)
    FRAME[150:].iloc[:, ::-1].to_csv(tmp_path / "1.csv", index=False)
    found = hal.GraphicalHAL(PRIOR).fit(dd.read_csv(tmp_path / "*.csv"))
    assert_allclose(found.precision_, hal.GraphicalHAL(PRIOR).fit(FRAME).precision_, atol=1e-7)


@pytest.mark.parametrize(
    ("columns", "words"),
    [("ab", r"lacks \['c'\]"), ("abcz", r"adds \['z'\]"), ("abz", "lacks .* and adds")],
)
def test_other_columns_are_refused(columns, words):
    tall = of_parts(FRAME[COLUMNS][:150], FRAME[list(columns)][150:])
    with pytest.raises(ValueError, match=f"Partition 1 of X .* {words}"):
        hal.HALRegressor(PRIOR).fit(tall, FRAME.y)


@each_model
@pytest.mark.parametrize("where", ["memory", "dask", "unknown divisions"])
def test_an_index_in_another_order_is_refused(model, target, where):
    X, y = dd.from_pandas(SHUFFLED[COLUMNS], npartitions=3), target(SHUFFLED)
    X = X.clear_divisions() if where == "unknown divisions" else X
    y = dd.from_pandas(y, npartitions=3, sort=False) if where == "dask" else y
    for method in (clone(model).fit, in_memory(model, target).score):
        with pytest.raises(ValueError, match="The index of y is in another order"):
            method(X, y)


def test_so_are_those_of_weights_offsets_and_text():
    X, model = dd.from_pandas(SHUFFLED[COLUMNS], npartitions=3), in_memory(*MODELS["regressor"])
    with pytest.raises(ValueError, match="index of offset"):
        model.predict(X, offset=SHUFFLED.z)
    with pytest.raises(ValueError, match="index of sample_weight"):
        hal.GraphicalHAL(PRIOR).fit(X, sample_weight=SHUFFLED.z.abs())
    named = SHUFFLED.rename(index="row {}".format)
    with pytest.raises(ValueError, match="index of y"):
        model.fit(dd.from_pandas(named[COLUMNS], npartitions=3).clear_divisions(), named.y)


def test_rows_that_match_by_position_are_still_fitted():
    X, y, expected = SHUFFLED[COLUMNS], SHUFFLED.y, in_memory(*MODELS["regressor"]).coef_
    restarting = of_parts(*(X[k : k + 100].reset_index(drop=True) for k in (0, 100, 200)))
    for tall in (restarting, dd.from_pandas(X, npartitions=3, sort=False)):
        assert_allclose(hal.HALRegressor(PRIOR).fit(tall, y).coef_, expected, atol=1e-7)


def merged():
    left, right = (FRAME[own].assign(key=np.arange(300)) for own in (COLUMNS, ["y", "z"]))
    left, right = dd.from_pandas(left, npartitions=3), dd.from_pandas(right, npartitions=2)
    return left.merge(right, on="key", shuffle_method="disk", broadcast=False)


@pytest.mark.parametrize(
    "split",
    [
        lambda f: (f[COLUMNS], f.y.to_dask_array(lengths=True)),
        lambda f: (f[COLUMNS].to_dask_array(lengths=True), f.y.to_dask_array(lengths=True)),
        lambda f: (f[COLUMNS], f.y.compute().to_numpy()),
        lambda f: (dd.from_pandas(f.compute()[COLUMNS], npartitions=1, sort=False), f.y),
    ],
)
def test_rows_in_no_fixed_order_get_a_warning(split):
    with pytest.raises(UserWarning, match="no fixed order"):
        hal.HALRegressor(PRIOR).fit(*split(merged()))


def test_the_two_cures_for_that_work():
    frame, kept, expected = merged(), merged().persist(), in_memory(*MODELS["regressor"]).coef_
    for X, y in [(frame, frame.y), (kept, kept.y.to_dask_array(lengths=True))]:
        assert_allclose(hal.HALRegressor(PRIOR).fit(X[COLUMNS], y).coef_, expected, atol=1e-7)


@each_model
@pytest.mark.parametrize("rows", [slice(10, 200), slice(10, None), slice(None, 280), slice(5, 9)])
def test_a_slice_is_predicted(model, target, rows):
    model, X = in_memory(model, target), FRAME[COLUMNS]
    found = model.predict(dd.from_pandas(X, npartitions=6).loc[rows]).compute()
    assert_allclose(found, model.predict(X.loc[rows]))


def test_a_slice_is_fitted_and_may_be_an_offset():
    tall, rows = dd.from_pandas(FRAME, npartitions=6).loc[10:200], FRAME.loc[10:200]
    model = hal.HALRegressor(PRIOR).fit(tall[COLUMNS], tall.y, offset=tall.z)
    expected = hal.HALRegressor(PRIOR).fit(rows[COLUMNS], rows.y, offset=rows.z)
    found = model.predict(tall[COLUMNS], offset=tall.z).compute()
    assert_allclose(found, expected.predict(rows[COLUMNS], offset=rows.z), atol=1e-7)


@each_model
def test_text_is_read_without_a_warning_or_a_change_to_the_partitions(model, target):
    X = FRAME[COLUMNS].assign(c=np.where(FRAME.c > 0, "up", "down")).astype({"c": "string"})
    expected, parts = clone(model).fit(X, target(FRAME)), (X[:150], X[150:])
    found = clone(model).fit(of_parts(*parts), target(FRAME))
    assert_allclose(found.coef_, expected.coef_, atol=1e-6)
    assert_array_equal(parts[0].dtypes, X.dtypes)
