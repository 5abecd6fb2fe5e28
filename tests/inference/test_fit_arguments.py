"""Methods that take the data again know what the fit was given."""

import pickle

import dask.array as da
import numpy as np
import pytest
from sklearn.base import clone

import hal_cvx as hal
from tests.helpers import regression

X, Y = regression()
PRIOR, WEIGHT, OFFSET = hal.HAL(2, 0.3), 1.0 + np.arange(60) % 3, X[:, 2]
METHODS = ["intervals", "bootstrap", "stability_selection", "subproblem"]
FITS = {
    "offset": (hal.HALRegressor(PRIOR), X, Y, {"offset": OFFSET}),
    "weights": (hal.HALRegressor(PRIOR), X, Y, {"sample_weight": WEIGHT}),
    "one weight": (hal.HALRegressor(PRIOR), X, Y, {"sample_weight": 2}),
    "classifier": (hal.HALClassifier(PRIOR), X, Y > 0, {"offset": OFFSET.tolist()}),
    "tasks": (hal.MultiTaskHAL(PRIOR), [X, X], [Y, -Y], {"sample_weight": [None, WEIGHT]}),
    "graph": (hal.GraphicalHAL(PRIOR), X, None, {"sample_weight": WEIGHT}),
}
pytestmark = pytest.mark.filterwarnings("error:The model was fitted with")


def told(method):
    """A subproblem may be wanted only for its form, so there it is a warning."""
    return UserWarning if method == "subproblem" else ValueError


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("model", "X", "y", "given"), FITS.values(), ids=FITS)
def test_forgotten_and_unknown_arguments_are_named(model, X, y, given, method):
    model = pickle.loads(pickle.dumps(clone(model).fit(X, y, **given)))
    with pytest.raises(told(method), match=f"fitted with {next(iter(given))}, so {method} "):
        getattr(model, method)(X, y)
    with pytest.raises(TypeError, match=rf"^{method}\(\) .* 'cluster'.* sample_weight"):
        getattr(model, method)(X, y, cluster=WEIGHT, **given)


def test_one_of_two_is_named_also_from_dask():
    tall, offset = da.from_array(X, 30), da.from_array(OFFSET, 30)
    model = hal.HALRegressor(PRIOR).fit(tall, Y + OFFSET, WEIGHT, offset)
    with pytest.raises(ValueError, match="fitted with offset,"):
        model.intervals(tall, Y + OFFSET, sample_weight=WEIGHT)
    null = model.intervals(tall, Y + OFFSET, sample_weight=WEIGHT, offset=offset).loc["x2"]
    expected = clone(model).fit(X, Y, WEIGHT).intervals(X, Y, sample_weight=WEIGHT).loc["x2"]
    assert null.to_numpy() == pytest.approx(expected.to_numpy())


def test_what_changed_nothing_or_is_left_out_on_purpose_is_not_asked_for():
    model = hal.HALRegressor(PRIOR)
    expected = model.fit(X, Y).intervals(X, Y)
    assert model.fit(X, Y, np.ones(60), np.zeros(60)).intervals(X, Y).equals(expected)
    assert len(model.fit(X, Y, offset=OFFSET).intervals(X, Y, offset=None)) == 6
    assert model.fit(X, Y).intervals(X, Y).equals(expected)


def test_a_fit_from_before_this_was_remembered():
    model = hal.HALRegressor(PRIOR).fit(X, Y, offset=OFFSET)
    expected = model.intervals(X, Y, offset=OFFSET)
    del model._fitted_with_
    assert model.intervals(X, Y, offset=OFFSET).equals(expected)


def test_a_covariance_is_not_taken_for_rows():
    S = np.cov(X.T, ddof=0)
    model = hal.GraphicalHAL(PRIOR).fit_covariance(S, 60)
    for method in METHODS:
        with pytest.raises(told(method), match=r"fitted with n_samples|needs the rows"):
            getattr(model, method)(S)
    assert model.intervals(X).to_numpy() == pytest.approx(model.intervals(S, n_samples=60))
    with pytest.raises(TypeError, match=r"intervals\(\) .* 'sample_weight'"):
        model.intervals(S, n_samples=60, sample_weight=1)
    S = [[1, 0.995], [0.995, 1]]  # valid, but under the floor of a repair
    with pytest.raises(ValueError, match="fitted with repair"):
        model.fit_covariance(S, 60, repair=True).intervals(S, n_samples=60)
