"""Columns and starts are matched by label, and a declared level may be missing in training."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

import hal_cvx as hal
from tests.helpers import regression

X, Y = regression()
PRIOR = hal.HAL(2, 0.1)
MODELS = [
    (hal.HALRegressor, Y),
    (hal.HALClassifier, Y > 0),
    (hal.MultiTaskHAL, np.column_stack([Y, -Y])),
    (hal.GraphicalHAL, None),
]
LABELS = {
    "integers": range(10, 16),
    "positions": range(6),
    "levels": pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]]),
    "dates": pd.date_range("2020", periods=6),
    "strings": list("abcdef"),
}


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(("kind", "y"), MODELS)
def test_columns_in_another_order_are_refused(kind, y, labels):
    frame = pd.DataFrame(X, columns=LABELS[labels])
    model = pickle.loads(pickle.dumps(kind(PRIOR).fit(frame, y)))
    model.score(frame, y)
    with pytest.raises(ValueError, match="same order"):
        model.score(frame.iloc[:, ::-1], y)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_other_libraries_are_checked_too(convert):
    frame = pd.DataFrame(X, columns=list("abcdef"))
    with pytest.raises(ValueError, match="same order"):
        hal.HALRegressor(PRIOR).fit(convert(frame), Y).predict(convert(frame.iloc[:, ::-1]))


def test_order_is_checked_in_designs_tasks_resamples_and_covariances():
    frame = pd.DataFrame(X, columns=range(10, 16))
    other, both = frame.iloc[:, ::-1], pd.DataFrame({"u": Y, "v": -Y})
    for call in [
        lambda: hal.MultiTaskHAL(PRIOR).fit([frame, other], [Y, Y]),
        lambda: hal.MultiTaskHAL(PRIOR).fit(frame, both).predict([frame, other]),
        lambda: hal.MultiTaskHAL(PRIOR).fit(frame, both).score(frame, both[["v", "u"]]),
        lambda: hal.HALRegressor(PRIOR).fit(frame, Y).bootstrap(other, Y),
        lambda: hal.GraphicalHAL(PRIOR).fit_covariance(frame.cov(), 60).score(other),
    ]:
        with pytest.raises(ValueError, match="same order"):
            call()


def one_step(kind, start, frame, y):
    return kind(hal.HAL(2, 0.0), start=start, max_iter=1).fit(frame, y).summary()["estimate"]


@pytest.mark.parametrize("labels", LABELS)
def test_a_series_as_start_is_matched_by_name(labels):
    frame = pd.DataFrame(X, columns=LABELS[labels])
    start = pd.Series([2.0, -1, 0, 0, 0, 0], frame.columns)
    expected = one_step(hal.HALRegressor, start.to_numpy(), frame, Y)
    assert_allclose(one_step(hal.HALRegressor, start.iloc[::-1], frame, Y), expected)


def test_a_frame_as_start_is_matched_by_name():
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(b=X[:, 0] + X[:, 1])
    start = pd.DataFrame(np.linalg.inv(frame.cov()), frame.columns, frame.columns)
    expected = one_step(hal.GraphicalHAL, start.to_numpy(), frame, None)
    assert_allclose(one_step(hal.GraphicalHAL, start.iloc[::-1, ::-1], frame, None), expected)
    with pytest.raises(ValueError, match="no value for 'a'"):
        one_step(hal.HALRegressor, pd.Series(1.0, list("zbcdef")), frame, Y)


SITES = ["rare"] + ["east", "west"] * 29 + ["east"]
ORDER = ["rare", "east", "west"]
DECLARED = {
    "pandas": pd.DataFrame({"x": X[:, 0], "site": pd.Categorical(SITES, ORDER)}),
    "polars": pl.DataFrame({"x": X[:, 0], "site": pl.Series(SITES, dtype=pl.Enum(ORDER))}),
    "arrow": pa.table({"x": X[:, 0], "site": pa.array(SITES).dictionary_encode()}),
}


@pytest.mark.parametrize("library", DECLARED)
@pytest.mark.parametrize("intercept", [True, False])
def test_a_declared_level_that_training_never_saw_is_the_reference(library, intercept):
    frame = DECLARED[library]
    model = hal.HALRegressor(hal.Laplace(np.inf), fit_intercept=intercept).fit(frame[1:], Y[1:])
    as_reference = pd.DataFrame({"x": X[:1, 0], "site": ["east"]})
    assert_allclose(model.predict(frame[:1]), model.predict(as_reference))
    for site in (["north"], pd.Categorical(["north"])):
        with pytest.raises(ValueError, match="'north', unseen in fit"):
            model.predict(as_reference.assign(site=site))


@pytest.mark.parametrize(("kind", "y"), MODELS[:3])
def test_a_level_with_one_row_can_be_cross_validated(kind, y):
    scores = cross_val_score(kind(PRIOR), DECLARED["pandas"], y, cv=3, error_score="raise")
    assert np.isfinite(scores).all()
