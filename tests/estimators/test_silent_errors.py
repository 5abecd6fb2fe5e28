"""Inputs that could give a wrong answer in silence: scores, folds, weights and outliers."""

import warnings

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.model_selection import TimeSeriesSplit

import hal_cvx as hal
from tests.helpers import regression

X, Y = regression()
EMPTY, FREE = hal.Laplace(1e-9), hal.Laplace(np.inf)
ROBUST = pytest.mark.parametrize("likelihood", [hal.Huber(), hal.Quantile()], ids=repr)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def kept(model):
    return np.flatnonzero(model.support_).tolist()


def one_effect(size=2.0):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((100, 4))
    return design, size * design[:, 0] + rng.standard_normal(100)


@ROBUST
@pytest.mark.parametrize("outliers", [[9999], [-1e30], [99999] * 8], ids=["one", "huge", "eight"])
def test_gross_outliers_leave_the_effect_in(likelihood, outliers):
    design, y = one_effect()
    y[: len(outliers)] = outliers
    model = hal.HALRegressor(likelihood=likelihood).fit(design, y)
    assert kept(model) == [0] and model.coef_[0] == pytest.approx(2, abs=0.35)


@ROBUST
def test_the_fit_is_that_of_the_real_rows_at_the_scale_reported(likelihood):
    design, y = one_effect()
    y[0] = 9999
    model = hal.HALRegressor(hal.Laplace(0.3), likelihood=likelihood).fit(design, y)
    held = hal.HALRegressor(hal.Laplace(0.3), likelihood=model.likelihood_).fit(design, y)
    assert model.likelihood_.scale < 1.5
    assert_allclose(model.coef_, held.coef_, atol=1e-5)


def test_an_outlier_within_the_range_of_y_is_found():
    design, y = one_effect(1000.0)
    y += design[:, 1]
    y[0] += 2000
    assert kept(hal.HALRegressor(likelihood=hal.Huber()).fit(design, y)) == [0, 1]


def test_far_rows_that_a_column_explains_are_no_outliers():
    design, y = one_effect()
    design[:, 3] = np.arange(100) < 6
    model = hal.HALRegressor(likelihood=hal.Huber()).fit(design, y + 1e4 * design[:, 3])
    assert kept(model) == [0, 3] and model.coef_[3] == pytest.approx(1e4, abs=1.5)


def test_an_outlier_in_one_task_or_under_cross_validation():
    design, y = one_effect()
    both = np.column_stack([y, -y])
    both[0, 0] = 1e7
    tasks = hal.MultiTaskHAL(likelihood=hal.Huber()).fit(design, both)
    assert kept(tasks) == [0]
    folds = TimeSeriesSplit(2).split(design)  # a generator, which a second pass must not miss
    model = hal.HALRegressor(likelihood=hal.Huber(), criterion="cv", cv=folds)
    assert_allclose(model.fit(design, both[:, 0]).coef_, [2, 0, 0, 0], atol=0.35)


def test_the_null_model_of_a_poisson_score_keeps_the_offset():
    x, y, offset = [[0], [0], [1], [1]], np.array([3, 199, 1, 201]), np.log([1, 100, 1, 100])
    model = hal.HALRegressor(EMPTY, likelihood=hal.Poisson()).fit(x, y, offset=offset)
    assert model.score(x, y, offset=offset) == pytest.approx(0, abs=1e-9)
    rows = {"offset": offset, "sample_weight": [2, 0, 1, 3]}
    assert model.fit(x, y, **rows).score(x, y, **rows) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("likelihood", [None, hal.Huber(), hal.StudentT(), hal.Quantile(0.3)])
def test_a_share_explained_gives_no_credit_for_the_offset(likelihood):
    offset = 100 * X[:, 5]
    model = hal.HALRegressor(FREE, likelihood=likelihood).fit(X, Y + offset, offset=offset)
    expected = r2_score(Y, model.predict(X))
    if isinstance(likelihood, hal.Quantile):
        expected = d2_pinball_score(Y, model.predict(X), alpha=0.3)
    assert model.score(X, Y + offset, offset=offset) == pytest.approx(expected)


def test_tasks_and_dask_arrays_are_scored_alike_with_an_offset():
    both, offset = np.column_stack([Y, -Y]), 100 * X[:, 4:]
    model = hal.MultiTaskHAL(FREE).fit(X, both)
    for design in (X, da.from_array(X, chunks=25)):
        assert model.score(design, both + offset, offset=offset) == pytest.approx(
            model.score(X, both)
        )


@pytest.mark.parametrize(
    ("prior", "cv"),
    [
        (None, TimeSeriesSplit(5)),
        (hal.Laplace(), TimeSeriesSplit(5)),
        (None, [(np.arange(8), np.arange(8, 12)), (np.arange(90), np.arange(90, 120))]),
    ],
)
def test_a_short_fold_does_not_end_the_path(prior, cv):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((120, 30))
    y = design[:, :18].sum(axis=1) + 0.5 * rng.standard_normal(120)
    assert hal.HALRegressor(prior, criterion="cv", cv=cv).fit(design, y).support_[:18].all()


def test_a_short_fold_does_not_end_the_path_of_tasks():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((120, 30))
    y = design[:, :18].sum(axis=1)[:, None] + 0.5 * rng.standard_normal((120, 2))
    model = hal.MultiTaskHAL(hal.Laplace(), criterion="cv", cv=TimeSeriesSplit(3))
    assert model.fit(design, y).support_[:18].all()


@pytest.mark.parametrize("weight", [np.full(60, 1 / 60), np.arange(60) * 250 + 5000])
@pytest.mark.parametrize(
    ("kind", "design", "y"),
    [
        (hal.HALRegressor, X, Y),
        (hal.HALRegressor, da.from_array(X, chunks=25), Y),
        (hal.HALClassifier, X[:, 1:], Y > 0),
        (hal.MultiTaskHAL, X, np.column_stack([Y, -Y])),
        (hal.GraphicalHAL, X[:, :3], None),
    ],
)
def test_tuning_warns_of_weights_that_are_not_counts(kind, design, y, weight):
    with pytest.warns(UserWarning) as caught:
        kind().fit(design, y, sample_weight=weight)
    message = str(caught[0].message)
    assert f"sample_weight sums to {weight.sum():.6g}" in message and "mean()" in message


def test_counts_rescaled_weights_and_given_scales_are_silent():
    hal.HALRegressor().fit(X, Y, sample_weight=np.arange(60) % 5)
    hal.HALRegressor().fit(X, Y, sample_weight=np.linspace(0.1, 1.9, 60))
    hal.HALRegressor().fit(X, Y, sample_weight=np.arange(60) < 15)
    hal.HALRegressor(hal.HAL(2, 1.0)).fit(X, Y, sample_weight=np.full(60, 1e4))


@pytest.mark.parametrize("digits", [4, 5, 6, 7, 15])
def test_a_nearly_exact_fit_keeps_only_its_column(digits):
    assert kept(hal.HALRegressor().fit(X, (2 * X[:, 0]).round(digits))) == [0]


@pytest.mark.parametrize(
    ("model", "y", "expected"),
    [
        (hal.HALRegressor(likelihood=hal.Huber()), (2 * X[:, 0]).round(6), [0]),
        (hal.HALRegressor(likelihood=hal.StudentT()), (2 * X[:, 0]).round(2), [0]),
        (hal.HALRegressor(hal.Laplace()), (2 * X[:, 0]).round(6), [0]),
        (hal.HALRegressor(criterion="bic"), (2 * X[:, 0] - X[:, 1]).astype(np.float32), [0, 1]),
        (hal.MultiTaskHAL(), (X[:, :1] * [2, -3]).round(6), [0]),
    ],
)
def test_other_nearly_exact_fits(model, y, expected):
    assert kept(model.fit(X, y)) == expected


@pytest.mark.parametrize(
    ("kind", "y", "arguments"),
    [
        (hal.HALRegressor, Y, {"cv": 3}),
        (hal.HALClassifier, Y > 0, {"cv": TimeSeriesSplit(3)}),
        (hal.MultiTaskHAL, np.column_stack([Y, -Y]), {"cv": 10}),
        (hal.GraphicalHAL, None, {"cv": 3}),
        (hal.HALRegressor, Y, {"criterion": "cv", "prior": hal.HAL(2, 0.1)}),
    ],
)
def test_an_argument_with_no_effect_warns(kind, y, arguments):
    with pytest.warns(UserWarning, match="no effect") as caught:
        model = kind(**arguments).fit(X, y)
    assert "criterion" in str(caught[0].message) and caught[0].filename == __file__
    assert model.score(X, y) == kind(arguments.get("prior")).fit(X, y).score(X, y)


@pytest.mark.parametrize(("seed", "gaps"), [*((seed, 0) for seed in range(6)), (0, 0.05)])
def test_a_total_beside_its_items_keeps_every_edge(seed, gaps):
    rng = np.random.default_rng(seed)
    items = rng.standard_normal((100, 6))
    rows = np.column_stack([items, items.sum(axis=1) + 0.05 * rng.standard_normal(100)])
    rows[rng.random(rows.shape) < gaps] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(hal.GraphicalHAL().fit(rows).edges_) == 21
