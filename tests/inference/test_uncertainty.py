import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import hal_cvx as hal
from tests.helpers import regression

X, Y = regression(n=200)
FRAME, PRIOR = pd.DataFrame(X, columns=list("abcdef")), hal.HAL(2, 0.1)
CHAIN = np.random.default_rng(0).multivariate_normal(
    np.zeros(6), toeplitz(0.6 ** np.arange(6)), 400
)
MODELS = {
    "regressor": (hal.HALRegressor(PRIOR), FRAME, Y),
    "classes": (hal.HALClassifier(hal.HAL(2, 0.3)), FRAME, np.digitize(Y, [-1, 1])),
    "tasks": (hal.MultiTaskHAL(PRIOR), FRAME, np.column_stack([Y, Y[::-1]])),
    "total": (hal.HALRegressor(PRIOR, likelihood=lambda e, y: cp.sum_squares(e - y) / 2), X, Y),
    "graph": (hal.GraphicalHAL(hal.HAL(2, 0.04)), CHAIN, None),
}


@pytest.mark.slow
def test_unpenalised_intervals_are_the_sandwich_ones():
    model = hal.HALRegressor(hal.Laplace(np.inf), fit_intercept=False).fit(X, Y)
    model.bootstrap(X, Y, n_resamples=799, level=0.8, random_state=0)
    influence = np.linalg.pinv(X) * (Y - model.predict(X))
    errors = np.linalg.norm(influence, axis=1)[:, None]
    # A tenth quantile of 799 draws has a standard error of 0.06.
    assert_allclose(
        (model.interval_ - model.coef_[:, None]) / errors, [[-1.28, 1.28]] * 6, atol=0.24
    )


@pytest.mark.parametrize(("model", "X", "y"), MODELS.values(), ids=MODELS)
def test_resamples_tell_real_effects_from_none(model, X, y):
    model = clone(model).fit(X, y)
    real = toeplitz(np.arange(6) < 2) if y is None else np.arange(6) < 2
    model.bootstrap(X, y, n_resamples=19, level=0.9, random_state=0)
    model.stability_selection(
        X, y, n_resamples=10, max_false=4 if y is None else 1.5, random_state=0
    )
    assert model.selection_frequency_[real].min() > 2 * model.selection_frequency_[~real].mean()
    assert_array_equal(model.stable_support_, real)
    table = model.summary()
    assert {"estimate", "weight", "frequency", "lower", "upper", "stable"} <= set(table)
    assert table.eval("lower <= estimate <= upper").all()
    assert "interval_" not in vars(model.fit(X, y))  # a new fit outdates them


def test_a_frequency_is_a_share_of_the_resamples():
    model = hal.HALRegressor(hal.HAL(2, 0.01)).fit(X, Y)
    model.bootstrap(X, Y, n_resamples=5, level=0.5, random_state=0)
    assert_array_equal(model.selection_frequency_[:2], 1)
    assert set(model.selection_frequency_) <= {k / 5 for k in range(6)}


def test_a_row_of_weight_100_is_resampled_as_100_rows():
    model, weight = hal.HALRegressor(hal.Laplace(np.inf), fit_intercept=False), np.full(200, 100)
    model.fit(X, Y, sample_weight=weight)
    model.bootstrap(X, Y, n_resamples=49, level=0.8, random_state=0, sample_weight=weight)
    errors = np.linalg.norm(np.linalg.pinv(X) * (Y - model.predict(X)), axis=1) / 10
    # The mean of six such widths has a standard error of 0.13.
    assert np.mean(np.ptp(model.interval_, axis=1) / errors) == pytest.approx(2.56, abs=0.52)


def test_each_row_is_in_one_half_of_every_split():
    first = np.arange(200) == 0
    design, y = np.column_stack([first, X]), Y + 100 * first
    model = hal.HALRegressor(PRIOR).fit(design, y)
    for seed in range(3):
        model.stability_selection(design, y, n_resamples=2, random_state=seed)
        assert model.stability_[0] == 0.5


def test_summary_has_names_estimates_and_final_weights():
    model = hal.HALRegressor(PRIOR).fit(FRAME * 10, Y)
    table = model.summary()
    assert list(table.index) == list("abcdef") and list(table) == ["estimate", "weight"]
    assert_array_equal(table["estimate"], model.coef_)
    assert_allclose(table["weight"], 3 / (0.1 + np.abs(model.coef_) * 10 * X.std(axis=0)), 1e-5)
    page = model._repr_mimebundle_()["text/html"]
    assert (
        f"{model.support_.sum()} of 6 coefficients kept" in page
        and "<th>b</th>" in page
        and "<th>c</th>" not in page
    )


def test_the_subproblem_can_be_printed():
    problem = hal.HALRegressor(constraints=lambda b: [b >= 0]).subproblem(X, Y)
    assert problem.is_dpp() and len(str(problem)) < 400
    assert all(part in str(problem) for part in ("weights @ abs(z)", "(y + ", "X @", "0 <= "))


def test_the_seed_alone_decides():
    model = hal.HALRegressor().fit(X, Y)

    def intervals(seed):
        return model.bootstrap(X, Y, n_resamples=3, level=0.5, random_state=seed).interval_

    assert_array_equal(intervals(1), intervals(1))
    assert not np.array_equal(intervals(1), intervals(2))


def test_false_selections_stay_under_the_stated_bound():
    false = []
    for seed in range(8):
        design, y = regression(seed, n=100, p=40)
        model = hal.HALRegressor().fit(design, y)
        model.stability_selection(design, y, n_resamples=10, random_state=seed)
        assert model.stable_support_[:2].all()
        assert model.stability_.sum() <= 4 + 1e-9  # no half kept more than the bound assumes
        false.append(model.stable_support_[2:].sum())
    assert np.mean(false) <= model.false_selection_bound_ == 4**2 / (0.5 * 40)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("bootstrap", {"level": 95}, "level must be"),
        ("bootstrap", {"n_resamples": 1}, "n_resamples must be"),
        ("bootstrap", {"X": X[:, :3]}, "data that were fitted"),
        ("stability_selection", {"threshold": 0.5}, "threshold must be"),
        ("stability_selection", {"n_resamples": 5}, "must be even"),
        ("stability_selection", {"max_false": 0.01}, "Raise max_false"),
    ],
)
def test_bad_requests_are_named(method, options, message):
    with pytest.raises(NotFittedError):
        getattr(hal.HALRegressor(), method)(X, Y)
    with pytest.raises(ValueError, match=message):
        getattr(hal.HALRegressor(PRIOR).fit(X, Y), method)(**{"X": X, "y": Y, **options})


@pytest.mark.parametrize("method", ["bootstrap", "stability_selection"])
@pytest.mark.parametrize("options", [{}, {"repair": True}])
def test_a_covariance_cannot_be_resampled(method, options):
    S = np.cov(CHAIN.T)
    model = hal.GraphicalHAL(PRIOR).fit_covariance(S, 400, **options)
    with pytest.raises(TypeError, match="needs the rows"):
        getattr(model, method)(S, n_samples=400, **options)
