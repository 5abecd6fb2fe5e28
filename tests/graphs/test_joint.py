import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.datasets import load_iris

import hal_cvx as hal
from examples.benchmarks.graph_cases import classes, f1
from tests.helpers import SEEDS
from tests.judge.graphs import GraphProblem
from tests.judge.verdicts import ALLOWED

X, Y, TRUTH = classes(0, p=6, sizes=(150, 60, 300))
FRAME, NAMES = pd.DataFrame(X, columns=list("abcdef")), np.array(["u", "v", "w"])[Y]
LASSO, PRIOR = hal.Laplace(0.1), hal.HAL(1, 0.1)
each_coupling = pytest.mark.parametrize("coupling", ["group", "fused", "ordered"])


def joint(coupling="group", prior=PRIOR, **options):
    return hal.JointGraphicalHAL(prior, coupling, prior, **options)


@each_coupling
@pytest.mark.parametrize("quirk", ["none", "gaps", "tails", "ceiling"])
def test_a_fit_is_a_mode_of_the_model_in_plain_cvxpy(coupling, quirk):
    rows, weight = X * [1, 1e3, 1, 1, 1e-3, 1], 1 + np.arange(len(Y)) % 3 / 2
    if quirk == "gaps":
        rows[::7, 1] = rows[::5, 3] = np.nan
    problem = GraphProblem(coupling, [quirk], rows, Y, weight, [PRIOR, hal.HAL(2, 0.3)])
    model = problem.fit()
    assert model.result_.route == "admm" and problem.gain(model) < ALLOWED


@each_coupling
@pytest.mark.slow
@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_a_named_solver_has_the_same_zeros_and_ties_after_one_compilation(coupling, solver):
    ours, theirs = (joint(coupling, solver=each).fit(X, Y) for each in ("auto", solver))
    assert theirs.result_.n_compiles == 1 and theirs.n_iter_ > 1
    assert_allclose(theirs.precision_, ours.precision_, atol=1e-4)
    assert_array_equal(theirs.support_, ours.support_)
    assert_array_equal(*(np.diff(each.precision_, axis=0) == 0 for each in (ours, theirs)))


def test_the_subproblem_has_the_fit_as_its_answer():
    model = joint("fused").fit(X, Y)
    problem = model.subproblem(X, Y, plain=True)
    problem.solve("CLARABEL", canon_backend="SCIPY", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    assert sum(isinstance(each, cp.constraints.PSD) for each in problem.constraints) == 3
    spreads = np.sqrt(sum(X[k == Y].var(axis=0) * np.mean(k == Y) for k in range(3)))
    matrices = [each.value for each in problem.variables() if each.shape == (6, 6)]
    assert_allclose(matrices, model.precision_ * np.outer(spreads, spreads), atol=1e-4)


@settings(max_examples=5)
@given(SEEDS)
def test_without_a_coupling_each_class_has_its_own_graph(seed):
    rows, labels, _ = classes(seed, p=5, sizes=(40, 90))
    model = hal.JointGraphicalHAL(LASSO, "group", hal.Laplace(np.inf), standardize=False)
    for k, precision in enumerate(model.fit(rows, labels).precision_):
        alone = hal.GraphicalHAL(LASSO, standardize=False).fit(rows[labels == k])
        assert_allclose(precision, alone.precision_, atol=1e-6)
        assert_array_equal(precision == 0, alone.precision_ == 0)


def test_tuning_finds_the_one_pair_that_differs():
    chain = np.eye(6) + 0.4 * (np.eye(6, k=1) + np.eye(6, k=-1))
    truth, rng = np.array([chain] * 3), np.random.default_rng(0)
    truth[2, [0, 1], [1, 0]] = -0.4
    rows = np.vstack([rng.multivariate_normal([0] * 6, np.linalg.inv(t), 800) for t in truth])
    model = hal.JointGraphicalHAL(coupling="fused").fit(rows, np.arange(3).repeat(800))
    assert_array_equal(model.precision_ != 0, truth != 0)
    (pair,) = model.differences_.to_numpy()
    assert list(pair[:2]) == ["x0", "x1"] and pair[2] == pair[3] > 0 > pair[4]


@pytest.mark.slow
def test_a_small_class_borrows_the_edges_of_the_others():
    rows, labels, truth = classes(1, p=12, sizes=(40, 400, 400))
    together = hal.JointGraphicalHAL(coupling="fused").fit(rows, labels).support_[0]
    alone = hal.GraphicalHAL(criterion=hal.EBIC(0.5)).fit(rows[labels == 0]).support_
    assert f1(together, truth[0]) > f1(alone, truth[0]) + 0.2


def test_the_score_of_a_path_is_that_of_the_documented_refit():
    model = hal.JointGraphicalHAL(coupling_prior=LASSO, criterion="bic").fit(X, Y)
    total = np.log(len(X)) * np.triu(model.support_, 1).sum()
    for k, support in enumerate(model.support_):
        omega = cp.Variable((6, 6), symmetric=True)
        loss = cp.trace(np.corrcoef(X[k == Y].T) @ omega) - cp.log_det(omega)
        least = cp.Problem(cp.Minimize(loss), [omega[~support & ~np.eye(6, dtype=bool)] == 0])
        total += np.sum(k == Y) * (least.solve("CLARABEL") - 6)
    scores = model.path_.scores
    assert model.path_.n_nonzero[0] == 0
    assert scores.min() - scores[0] == pytest.approx(total, abs=0.05)


def test_cross_validation_keeps_every_class_in_every_fold():
    model = hal.JointGraphicalHAL(coupling_prior=LASSO, criterion="cv", cv=3).fit(X, Y)
    assert (model.support_ >= (TRUTH != 0))[2].mean() > 0.9 and model.prior_.b > 0


def test_score_and_distances_are_those_of_each_rows_own_class():
    model = joint().fit(FRAME, NAMES)
    laws = list(map(stats.multivariate_normal, model.location_, model.covariance_))
    densities = np.array([laws[k].logpdf(row) for k, row in zip(Y, X, strict=True)])
    peaks = np.array([law.logpdf(law.mean) for law in laws])[Y]
    assert model.score(FRAME, NAMES) == pytest.approx(densities.mean())
    assert_allclose(model.mahalanobis(FRAME, NAMES), 2 * (peaks - densities))
    with pytest.raises(ValueError, match="has the class 'z'"):
        model.score(FRAME, np.where(Y, NAMES, "z"))


def test_neighbours_follow_a_declared_order():
    declared = pd.Series(pd.Categorical(NAMES, ["v", "u", "w"], ordered=True))
    model, numbered = joint("ordered").fit(X, declared), joint("ordered")
    assert list(model.classes_) == ["v", "u", "w"]
    assert_allclose(model.precision_, numbered.fit(X, np.array([1, 0, 2])[Y]).precision_)


def test_a_known_zero_can_name_one_class_or_all():
    i, j = np.unravel_index(np.abs(np.triu(TRUTH[2], 1)).argmax(), (6, 6))
    pair, weak = ("abcdef"[i], "abcdef"[j]), hal.Laplace(10.0)
    for name, kept in (pair, [0, 0, 0]), (("w", *pair), [1, 1, 0]):
        prior = hal.Laplace(10.0, relative_scale={name: 0})
        model = hal.JointGraphicalHAL(prior, "group", weak).fit(FRAME, NAMES)
        assert_array_equal(model.support_[:, i, j], kept)


def test_real_data_survive_a_bootstrap_and_a_pickle():
    rows, species = load_iris(return_X_y=True, as_frame=True)
    model = joint().fit(rows, species).bootstrap(rows, species, n_resamples=6, random_state=0)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.resamples_.shape == (6, 3, 4, 4) and len(copy.summary()) == 18
    pd.testing.assert_frame_equal(copy.edges_, model.edges_)
    assert copy.score(rows, species) == model.score(rows, species)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.where(np.arange(len(Y)), NAMES, "z")}, "class 'z' has 1 row"),
        ({"sample_weight": (Y != 1) | (np.arange(len(Y)) == 150)}, "class 'v' has 1 row"),
        ({"y": 0 * Y}, "only one class"),
        ({"y": Y[1:]}, "509"),
        ({"y": np.where(np.arange(len(Y)), Y, np.nan)}, "missing"),
        ({"X": FRAME.assign(c=np.where(Y == 1, 0, X[:, 2]))}, "class 'v'.*'c'"),
        ({"X": FRAME.assign(c=np.where(Y == 1, np.nan, X[:, 2]))}, "class 'v'.*'c'"),
        ({"groups": Y}, "independent"),
    ],
)
def test_bad_data_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        joint().fit(**{"X": FRAME, "y": NAMES} | change)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (joint("fuse"), "coupling must be"),
        (hal.JointGraphicalHAL(coupling_prior=hal.GroupHAL([0] * 15)), "single prior"),
        (hal.JointGraphicalHAL(coupling_prior=hal.HAR()), "Give the scales"),
    ],
)
def test_bad_arguments_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)
