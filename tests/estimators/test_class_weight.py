"""A class weight changes the balance of the classes, and not the amount of evidence."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import hal_cvx as hal
from tests.helpers import regression

X, Y = regression()
THREE = np.array(["a", "b", "c"])[np.digitize(Y, [-2, 1])]
PRIOR = hal.Laplace(0.3)


def test_class_weights_beside_sample_weights():
    model = hal.HALClassifier(hal.Laplace(np.inf), class_weight="balanced")
    model.fit([[0], [0], [1], [1]], [0, 1, 0, 1], sample_weight=[6, 1, 2, 3])
    assert_allclose([model.coef_.item(), model.intercept_.item()], np.log([9, 1 / 3]), atol=1e-7)


@pytest.mark.parametrize("given", ["balanced", {"a": 5}, {"a": 5e6, "b": 1e6, "c": 1e6, "d": 1}])
def test_the_weights_keep_their_sum(given):
    own = np.arange(60) % 3 + 1.0
    totals = np.array([own[label == THREE].sum() for label in THREE])
    weight = own / totals if given == "balanced" else own * np.where(THREE == "a", 5, 1)
    expected = hal.HALClassifier(PRIOR).fit(X, THREE, weight * own.sum() / weight.sum())
    model = hal.HALClassifier(PRIOR, class_weight=given).fit(X, THREE, own)
    assert_allclose(model.coef_, expected.coef_, atol=1e-7)


@pytest.mark.parametrize(
    "given", ["auto", [1, 2], {"a": -1}, {"a": np.nan}, {"A": 2}, dict.fromkeys("abc", 0)]
)
def test_bad_class_weights_are_named(given):
    with pytest.raises(ValueError, match="class_weight"):
        hal.HALClassifier(PRIOR, class_weight=given).fit(X, THREE)


def test_a_resample_does_not_take_a_class_weight_for_copies_of_a_row():
    rng = np.random.default_rng(0)
    y = np.arange(400) < 20
    x = rng.standard_normal((400, 1))
    model = hal.HALClassifier(hal.Laplace(np.inf), class_weight="balanced").fit(x, y)
    lower, upper = model.bootstrap(x, y, n_resamples=60, level=0.68, random_state=0).interval_[0, 0]
    # The standard error is near 20**-0.5, and would be 0.1 if there were 200 rows of each class.
    assert (upper - lower) / 2 > 0.15
    assert (
        hal.HALClassifier(class_weight="balanced")
        .fit(X, Y > 2)
        .stability_selection(X, Y > 2, n_resamples=10, random_state=0)
        .stability_.argmax()
        == 0
    )


@pytest.mark.parametrize("y", [Y > 0, THREE])
def test_log_probabilities_stay_finite_far_out(y):
    model = hal.HALClassifier(PRIOR).fit(X, y)
    assert_allclose(model.predict_log_proba(X), np.log(model.predict_proba(X)), atol=1e-12)
    assert np.isfinite(model.predict_log_proba(1e6 * X)).all()
    lazy = model.predict_log_proba(da.from_array(X, chunks=25))
    assert_allclose(lazy.compute(), model.predict_log_proba(X))


def test_a_pickle_from_before_class_weights_has_the_default():
    stored = pickle.loads(Path(__file__).with_name("stored").joinpath("0.1.0.pickle").read_bytes())
    model, design, *_ = [each for each in stored if isinstance(each[0], hal.HALClassifier)][-1]
    assert model.class_weight is clone(model).class_weight is None
    assert np.isfinite(model.predict_log_proba(design)).all()
