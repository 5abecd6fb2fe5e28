"""Oversized input is refused at once, and input that is merely large takes linear memory."""

import gc
import json
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import hal_cvx as hal
from hal_cvx._model import _memory
from hal_cvx._mstep import _conic, _solvers
from tests.helpers import assert_same


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_oversized_input_is_refused_under_a_cap():
    from tests.estimators.oversized import CASES

    environment = {k: v for k, v in os.environ.items() if k != "HAL_CVX_MEMORY_GB"}
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "tests.estimators.oversized"]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment)
    refusals = json.loads(printed)
    for name, (words, _) in CASES.items():
        for expected in ("needs about", "over the limit of", "HAL_CVX_MEMORY_GB", words):
            assert expected in refusals[name], name


def test_the_limits_are_above_what_users_bring():
    assert _memory.graph_bytes(5000) < 8e9 and _memory.classes_bytes(50_000, 1000, 1000) < 8e9
    assert _memory.design_bytes(1_000_000, 300) < 8e9 and _memory.refits_bytes(10_000, 5e4) < 8e9


def change_points(n, prior):
    level = cp.Variable(n)
    y = np.repeat([0.0, 4.0], n // 2) + np.cos(np.arange(n)) / 4
    return hal.MAPProblem(cp.sum_squares(level - y) / 2, [prior.on(cp.diff(level))])


@pytest.mark.parametrize(
    ("prior", "solver"),
    [(hal.Laplace(0.1), "auto"), (hal.Laplace(0.1), "CLARABEL"), (hal.Normal(0.1), "auto")],
)
def test_change_points_take_memory_in_proportion(prior, solver):
    problem = change_points(6000, prior)
    tracemalloc.start()
    result = problem.solve(solver=solver)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 10
    assert solver == "auto" or result.n_compiles == 1


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP"])
def test_the_forms_for_many_cells_are_the_same_problem(solver, monkeypatch, compilations):
    expected = change_points(40, hal.HAL(1, 0.1)).solve(solver=solver).estimates[0]
    monkeypatch.setattr(_conic, "_MANY_CELLS", 0)
    compilations.clear()
    problem = change_points(40, hal.HAL(1, 0.1))
    assert_same(problem.solve(solver=solver).estimates[0], expected)
    assert len(compilations) == 1
    assert problem.subproblem().is_dpp() and "weights @ abs(z)" in str(problem.subproblem())


def test_compiling_for_each_solve_changes_nothing(monkeypatch):
    expected = change_points(400, hal.HAL(1, 0.1)).solve(start="zero")
    monkeypatch.setattr(_solvers, "_MOST_BYTES_TO_COMPILE_ONCE", 0)
    result = change_points(400, hal.HAL(1, 0.1)).solve(start="zero")
    assert_same(result.estimates[0], expected.estimates[0])
    assert result.n_compiles == result.n_solves


@pytest.mark.parametrize("prior", [None, hal.HAL(2, 0.1)])
def test_a_fit_frees_its_copy_of_the_data_without_the_garbage_collector(prior):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 20))
    y = X[:, 0] + rng.standard_normal(len(X))
    gc.disable()
    tracemalloc.start()
    try:
        hal.HALRegressor(prior).fit(X, y)
        assert tracemalloc.get_traced_memory()[0] < X.nbytes / 4
    finally:
        tracemalloc.stop()
        gc.enable()
