"""Categories of numbers are numbers where numbers are needed, and ordered levels have ranks."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import hal_cvx as hal
from tests.helpers import regression

X, Y = regression(n=120)
PRIOR, EVENTS = hal.HAL(2, 0.3), (Y + 3 * np.cos(np.arange(120)) > 0).astype(int)
ITEMS = pd.DataFrame(np.digitize(np.c_[X[:, :3], Y / 2], [-1, -0.3, 0.3, 1]) + 1, columns=[*"abcd"])
WORDS = ["never", "rarely", "sometimes", "often", "always"]
ANSWERS = ITEMS.map(lambda k: WORDS[k - 1]).astype(pd.CategoricalDtype(WORDS, ordered=True))


@pytest.mark.parametrize("levels", [[0, 1], [1, 0], [0.0, 1.0, 7.0], [False, True]])
def test_a_target_of_categories_is_its_numbers(levels):
    y = pd.Series(pd.Categorical(EVENTS.astype(type(levels[0])), levels))
    probit, cox = (hal.HALRegressor(PRIOR, likelihood=each) for each in (hal.Probit(), hal.Cox()))
    assert_array_equal(clone(probit).fit(X, y).coef_, probit.fit(X, EVENTS).coef_)
    survival = pd.DataFrame({"time": np.exp(-Y), "event": y})
    expected = clone(cox).fit(X, np.c_[np.exp(-Y), EVENTS]).coef_
    assert expected.any()
    assert_array_equal(cox.fit(X, survival).coef_, expected)


def test_so_are_weights_tasks_and_a_target_in_dask():
    tasks, weight = ITEMS[["a", "d"]], ITEMS.b
    expected = hal.MultiTaskHAL(PRIOR).fit(X, tasks, weight).coef_
    given = tasks.astype("category"), weight.astype("category")
    assert_array_equal(hal.MultiTaskHAL(PRIOR).fit(X, *given).coef_, expected)
    tall = [dd.from_pandas(each, npartitions=2) for each in (pd.DataFrame(X), *given)]
    assert_allclose(hal.MultiTaskHAL(PRIOR).fit(*tall).coef_, expected, atol=1e-7)


@pytest.mark.parametrize(
    "frame",
    [
        ITEMS.astype(pd.CategoricalDtype(range(1, 6), ordered=True)),
        ITEMS.astype("category"),
        ANSWERS,
        ITEMS.apply(pd.cut, bins=range(6)),
        pa.Table.from_pandas(ANSWERS),
        pa.Table.from_pandas(ANSWERS).to_pandas(types_mapper=pd.ArrowDtype),
        pl.from_pandas(ANSWERS.astype(str)).cast(pl.Enum(WORDS)),
        dd.from_pandas(ANSWERS, npartitions=2),
    ],
    ids=["ordered", "unordered", "text", "bins", "arrow", "arrow in pandas", "polars", "dask"],
)
def test_items_in_a_graph(frame):
    expected, found = (hal.GraphicalHAL(PRIOR).fit(each) for each in (ITEMS, frame))
    assert len(expected.edges_)
    assert_allclose(found.precision_, expected.precision_, atol=1e-7)
    assert_allclose(found.location_, expected.location_)
    assert found.score(frame) == pytest.approx(expected.score(ITEMS))


def test_ranks_allow_gaps_and_are_those_of_the_fit():
    seen = np.arange(ITEMS.size).reshape(ITEMS.shape) % 11 > 0
    expected = hal.GraphicalHAL(PRIOR).fit(ITEMS.where(seen))
    found = pickle.loads(pickle.dumps(hal.GraphicalHAL(PRIOR).fit(ANSWERS.where(seen))))
    assert_array_equal(found.precision_, expected.precision_)
    backwards = ANSWERS.astype(str).astype(pd.CategoricalDtype(WORDS[::-1], ordered=True))
    for frame in (backwards, ANSWERS.astype(str), dd.from_pandas(backwards, npartitions=2)):
        assert found.score(frame) == pytest.approx(expected.score(ITEMS))
    with pytest.raises(ValueError, match="'maybe', which has no rank"):
        found.score(ANSWERS.astype(str).replace("often", "maybe"))


def test_text_without_an_order_is_refused_by_a_graph():
    with pytest.raises(ValueError, match="ordered categories, which count by their rank"):
        hal.GraphicalHAL(PRIOR).fit(ANSWERS.astype(str).astype("category"))


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (hal.HALRegressor(PRIOR), Y),
        (hal.HALClassifier(PRIOR), EVENTS),
        (hal.MultiTaskHAL(PRIOR), np.c_[Y, -Y]),
    ],
)
def test_a_rare_text_level_gets_a_cure_that_works(model, y):
    frame = pd.DataFrame({"x": X[:, 0], "site": ["rare", "east"] + ["east", "west"] * 59})
    with pytest.raises(ValueError, match=r"'rare', unseen .* astype\(\"category\"\)"):
        cross_val_score(model, frame, y, cv=2, error_score="raise")
    assert np.isfinite(cross_val_score(model, frame.astype({"site": "category"}), y, cv=2)).all()
