"""Covariance matrices as analysts have them: indefinite, or passed to the wrong method."""

import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hal_cvx as hal
from hal_cvx._data._indefinite import repaired

S = np.array([[1, 0.9, -0.9, 0], [0.9, 1, 0.9, 0], [-0.9, 0.9, 1, 0], [0, 0, 0, 1]])
EYE, LASSO = np.eye(4), hal.Laplace(0.1)


def nearest(correlation):
    matrix = cp.Variable(correlation.shape, symmetric=True)
    constraints = [cp.diag(matrix) == 1, matrix >> 0.01 * np.eye(len(correlation))]
    cp.Problem(cp.Minimize(cp.sum_squares(matrix - correlation)), constraints).solve(
        "SCS", eps=1e-10
    )
    return matrix.value


@given(st.integers(0, 10**6), st.integers(2, 8), st.sampled_from([0.3, 1.0, 3.0]))
def test_the_repair_is_the_nearest_matrix(seed, p, size):
    rng = np.random.default_rng(seed)
    upper, units = np.triu(rng.uniform(-size, size, (p, p)), 1), 10 ** rng.uniform(-6, 6, p)
    correlation, outer = upper + upper.T + np.eye(p), np.outer(units, units)
    (found, distance), expected = repaired(correlation * outer), nearest(correlation)
    assert_allclose(found / outer, expected, atol=1e-6)
    assert distance == pytest.approx(np.linalg.norm(expected - correlation), abs=1e-6)
    assert_array_equal(found.diagonal(), units**2)
    assert np.linalg.eigvalsh(found / outer)[0] >= 0.01 - 1e-12


def test_a_repaired_matrix_is_fitted_and_its_distance_is_reported():
    model = hal.GraphicalHAL(LASSO).fit_covariance(S, 100, repair=True)
    precision = model.precision_
    assert model.repair_distance_ == pytest.approx(np.linalg.norm(nearest(S) - S))
    assert_allclose(model.fit_covariance(nearest(S), 100).precision_, precision, atol=1e-5)
    assert model.repair_distance_ == 0 == model.fit_covariance(EYE, 9, repair=True).repair_distance_
    assert len(hal.GraphicalHAL().fit_covariance(S, 100, repair=True).edges_) == 3


BOUNDING = {
    "ceiling": lambda omega: [omega << 3 * EYE],
    "trace": lambda omega: [cp.trace(omega) <= 8],
    "a ceiling on the block at fault": lambda omega: [omega[:3, :3] << 3 * np.eye(3)],
    "known zeros": lambda omega: [omega[0, 2] == 0],  # what is left of S can be completed
}


@pytest.mark.parametrize("name", BOUNDING)
def test_constraints_that_bound_the_problem_need_no_repair(name):
    covariance, omega = S * np.outer(*[[1, 2, 0.5, 1]] * 2), cp.Variable((4, 4), symmetric=True)
    penalty = 0.1 * cp.sum(cp.abs(cp.multiply(1 - EYE, omega)))
    loss = cp.trace(covariance @ omega) - cp.log_det(omega) + penalty
    cp.Problem(cp.Minimize(loss), BOUNDING[name](omega)).solve("SCS", eps=1e-10)
    model = hal.GraphicalHAL(LASSO, constraints=BOUNDING[name], standardize=False)
    assert_allclose(model.fit_covariance(covariance, 100).precision_, omega.value, atol=2e-5)
    assert model.repair_distance_ == 0


@pytest.mark.parametrize("start", ["auto", "mle"])
def test_a_bounded_indefinite_matrix_can_be_tuned(start):
    model = hal.GraphicalHAL(constraints=BOUNDING["trace"], start=start).fit_covariance(S, 100)
    assert model.precision_.trace() == pytest.approx(8) and len(model.edges_) == 3


@pytest.mark.parametrize(
    "constraints",
    [None, lambda o: [], lambda o: [o >> 0.1 * EYE], lambda o: [o[3, 3] <= 1, o[0, 3] == 0]],
)
def test_otherwise_the_refusal_gives_the_eigenvalue_and_mentions_repair(constraints):
    with pytest.raises(ValueError, match=r"negative eigenvalue -0\.8, .* repair=True"):
        hal.GraphicalHAL(LASSO, constraints=constraints).fit_covariance(S, 100)


def test_what_neither_can_mend():
    with pytest.raises(ValueError, match="Column 1 of S has a variance that is not positive"):
        hal.GraphicalHAL().fit_covariance(np.diag([1, -1]), 9, repair=True)
    with pytest.raises(ValueError, match="Column 1 is constant"):
        hal.GraphicalHAL().fit_covariance(np.diag([1, 0]), 9, repair=True)
    with pytest.raises(ValueError, match="repair must be True or False"):
        hal.GraphicalHAL().fit_covariance(S, 9, repair="yes")
    with pytest.raises(hal.InfeasibleError):
        hal.GraphicalHAL(constraints=lambda omega: [omega << -EYE]).fit_covariance(S, 9)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_fit_from_before_repairs_was_not_repaired():
    stored = pickle.loads((Path(__file__).parent / "stored" / "0.1.0.pickle").read_bytes())
    (graph,) = (model for model, *_ in stored if isinstance(model, hal.GraphicalHAL))
    assert graph.repair_distance_ == 0
    assert not hasattr(pickle.loads(pickle.dumps(hal.GraphicalHAL())), "repair_distance_")


@pytest.mark.filterwarnings("error")
def test_a_matrix_given_as_rows_gets_a_warning():
    frame = pd.DataFrame(np.random.default_rng(0).random((30, 4)) * [1, 10, 1e3, 1e-3])
    for matrix in (frame.corr(), frame.cov(), frame.corr().round(2)):
        with pytest.warns(UserWarning, match="fit_covariance") as caught:
            hal.GraphicalHAL(LASSO).fit(matrix)
        assert caught[0].filename == __file__
    hal.GraphicalHAL(LASSO).fit(frame[:4])
