"""``missing="indicator"``, against scikit-learn's imputer.

The real data, from lifelines, are the lung cancer patients of the North Central Cancer Treatment
Group.
"""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from lifelines.datasets import load_lung
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import hal_cvx as hal
from tests.helpers import SEEDS, assert_same, regression

PRIOR, FREE = hal.HAL(2, 0.3), hal.Laplace(np.inf)
LUNG = load_lung()


def with_gaps(seed=0):
    """The first column is missing in a way that tells of y, and the last two are complete."""
    X, y = regression(seed, p=4)
    gaps = np.random.default_rng(seed + 1).random(X.shape) < [0.3, 0.2, 0, 0]
    return np.where(gaps, np.nan, X + 5), y + 4 * gaps[:, 0]


X, Y = with_gaps()
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(c=np.resize(["u", "v", None, "w"], 60))


def regressor(prior=PRIOR, **options):
    return hal.HALRegressor(prior, missing="indicator", **options)


def imputed(model):
    return make_pipeline(
        SimpleImputer(add_indicator=True), clone(model).set_params(missing="error")
    )


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (regressor(None, likelihood=hal.Cox()), ["time", "status"]),
        (hal.HALClassifier(hal.Normal(1.0), missing="indicator"), "status"),
        (hal.MultiTaskHAL(hal.Normal(1.0), missing="indicator"), ["time", "status"]),
    ],
)
def test_lung_equals_a_pipeline_with_an_imputer(model, target):
    X, y = LUNG.drop(columns=["time", "status"]), LUNG[target]
    peer = imputed(model).fit(X[:150], y[:150])
    model = pickle.loads(pickle.dumps(clone(model).fit(X[:150], y[:150])))
    assert_same(model.coef_, peer[-1].coef_)
    assert_allclose(model.fill_values_, peer[0].statistics_)
    assert model.score(X[150:], y[150:]) == pytest.approx(peer.score(X[150:], y[150:]))
    added = [f"{name}=<missing>" for name in X.columns[X[:150].isna().any()]]
    assert list(model.coef_names_) == [*X.columns, *added]
    assert len(model.summary()) == model.coef_.size and len(model.feature_importances_) == 8


@settings(max_examples=5)
@given(SEEDS)
def test_every_container_and_weights_give_the_same(seed):
    (X, y), weight = with_gaps(seed), np.random.default_rng(seed).integers(0, 3, 60)
    peer = imputed(regressor()).fit(X.repeat(weight, axis=0), y.repeat(weight))
    frame, before = pd.DataFrame(X, columns=list("abcd")), X.copy()
    for design in [
        X,
        sparse.csr_array(X),
        np.ma.masked_invalid(X),
        np.where(np.isnan(X), None, X).tolist(),
        frame.astype("Float64"),
        frame.astype(pd.SparseDtype(float, 0)),
        pl.from_pandas(frame),
    ]:
        assert_allclose(
            regressor().fit(design, y, weight).predict(design), peer.predict(X), atol=1e-6
        )
    assert_allclose(X, before)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_each_fold_learns_its_own_means(form):
    X = with_gaps()[0] + np.arange(60)[:, None] / 10  # so that the folds' means differ
    options = {"likelihood": hal.Gaussian(1.0), "standardize": False}
    path = regressor(hal.Normal(), criterion="cv", cv=3, **options).fit(form(X), Y).path_
    losses = []
    for scale in path.scales[[0, path.best]]:
        peer = imputed(regressor(hal.Normal(scale), **options))
        losses.append(np.mean((Y - cross_val_predict(peer, X, Y, cv=KFold(3))) ** 2) / 2)
    assert path.scores[0] - path.scores[path.best] == pytest.approx(losses[0] - losses[1])


def test_an_indicator_is_kept_or_dropped_on_its_own():
    model = regressor(None).fit(FRAME[["a", "b", "d"]], Y)
    assert list(model.coef_names_[model.support_]) == ["a", "b", "a=<missing>"]
    only = regressor(None).fit(X[:, :1], 4 * np.isnan(X[:, 0]) + np.cos(np.arange(60)))
    assert only.support_.tolist() == [False, True]


@pytest.mark.parametrize(
    "form", [pd.DataFrame, lambda f: f.astype({"c": "category"}), pl.from_pandas, pa.table]
)
def test_a_gap_in_a_category_is_a_level(form):
    model = regressor(FREE).fit(form(FRAME), Y)
    added = ["c=<missing>", "d", "a=<missing>", "b=<missing>"]
    assert list(model.coef_names_) == ["a", "b", "c=v", "c=w", *added]
    peer = imputed(model).fit(pd.get_dummies(FRAME.fillna({"c": "z"}), drop_first=True), Y)
    expected = peer.predict(pd.get_dummies(FRAME.fillna({"c": "z"}), drop_first=True))
    assert_allclose(model.predict(form(FRAME)), expected)
    assert_allclose(model.predict(form(FRAME.fillna({"c": "new"}))), expected)
    assert_allclose(model.predict(form(FRAME[2:3])), expected[2:3])


def test_gaps_that_training_never_saw():
    complete = FRAME.fillna({"c": "w"})
    model = regressor(FREE).fit(complete, Y)
    expected = model.predict(complete.assign(c="u", d=complete["d"].mean()))
    assert_allclose(model.predict(complete.assign(c="new", d=np.nan)), expected)
    assert_allclose(model.predict(complete.assign(c=None, d=None)), expected)
    empty = regressor().fit(complete.assign(e=np.nan), Y)
    assert_allclose(
        empty.predict(complete.assign(e="seen")), regressor().fit(complete, Y).predict(complete)
    )


def test_what_a_prior_says_of_a_column_holds_for_its_indicator():
    frame, tiny = FRAME[["a", "b", "d"]], 1e-6
    for prior, expected in [
        (hal.Laplace([tiny, np.inf, tiny]), ["b", "b=<missing>"]),
        (hal.Laplace(tiny, relative_scale={"b": np.inf}), ["b", "b=<missing>"]),
        (hal.Laplace(tiny, relative_scale={"a=<missing>": np.inf}), ["a=<missing>"]),
        (hal.GroupLaplace([0, 1, 1], [1.0, tiny]), ["a", "a=<missing>"]),
        (hal.GroupLaplace({"p": ["a"], "q": ["b", "d"]}, [1.0, tiny]), ["a", "a=<missing>"]),
    ]:
        table = regressor(prior).fit(frame, Y).summary()
        assert list(table.index[table["estimate"] != 0]) == expected


def test_intervals_resampling_and_searches():
    model, peer = regressor().fit(X, Y), imputed(regressor()).fit(X, Y)
    assert_allclose(model.intervals(X, Y), peer[-1].intervals(peer[0].transform(X), Y), rtol=1e-6)
    model.bootstrap(X, Y, n_resamples=3, level=0.5, random_state=0)
    model.stability_selection(X, Y, n_resamples=2, max_false=3, random_state=0)
    assert model.summary().loc["x0=<missing>", ["frequency", "stability"]].tolist() == [1, 1]
    ours = GridSearchCV(model, {"prior__b": [0.3]}, cv=2).fit(X, Y)
    theirs = GridSearchCV(peer, {"halregressor__prior__b": [0.3]}, cv=2).fit(X, Y)
    assert ours.best_score_ == pytest.approx(theirs.best_score_)


def test_designs_share_their_means_and_indicators():
    designs, targets = [X, np.nan_to_num(X[:30])], [Y, Y[:30]]
    model = hal.MultiTaskHAL(PRIOR, missing="indicator").fit(designs, targets)
    imputer = SimpleImputer(add_indicator=True).fit(np.vstack(designs))
    filled = [imputer.transform(each) for each in designs]
    expected = hal.MultiTaskHAL(PRIOR).fit(filled, targets).predict(filled)
    assert_allclose(np.hstack(model.predict(designs)), np.hstack(expected), atol=1e-6)


def test_errors():
    for kind in (hal.HALRegressor, hal.HALClassifier, hal.MultiTaskHAL):
        with pytest.raises(ValueError, match=r"Column 0 of X .* missing='indicator'"):
            kind().fit(X, Y > 0)
        with pytest.raises(ValueError, match="missing must be"):
            kind(missing="mean").fit(X, Y > 0)
        with pytest.raises(ValueError, match=r"Dask.* only in memory"):
            kind(missing="indicator").fit(da.from_array(X), Y > 0)
    model = regressor().fit(X, Y)
    for call, message in [
        (lambda: model.predict(da.from_array(X)), "only in memory"),
        (lambda: model.predict(sparse.csr_array(X[:, :3])), "has 3 features"),
        (lambda: model.fit(X, X[:, 0]), r"^y has a missing value.* impute them.$"),
        (lambda: model.fit(np.where(X > 7, np.inf, X), Y), "an infinity"),
        (lambda: model.fit(FRAME.assign(**{"a=<missing>": 1}), Y), "duplicate"),
        (lambda: model.fit(FRAME.assign(c=np.resize(["1", "2", None], 60)), Y), "stored as text"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [hal.HALRegressor, hal.HALClassifier, hal.MultiTaskHAL])
def test_estimator_checks(kind):
    results = estimator_checks.check_estimator(kind(hal.Laplace(1.0), missing="indicator"))
    assert {each["status"] for each in results} <= {"passed", "skipped"}
