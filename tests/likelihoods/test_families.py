"""The negative binomial, gamma and probit families, and what they and Cox work with."""

import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import log_ndtr, ndtri

import hal_cvx as hal
from tests.helpers import PRIORS, SEEDS, assert_same

FREE = hal.Laplace(tau=np.inf)
NAMES = ["Cox", "Gamma", "NegativeBinomial", "Probit"]
FAMILIES = pytest.mark.parametrize("name", NAMES)


def draw(name, seed=0, n=80):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 6))
    eta = X[:, 0] - 0.8 * X[:, 1]
    time = np.ceil(20 * rng.exponential(np.exp(-eta)))
    return X, {
        "Cox": np.column_stack([time, rng.random(n) < 0.8]),
        "Gamma": rng.gamma(3, np.exp(eta) / 3),
        "NegativeBinomial": rng.poisson(rng.gamma(2, np.exp(eta + 1))),
        "Probit": 1.0 * (1.3 * eta > rng.standard_normal(n)),
    }[name]


def regressor(name, prior=FREE, **options):
    return hal.HALRegressor(prior, likelihood=getattr(hal, name)(), **options)


def two_groups(name, first, second, **options):
    x = np.repeat([0.0, 1], [len(first), len(second)])[:, None]
    return regressor(name, **options).fit(x, [*first, *second])


def test_probit_against_statsmodels(solver):
    data = sm.datasets.spector.load_pandas()
    peer = sm.Probit(data.endog, sm.add_constant(data.exog)).fit(disp=0)
    model = regressor("Probit", solver=solver).fit(data.exog, data.endog)
    atol = 1e-6 if solver == "auto" else 1e-4
    assert_allclose([model.intercept_, *model.coef_], peer.params, atol=atol)
    assert_allclose(model.predict(data.exog), peer.predict(), atol=atol)
    assert model.score(data.exog, data.endog) == pytest.approx(peer.llf / 32)


def test_negative_binomial_against_statsmodels():
    data = sm.datasets.randhie.load_pandas()
    X, y = data.exog.iloc[::20, :6], data.endog.iloc[::20]
    offset = 0.2 * np.cos(np.arange(len(y)))
    peer = sm.NegativeBinomial(y, sm.add_constant(X), offset=offset)
    peer = peer.fit(peer.fit(disp=0, maxiter=200).params, method="newton", disp=0)
    model = regressor("NegativeBinomial").fit(X, y, offset=offset)
    found = [model.intercept_, *model.coef_, 1 / model.likelihood_.shape]
    assert_allclose(found, peer.params, atol=1e-6)
    assert model.score(X, y, offset=offset) == pytest.approx(peer.llf / len(y))


def test_gamma_against_statsmodels():
    data = sm.datasets.scotland.load_pandas()
    X, y, offset = data.exog, data.endog, 0.01 * np.cos(np.arange(32))
    family = sm.families.Gamma(sm.families.links.Log())
    peer = sm.GLM(y, sm.add_constant(X), family, offset=offset).fit(tol=1e-13)
    model = regressor("Gamma").fit(X, y, offset=offset)
    assert_allclose([model.intercept_, *model.coef_], peer.params, rtol=1e-6)
    best = minimize_scalar(lambda k: -family.loglike(y, peer.mu, scale=np.exp(-k)), (4, 6))
    assert model.likelihood_.shape == pytest.approx(np.exp(best.x), rel=1e-5)
    assert model.score(X, y, offset=offset) == pytest.approx(-best.fun / 32)


@pytest.mark.parametrize("shape", [0.01, 2.0, 1e5])
def test_a_given_shape_is_kept(shape):
    X, y = draw("NegativeBinomial")
    model = hal.HALRegressor(FREE, likelihood=hal.NegativeBinomial(shape)).fit(X, y)
    peer = sm.GLM(y, sm.add_constant(X), sm.families.NegativeBinomial(alpha=1 / shape))
    assert_allclose([model.intercept_, *model.coef_], peer.fit(tol=1e-12).params, atol=1e-5)
    assert model.likelihood_.shape == shape


@pytest.mark.parametrize(
    ("first", "second"),
    [([2, 3, 2, 3], [5, 6, 5, 6]), ([4, 4], [4, 4]), ([0, 1, 1], [1, 0]), ([1e6] * 2, [3e6] * 2)],
)
def test_counts_that_are_not_overdispersed(first, second):
    model = two_groups("NegativeBinomial", first, second)
    assert model.coef_ == pytest.approx(np.log(np.mean(second) / np.mean(first)), abs=1e-7)
    assert model.likelihood_.shape == np.inf


@pytest.mark.parametrize(
    ("first", "second"),
    [([0] * 50 + [1000], [0] * 50 + [3000]), ([0, 0, 9, 30], [10_000]), ([1e9, 5e9], [2e9, 2e10])],
)
def test_counts_that_are_far_overdispersed(first, second):
    model, y = two_groups("NegativeBinomial", first, second), [*first, *second]
    mean = np.repeat([np.mean(first), np.mean(second)], [len(first), len(second)])
    shapes = np.geomspace(1e-4, 1e4, 20_001)[:, None]
    best = shapes[stats.nbinom.logpmf(y, shapes, shapes / (shapes + mean)).sum(axis=1).argmax()]
    assert model.coef_ == pytest.approx(np.log(mean[-1] / mean[0]), abs=1e-6)
    assert model.likelihood_.shape == pytest.approx(best[0], rel=1e-3)


def test_tuning_at_the_poisson_limit():
    X, _ = draw("Gamma")
    y = np.random.default_rng(0).binomial(12, stats.norm.cdf(0.5 * X[:, 0] - 0.5))
    model = regressor("NegativeBinomial", None).fit(X, y)
    assert model.likelihood_.shape == np.inf
    assert list(np.flatnonzero(model.coef_)) == [0]
    poisson = hal.HALRegressor(model.prior_, likelihood=hal.Poisson(), start=model.coef_)
    assert_same(model.coef_, poisson.fit(X, y).coef_)


def test_the_poisson_limit_with_a_named_solver(solver):
    model = two_groups("NegativeBinomial", [2, 3, 2, 3], [5, 6, 5, 6], solver=solver)
    assert model.coef_ == pytest.approx(np.log(2.2), abs=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_very_skewed_gamma(unit, solver):
    first, second = unit * np.array([[1e-30, 1e-12, 4], [1e-25, 1e-9, 12]])
    model = two_groups("Gamma", first, second, solver=solver)
    assert model.coef_ == pytest.approx(np.log(3), abs=1e-4)
    assert model.likelihood_.shape == pytest.approx(0.030954, abs=1e-6)


def test_a_gamma_fit_that_is_exact_or_spans_many_orders():
    exact = two_groups("Gamma", [2, 2], [6, 6])
    assert (exact.coef_, exact.likelihood_.shape) == (pytest.approx(np.log(3)), 1e10)
    assert two_groups("Gamma", [1e-9, 3e-9], [1e9, 3e9]).coef_ == pytest.approx(np.log(1e18))


@pytest.mark.parametrize("far", [50, 1e6])
def test_probit_with_one_far_out_row(far):
    x, y = np.array([-1, 1] * 20 + [far])[:, None], [0, 1] * 18 + [1, 0, 1, 0, 1]
    assert regressor("Probit").fit(x, y).coef_ == pytest.approx(ndtri(0.9), abs=1e-5)


def test_the_log_of_probits_curvature_is_concave():
    m = np.linspace(-20, 30, 501)
    log_hazard = stats.norm.logpdf(m) - log_ndtr(m)
    assert (np.diff(log_hazard + np.log(m + np.exp(log_hazard)), 2) < 0).all()


@pytest.mark.parametrize("family", [*map(hal.NegativeBinomial, [None, 1e4]), hal.Gamma(), None])
@settings(max_examples=6)
@given(seed=SEEDS)
def test_the_loss_bounds_the_objective_and_touches_it(family, seed):
    family = family or hal.Probit()
    (X, y), weight = draw(type(family).__name__, seed, 20), np.ones(20)
    eta, step = 2 * X[:, 2], X[:, 3]
    latents = family.latents(eta, y, weight)

    def gap(length):
        constants = {name: cp.Constant(value) for name, value in latents.items()}
        bound = family.loss(cp.Constant(eta + length * step), y, **constants).value.sum()
        return bound - family.objective(eta + length * step, y, weight, **latents)

    assert min(map(gap, [-3, -0.1, -1e-3, 1e-3, 0.1, 3])) >= gap(0) - 1e-8
    _, slope, curvature = family.derivatives(eta, y, **latents)
    _, read_slope, read_curvature = hal.Likelihood.derivatives(family, eta, y, **latents)
    assert_allclose(slope, read_slope, rtol=1e-9, atol=1e-9)
    closely = (2 * y - 1) * eta > -1 if isinstance(family, hal.Probit) else slice(None)
    assert_allclose(curvature[closely], read_curvature[closely], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        (hal.Gamma(), [1, 0, 2], "positive"),
        (hal.Gamma(0), [1, 3, 2], "shape"),
        (hal.NegativeBinomial(), [1, -1, 2], "non-negative"),
        (hal.NegativeBinomial(np.nan), [1, 3, 2], "shape"),
        (hal.NegativeBinomial(), [0, 0, 0], "Every count"),
        (hal.Probit(), [-1, 1, 1], "0 or 1"),
        (hal.Probit(), [1, 1, 1], "Every y"),
    ],
)
def test_bad_input(family, y, message):
    with pytest.raises(ValueError, match=message):
        hal.HALRegressor(likelihood=family).fit([[0], [1], [2]], y)


@pytest.mark.parametrize(("k", "key"), list(enumerate(PRIORS)))
def test_a_named_solver_compiles_once_and_agrees_under_every_prior(k, key, compilations):
    name, prior = NAMES[k % 4], PRIORS[key][0]
    (X, y), given = draw(name, n=40), (1 + np.arange(40) % 3 / 2, np.cos(np.arange(40)) / 4)
    options = {"start": np.array([1, -1, 0.1, 0.1, 0.1, 0.1]), "constraints": lambda b: [b <= 0.7]}
    fast = regressor(name, prior, **options).fit(X, y, *given)
    assert fast.result_.route == "newton" or "a prior with q" in fast.result_.route
    compilations.clear()
    named = regressor(name, prior, solver="CLARABEL", **options).fit(X, y, *given)
    assert_same(named.coef_, fast.coef_, atol=1e-4)
    assert len(compilations) == 1


@FAMILIES
def test_weights_are_frequencies(name):
    (X, y), weight, prior = draw(name), np.arange(80) % 3, hal.HAL(2, 0.2)
    repeated = regressor(name, prior).fit(X.repeat(weight, axis=0), y.repeat(weight, axis=0))
    assert_same(regressor(name, prior).fit(X, y, weight).coef_, repeated.coef_)


@FAMILIES
@pytest.mark.parametrize("criterion", ["ebic", "bic", "aic", "cv"])
def test_tuning_finds_the_effects(name, criterion):
    model = regressor(name, None, criterion=criterion, cv=3).fit(*draw(name))
    assert model.support_[:2].all()
    assert criterion != "ebic" or model.support_.sum() == 2


@FAMILIES
def test_resampling_plots_and_pickles(name):
    X, y = draw(name)
    model = regressor(name, None).fit(X, y)
    model.bootstrap(X, y, n_resamples=9, level=0.8, retune=False, random_state=0)
    model.stability_selection(X, y, n_resamples=4, max_false=1.5, random_state=0)
    assert model.interval_[0, 0] > 0 > model.interval_[1, 1]
    assert list(np.flatnonzero(model.stable_support_)) == [0, 1]
    hal.plots.coefficients(model), hal.plots.path(model), plt.close("all")
    stored = pickle.dumps(model)
    assert b"_likelihoods" not in stored
    assert_allclose(pickle.loads(stored).predict(X), model.predict(X))


@FAMILIES
def test_tasks_have_their_own_shapes_and_baselines(name):
    Xs, ys = zip(draw(name, 1), draw(name, 2), strict=True)
    model = hal.MultiTaskHAL(FREE, likelihood=getattr(hal, name)()).fit(Xs, ys)
    apart = [regressor(name).fit(X, y) for X, y in zip(Xs, ys, strict=True)]
    assert_allclose(model.predict(Xs), list(map(hal.HALRegressor.predict, apart, Xs)), rtol=1e-5)
    assert model.score(Xs, ys) == pytest.approx(
        np.mean([*map(type(apart[0]).score, apart, Xs, ys)])
    )


def test_a_users_latent_may_stand_inside_a_product_with_another(compilations):
    class Shifted(hal.Likelihood):
        def latents(self, eta, y, weight):
            return {"factor": 2.0, "shift": 3.0}

        def loss(self, eta, y, factor, shift):
            return factor * cp.square(y - eta - shift)

        def objective(self, eta, y, weight, factor, shift):
            return factor * weight @ (y - eta - shift) ** 2

    model = hal.HALRegressor(FREE, likelihood=Shifted(), solver="CLARABEL")
    model.fit([[0], [0], [1], [1]], [0, 2, 5, 7])
    assert_allclose([model.intercept_, *model.coef_, len(compilations)], [-2, 5, 1], atol=1e-6)
