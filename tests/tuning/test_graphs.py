"""Where the path of a graph stops, and what it must not lose by stopping."""

import numpy as np
import pytest

import hal_cvx as hal
from examples.benchmarks.selection_cases import Design, simulate
from examples.data import bfi
from hal_cvx._tuning import _walk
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
    monkeypatch.setattr(_walk, "_PATIENCE", np.inf)
    monkeypatch.setattr(_walk, "_LARGE", np.inf)
    whole = hal.GraphicalHAL(constraints=constraints).fit(X).path_
    assert stopped.n_nonzero[-1] < 0.7 * whole.n_nonzero[-1]
    assert stopped.scores.min() <= whole.scores.min() + 1e-2


def test_large_fits_are_far_apart_and_the_sparse_end_stays():
    path = hal.GraphicalHAL().fit(ANSWERS).path_
    sizes = path.n_nonzero
    assert np.count_nonzero((sizes > 0) & (sizes < sizes[path.best] / 2)) >= 3
    assert np.count_nonzero(sizes > 32) <= 6
