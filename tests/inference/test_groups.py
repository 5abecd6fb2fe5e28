"""Rows that belong together: the cluster sandwich, and folds and resamples of whole groups.

The real data are Grunfeld's firms and Greene and Hensher's travellers, from statsmodels, and the
recurrent episodes of Hosmer and Lemeshow, from lifelines.
"""

import pickle

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import statsmodels.api as sm
from hypothesis import given, settings
from lifelines.datasets import load_recur
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.duration.hazard_regression import PHReg

import hal_cvx as hal
from hal_cvx._inference._bootstrap import _redrawn, _reweighted
from hal_cvx._inference._stability import _halves
from hal_cvx._tuning._folds import interleaved_splits, read_splits
from tests.helpers import SEEDS, poisson

FREE, PRIOR = hal.Laplace(np.inf), hal.HAL(2, 0.3)
TRAVEL = sm.datasets.modechoice.load_pandas().data


def panel(seed=0, count=30, size=4):
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.arange(count).repeat(size))
    X = rng.standard_normal((count, 3))[groups] + rng.standard_normal((len(groups), 3)) / 2
    y = X[:, 0] + rng.standard_normal(count)[groups] + rng.standard_normal(len(groups)) / 2
    return X, y, groups


X, Y, GROUPS = panel()


def intervals(model, X, y, **given):
    return model.fit(X, y, **given).intervals(X, y, **given)


def assert_equals_clustered(frame, peer, groups, **options):
    result = peer.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True, **options)
    expected = np.column_stack([result.params, result.bse, result.conf_int(), result.pvalues])
    assert_allclose(frame, expected[1 : len(frame) + 1], rtol=1e-5)


def test_grunfeld_equals_statsmodels_and_warns_of_few_firms():
    data = sm.datasets.grunfeld.load_pandas().data
    X = data[["value", "capital"]]
    with pytest.warns(UserWarning, match="only 11 groups"):
        frame = intervals(hal.HALRegressor(), X, data["invest"], groups=data["firm"])
    peer = sm.OLS(data["invest"], sm.add_constant(X))
    assert_equals_clustered(frame, peer, data["firm"].factorize()[0])


@pytest.mark.parametrize(
    ("model", "peer"),
    [
        (hal.HALClassifier(FREE), sm.Logit),
        (hal.HALRegressor(FREE, likelihood=hal.Probit()), sm.Probit),
        (hal.HALRegressor(FREE, likelihood=hal.Poisson()), sm.Poisson),
        (hal.HALRegressor(FREE, likelihood=poisson, dispersion=3.0), sm.Poisson),
    ],
)
def test_travel_choices_equal_statsmodels(model, peer):
    X, y, person = TRAVEL[["ttme", "gc", "hinc"]], TRAVEL["choice"], TRAVEL["individual"]
    frame = intervals(model, X, y, groups=person)
    assert_equals_clustered(frame, peer(y, sm.add_constant(X)), person.astype(int), disp=0)


@settings(max_examples=5)
@given(SEEDS)
def test_weights_repeat_rows_within_their_group(seed):
    (X, y, groups), rng = panel(seed), np.random.default_rng(seed)
    weight, offset = rng.integers(0, 4, len(y)) * (groups > 1), rng.standard_normal(len(y))
    given = {"groups": groups, "sample_weight": weight, "offset": offset}
    frame = intervals(hal.HALRegressor(FREE), sparse.csr_array(X), y, **given)
    rows = np.arange(len(y)).repeat(weight)
    peer = sm.OLS((y - offset)[rows], sm.add_constant(X[rows]))
    assert_equals_clustered(frame, peer, np.unique(groups[rows], return_inverse=True)[1])


def test_recurrent_events_have_lin_and_weis_errors():
    data = load_recur()
    X, y = data[["AGE", "TREAT"]], data[["TIME0", "TIME1", "CENSOR"]]
    model = hal.HALRegressor(FREE, likelihood=hal.Cox("breslow"))
    frame = intervals(model, X, y, groups=data["ID"], strata=data["EVENT"])
    # statsmodels has a row at risk at its entry, and these times are whole numbers.
    peer = PHReg(y.TIME1, X, y.CENSOR, entry=y.TIME0 + 0.5, strata=data["EVENT"])
    result = peer.fit()
    eta, scores = X.to_numpy() @ result.params, np.zeros(X.shape)
    for i in np.flatnonzero(y.CENSOR):
        time = y.TIME1[i]
        at_risk = (time > y.TIME0) & (time <= y.TIME1) & (data["EVENT"] == data["EVENT"][i])
        shares = (risk := np.exp(eta) * at_risk.to_numpy()) / risk.sum()
        centred = X.to_numpy() - shares @ X.to_numpy()
        scores += ((np.arange(len(X)) == i) - shares)[:, None] * centred
    totals = pd.DataFrame(scores).groupby(data["ID"]).sum().to_numpy() @ result.cov_params()
    correction = len(totals) / (len(totals) - 1) * (len(X) - 1) / (len(X) - 2)
    assert_allclose(frame["std_error"], np.sqrt(correction * (totals**2).sum(axis=0)), rtol=1e-6)


def test_each_task_and_each_kind_of_label_gives_the_same():
    expected = intervals(hal.HALRegressor(FREE), X, Y, groups=GROUPS)
    names = [f"site {each}" for each in GROUPS]
    for groups in (names, pl.Series(names), pd.Categorical(names), GROUPS[:, None] / 4):
        assert_allclose(intervals(hal.HALRegressor(FREE), X, Y, groups=groups), expected)
    shared = intervals(hal.MultiTaskHAL(FREE), X, np.c_[-Y, Y], groups=GROUPS)
    listed = intervals(hal.MultiTaskHAL(FREE), [X[9:], X], [Y[9:], Y], groups=[names[9:], names])
    assert_allclose(shared.loc[1], expected, rtol=1e-6)
    assert_allclose(listed.loc[1], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "classes"),
    [({"class_weight": "balanced"}, [1]), ({"class_weight": {}}, [-0.5, 0.5])],
)
def test_groups_of_one_row_give_the_plain_sandwich(options, classes):
    model, y, n = hal.HALClassifier(FREE, **options), np.digitize(Y, classes), len(Y)
    alone, plain = intervals(model, X, y, groups=np.arange(n)), intervals(model, X, y)
    assert_allclose(alone["std_error"], plain["std_error"] * (n / (n - 4 * len(classes))) ** 0.5)


def test_a_column_of_one_group_has_no_interval():
    design = np.column_stack([X, GROUPS[0] == GROUPS, GROUPS != 5])
    with pytest.warns(UserWarning, match="'x3', 'x4' .* one group only"):
        frame = intervals(hal.HALRegressor(FREE), design, Y, groups=GROUPS)
    assert frame["estimate"].isna().tolist() == [False] * 3 + [True] * 2


@settings(max_examples=10)
@given(SEEDS)
def test_folds_and_resamples_keep_groups_whole_and_a_rare_class_in(seed):
    (X, _, groups), rng = panel(seed), np.random.default_rng(seed)
    y, weight = np.isin(groups, [3, 4, 8]), 1.0 * (groups != 7)
    data = hal.HALClassifier()._read(X, y, weight, None, groups)[0]
    for splits in (read_splits(data, 3), interleaved_splits(data, 3)):
        assert sorted(np.concatenate([test for _, test in splits])) == list(weight.nonzero()[0])
        for train, test in splits:
            assert not set(groups[train]) & set(groups[test]) and y[train].any()
    first, second = _halves(data, rng)
    assert sorted([*first.groups, *second.groups]) == sorted(groups[weight > 0])
    assert not set(first.groups) & set(second.groups) and first.strata.any() and second.strata.any()
    (reweighted,), (redrawn,) = _reweighted(data, rng), _redrawn(data, rng)
    assert (pd.Series(reweighted.weight).groupby(groups).nunique() == 1).all()
    assert len(set(reweighted.weight)) == 30
    assert not (np.bincount(redrawn.groups) % 4).any() and len(redrawn.groups) == weight.sum()


def test_a_splitter_gets_the_groups():
    def scores(cv, **given):
        return hal.HALRegressor(hal.Normal(), criterion="cv", cv=cv).fit(X, Y, **given).path_.scores

    assert_allclose(scores(3, groups=GROUPS), scores(list(GroupKFold(3).split(X, Y, GROUPS))))
    with pytest.warns(UserWarning, match="only 3 groups"):
        found = scores(LeaveOneGroupOut(), groups=GROUPS % 3)
    assert_allclose(found, scores(list(LeaveOneGroupOut().split(X, Y, GROUPS % 3))))
    with pytest.warns(UserWarning, match="whose group it also trains on"):
        scores(list(KFold(3).split(X)), groups=GROUPS)
    with pytest.raises(ValueError, match="fewer folds"):
        scores(31, groups=GROUPS)


@pytest.mark.slow
def test_the_bootstrap_is_as_wide_as_the_sandwich():
    X, y, groups = panel(count=100, size=10)
    model = hal.HALRegressor(FREE)
    frame = intervals(model, X, y, groups=groups)
    model.bootstrap(X, y, groups=groups, n_resamples=400, random_state=0)
    # A width from 400 resamples has an error of about 5%. Without groups it is under half.
    assert_allclose(np.diff(model.interval_)[:, 0], frame["upper"] - frame["lower"], rtol=0.2)
    model = hal.HALRegressor().fit(X, y, groups=groups)
    model.stability_selection(X, y, groups=groups, n_resamples=10, random_state=0)
    assert model.stable_support_.tolist() == [True, False, False]


def test_routing_reaches_the_fit_only_on_request():
    with sklearn.config_context(enable_metadata_routing=True):
        model = hal.HALRegressor(PRIOR)
        search = GridSearchCV(model, {"prior__b": [0.3]}, cv=GroupKFold(2))
        assert len(search.fit(X, Y, groups=GROUPS).best_estimator_.intervals(X, Y)) == 3
        model.set_fit_request(groups=True)
        pipeline = make_pipeline(StandardScaler(), model)
        search = GridSearchCV(pipeline, {"halregressor__prior__b": [0.3]}, cv=GroupKFold(3))
        best = pickle.loads(pickle.dumps(search.fit(X, Y, groups=GROUPS).best_estimator_[-1]))
    for method in (best.intervals, best.bootstrap, best.stability_selection):
        with pytest.raises(ValueError, match=r"fitted with groups.*groups=None"):
            method(X, Y)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (GROUPS[1:], "inconsistent numbers"),
        (np.where(np.arange(120) == 7, np.nan, GROUPS), "groups has a missing value.* row 7"),
        ("site", "not its name"),
        (np.c_[GROUPS, GROUPS], "one label for each row"),
        (0 * GROUPS, "every row in one group"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(ValueError, match=message):
        hal.HALRegressor(PRIOR).fit(X, Y, groups=groups)


def test_refusals():
    graph = hal.GraphicalHAL(PRIOR).fit(X)
    for method in (graph.fit, graph.intervals, graph.bootstrap, graph.stability_selection):
        with pytest.raises(ValueError, match=r"graph .* cannot use groups"):
            method(X, groups=GROUPS)
    for model in (hal.HALRegressor(), hal.HALClassifier(), hal.MultiTaskHAL()):
        with pytest.raises(ValueError, match=r"Dask.* groups"):
            model.fit(da.from_array(X), Y > 0, groups=GROUPS)
    coupled = hal.HALRegressor(PRIOR, likelihood=lambda eta, y: cp.log_sum_exp(cp.square(eta - y)))
    with pytest.raises(ValueError, match="each row's part"):
        intervals(coupled, X, Y, groups=GROUPS)
    with pytest.raises(ValueError, match="every design"):
        hal.MultiTaskHAL().fit([X, X], [Y, Y], groups=[GROUPS, None])
