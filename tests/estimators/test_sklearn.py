import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import hal_cvx as hal

RNG = np.random.default_rng(0)
X = RNG.standard_normal((90, 5))
X[:, 4] += 0.7 * X[:, 3]
Y = 9 * X[:, 0] - X[:, 1] + RNG.standard_normal(90)
FRAME, WEIGHT, FOLDS = pd.DataFrame(X, columns=list("abcde")), RNG.uniform(0.2, 3, 90), KFold(3)
PRIOR = hal.HAL(a=2, b=0.2)
SUPERVISED = {
    "regressor": (hal.HALRegressor, Y),
    "classifier": (hal.HALClassifier, np.digitize(Y, [-3, 3])),
    "tasks": (hal.MultiTaskHAL, np.column_stack([Y, X[:, 1] + RNG.standard_normal(90)])),
}
ALL = {**SUPERVISED, "graph": (hal.GraphicalHAL, None)}
supervised = pytest.mark.parametrize(("estimator", "y"), SUPERVISED.values(), ids=SUPERVISED)
each = pytest.mark.parametrize(("estimator", "y"), ALL.values(), ids=ALL)


def take(y, rows):
    return None if y is None else y[rows]


@estimator_checks.parametrize_with_checks([estimator() for estimator, _ in ALL.values()])
def test_estimator_checks(estimator, check):
    check(estimator)


@each
def test_column_names_check(estimator, y):
    estimator_checks.check_dataframe_column_names_consistency(estimator.__name__, estimator(PRIOR))


@each
def test_pipeline_passes_names_on(estimator, y):
    steps = make_column_transformer(
        (StandardScaler(), list("edcba")), verbose_feature_names_out=False
    )
    prior = hal.HAL(2, 0.2, relative_scale={"c": np.inf})
    pipeline = make_pipeline(steps, estimator(prior, standardize=False)).set_output(
        transform="pandas"
    )
    expected = estimator(prior).fit(FRAME, y).result_.estimates[0]
    actual = pipeline.fit(FRAME, y)[-1].result_.estimates[0]
    assert_allclose(actual[::-1, ::-1] if y is None else actual[..., ::-1], expected, atol=1e-6)


@each
def test_grid_search_reaches_the_default_prior(estimator, y):
    scales = [0.001, 0.3]
    search = GridSearchCV(estimator(), {"prior__b": scales}, cv=FOLDS).fit(X, y)
    for b, mean in zip(scales, search.cv_results_["mean_test_score"], strict=True):
        scores = [
            estimator(hal.HAL(b=b)).fit(X[train], take(y, train)).score(X[test], take(y, test))
            for train, test in FOLDS.split(X)
        ]
        assert mean == pytest.approx(np.mean(scores))
    assert search.best_estimator_.prior_.b == search.best_params_["prior__b"]
    assert search.estimator.prior is None


@each
def test_routed_weights_and_offsets(estimator, y):
    given = {"sample_weight": WEIGHT}
    if estimator is hal.HALRegressor:
        given["offset"] = 2 * X[:, 2] ** 2
    with sklearn.config_context(enable_metadata_routing=True):
        wanted = dict.fromkeys(given, True)
        model = estimator(PRIOR).set_fit_request(**wanted).set_score_request(**wanted)
        # Fitting first shows that the requests survive a fit.
        scores = cross_validate(model.fit(X, y), X, y, params=given, cv=FOLDS)["test_score"]
    for score, (train, test) in zip(scores, FOLDS.split(X), strict=True):
        fit = clone(model).fit(X[train], take(y, train), **{k: v[train] for k, v in given.items()})
        held_out = {name: values[test] for name, values in given.items()}
        assert score == pytest.approx(fit.score(X[test], take(y, test), **held_out))


@supervised
@pytest.mark.filterwarnings("error")
def test_select_from_model_keeps_the_support(estimator, y):
    selector = SelectFromModel(estimator(hal.HAL(2, 0.5 if y.dtype == int else 0.1))).fit(FRAME, y)
    assert_array_equal(selector.get_support(), selector.estimator_.support_)
    assert {"a"} <= set(selector.get_feature_names_out()) < set(FRAME)
    assert_array_equal(selector.transform(FRAME), X[:, selector.estimator_.support_])


@supervised
def test_select_from_model_prefit_and_in_a_pipeline(estimator, y):
    model = estimator(hal.HAL(2, 0.5 if y.dtype == int else 0.1)).fit(X, y)
    assert_array_equal(SelectFromModel(model, prefit=True).transform(X), X[:, model.support_])
    pipeline = make_pipeline(SelectFromModel(model), estimator(PRIOR)).fit(X, y)
    assert pipeline[-1].n_features_in_ == model.support_.sum() < X.shape[1]
    assert pipeline[0].threshold_ == 1e-5


@pytest.mark.parametrize("prefit", [False, True])
def test_select_from_model_never_takes_a_level_for_a_column(prefit):
    frame = FRAME.assign(a=pd.cut(X[:, 0], 3, labels=list("xyz")))
    model = hal.HALRegressor(PRIOR).fit(frame, Y)
    selector = SelectFromModel(model, prefit=prefit).fit(frame, Y)
    with pytest.raises(ValueError, match="categorical column"):
        selector.get_support(indices=True)
    with pytest.raises(IndexError):
        selector.set_params(threshold=0.1).transform(frame)
    with pytest.raises(IndexError):
        selector.set_output(transform="pandas").transform(frame)


def test_select_from_model_with_categories_or_tiny_coefficients():
    frame = FRAME.assign(a=X[:, 0] * 1e9, b=pd.cut(X[:, 1], 3, labels=list("xyz")))
    selector = SelectFromModel(hal.HALRegressor(hal.HAL(2, 0.1)))
    with pytest.warns(UserWarning, match="below 1e-5"):
        selector.fit(frame.drop(columns="b"), Y).get_support()
    with pytest.raises(ValueError, match=r"categorical column .* importance_getter"):
        selector.fit_transform(frame, Y)
    selector.set_params(importance_getter="feature_importances_", threshold=1e-300)
    assert selector.set_output(transform="pandas").fit_transform(frame, Y).equals(frame[["a", "b"]])
    assert "HALRegressor" in selector.estimator_._repr_html_()
    assert "penalty" in dir(selector.estimator_)


def test_fitting_loads_neither_matplotlib_nor_dask():
    code = (
        "import sys, hal_cvx; hal_cvx.HALRegressor().fit([[0], [1], [3]], [0, 1, 2]);"
        "print({'matplotlib', 'dask', 'distributed', 'polars'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
