import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hal_cvx as hal

PRIOR = hal.HAL(a=2, b=0.02)
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.standard_normal((800, 3)) * [1, 10, 1], columns=list("abc"))
X = X.assign(c=X.c + X.a, shop=RNG.choice(["x", "y"], 800))
NOISY = X.a + RNG.logistic(size=800)


def tall(values):
    return dd.from_pandas(values, npartitions=2)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (hal.HALClassifier(PRIOR, class_weight="balanced"), NOISY > 1),
        (hal.HALClassifier(PRIOR), pd.Series(np.digitize(NOISY, [-1, 1]))),
        (hal.HALRegressor(PRIOR, likelihood=hal.Gamma()), np.exp(NOISY / 3)),
        (hal.HALRegressor(PRIOR), NOISY),
    ],
)
def test_intervals_are_as_in_memory(model, y):
    expected, found = model.fit(X, y).intervals(X, y), model.intervals(tall(X), tall(y))
    assert found.index.equals(expected.index)
    # A refit within 0.02 of the last pass takes one Newton step, whose error is of that order.
    assert_allclose(found.std_error, expected.std_error, rtol=0.02)
    assert (abs(found.estimate - expected.estimate) < 0.02 * expected.std_error).all()


def test_columns_that_cannot_be_told_apart_get_no_interval():
    twice, y = X.assign(copy=-X.a), NOISY > 0
    with pytest.warns(UserWarning, match="cannot be told apart"):
        found = hal.HALClassifier(PRIOR).fit(twice, y).intervals(tall(twice), tall(y))
    assert found.index[found.estimate.isna()].tolist() == ["a", "copy"]
