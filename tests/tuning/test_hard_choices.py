"""Ordinary data on which a careless search chooses badly, each with its neighbours."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import LassoCV, Ridge, RidgeCV
from sklearn.model_selection import KFold

import hal_cvx as hal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def kept(model):
    return np.flatnonzero(model.support_).tolist()


def before_and_after(kind):
    rng = np.random.default_rng(0)
    before, change = 30 * rng.standard_normal(500), rng.standard_normal(500)
    X = np.column_stack([before, before + change, rng.standard_normal((500, 40))])
    if kind == "logistic":
        return hal.HALClassifier(), X, rng.random(500) < expit(2 * change)
    if kind == "cox":
        y = np.column_stack([rng.exponential(np.exp(-change)), rng.random(500) < 0.8])
        return hal.HALRegressor(likelihood=hal.Cox()), X, y
    likelihood = {"huber": hal.Huber(), "quantile": hal.Quantile(0.5)}.get(kind)
    return hal.HALRegressor(likelihood=likelihood), X, change + rng.standard_normal(500)


@pytest.mark.parametrize("kind", ["linear", "logistic", "cox", "huber", "quantile"])
def test_effects_that_show_only_together_are_found(kind):
    model, X, y = before_and_after(kind)
    assert kept(model.fit(X, y)) == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("prior", [hal.HAL(), hal.Laplace()], ids=repr)
@pytest.mark.parametrize("kind", ["linear", "logistic", "cox"])
def test_folds_find_them_too(kind, prior):
    model, X, y = before_and_after(kind)
    model.set_params(prior=prior, criterion="cv").fit(X, y)
    assert model.support_[:2].all()
    assert model.support_.sum() < 10 or isinstance(prior, hal.Laplace)


@pytest.mark.parametrize("kind", ["linear", "tasks", "classes", "counts"])
def test_a_square_is_found_beside_a_category(kind):
    rng = np.random.default_rng(0)
    year = rng.integers(1990, 2021, 400).astype(float)
    X = pd.DataFrame(rng.standard_normal((400, 8))).add_prefix("noise")
    X = X.assign(year=year, square=year**2, text=rng.choice(list("abcd"), 400))
    signal = 0.015 * (year - 2005) ** 2
    y = signal + rng.standard_normal(400)
    model, y = {
        "linear": (hal.HALRegressor(), y),
        "tasks": (hal.MultiTaskHAL(), np.column_stack([y, rng.standard_normal(400) - signal])),
        "classes": (hal.HALClassifier(), np.digitize(y, [0.5, 2])),
        "counts": (hal.HALRegressor(likelihood=hal.Poisson()), rng.poisson(np.exp(signal / 2))),
    }[kind]
    assert model.fit(X, y).coef_names_[model.support_].tolist() == ["year", "square"]


@pytest.mark.parametrize("likelihood", [hal.Gaussian(), hal.StudentT(scale=1.0), hal.Quantile(0.5)])
def test_effects_of_equal_size_that_cancel_are_not_taken_for_copies(likelihood):
    rng = np.random.default_rng(0)
    year = rng.uniform(1995, 2005, 200)
    X = np.column_stack([year, year**2, rng.standard_normal((200, 8))])
    y = 0.15 * (year - 2000) ** 2 + rng.standard_normal(200)
    assert kept(hal.HALRegressor(likelihood=likelihood).fit(X, y)) == [0, 1]


def factor_data(n=80, p=200):
    """Like genes: many weak effects, and little noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 12)) @ rng.standard_normal((12, p + 1))
    X += 0.7 * rng.standard_normal((n, p + 1))
    return X[:, 1:] / X[:, 1:].std(axis=0), X[:, 0] / X[:, 0].std()


@pytest.mark.filterwarnings("ignore:.*densest", "ignore:Objective did not converge")
@pytest.mark.parametrize("unit", [1e-3, 0.2, 1e3])
@pytest.mark.parametrize("prior", [hal.Laplace(), hal.Normal()], ids=repr)
def test_folds_go_as_far_as_their_peers_in_any_unit(prior, unit):
    X, y = factor_data()
    model = hal.HALRegressor(prior, likelihood=hal.Gaussian(1.0), criterion="cv").fit(X, unit * y)
    if isinstance(prior, hal.Laplace):
        theirs = LassoCV(alphas=30, eps=0.01).fit(X, y).mse_path_.mean(axis=1).min()
    else:
        peer = RidgeCV(np.logspace(0, 3, 7), cv=5, scoring="neg_mean_squared_error")
        theirs = -peer.fit(X, y).best_score_
    assert 2 * model.path_.scores.min() / unit**2 < 1.05 * theirs


def test_every_point_of_a_ridge_path_is_the_ridge():
    X, y = factor_data(40, 60)
    model = hal.HALRegressor(hal.Normal(), likelihood=hal.Gaussian(1.0), criterion="cv")
    with warnings.catch_warnings(action="ignore"):
        path = model.fit(X, y).path_
    for sigma, coef in zip(path.scales, path.coefs, strict=True):
        assert_allclose(coef, Ridge(sigma**-2).fit(X, y).coef_, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*densest")
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("copies", [4, 12])
def test_copies_do_not_cut_a_path_short(copies, sign):
    rng = np.random.default_rng(0)
    X = (rng.random((50, 30)) < 0.3) * 1.0
    y = X[:, :10] @ rng.uniform(1, 2, 10) + 0.3 * rng.standard_normal(50)
    model = hal.HALRegressor(hal.Laplace(), likelihood=hal.Gaussian(1.0), criterion="cv")
    alone = model.fit(X, y).path_.scores.min()
    repeated = model.fit(np.column_stack([X, *[sign * X] * copies]), y).path_.scores.min()
    assert repeated == pytest.approx(alone, rel=0.03)


def sorted_rows(kind):
    rng = np.random.default_rng(0)
    X, last = rng.standard_normal((100, 4)), np.arange(100) >= 85
    if kind == "gaps":
        X[:80, 3] = np.nan
        return hal.GraphicalHAL(), X, None
    if kind == "cox":
        y = np.column_stack([rng.exponential(size=100), last])
        return hal.HALRegressor(likelihood=hal.Cox()), X, y
    return hal.HALRegressor(likelihood=getattr(hal, kind)()), X, last * 1.0


@pytest.mark.parametrize("kind", ["cox", "gaps", "Poisson", "Probit"])
def test_default_folds_spread_sorted_rows_and_given_ones_do_not(kind):
    model, X, y = sorted_rows(kind)
    assert np.isfinite(model.set_params(criterion="cv").fit(X, y).path_.scores[0])
    with pytest.raises(ValueError, match="fold cannot be fitted"):
        model.set_params(cv=KFold()).fit(X, y)


def chain(n=300, p=6):
    precision = np.eye(p) + 0.4 * (np.eye(p, k=1) + np.eye(p, k=-1))
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(p), np.linalg.inv(precision), n)
    return pd.DataFrame(rows).add_prefix("v")


DERIVED = {
    "fahrenheit": (lambda X: 32 + 1.8 * X.v2, "'v2'"),
    "total": (lambda X: X.v0 + X.v1 + X.v4, "'v0', 'v1', 'v4'"),
    "single precision": (lambda X: (X.v3 - X.v5).astype("float32"), "'v3', 'v5'"),
}


@pytest.mark.parametrize("how", ["rows", "gaps", "covariance", "folds", "lasso"])
@pytest.mark.parametrize("kind", DERIVED)
def test_a_derived_column_is_named_and_leaves_the_other_edges_alone(kind, how):
    (derive, names), X = DERIVED[kind], chain()
    X["derived"] = derive(X)
    if how == "gaps":
        X = X.mask(np.random.default_rng(1).random(X.shape) < 0.05)
    options = {"folds": {"criterion": "cv"}, "lasso": {"prior": hal.Laplace()}}.get(how, {})

    def fit(X):
        model = hal.GraphicalHAL(**options)
        return model.fit_covariance(X.cov(ddof=0), len(X)) if how == "covariance" else model.fit(X)

    with pytest.warns(UserWarning, match=f"'derived' is a linear function of {names}\\."):
        model = fit(X)
    without = fit(X.drop(columns="derived"))
    assert_array_equal(model.support_[:6, :6], without.support_)
    assert without.support_.diagonal(1).all() and not model.support_[6, :6].any()


def test_full_indicators_are_named():
    X = chain()
    X = X.join(pd.get_dummies(pd.qcut(X.pop("v5"), 3, labels=list("abc")), dtype=float))
    with pytest.warns(UserWarning, match="'c' is a linear function of 'a', 'b'"):
        assert hal.GraphicalHAL().fit(X).support_.diagonal(1)[:4].all()


def test_a_rounded_copy_is_named():
    X = chain().assign(derived=lambda X: (32 + 18 * X.v2).round(1))
    with pytest.warns(UserWarning, match="'derived' is very nearly a linear function of 'v2'"):
        support = hal.GraphicalHAL().fit(X).support_
    assert_array_equal(support[:6, :6], hal.GraphicalHAL().fit(X.iloc[:, :6]).support_)


def test_a_total_is_named_among_more_columns_than_rows():
    X = chain(30, 35).assign(total=lambda X: X.v3 + X.v20)
    with pytest.warns(UserWarning, match="'total' is a linear function of 'v3', 'v20'"):
        hal.GraphicalHAL(criterion=hal.EBIC(1)).fit(X)


def test_a_graph_of_cliques_needs_the_usual_gamma():
    rng = np.random.default_rng(0)
    block = np.kron(np.eye(4), np.ones((5, 5)))
    X = rng.multivariate_normal(np.zeros(20), np.linalg.inv(0.6 * block + 0.4 * np.eye(20)), 100)
    found = np.triu(hal.GraphicalHAL(criterion=hal.EBIC(0.5)).fit(X).support_, 1)
    assert (found * block).sum() > 20 and (found * (1 - block)).sum() < 3
    strict = np.triu(hal.GraphicalHAL(criterion=hal.EBIC(1)).fit(X).support_, 1)
    with pytest.warns(UserWarning, match=r"EBIC\(gamma=0.5\)"):
        assert_array_equal(np.triu(hal.GraphicalHAL().fit(X).support_, 1), strict)


@pytest.mark.parametrize(("gamma", "name"), [(0, "bic"), (1.0, "ebic")])
def test_the_ends_of_gamma_are_the_named_criteria(gamma, name):
    X, y = factor_data(80, 15)
    ours, named = (hal.HALRegressor(criterion=each).fit(X, y) for each in (hal.EBIC(gamma), name))
    assert_allclose(ours.coef_, named.coef_, rtol=1e-6)


@pytest.mark.parametrize("gamma", [-1, np.nan, np.inf, "half", None, True])
def test_a_bad_gamma_is_named(gamma):
    with pytest.raises(ValueError, match="gamma must be"):
        hal.HALRegressor(criterion=hal.EBIC(gamma)).fit(*factor_data(20, 3))


@pytest.mark.parametrize("prior", [hal.HAL(), hal.Laplace()], ids=repr)
@pytest.mark.parametrize("criterion", ["ebic", "bic", "aic", "cv"])
def test_advice_is_never_what_was_done(criterion, prior):
    X, y = factor_data(30, 100)
    model = hal.HALRegressor(prior, likelihood=hal.Gaussian(1e-4), criterion=criterion)
    with warnings.catch_warnings(record=True, action="always") as said:
        model.fit(X, y)
    assert said or criterion == "cv" or isinstance(prior, hal.Laplace)
    for message in (str(each.message) for each in said):
        assert "saturates" in message and repr(criterion) not in message.partition(". ")[2]
