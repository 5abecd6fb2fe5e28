"""Ranks, bases, sparse Hessians and factorisations, against dense NumPy."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from hal_cvx._calculus._sparse import sparse_hessian
from hal_cvx._calculus._tape import Evaluation, Tape
from hal_cvx._model._row_space import RowSpace
from hal_cvx._mstep._generalised._systems import RowMatrix, Systems


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_basis_takes_each_row_that_earlier_ones_do_not_span(seed):
    rng = np.random.default_rng(seed)
    count, size, density = rng.integers(1, 30), rng.integers(2, 20), rng.choice([0.1, 0.3, 1.0])
    whole = rng.integers(-2, 3, (count, size)) * (rng.random((count, size)) < density)
    whole[-1] = whole[0] - whole[count // 2]
    units, order = 10 ** rng.uniform(-4, 4, size), rng.permutation(count)
    space = RowSpace(sparse.csr_array(whole / units), units)
    ranks = [0, *(np.linalg.matrix_rank(whole[order[: k + 1]]) for k in range(count))]
    basis = space.basis(order)
    assert set(basis.rows) == set(order[np.diff(ranks) > 0])
    assert space.rank(np.isin(np.arange(count), order[: count // 2])) == ranks[count // 2]
    square = np.vstack([whole[basis.rows] / units, np.eye(size)[basis.free]])
    moves = basis.directions(np.arange(size))
    sizes = np.append(np.ones(len(basis.rows)), units[basis.free])
    np.testing.assert_allclose(square @ moves * sizes / sizes[:, None], np.eye(size), atol=1e-8)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: cp.sum(cp.exp(x)) + cp.sum_squares(cp.diff(x)),
        lambda x: cp.sum(cp.square(cp.logistic(cp.diff(x)))),
        lambda x: cp.sum(cp.log_sum_exp(cp.reshape(x, (-1, 3), order="C"), axis=1)),
    ],
)
def test_a_sparse_hessian_is_the_dense_one(loss):
    x, rng = cp.Variable(120), np.random.default_rng(0)
    tape = Tape(loss(x), [x])
    for _ in range(2):  # the second point must not get the first one's
        at = Evaluation(tape, rng.standard_normal(120), np.zeros(tape.width))
        dense = at.hessian_times(np.eye(120))
        np.testing.assert_allclose(sparse_hessian(tape, at).toarray(), dense, atol=1e-12)


def test_a_grid_is_solved_by_halves():
    side, rng = 45, np.random.default_rng(0)
    steps, eye = sparse.csr_array(np.diff(np.eye(side), axis=0)), sparse.eye_array(side)
    matrix = sparse.vstack([sparse.kron(steps, eye), sparse.kron(eye, steps)], format="csr")
    matrix.eliminate_zeros()
    stiffness, force = rng.lognormal(0, 3, matrix.shape[0]), rng.standard_normal(side**2)
    systems = Systems(RowMatrix(matrix), sparse.eye_array(side**2, format="csr"), np.ones(side**2))
    step, _ = systems.factorised(stiffness)(force, 0 * stiffness)
    np.testing.assert_allclose(step + matrix.T @ (stiffness * (matrix @ step)), force, atol=1e-8)


@pytest.mark.parametrize("augmented", [False, True])
@pytest.mark.parametrize("shape", ["dense", "band", "arrow"])
def test_every_factorisation_solves_the_same_system(shape, augmented):
    rng, size = np.random.default_rng(0), 300
    hessian = np.diag(rng.uniform(1, 2, size))
    if shape == "arrow":
        hessian[0, 1:] = hessian[1:, 0] = 0.01
    matrix = np.vstack([np.diff(np.eye(size), k, axis=0) for k in (1, 2)])
    rows = RowMatrix(sparse.csr_array(matrix))
    rows.ill_conditioned = augmented
    stored = hessian if shape == "dense" else sparse.csr_array(hessian)
    stiffness = rng.choice([0.0, 0.1, 1e4], len(matrix))
    force, pull = rng.standard_normal(size), rng.standard_normal(len(matrix))
    step, multipliers = Systems(rows, stored, np.ones(size)).factorised(stiffness)(force, pull)
    np.testing.assert_allclose(hessian @ step + matrix.T @ multipliers, force, atol=1e-7)
    np.testing.assert_allclose(multipliers, stiffness * (matrix @ step) - pull, atol=1e-7)
