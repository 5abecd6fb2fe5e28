import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hal_cvx as hal
from tests.helpers import regression

X, Y = regression(n=200)
MODELS = [
    (hal.HALRegressor, Y),
    (hal.HALClassifier, np.digitize(Y, [-1, 1])),
    (hal.MultiTaskHAL, np.c_[Y, Y + X[:, 2]]),
]


@pytest.mark.parametrize("scale", [0.2, None])
@pytest.mark.parametrize(("estimator", "y"), MODELS)
def test_a_known_zero_is_a_column_left_out(estimator, y, scale):
    model = estimator(hal.HAL(1, scale, relative_scale={1: 0})).fit(X, y)
    without = estimator(hal.HAL(1, model.prior_.b), start=np.delete(model.coef_, 1, axis=-1))
    assert not model.coef_[..., 1].any() and model.coef_[..., 0].any()
    assert_allclose(without.start, without.fit(np.delete(X, 1, axis=1), y).coef_, atol=1e-5)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_a_known_zero_can_move_between_solves(solver):
    x, prior = cp.Variable(3), hal.Laplace(1.0)
    problem = hal.MAPProblem(cp.sum_squares(x - 3) / 2, [prior.on(x)])
    for factors in [1, 1, 1], [0, 1, 1], [1, 0, 1], [1, 1, 1]:
        prior.set_params(relative_scale=np.array(factors, float))
        assert_allclose(problem.solve(solver=solver).estimates[0], 2 * np.array(factors), atol=1e-6)


def test_it_has_an_infinite_penalty_and_no_draws():
    prior = hal.Laplace(1.0, relative_scale=[0, 1])
    assert_allclose(prior.penalty([[0.0, 2.0], [1.0, 2.0]]), [2, np.inf])
    with pytest.raises(ValueError, match="known zero"):
        prior.sample(3, n_features=2)
