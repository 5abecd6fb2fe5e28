"""A domain can hide the units of some entries of a variable, and not those of the others."""

import cvxpy as cp
import numpy as np
import pytest

import hal_cvx as hal

TERMS = {
    "geo_mean": lambda u: -cp.geo_mean(u[2:]),
    "entr": lambda u: -cp.sum(cp.entr(u[2:])),
    "power": lambda u: cp.power(u[3], 1.5),
}


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
@pytest.mark.parametrize("units", [[1e-5, 10, 1e-2, 1e8], [1e8, 1e6, 1, 1e-8]])
def test_each_entry_gets_its_own_unit(units, term):
    def loss(u):
        return cp.sum_squares(u - np.array([-2.0, 6, 3, 4])) / 2 + term(u)

    x, natural = cp.Variable(4), cp.Variable(4)
    cp.Problem(cp.Minimize(loss(natural) + cp.norm1(natural) / 2)).solve("CLARABEL")
    u = x / np.array(units)
    assert hal.MAPProblem(loss(u), [hal.Laplace(2.0).on(u)]).solve(solver="CLARABEL").converged
    np.testing.assert_allclose(u.value, natural.value, atol=1e-3)
