"""Cox regression with strata and delayed entry, against peers and the definitions written out.

The real data, from lifelines, are Crowley and Hu's heart transplants and Rossi's recidivism study.
"""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from lifelines.datasets import load_rossi, load_stanford_heart_transplants
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import logsumexp
from sklearn.model_selection import KFold, cross_val_score
from statsmodels.duration.hazard_regression import PHReg

import hal_cvx as hal
from hal_cvx._likelihoods._follow_up import with_strata
from tests.helpers import SEEDS, assert_same

FREE = hal.Laplace(tau=np.inf)
HEART, ROSSI = load_stanford_heart_transplants(), load_rossi()
XH, YH = HEART[["age", "year", "transplant"]], HEART[["start", "stop", "event"]]
XR, YR = ROSSI[["fin", "age", "prio"]], ROSSI[["week", "arrest"]]
RULES = ["efron", "breslow"]


def cox(prior=FREE, ties="efron", **options):
    return hal.HALRegressor(prior, likelihood=hal.Cox(ties), **options)


def cohort(seed=0, n=60):
    rng = np.random.default_rng(seed)
    X, entry = rng.standard_normal((n, 3)), rng.integers(0, 4, n)
    time = entry + np.ceil(3 * rng.exponential(np.exp(-X[:, 0])))
    return X, np.c_[entry, time, np.append(1, rng.random(n - 1) < 0.7)], rng.integers(0, 3, n)


X, Y, STRATA = cohort()


def risk_sets(y, strata):
    """For each stratum and time of an event, who had it and who was at risk."""
    entry, time, event = y.T
    for stratum, now in sorted(set(zip(strata[event > 0], time[event > 0], strict=True))):
        at_risk = (strata == stratum) & (entry < now) & (now <= time)
        yield at_risk & (time == now) & (event > 0), at_risk


def written_out(eta, y, strata, weight, ties="efron"):
    total = -(weight * y[:, 2]) @ eta
    for tied, at_risk in risk_sets(y, strata):
        for k in np.arange(d := weight[tied].sum()):
            kept = weight * (1 - tied * (k / d) * (ties == "efron"))
            total += min(1, d - k) * logsumexp(eta[at_risk], b=kept[at_risk])
    return total


@pytest.mark.parametrize("ties", RULES)
@pytest.mark.parametrize("strata", [None, HEART["surgery"]], ids=["one baseline", "strata"])
@pytest.mark.parametrize(
    "solver", ["auto", "CLARABEL", pytest.param("SCS", marks=pytest.mark.slow)]
)
def test_heart_transplants_against_statsmodels(ties, strata, solver):
    given = {"strata": strata, "offset": np.cos(np.arange(len(XH))) / 3}
    # statsmodels has a row at risk at its entry, so the entries are moved on a little.
    peer = PHReg(YH.stop, XH, YH.event, entry=YH.start + 0.01, ties=ties, **given).fit()
    model = cox(ties=ties, solver=solver).fit(XH, YH, **given)
    assert_allclose(model.coef_, peer.params, atol=1e-7 if solver == "auto" else 1e-4)
    assert model.result_.objective == pytest.approx(-peer.llf)
    assert (model.result_.route == "newton") == (solver == "auto")
    assert_allclose(model.intervals(XH, YH, **given)["std_error"], peer.bse, rtol=1e-5)


def test_heart_transplants_against_lifelines():
    peer = CoxTimeVaryingFitter().fit(HEART.drop(columns="surgery"), "event", id_col="id")
    frame = cox().fit(XH, YH).intervals(XH, YH)
    assert_allclose(frame.iloc[:, :2], peer.summary[["coef", "se(coef)"]], rtol=1e-4)


def test_rossi_predictions_against_lifelines():
    data, strata = XR.join(YR).assign(site=np.where(ROSSI["wexp"], "work", "none")), "site"
    peer = CoxPHFitter().fit(
        data, "week", "arrest", strata=strata, fit_options={"precision": 1e-12}
    )
    model = pickle.loads(pickle.dumps(cox().fit(XR, YR, strata=data[strata])))
    assert model.strata_.tolist() == ["none", "work"]
    assert model.score(XR, YR, strata=data[strata]) == pytest.approx(peer.concordance_index_)
    curves = model.predict_survival(XR[:9], strata=data[strata][:9])
    assert list(curves.columns) == sorted(set(YR.week[YR.arrest == 1]))
    expected = peer.predict_survival_function(data[:9], curves.columns).T.sort_index()
    assert_allclose(curves, expected, rtol=1e-4)


@settings(max_examples=40)
@given(SEEDS, st.sampled_from(RULES), st.sampled_from([1, 300]))
def test_value_and_derivatives_at_any_size_of_eta(seed, ties, size):
    (X, y, strata), rng = cohort(seed, n=14), np.random.default_rng(seed)
    weight, family, target = rng.gamma(1, 2, 14), hal.Cox(ties), with_strata(y, strata)
    eta, step = size * X[:, 1] + 1000, 1e-5 * X[:, 2]
    value, gradient, hessian_times = family.derivatives(eta, target, weight)
    low, high = (family.derivatives(eta + k * step, target, weight) for k in (-1, 1))
    assert value == pytest.approx(written_out(eta, y, strata, weight, ties), rel=1e-10, abs=1e-9)
    assert (high[0] - low[0]) / 2 == pytest.approx(gradient @ step, rel=1e-5, abs=1e-10)
    assert_allclose((high[1] - low[1]) / 2, hessian_times(step[:, None])[:, 0], atol=1e-11)


@settings(max_examples=10)
@given(SEEDS)
def test_concordance_and_score_residuals_written_out(seed):
    X, y, strata = cohort(seed)
    risk, weight = X[:, 0].round(1), np.random.default_rng(seed).gamma(2, size=60)
    right = pairs = 0.0
    residuals = np.zeros(60)
    for tied, at_risk in risk_sets(y, strata):
        both = np.outer(weight * tied, weight * (at_risk & ~tied))
        right += np.sum(both * (1 + np.sign(risk[:, None] - risk)) / 2)
        pairs += both.sum()
        for k in range(d := tied.sum()):
            shares = np.exp(risk) * at_risk * (1 - tied * k / d)
            shares /= shares.sum()
            residuals += (shares - tied / d) * (X[:, 1] - shares @ X[:, 1])
    target = with_strata(y, strata)
    assert hal.Cox().score(risk, target, weight) == pytest.approx(right / pairs)
    assert_allclose(
        hal.Cox()._row_slopes(risk, target, np.ones(60), X[:, 1]), residuals, atol=1e-12
    )


def test_the_baselines_are_breslows():
    model = cox().fit(X, Y, strata=STRATA)
    risk, hazard = np.exp(X @ model.coef_), np.zeros(60)
    for tied, at_risk in risk_sets(Y, STRATA):
        step = tied.sum() / risk[at_risk].sum() * (Y[tied, 1][0] <= 4)
        hazard += step * risk * (STRATA[tied][0] == STRATA)
    assert_allclose(model.predict_survival(X, 4, strata=STRATA)[4], np.exp(-hazard))
    assert_allclose(
        model.predict_survival(X, 4, strata=2)[STRATA == 2][4], np.exp(-hazard)[STRATA == 2]
    )


def test_splitting_follow_up_changes_nothing():
    halves = np.r_[np.c_[Y[:, 0], Y[:, 1] - 0.5, 0 * Y[:, 2]], np.c_[Y[:, 1] - 0.5, Y[:, 1:]]]
    whole, split = cox().fit(X, Y), cox().fit(np.r_[X, X], halves)
    assert_allclose(split.predict_survival(X), whole.predict_survival(X), atol=1e-7)
    assert split.score(np.r_[X, X], halves) == pytest.approx(whole.score(X, Y))
    early = cox(None).fit(X, Y * [0, 1, 1], strata=np.ones(60))
    assert_same(early.coef_, cox(None).fit(X, Y[:, 1:]).coef_)


def test_weights_and_layouts():
    weight = np.arange(60) % 4 * (STRATA > 0)
    rows = np.arange(60).repeat(weight)
    expected = cox(None).fit(X[rows], Y[rows], strata=STRATA[rows])
    frame = pd.DataFrame({"died": Y[:, 2] > 0, "entry": Y[:, 0], "time": Y[:, 1]})
    for design, y, strata in [
        (sparse.csr_array(X), frame.to_records(index=False), STRATA.tolist()),
        (X, pl.DataFrame(Y), pl.Series(STRATA)),
    ]:
        model = cox(None).fit(design, y, weight, strata=strata)
        assert_same(model.coef_, expected.coef_)
        assert model.strata_.tolist() == [1, 2]
    tasks = hal.MultiTaskHAL(FREE, likelihood=hal.Cox()).fit([X, X], [Y, Y[:, 1:]])
    assert_same(tasks.coef_[0], cox().fit(X, Y).coef_)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_baselines_absorb_a_column_that_is_constant_in_each_stratum(form):
    design = form(np.c_[X, np.cos(STRATA)])
    model = cox().fit(design, Y, strata=STRATA)
    assert_same(model.coef_, [*cox().fit(X, Y, strata=STRATA).coef_, 0])
    with pytest.warns(UserWarning, match="'x3' and the strata cannot be told apart"):
        model.intervals(design, Y, strata=STRATA)


def test_folds_keep_each_rows_stratum():
    model = cox(hal.Laplace(), criterion="cv", cv=3, standardize=False)
    path, total = model.fit(X, Y, strata=STRATA).path_, 0.0
    fixed, scores = cox(hal.Laplace(path.scales[path.best]), standardize=False), []
    for train, test in KFold(3).split(X):
        eta = X @ fixed.fit(X[train], Y[train], strata=STRATA[train]).coef_
        total += written_out(eta, Y, STRATA, np.ones(60))
        total -= written_out(eta[train], Y[train], STRATA[train], np.ones(40))
        scores.append(fixed.score(X[test], Y[test], strata=STRATA[test]))
    assert path.scores[path.best] == pytest.approx(total / 60, rel=1e-3)
    with sklearn.config_context(enable_metadata_routing=True):
        fixed.set_fit_request(strata=True).set_score_request(strata=True)
        assert_allclose(cross_val_score(fixed, X, Y, cv=3, params={"strata": STRATA}), scores)


def test_errors_name_the_cause_and_the_row():
    late = YH.set_axis(YH.index + 100)
    late.loc[107, "start"] = late.loc[107, "stop"]
    with pytest.raises(ValueError, match=r"at or after its time .* row 7 \(index 107\)"):
        cox().fit(XH.set_axis(late.index), late, np.arange(len(XH)) > 2)
    model = cox().fit(X, Y, strata=STRATA)
    with pytest.raises(ValueError, match="stratum 9, unseen in fit, first in row 1"):
        model.predict_survival(X[:2], strata=[0, 9])
    for method in (model.score, model.intervals, model.bootstrap, model.predict_survival):
        with pytest.raises(ValueError, match="fitted with strata"):
            method(X, 1 if method == model.predict_survival else Y)
    with pytest.raises(ValueError, match="different label in every row"):
        model.fit(X, Y, strata=np.arange(60))
    with pytest.raises(ValueError, match="without strata"):
        model.fit(X, Y).predict_survival(X, strata=STRATA)
    with pytest.raises(ValueError, match=r"needs likelihood=Cox\(\)"):
        hal.HALRegressor().fit(X, Y[:, 1], strata=STRATA)
