import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine

import hal_cvx as hal
from examples.benchmarks.graph_cases import hidden
from tests.judge.graphs import GraphProblem
from tests.judge.verdicts import ALLOWED

X, SPARSE, LOW_RANK = hidden(0, p=8, n=500, rank=1)
PRIORS = hal.HAL(1, 0.05), hal.HAL(1, 0.2)


@pytest.mark.parametrize("quirk", ["none", "gaps", "tails", "ceiling"])
def test_a_fit_is_a_mode_of_the_model_in_plain_cvxpy(quirk):
    rows = X * 10.0 ** np.arange(-4, 4)
    if quirk == "gaps":
        rows[::7, 1] = rows[::5, 3] = np.nan
    problem = GraphProblem("latent", [quirk], rows, np.zeros(500), np.ones(500), PRIORS)
    model = problem.fit()
    assert model.result_.route == "admm" and model.rank_ > 0 and problem.gain(model) < ALLOWED


@pytest.mark.parametrize("solver", ["auto", "SCS", "CLARABEL"])
def test_every_solver_gives_the_same_zeros_and_an_exact_rank(solver):
    priors = hal.Laplace(0.05), hal.Laplace(0.03)
    ours, other = (hal.LatentGraphicalHAL(*priors, solver=s).fit(X) for s in ("auto", solver))
    assert 0 < other.rank_ == ours.rank_ == np.linalg.matrix_rank(other.low_rank_) < 8
    assert_array_equal(other.support_, ours.support_)
    assert_allclose(other.sparse_ - other.low_rank_, ours.precision_, atol=1e-4)
    assert_allclose(other.covariance_ @ other.precision_, np.eye(8), atol=1e-12)


def test_a_named_solver_compiles_once_though_the_weight_is_a_matrix():
    ours, theirs = (hal.LatentGraphicalHAL(*PRIORS, solver=s).fit(X) for s in ("auto", "CLARABEL"))
    assert theirs.result_.n_compiles == 1 and theirs.n_iter_ > 1
    assert_allclose(theirs.low_rank_, ours.low_rank_, atol=1e-3)


def test_the_subproblem_has_the_fit_as_its_answer():
    model = hal.LatentGraphicalHAL(*PRIORS, standardize=False).fit(X)
    problem = model.subproblem(X, plain=True)
    problem.solve("CLARABEL")
    assert_allclose(problem.var_dict["sparse"].value, model.sparse_, atol=1e-3)
    assert_allclose(problem.var_dict["low_rank"].value, model.low_rank_, atol=1e-3)


def test_a_strong_prior_on_the_rank_leaves_the_plain_graph():
    model = hal.LatentGraphicalHAL(hal.Laplace(0.05), hal.Laplace(1e-5)).fit(X)
    assert model.rank_ == 0 and not model.low_rank_.any()
    assert_allclose(model.precision_, hal.GraphicalHAL(hal.Laplace(0.05)).fit(X).precision_, 1e-6)


def test_a_covariance_gives_what_its_rows_give():
    rows, matrix = hal.LatentGraphicalHAL(*PRIORS).fit(X), hal.LatentGraphicalHAL(*PRIORS)
    matrix.fit_covariance(np.cov(X.T, ddof=0), len(X))
    assert_allclose([matrix.sparse_, matrix.low_rank_], [rows.sparse_, rows.low_rank_], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 1, 2])
def test_tuning_finds_the_hidden_causes_and_the_chain(rank):
    rng = np.random.default_rng(rank)
    chain = np.eye(20) + 0.3 * (np.eye(20, k=1) + np.eye(20, k=-1))
    rows = rng.multivariate_normal(np.zeros(20), np.linalg.inv(chain), 3000)
    rows += rng.standard_normal((3000, rank)) @ rng.choice([-0.7, 0.7], (rank, 20))
    model = hal.LatentGraphicalHAL().fit(rows)
    assert model.rank_ == rank
    assert_array_equal(model.sparse_ != 0, chain != 0)


def test_cross_validation_chooses_a_scale():
    model = hal.LatentGraphicalHAL(rank_prior=PRIORS[1], criterion="cv", cv=2).fit(X)
    assert model.score(X) > hal.GraphicalHAL(hal.Laplace(1e-9)).fit(X).score(X) + 0.5


@pytest.mark.slow
def test_real_data_survive_a_bootstrap_and_a_pickle():
    wine = load_wine(as_frame=True).data
    model = hal.LatentGraphicalHAL(*PRIORS).fit(wine).bootstrap(wine, n_resamples=3, level=0.5)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.resamples_.shape == (3, 13, 13) and copy.score(wine) == model.score(wine)
    assert_allclose(copy.summary()["estimate"], model.sparse_[np.triu_indices(13, 1)])


def test_what_is_not_offered_is_refused():
    with pytest.raises(ValueError, match="acts on eigenvalues"):
        hal.LatentGraphicalHAL(rank_prior=hal.HAR(1, 0.1)).fit(X)
    with pytest.raises(NotImplementedError, match="bootstrap"):
        hal.LatentGraphicalHAL(*PRIORS).fit(X).intervals(X)
