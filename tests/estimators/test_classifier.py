import numpy as np
import pytest
from firthmodels import FirthLogisticRegression
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

import hal_cvx as hal
from examples.paper.experiments import logistic_data
from tests.helpers import assert_same, regression

X, Y = regression(n=120)
NOISY = Y + 2 * np.random.default_rng(1).standard_normal(120)
LABELS, CLASSES = (NOISY > 0.5) * 1, np.digitize(NOISY, [-1, 1.5])


def test_the_lasso_equals_scikit_learn(solver):
    expected = LogisticRegression(C=1 / 7.2, l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**4)
    expected.fit(X, LABELS)
    model = hal.HALClassifier(hal.Laplace(1 / 7.2), standardize=False, solver=solver).fit(X, LABELS)
    assert_same(model.coef_, expected.coef_, atol=1e-5)
    assert_allclose(model.predict_proba(X)[:, 1], expit(expected.decision_function(X)), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("labels", [LABELS, X[:, 0] > 0], ids=["overlapping", "separated"])
@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
@pytest.mark.filterwarnings("ignore:Step-halving")  # the peer, once rounding error stops it
def test_firth_equals_firthmodels(labels, solver):
    expected = FirthLogisticRegression(backend="numpy", gtol=1e-7, xtol=1e-7, max_iter=500).fit(
        X[:, :3], labels
    )
    model = hal.HALClassifier(hal.Laplace(np.inf), jeffreys="prior", solver=solver)
    model.fit(X[:, :3], labels)
    assert_allclose(model.coef_[0], expected.coef_, rtol=1e-5, atol=1e-5)
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-5)


@pytest.mark.slow
def test_invariant_fits_descend_to_a_stationary_point_or_say_why_not():
    model = hal.HALClassifier(
        hal.HAL(2, 0.65), jeffreys="invariant", fit_intercept=False, standardize=False
    )
    ran_away = 0
    for seed in range(200):
        X, y = logistic_data(80, np.random.default_rng(seed))
        try:
            beta = model.fit(X, y).coef_[0]
        except hal.UnboundedError as error:
            assert "runs away" in str(error) and "jeffreys='prior'" in str(error)
            ran_away += 1
            continue
        assert (np.diff(model.result_.history) <= 1e-9).all()
        p = expit(X @ beta)
        root = X * np.sqrt(p * (1 - p))[:, None]
        leverages = np.diag(root @ np.linalg.solve(root.T @ root, root.T))
        pull = X.T @ (y - p - leverages * (0.5 - p)) / (3 / (0.65 + np.abs(beta)))
        assert_allclose(pull[beta != 0], np.sign(beta[beta != 0]), atol=1e-5)
        assert np.abs(pull).max() <= 1 + 1e-5
    assert ran_away <= 10


def test_an_invariant_objective_that_runs_away_is_refused():
    with pytest.raises(ValueError, match=r"runs away.*jeffreys='prior'"):
        hal.HALClassifier(hal.HAL(0.1, 1.0), jeffreys="invariant").fit(X, X[:, 0] > 0)


@pytest.mark.parametrize("y", [X[:, 0] > 0, np.digitize(X[:, 0], [-1, 1])])
@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_an_unpenalised_column_that_separates_is_refused(y, solver):
    model = hal.HALClassifier(hal.HAL(2, 0.1, relative_scale={0: np.inf}), solver=solver)
    with pytest.raises(ValueError, match="separation"):
        model.fit(X, y)


def test_multinomial_ridge_equals_scikit_learn(solver):
    expected = LogisticRegression(C=0.25, tol=1e-12, solver="newton-cg").fit(X, CLASSES)
    model = hal.HALClassifier(hal.Normal(0.5), standardize=False, solver=solver).fit(X, CLASSES)
    assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-5)


def test_a_feature_is_kept_or_dropped_for_all_classes(solver):
    model = hal.HALClassifier(hal.HAL(1, 0.3), standardize=False, solver=solver).fit(X, CLASSES)
    pull = (np.eye(3)[CLASSES] - softmax(X @ model.coef_.T + model.intercept_, axis=1)).T @ X
    kept, norms = model.support_, np.linalg.norm(model.coef_, axis=0)
    assert 0 < kept.sum() < 6 and model.coef_[:, kept].all()
    weights = (1 + 3) / (0.3 + norms)
    assert_allclose(pull[:, kept], model.coef_[:, kept] * weights[kept] / norms[kept], atol=1e-4)
    assert (np.linalg.norm(pull, axis=0) < weights)[~kept].all()


def test_an_unpenalised_feature_sums_to_zero_over_classes(solver):
    model = hal.HALClassifier(hal.Laplace(np.inf), solver=solver).fit(X, CLASSES)
    expected = LogisticRegression(C=1e12, tol=1e-12, solver="newton-cg").fit(X, CLASSES).coef_
    assert_allclose(model.coef_, expected - expected.mean(axis=0), atol=1e-5)


@pytest.mark.parametrize(
    ("jeffreys", "design", "y", "message"),
    [
        ("prior", X, CLASSES, "Only binary"),
        ("firth", X, LABELS, "jeffreys must be"),
        ("prior", X[:, [0, 1, 0]], LABELS, "full column rank"),
        (None, X, LABELS * 0, "one class"),
    ],
)
def test_what_cannot_be_fitted_is_named(jeffreys, design, y, message):
    with pytest.raises(ValueError, match=message):
        hal.HALClassifier(hal.HAL(2, 0.5), jeffreys=jeffreys).fit(design, y)
