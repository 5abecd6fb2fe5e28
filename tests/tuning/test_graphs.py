"""Where the path of a graph stops, and what it must not lose by stopping."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import hal_cvx as hal
from examples.benchmarks.selection_cases import Design, simulate
from examples.data import bfi
from hal_cvx._tuning import _modes, _search
from tests.mstep.test_cones import blocks

ANSWERS = bfi().dropna().to_numpy()


def floor(omega):
    return [omega >> 0.6 * np.eye(omega.shape[0])]


@pytest.mark.parametrize(
    ("X", "constraints"),
    [
        pytest.param(ANSWERS[:, :15], None, id="bfi"),
        pytest.param(simulate(Design("graph", 300, 15, 20), np.random.default_rng(0))[0], None),
        pytest.param(blocks(n=300, p=12), floor, id="floor"),
    ],
)
def test_the_whole_path_does_no_better(X, constraints, monkeypatch):
    stopped = hal.GraphicalHAL(constraints=constraints).fit(X).path_
    monkeypatch.setattr(_search, "saturated_fit", lambda _: None)
    monkeypatch.setattr(_search, "_PATIENCE", np.inf)
    monkeypatch.setattr(_modes, "_LARGE", np.inf)
    whole = hal.GraphicalHAL(constraints=constraints).fit(X).path_
    assert stopped.n_nonzero[-1] < 0.7 * whole.n_nonzero[-1]
    assert stopped.scores.min() <= whole.scores.min() + 1e-2


def test_large_fits_are_far_apart_and_the_sparse_end_stays():
    path = hal.GraphicalHAL().fit(ANSWERS).path_
    sizes = path.n_nonzero
    assert np.count_nonzero((sizes > 0) & (sizes < sizes[path.best] / 2)) >= 3
    assert np.count_nonzero(sizes > 32) <= 6


def test_backward_elimination_finds_a_better_collinear_graph(monkeypatch):
    X = load_breast_cancer().data[:, :20]
    found = hal.GraphicalHAL().fit(X).path_
    monkeypatch.setattr(_search, "_SMALL", 0)
    without = hal.GraphicalHAL().fit(X).path_
    assert found.scores.min() <= without.scores.min()
    assert found.n_nonzero[-1] < without.n_nonzero[-1]
