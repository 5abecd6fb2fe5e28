import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hal_cvx as hal
from examples.benchmarks.graph_cases import classes, hidden
from examples.benchmarks.joint_latent import peer, solved

pytestmark = pytest.mark.slow  # GGLasso compiles itself first
PRECISE = {"tol": 1e-13, "rtol": 1e-10}


@pytest.mark.parametrize("coupling", ["group", "ordered"])
def test_the_joint_graphical_lassos(coupling):
    (X, y, _), prior = classes(0, p=15), hal.Laplace(0.05)
    ours = hal.JointGraphicalHAL(prior, coupling, prior, standardize=False).fit(X, y).precision_
    theirs, _ = solved(peer(X, y, coupling, lambda1=0.1, lambda2=0.1), **PRECISE)
    assert_allclose(ours, theirs, atol=1e-6)
    assert_array_equal(ours == 0, theirs == 0)


def test_the_latent_graphical_lasso():
    X = hidden(0, p=20)[0]
    ours = hal.LatentGraphicalHAL(hal.Laplace(0.02), hal.Laplace(0.01), standardize=False).fit(X)
    sparse, whole = solved(peer(X, lambda1=0.05, mu1=0.2), **PRECISE)
    assert_allclose([ours.sparse_, ours.precision_], [sparse, whole], atol=1e-6)
    assert_array_equal(ours.sparse_ == 0, sparse == 0)
    assert 0 < ours.rank_ == np.linalg.matrix_rank(sparse - whole, tol=1e-9)
