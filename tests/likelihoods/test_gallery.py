"""Each likelihood of the gallery, as the page has it, without a penalty and beside a peer."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.discrete.truncated_model import TruncatedLFPoisson
from statsmodels.othermod.betareg import BetaModel

import hal_cvx as hal
from tests.helpers import ROOT, blocks

NEWTON = {"method": "newton", "disp": 0, "maxiter": 200}


@pytest.fixture(scope="module")
def page():
    """The arguments of each of its fits, which are not run."""
    names, calls = {}, []
    (first, _), *others = blocks(ROOT / "docs" / "gallery.md")
    exec(first, names)
    names["show"] = lambda *arguments: calls.append(arguments)
    for code, _ in others:
        exec(code, names)
    keys = ["zip", "hurdle", "beta", "spread", "tobit", "interval", "cloglog", "multinomial"]
    keys += ["conditional", "mixture"]
    return SimpleNamespace(**dict(zip(keys, calls, strict=True)))


def unpenalised(likelihood, X, y, **options):
    return hal.HALRegressor(hal.Laplace(np.inf), likelihood=likelihood, **options).fit(X, y)


def table(model):
    """A row for each predictor, with its intercept first."""
    return np.column_stack([np.atleast_1d(model.intercept_), np.atleast_2d(model.coef_)])


def by_scipy(loss, start):
    """Restarted, so that its estimate of the Hessian cannot stall it."""
    for _ in range(3):
        start = optimize.minimize(loss, start, method="BFGS", jac="3-point", tol=1e-9).x
    return start


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_zero_inflated(page, solver):
    likelihood, X, y = page.zip
    X = X.iloc[:, :4]
    model, A = unpenalised(likelihood, X, y, solver=solver), sm.add_constant(X.to_numpy())
    theirs = sm.ZeroInflatedPoisson(y.to_numpy(), A, A).fit(disp=0, maxiter=500, gtol=1e-7)
    assert_allclose(table(model)[::-1].ravel(), theirs.params, atol=1e-4)
    assert_allclose(model.predict(X), theirs.predict(), rtol=1e-4)
    assert model.score(X, y) * len(y) == pytest.approx(theirs.llf, abs=1e-6)


def test_hurdle(page):
    _, X, y = page.hurdle
    A = sm.add_constant(X)
    whether = sm.Logit(y > 0, A).fit(**NEWTON)
    count = TruncatedLFPoisson(y[y > 0], A[y > 0]).fit(disp=0, maxiter=500, gtol=1e-7)
    assert_allclose(table(unpenalised(*page.hurdle)), [whether.params, count.params], atol=1e-4)


def test_beta_with_its_standard_errors(page):
    likelihood, X, y = page.beta
    model = unpenalised(likelihood.set_params(is_likelihood=True), X, y)
    theirs = BetaModel(y, A := sm.add_constant(X), exog_precision=A).fit(**NEWTON)
    assert_allclose(table(model).ravel(), theirs.params, atol=1e-5)
    wanted = [(name, column) for name in ("mean", "precision") for column in ["intercept", *X]]
    found = model.intervals(X, y, coefficients=wanted)
    assert found.index.tolist() == wanted
    assert_allclose(found["std_error"], theirs.bse, rtol=1e-4)
    assert_allclose(found["estimate"], theirs.params, atol=1e-5)


def test_mean_and_spread(page):
    _, X, y = page.spread

    def loss(p):
        mean, log_sd = 100 * p[0] + p[1] * X["income"], p[2] + p[3] * X["log_income"]
        return -stats.norm.logpdf(y, mean, np.exp(log_sd)).sum()

    a, b, c, d = by_scipy(loss, [1.0, 0.5, 0.0, 0.7])
    assert_allclose(table(unpenalised(*page.spread)), [[100 * a, b, 0], [c, 0, d]], rtol=1e-5)


@pytest.mark.parametrize("solver", ["auto", "SCS"])
def test_tobit(page, solver):
    likelihood, X, y = page.tobit
    A = sm.add_constant(X.to_numpy())

    def loss(p):
        mean, sd = A @ p[1:], np.exp(p[0])
        return -np.where(
            y > 0, stats.norm.logpdf(y, mean, sd), stats.norm.logcdf(0, mean, sd)
        ).sum()

    theirs, model = by_scipy(loss, np.eye(7)[0]), unpenalised(likelihood, X, y, solver=solver)
    assert_allclose(table(model)[0] / model.variables_["rate"], theirs[1:], atol=1e-5)
    latent = stats.norm(A[0] @ theirs[1:], np.exp(theirs[0]))
    assert model.predict(X)[0] == pytest.approx(latent.expect(lambda z: z, lb=0), rel=1e-5)


def test_interval_censored(page):
    _, X, y = page.interval
    frame = X.assign(lower=np.exp(y[:, 0]).clip(1e-25), upper=np.exp(y[:, 1]))
    peer = WeibullAFTFitter().fit_interval_censoring(frame, "lower", "upper")
    model, theirs = unpenalised(*page.interval), peer.params_
    assert_allclose(
        table(model)[0], theirs["lambda_"][["Intercept", *X]], atol=2e-3
    )  # its accuracy
    assert_allclose(table(model)[1], [theirs["rho_"].item(), 0, 0, 0, 0], atol=2e-3)
    assert 0 <= model.score(X, y) * len(y) - peer.log_likelihood_ < 1e-4


def test_complementary_log_log(page):
    _, X, y = page.cloglog
    family = sm.families.Binomial(sm.families.links.CLogLog())
    theirs = sm.GLM(y, sm.add_constant(X), family).fit(method="newton")
    model = unpenalised(*page.cloglog)
    assert_allclose(table(model)[0], theirs.params, atol=1e-6)
    assert_allclose(model.intervals(X, y)["std_error"], theirs.bse.iloc[1:], rtol=1e-4)


def test_multinomial(page):
    _, X, y = page.multinomial
    model, theirs = unpenalised(*page.multinomial), sm.MNLogit(y, sm.add_constant(X)).fit(**NEWTON)
    assert_allclose(table(model), theirs.params.T, atol=1e-6)
    assert_allclose(model.predict(X), theirs.predict(), atol=1e-7)


def test_conditional_logit(page):
    _, X, y = page.conditional
    theirs = ConditionalLogit(y["choice"], X, groups=y["individual"]).fit(**NEWTON)
    model = unpenalised(*page.conditional)
    assert_allclose(model.coef_, theirs.params, atol=1e-6)
    assert_allclose(model.intervals(X, y)["std_error"], theirs.bse, rtol=1e-4)
    folded = hal.HALRegressor(likelihood=page.conditional[0], criterion="cv")
    assert folded.fit(X, y, groups=y["individual"]).support_[0]


def test_mixture(page):
    likelihood, X, y = page.mixture
    A = sm.add_constant(X := X[:, :2])

    def loss(p):
        densities = stats.norm.pdf(y, p[:6].reshape(2, 3) @ A.T, np.exp(p[6]))
        return -np.log(expit([p[7], -p[7]]) @ densities).sum()

    theirs = by_scipy(loss, [0, 2, 0, 0, 0, -3, -0.7, -0.8])  # from the truth
    ours = pd.DataFrame(table(unpenalised(likelihood, X, y)))
    assert_allclose(ours[:2].sort_values(1, ascending=False), theirs[:6].reshape(2, 3), atol=1e-5)
    assert_allclose([ours.loc[2, 0], -abs(ours.loc[3, 0])], theirs[6:], atol=1e-5)
