"""Without a penalty, intervals are the classical ones."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import hal_cvx as hal

FREE, N = hal.Laplace(tau=np.inf), 150
rng = np.random.default_rng(0)
X = rng.standard_normal((N, 3)) @ [[1, 0.5, 0], [0, 1, 5], [0, 0, 10]] + [0, 3, -20]
Z = np.column_stack([X, np.ones(N)])
ETA, OFFSET = X @ [0.6, 0, 0.02] + 0.5, rng.uniform(-0.5, 0.5, N)
WEIGHT = rng.integers(0, 4, N)
REPEATED = np.arange(N).repeat(WEIGHT)
Y, LABELS = ETA + rng.standard_t(4, N), rng.binomial(1, expit(ETA))
COUNTS = rng.poisson(np.exp(ETA + OFFSET) * rng.gamma(2, 0.5, N))
AMOUNTS, CLASSES = np.exp(ETA) * rng.gamma(3, 1 / 3, N), np.digitize(Y, [-0.5, 0.7])
GAPS = np.where(rng.random((N, 3)) < 0.2, np.nan, X / [1, 1, 10])


def intervals(y, likelihood=None, model=None, **fit_params):
    model = model or hal.HALRegressor(FREE, likelihood=likelihood)
    return model.fit(X, y, **fit_params).intervals(X, y, level=0.9, **fit_params)


def assert_equals(frame, result, rtol=1e-6):
    expected = np.column_stack([result.params, result.bse, result.conf_int(0.1)])
    assert_allclose(frame.iloc[:, :4], expected[:3], rtol=rtol)
    assert_allclose(np.log(frame["p_value"]), np.log(result.pvalues[:3]), rtol=10 * rtol)


def errors(objective, theta):
    return np.sqrt(np.linalg.inv(approx_hess3(theta, objective)).diagonal())


@pytest.mark.parametrize("intercept", [True, False])
def test_least_squares_has_t_intervals(intercept):
    model = hal.HALRegressor(FREE, fit_intercept=intercept)
    frame = intervals(Y, model=model, sample_weight=WEIGHT, offset=OFFSET)
    design = Z if intercept else X
    assert_equals(frame, sm.OLS((Y - OFFSET)[REPEATED], design[REPEATED]).fit(), 1e-8)


def test_a_known_variance_has_normal_intervals():
    expected = sm.GLM(Y, Z).fit(scale=2.0)
    assert_equals(intervals(Y, hal.Gaussian(variance=2.0)), expected)


def test_wald_intervals():
    quiet = {"disp": 0, "method": "newton", "tol": 1e-12}
    frame = intervals(LABELS, model=hal.HALClassifier(FREE), offset=OFFSET)
    assert_equals(frame, sm.Logit(LABELS, Z, offset=OFFSET).fit(**quiet))
    assert_equals(intervals(LABELS, hal.Probit()), sm.Probit(LABELS, Z).fit(**quiet))
    frame = intervals(COUNTS, hal.Poisson(), offset=OFFSET, sample_weight=WEIGHT)
    poisson = sm.Poisson(COUNTS[REPEATED], Z[REPEATED], offset=OFFSET[REPEATED]).fit(**quiet)
    assert_equals(frame, poisson)
    binomial = sm.NegativeBinomial(COUNTS, Z, offset=OFFSET)
    expected = binomial.fit(binomial.fit(disp=0).params, **quiet)
    assert_equals(intervals(COUNTS, hal.NegativeBinomial(), offset=OFFSET), expected, 1e-5)


def test_gamma_uses_the_observed_information():
    model = hal.HALRegressor(FREE, likelihood=hal.Gamma())
    frame = intervals(AMOUNTS, model=model)
    peer = sm.GLM(AMOUNTS, Z, sm.families.Gamma(sm.families.links.Log()))
    theta = peer.fit(tol=1e-14).params
    hessian = peer.hessian(theta, scale=1 / model.likelihood_.shape, observed=True)
    assert_allclose(frame["estimate"], theta[:3], rtol=1e-5)
    assert_allclose(frame["std_error"] ** 2, np.linalg.inv(-hessian).diagonal()[:3], rtol=1e-5)


def test_student_errors_come_from_the_true_curvature():
    model = hal.HALRegressor(FREE, likelihood=hal.StudentT(df=4))
    frame = intervals(Y, model=model)

    def objective(theta):  # the scale's estimate counts one more row, which fits exactly
        return theta[4] - stats.t.logpdf(Y, 4, Z @ theta[:4], np.exp(theta[4])).sum()

    theta = np.array([*model.coef_, model.intercept_, np.log(model.likelihood_.scale)])
    assert_allclose(frame["std_error"], errors(objective, theta)[:3], rtol=1e-4)


@pytest.mark.parametrize(("jeffreys", "sign"), [("prior", -1), ("invariant", 1)])
def test_jeffreys_corrections_are_part_of_the_objective(jeffreys, sign):
    model = hal.HALClassifier(FREE, jeffreys=jeffreys)
    frame = intervals(LABELS, model=model)

    def objective(theta):
        eta = Z @ theta
        log_det = np.linalg.slogdet((Z.T * expit(eta) * expit(-eta)) @ Z)[1]
        return np.sum(np.logaddexp(0, eta) - LABELS * eta) + sign * log_det / 2

    assert_allclose(frame["estimate"], model.coef_[0], rtol=1e-5)
    theta = np.append(model.coef_, model.intercept_)
    assert_allclose(frame["std_error"], errors(objective, theta)[:3], rtol=1e-4)


def test_cox_equals_lifelines():
    y = np.column_stack([np.ceil(5 / AMOUNTS), LABELS])
    frame = intervals(y, hal.Cox(), sample_weight=WEIGHT)
    rows = pd.DataFrame(np.column_stack([X, y])[REPEATED], columns=[*"abcte"])
    exact = {"precision": 1e-12, "r_precision": 1e-16}
    peer = CoxPHFitter(alpha=0.1).fit(rows, "t", "e", fit_options=exact).summary
    expected = peer[["coef", "se(coef)", "coef lower 90%", "coef upper 90%", "p"]]
    assert_allclose(frame, expected, rtol=1e-5)


def test_several_classes_are_centred():
    frame = intervals(CLASSES, model=hal.HALClassifier(FREE))
    peer = sm.MNLogit(CLASSES, Z).fit(disp=0, tol=1e-12)
    centring = np.kron((np.eye(3) - 1 / 3)[:, 1:], np.eye(4)[:3])
    assert_allclose(frame["estimate"], centring @ peer.params.T.ravel(), rtol=1e-6)
    variances = (centring @ peer.cov_params() @ centring.T).diagonal()
    assert_allclose(frame["std_error"] ** 2, variances, rtol=1e-6)


@pytest.mark.parametrize("y", [LABELS, CLASSES])
def test_class_weights_get_a_sandwich_in_which_only_sample_weights_count_rows(y):
    model = hal.HALClassifier(FREE, class_weight={1: 5.0})
    frame, count = intervals(y, model=model, sample_weight=WEIGHT), y.max()
    peer, factor = sm.MNLogit(y[REPEATED], Z[REPEATED]), np.where(y == 1, 5, 1)[REPEATED]
    copies = REPEATED.repeat(factor)
    weighted = sm.MNLogit(y[copies], Z[copies]).fit(disp=0, tol=1e-12)
    scores = factor[:, None] * peer.score_obs(weighted.params.T.ravel())
    centring = np.kron((np.eye(3) - 1 / 3)[:, 1:] if count > 1 else 1, np.eye(4)[:3])
    influence = scores @ weighted.cov_params() @ centring.T
    assert_allclose(frame["estimate"], centring @ weighted.params.T.ravel(), rtol=1e-6)
    assert_allclose(frame["std_error"], np.linalg.norm(influence, axis=0), rtol=1e-6)


def test_each_task_has_its_own_noise():
    targets = np.column_stack([Y, AMOUNTS])
    frame = intervals(targets, model=hal.MultiTaskHAL(FREE))
    for task, y in enumerate(targets.T):
        assert_equals(frame.loc[task], sm.OLS(y, Z).fit())
    designs, targets = [X, X[:50]], [Y, AMOUNTS[:50]]
    frame = hal.MultiTaskHAL(FREE).fit(designs, targets).intervals(designs, targets, level=0.9)
    assert_equals(frame.loc[1], sm.OLS(AMOUNTS[:50], Z[:50]).fit())


def poisson(eta, y):
    return cp.exp(eta) - cp.multiply(y, eta)


class Claimed(hal.Likelihood):
    is_likelihood = True

    def loss(self, eta, y):
        return poisson(eta, y)


class Changed(hal.Poisson):
    def loss(self, eta, y):
        return 7 * poisson(eta, y)


@pytest.mark.parametrize(
    ("likelihood", "kind"), [(poisson, "HC0"), (Changed(), "HC0"), (Claimed(), "nonrobust")]
)
def test_a_users_loss_gets_a_sandwich_unless_it_claims_to_be_a_likelihood(likelihood, kind):
    peer = sm.Poisson(COUNTS[REPEATED], Z[REPEATED]).fit(disp=0, tol=1e-12, cov_type=kind)
    assert_equals(intervals(COUNTS, likelihood, sample_weight=WEIGHT), peer)


def test_huber_gets_a_sandwich():
    model = hal.HALRegressor(FREE, likelihood=hal.Huber())
    frame, scale = intervals(Y, model=model), model.likelihood_.scale
    z = (Y - model.predict(X)) / scale
    bread = np.linalg.inv((Z.T * (np.abs(z) < 1.345)) @ Z)
    covariance = bread @ (Z.T * np.clip(z, -1.345, 1.345) ** 2) @ Z @ bread * scale**2
    assert_allclose(frame["std_error"] ** 2, covariance.diagonal()[:3], rtol=1e-5)


class Thresholds(hal.Likelihood):
    def variables(self, y):
        return {"cuts": cp.Variable(2)}

    def constraints(self, cuts):
        return [cp.diff(cuts) >= 0]

    def loss(self, eta, y, cuts):
        return sum(cp.logistic(cp.multiply(1 - 2 * (y > k), eta - cuts[k])) for k in range(2))


@pytest.mark.parametrize("intercept", [False, True])  # the cuts make an intercept redundant
def test_a_likelihoods_own_variables_add_to_the_error(intercept):
    model = hal.HALRegressor(FREE, likelihood=Thresholds(), fit_intercept=intercept)
    frame = intervals(CLASSES, model=model)

    def by_row(theta):
        margins = (X @ theta[:3])[:, None] - theta[3:]
        return np.logaddexp(0, (1 - 2 * (CLASSES[:, None] > [0, 1])) * margins).sum(axis=1)

    theta = np.append(model.coef_, model.variables_["cuts"] - model.intercept_)
    bread = np.linalg.inv(approx_hess3(theta, lambda at: by_row(at).sum()))
    influence = approx_fprime(theta, by_row, centered=True) @ bread
    assert_allclose(frame["std_error"], np.linalg.norm(influence, axis=0)[:3], rtol=1e-4)


def test_active_constraints_on_a_likelihoods_variables_are_refused():
    class Reversed(Thresholds):
        def constraints(self, cuts):
            return [cp.diff(cuts) <= 0]

    with pytest.raises(ValueError, match="own variables are active"):
        intervals(CLASSES, Reversed())


def test_a_graph_has_fishers_intervals():
    model = hal.GraphicalHAL(FREE).fit(X)
    frame, r = model.intervals(X, level=0.9), model.partial_correlation_[np.triu_indices(3, 1)]
    margin = stats.norm.ppf(0.95) / np.sqrt(N - 1 - 3)
    expected = np.tanh(np.arctanh(r)[:, None] + [0, -margin, margin])
    assert_allclose(frame[["estimate", "lower", "upper"]], expected, rtol=1e-6)
    S = np.cov(X.T, bias=True)
    assert_allclose(model.fit_covariance(S, N).intervals(S, level=0.9, n_samples=N), frame)


def test_a_graph_with_gaps_uses_the_information_of_what_was_observed():
    model, upper = hal.GraphicalHAL(FREE).fit(GAPS), np.triu_indices(3, 1)
    frame, seen = model.intervals(GAPS), ~np.isnan(GAPS)
    patterns = [each for each in np.unique(seen, axis=0) if each.any()]

    def objective(theta):
        partial = np.zeros((3, 3))
        partial[upper] = theta[:3]
        covariance = np.linalg.inv((np.eye(3) - partial - partial.T) * np.outer(*[theta[3:6]] * 2))
        return -sum(
            stats.multivariate_normal.logpdf(
                GAPS[(seen == own).all(axis=1)][:, own], theta[6:][own], covariance[own][:, own]
            ).sum()
            for own in patterns
        )

    r, n = model.partial_correlation_[upper], seen.any(axis=1).sum()
    theta = np.concatenate([r, np.sqrt(model.precision_.diagonal()), model.location_])
    assert_allclose(frame["estimate"], r, rtol=1e-4)
    assert_allclose(frame["std_error"], errors(objective, theta)[:3] * (n / (n - 4)) ** 0.5, 1e-3)
