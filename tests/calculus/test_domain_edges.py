"""At the edge of a domain a slope can be infinite while the value is not."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import hal_cvx as hal
from hal_cvx._calculus._tape import Evaluation, Tape


@pytest.mark.parametrize("atom", [lambda u: -cp.entr(u), lambda u: cp.kl_div(u, 2 * u)])
def test_a_term_at_its_edge_adds_nothing_to_the_magnitude(atom):
    x = cp.Variable(2)
    tape = Tape(3 * x[0] + atom(x[1]), [x])
    assert Evaluation(tape, np.array([-2.0, 0.0]), tape.constants({})).magnitude == 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_a_mode_where_the_domain_is_one_point_converges(solver):
    x = cp.Variable(2)
    loss = cp.sum_squares(x - 3) / 2 - cp.entr(x[0]) - cp.entr(x[1]) - cp.entr(-x[1])
    assert hal.MAPProblem(loss, [hal.Laplace(2.0).on(x)]).solve(solver=solver).converged
    free = minimize_scalar(lambda u: (u - 3) ** 2 / 2 + u * np.log(u) + u / 2, bounds=(0.1, 3))
    np.testing.assert_allclose(x.value, [free.x, 0], atol=1e-4)
