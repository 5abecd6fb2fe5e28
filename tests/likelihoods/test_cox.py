"""Cox regression, against lifelines, statsmodels and the definitions written out."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import CoxPHFitter
from lifelines.datasets import load_rossi
from lifelines.utils import concordance_index
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import gammaln, logsumexp
from sklearn.model_selection import KFold
from statsmodels.duration.hazard_regression import PHReg

import hal_cvx as hal
from tests.helpers import SEEDS, assert_same

FREE = hal.Laplace(tau=np.inf)
XA, YA = np.array([[1.0], [0], [0]]), np.array([[1.0, 1], [1, 1], [2, 1]])
ROSSI = load_rossi()
XR, YR = ROSSI.drop(columns=["week", "arrest"]), ROSSI[["week", "arrest"]]
TIES = pytest.mark.parametrize("ties", ["efron", "breslow"])


def cox(prior=FREE, ties="efron", **options):
    return hal.HALRegressor(prior, likelihood=hal.Cox(ties), **options)


def survival(seed=0, n=60, p=4):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    time = np.ceil(8 * rng.exponential(np.exp(-X[:, 0])))
    return X, np.column_stack([time, np.append(1, rng.random(n - 1) < 0.7)])


def written_out(eta, y, weight, ties="efron"):
    total = -(weight * y[:, 1]) @ eta
    for time in np.unique(y[y[:, 1] == 1, 0]):
        tied, at_risk = (y[:, 0] == time) & (y[:, 1] == 1), y[:, 0] >= time
        d = weight[tied].sum()
        for k in np.arange(d):
            kept = weight * (1 - tied * (k / d) * (ties == "efron"))
            total += min(1, d - k) * logsumexp(eta[at_risk], b=kept[at_risk])
    return total


@TIES
def test_rossi_against_statsmodels(ties):
    offset = 0.3 * np.cos(np.arange(len(XR)))
    peer = PHReg(YR.week, XR, YR.arrest, offset=offset, ties=ties).fit()
    model = cox(ties=ties).fit(XR, YR, offset=offset)
    assert_allclose(model.coef_, peer.params, atol=1e-7)
    assert model.result_.objective == pytest.approx(-peer.llf)
    assert (model.intercept_, model.result_.route) == (0, "newton")


def test_rossi_predictions_against_lifelines():
    peer = CoxPHFitter().fit(ROSSI, "week", "arrest", fit_options={"precision": 1e-12})
    model, rows = pickle.loads(pickle.dumps(cox().fit(XR, YR))), XR.iloc[[9, 3, 100]]
    assert_allclose(model.predict(rows), peer.predict_partial_hazard(rows), rtol=1e-4)
    assert model.score(XR, YR) == pytest.approx(peer.concordance_index_)
    curves = model.predict_survival(rows)
    assert list(curves.index) == [9, 3, 100]
    assert list(curves.columns) == sorted(set(YR.week[YR.arrest == 1]))
    assert_allclose(curves, peer.predict_survival_function(rows, curves.columns).T, rtol=1e-4)
    steps = model.predict_survival(rows, [99, 0, 10.5])
    assert_allclose(steps, np.column_stack([curves[52], np.ones(3), curves[10]]))


@given(SEEDS, st.sampled_from(["efron", "breslow"]), st.sampled_from([1, 300]))
def test_value_and_derivatives_at_any_size_of_eta(seed, ties, size):
    (X, y), rng = survival(seed, n=12), np.random.default_rng(seed)
    weight, family = rng.gamma(1, rng.choice([0.5, 4]), 12), hal.Cox(ties)
    eta, step = size * X[:, 1] + 1000, 1e-5 * X[:, 2]
    value, gradient, hessian_times = family.derivatives(eta, y, weight)
    low, high = (family.derivatives(eta + k * step, y, weight) for k in (-1, 1))
    assert value == pytest.approx(written_out(eta, y, weight, ties), rel=1e-10, abs=1e-9)
    assert (high[0] - low[0]) / 2 == pytest.approx(gradient @ step, rel=1e-5, abs=1e-10)
    assert_allclose((high[1] - low[1]) / 2, hessian_times(step[:, None])[:, 0], atol=1e-11)


@settings(max_examples=10)
@given(SEEDS)
def test_concordance_counts_weighted_pairs(seed):
    X, y = survival(seed)
    risk, weight = X[:, 0].round(1), np.random.default_rng(seed).integers(1, 4, 60)
    time, event = y.repeat(weight, axis=0).T
    expected = concordance_index(time, -risk.repeat(weight), event)
    assert hal.Cox().score(risk, y, 1.0 * weight) == pytest.approx(expected)


def test_concordance_with_ties():
    y = np.array([[1.0, 1], [1, 1], [1, 0], [2, 1]])
    assert hal.Cox().score(np.array([3.0, 1, 2, 1]), y, np.ones(4)) == 0.625
    assert hal.Cox().score(np.zeros(4), y, np.ones(4)) == 0.5
    with pytest.raises(ValueError, match="outlasts"):
        hal.Cox().score(np.zeros(2), y[:2], np.ones(2))


@pytest.mark.parametrize(("ties", "expected"), [("breslow", np.log(2)), ("efron", np.log(6) / 2)])
def test_tied_times(ties, expected, solver):
    assert cox(ties=ties, solver=solver).fit(XA, YA).coef_ == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "times", [[0.1 + 0.2, 0.3, 2], [1e-10, 1e-10, 2e-10], [0, 0, 1e-100], 1e12 + YA[:, 0]]
)
def test_only_the_order_of_the_times_matters(times):
    y = np.column_stack([times, np.ones(3)])
    assert cox().fit(XA, y).coef_ == pytest.approx(np.log(6) / 2)


def test_weights_with_ties(solver):
    assert cox(solver=solver).fit(XA, YA, [2, 1, 1]).coef_ == pytest.approx(1.011936, abs=1e-5)


@TIES
def test_whole_weights_repeat_rows(ties):
    (X, y), weight = survival(), np.arange(60) % 4
    weighted = cox(None, ties).fit(X, y, weight)
    repeated = cox(None, ties).fit(X.repeat(weight, axis=0), y.repeat(weight, axis=0))
    assert_same(weighted.coef_, repeated.coef_)
    assert_allclose(weighted.predict_survival(X), repeated.predict_survival(X), atol=1e-6)


@pytest.mark.parametrize("d", [9, 100, 12_345, 10**12])
def test_many_tied_events_have_a_closed_form(d):
    # The terms are log(rest + j) for j from 1 to d.
    y, rest = np.array([[1.0, 1], [2, 0]]), 0.25
    found = hal.Cox().objective(np.zeros(2), y, np.array([d, rest]))
    assert found == pytest.approx(gammaln(rest + d + 1) - gammaln(rest + 1), rel=1e-12)


def test_layouts_of_the_target():
    fields = {"t": YA[:, 0], "died": YA[:, 1] > 0}
    frame = pd.DataFrame(fields)
    records = [frame[names].to_records(index=False) for names in (["t", "died"], ["died", "t"])]
    for y in [frame, YA.tolist(), *records]:
        model = cox().fit(XA, y)
        assert model.coef_ == pytest.approx(np.log(6) / 2)
        assert model.score(XA, y) == 0.75


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([[1, 2], [1, 1], [2, 2]], "coded 1 for censored"),
        (YA[:, ::-1], "swapped"),
        (YA * [1, 0], "no event"),
        (YA * [1, 3], "0 or 1"),
        (YA * [-1, 1], "negative time"),
        (YA[:, 0], "two columns"),
        (YA[:, [0, 0, 1]], "at or after its time"),
        (YA[:, [0, 0, 1, 1]], "two columns"),
        (YA * [np.nan, 1], "missing"),
    ],
)
def test_bad_targets(y, message):
    with pytest.raises(ValueError, match=message):
        cox().fit(XA, y)
    with pytest.raises(ValueError, match=message):
        cox().fit(XA, YA).score(XA, y)


def test_bad_arguments():
    with pytest.raises(ValueError, match="ties must be"):
        cox(ties="exact").fit(XA, YA)
    with pytest.raises(ValueError, match="times"):
        cox().fit(XA, YA).predict_survival(XA, [1, np.nan])
    with pytest.raises(ValueError, match="Cox"):
        hal.HALRegressor(FREE).fit(XA, [1, 2, 4]).predict_survival(XA)


def test_a_prior_stops_a_likelihood_that_rises_for_ever(solver):
    model = cox(hal.Laplace(tau=10), standardize=False, solver=solver)
    assert model.fit([[1], [0]], [[1, 1], [2, 1]]).coef_ == pytest.approx(np.log(9), abs=1e-4)


def test_there_is_no_intercept():
    X, y = survival()
    plain = cox().fit(X, y)
    moved = cox(fit_intercept=False).fit(np.column_stack([X + 1e6, np.ones(60)]), y)
    assert_same(moved.coef_, [*plain.coef_, 0])
    assert_allclose(moved.predict(np.column_stack([X + 1e6, np.ones(60)])), plain.predict(X))
    assert_same(cox().fit(sparse.csr_array(X), y).coef_, plain.coef_)
    frame = pd.DataFrame({"arm": np.resize(["a", "b", "c"], 60)})
    assert cox(fit_intercept=False).fit(frame, y).coef_.shape == (2,)


def test_one_far_out_row():
    X, y = survival()
    far = cox().fit(np.vstack([X, [1e6, 0, 0, 0]]), np.vstack([y, [0.5, 1]]))
    assert_allclose(far.coef_, cox().fit(X, y).coef_, atol=1e-5)


def test_criteria_count_events():
    X, y = survival()
    aic, bic = (cox(None, criterion=each).fit(X, y) for each in ("aic", "bic"))
    loss = written_out(X[:, 0] * cox().fit(X[:, :1], y).coef_, y, np.ones(60))
    assert aic.path_.scores.min() <= 2 * loss + 2 + 1e-3
    assert bic.path_.scores.min() == pytest.approx(2 * loss + np.log(y[:, 1].sum()), abs=1e-3)


def test_folds_use_the_cross_validated_partial_likelihood():
    (X, y), total = survival(), 0.0
    path = cox(hal.Laplace(), criterion="cv", cv=3, standardize=False).fit(X, y).path_
    for train, _ in KFold(3).split(X):
        fold = cox(hal.Laplace(path.scales[path.best]), standardize=False).fit(X[train], y[train])
        eta = X @ fold.coef_
        total += written_out(eta, y, np.ones(60)) - written_out(eta[train], y[train], np.ones(40))
    assert path.scores[path.best] == pytest.approx(total / 60, rel=1e-3)


class Breslow(hal.Likelihood):
    couples_rows, has_intercept = True, False

    def loss(self, eta, y, weight):
        risks, events = eta + np.log(weight), weight * y[:, 1]
        times = np.unique(y[events > 0, 0])
        terms = [events @ (y[:, 0] == t) * cp.log_sum_exp(risks[y[:, 0] >= t]) for t in times]
        return cp.sum(cp.hstack(terms)) - events @ eta


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_a_users_class_may_couple_rows(solver):
    (X, y), weight, prior = survival(n=30), 0.5 + np.arange(30) % 3, hal.Laplace(0.3)
    own = hal.HALRegressor(prior, likelihood=Breslow(), solver=solver).fit(X, y, weight)
    assert_same(own.coef_, cox(prior, "breslow").fit(X, y, weight).coef_, atol=1e-4)
    assert own.intercept_ == 0
