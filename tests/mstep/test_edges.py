"""Constraints that only touch the domain, starts far outside them, and steps that overflow."""

import cvxpy as cp
import numpy as np
import pytest
from statsmodels.datasets import nile

import hal_cvx as hal
from hal_cvx._mstep import _descent, _solvers
from hal_cvx._mstep._active_set import Quadratic, minimise
from hal_cvx._mstep._penalty import Penalty
from tests.helpers import regression

PRIOR = hal.HAL(2, 0.1)
SINGULAR = {
    "laplacian": lambda P: [cp.upper_tri(P) <= 0, P @ np.ones(P.shape[0]) == 0],
    "null vector": lambda P: [P @ np.arange(1, P.shape[0] + 1) == 0],
    "zero on the diagonal": lambda P: [P[0, 0] <= 0],
    "perfect partial correlation": lambda P: [P[0, 0] + P[1, 1] <= 2 * P[0, 1]],
}


@pytest.mark.parametrize("constraints", SINGULAR.values(), ids=SINGULAR)
def test_a_singular_structure_is_infeasible(constraints):
    with pytest.raises(hal.InfeasibleError):
        hal.GraphicalHAL(PRIOR, constraints=constraints).fit(regression(n=200, p=10)[0])


@pytest.mark.slow
@pytest.mark.parametrize("prior", [PRIOR, None])
@pytest.mark.parametrize("constraints", SINGULAR.values(), ids=SINGULAR)
def test_it_is_so_on_every_route(constraints, prior, solver):
    with pytest.raises(hal.InfeasibleError):
        hal.GraphicalHAL(prior, constraints=constraints, solver=solver).fit(regression(p=4)[0])


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_it_is_so_in_a_users_problem(solver):
    P, x = cp.Variable((4, 4), symmetric=True), cp.Variable(3)
    for loss, on, constraints in [
        (cp.trace(P) - cp.log_det(P), cp.upper_tri(P), SINGULAR["laplacian"](P)),
        (cp.sum(x - cp.log(x)), x, [x[0] + x[1] <= 0]),
    ]:
        with pytest.raises(hal.InfeasibleError):
            hal.MAPProblem(loss, [PRIOR.on(on)], constraints).solve(solver=solver)


@pytest.mark.parametrize("room", [1e-2, 1e-6, 1e-10])
def test_a_little_room_is_room(room):
    P = cp.Variable((3, 3), symmetric=True)
    P.value = np.eye(3)
    _solvers.check_interior([(P, True)], [P << room * np.eye(3)])
    assert np.array_equal(P.value, np.eye(3))


@pytest.mark.parametrize(
    ("order", "bound"),
    [
        pytest.param(
            40, lambda P, values: P << 0.4 * values[-1] * np.eye(40), marks=pytest.mark.slow
        ),
        (12, lambda P, values: P << 0.2 * values[-1] * np.eye(12)),
        (12, lambda P, values: P >> 4 * values[0] * np.eye(12)),
        (12, lambda P, values: cp.norm(P, "fro") <= 0.4 * np.linalg.norm(values)),
    ],
)
def test_a_start_outside_a_cone_takes_no_more_work(order, bound, monkeypatch):
    X = regression(n=200, p=order)[0]
    X[:, 1:] += 0.7 * X[:, :-1]
    free, steps, step = hal.GraphicalHAL(PRIOR).fit(X).precision_, [], _descent.model_minimiser
    monkeypatch.setattr(_descent, "model_minimiser", lambda *a: steps.append(1) or step(*a))
    values = np.linalg.eigvalsh(free)
    model = hal.GraphicalHAL(PRIOR, constraints=lambda P: [bound(P, values)]).fit(X)
    usual, per_iteration = len(steps), len(steps) / model.n_iter_
    assert model.set_params(start=free).fit(X).result_.route == "newton"
    assert (len(steps) - usual) / model.n_iter_ <= per_iteration  # it may reach another mode


@pytest.mark.parametrize("curvature", [1e-200, 1e-300, 1e-308])
@pytest.mark.parametrize("centre", [[1e9, -1e9], [1e120, 0.0]])
def test_a_step_on_underflowed_curvature_leaks_no_warning(curvature, centre):
    """Separated classes give such a model. The suite turns a RuntimeWarning into an error."""
    penalty, slopes, x = Penalty(np.full(2, 0.1)), np.array([1.0, -1e3]), np.array(centre)
    model = Quadratic(curvature * np.eye(2), slopes, x, penalty, np.ones(2))
    assert (found := minimise(model, 1e-9)) is None or np.isfinite(found).all()


@pytest.mark.parametrize("sigma", [100, 125, 150])
def test_multipliers_that_stall_do_not_prove_infeasibility(sigma):
    flow = nile.load().data.volume.to_numpy().copy()
    flow[[12, 55, 80]] += [-900, 1000, 800]
    level, outliers = cp.Variable(100), cp.Variable(100)
    loss = cp.sum_squares(flow - level - outliers) / (2 * sigma**2)
    priors = [hal.HAL(a=1, b=20).on(cp.diff(level)), hal.HAL(a=2, b=100).on(outliers)]
    jumps, wild = hal.MAPProblem(loss, priors, [cp.diff(level) <= 0]).solve().estimates
    assert jumps[27] < 0 and wild[[12, 55, 80]].all()
