"""The scores on a path, against the formulas of the criteria."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import hal_cvx as hal
from tests.helpers import LABELS, SETS, regression

X, Y = regression(n=150)
KNOWN = hal.Gaussian(2.0)


def charges(model, X, y):
    """The path, and what each score adds to twice the loss."""
    path = model.set_params(standardize=False).fit(X, y).path_
    residuals = y - path.coefs @ X.T - path.intercepts[:, None]
    return path, path.scores - np.sum(residuals**2, axis=1) / 2.0


def freedom(X, curvatures):
    """The trace of the hat matrix of a ridge regression, without its intercept."""
    gram = len(X) * np.cov(X.T, ddof=0) / 2.0
    return np.trace(np.linalg.solve(gram + np.diag(curvatures), gram))


@pytest.mark.parametrize(("criterion", "charge"), [("aic", 2), ("ebic", np.log(150))])
def test_ridge_is_charged_for_the_trace_of_its_hat_matrix(criterion, charge):
    model = hal.HALRegressor(hal.Normal(), likelihood=KNOWN, criterion=criterion)
    path, found = charges(model, X, Y)
    expected = np.array([freedom(X, np.full(6, sigma**-2)) for sigma in path.scales])
    assert expected[0] < 1 and expected[-1] > 5
    assert_allclose(found / charge, expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*densest fit")
def test_the_trace_is_estimated_for_over_a_thousand_columns():
    wide, y = regression(n=100, p=1001)
    path, found = charges(
        hal.HALRegressor(hal.Normal(), likelihood=KNOWN, criterion="aic"), wide, y
    )
    squares = np.linalg.svdvals(wide - wide.mean(axis=0)) ** 2 / 2.0
    shares = squares / (squares + path.scales[:, None] ** -2)
    # Hutchinson's estimate from ten probes has at most this standard error.
    errors = np.sqrt(2 * np.sum(shares**2, axis=1) / 10)
    assert shares[-1].sum() > 20
    assert (np.abs(found / 2 - shares.sum(axis=1)) <= 4 * errors).all()


def test_an_adaptive_ridge_is_also_charged_for_its_search():
    path, found = charges(hal.HALRegressor(hal.HAR(a=1), likelihood=KNOWN), X, Y)
    expected = [freedom(X, 3 / (b + c**2)) for b, c in zip(path.scales, path.coefs, strict=True)]
    assert max(expected) > 2
    assert_allclose(found / np.log(150 * 6**2), expected, atol=1e-2)


def test_a_group_is_charged_for_each_coefficient_but_searched_for_once():
    path = hal.HALRegressor(hal.GroupHAL(LABELS), likelihood=KNOWN).fit(X, Y).path_
    assert path.n_nonzero.max() >= 5
    for coef, score in zip(path.coefs, path.scores, strict=True):
        rss = np.linalg.lstsq(np.column_stack([X[:, coef != 0], np.ones(150)]), Y)[1][0]
        k, g = np.count_nonzero(coef), sum(coef[group].any() for group in SETS)
        assert score == pytest.approx(rss / 2.0 + k * np.log(150) + 2 * g * np.log(3), abs=1e-3)


def test_three_classes_are_charged_for_two_coefficients_a_feature():
    labels = np.digitize(Y, [-1, 1])
    path = hal.HALClassifier().fit(X, labels).path_
    kept = path.coefs[path.best].any(axis=0)
    refit = LogisticRegression(C=1e12, tol=1e-10).fit(X[:, kept], labels)
    loss = log_loss(labels, refit.predict_proba(X[:, kept]), normalize=False)
    expected = 2 * loss + kept.sum() * (2 * np.log(150) + 2 * np.log(6))
    assert path.scores[path.best] == pytest.approx(expected, abs=1e-3)
