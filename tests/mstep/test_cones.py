"""Cone constraints by the method of multipliers, against SCS and against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import hal_cvx as hal
from tests.helpers import SEEDS, assert_same, plain, regression

I6 = np.eye(6)
ON_GRAPHS = {
    "floor": lambda o: [o >> 0.6 * I6],
    "ceiling": lambda o: [o << np.diag(np.linspace(1.2, 1.7, 6))],
    "condition": lambda o: [cp.lambda_max(o) <= 2.5 * cp.lambda_min(o)],
    "block": lambda o: [o[:3, :3] >> 0.8 * np.eye(3)],
    "trace": lambda o: [cp.trace(o) <= 6.6],
    "norm": lambda o: [cp.norm(o - I6, "fro") <= 0.9],
    "row norms": lambda o: [cp.norm(o, axis=1) <= 1.3],
    "signs": lambda o: [cp.upper_tri(o) <= 0],
    "zero": lambda o: [o[0, 1] == 0],
    "equality": lambda o: [o[3, 4] == o[4, 5], o[0, 0] == 1.1],
}
ON_COEFFICIENTS = {
    "ball": lambda b: [cp.norm(b) <= 1.5],
    "ellipsoid": lambda b: [cp.sum_squares(b[:3] - 0.2) <= 2],
    "cone": lambda b: [cp.norm(b[1:]) <= 0.3 * b[0]],
    "matrix": lambda b: [cp.bmat([[1 + b[1], b[0] / 2], [b[0] / 2, 1 + b[2]]]) >> 0],
    "spectral": lambda b: [cp.sigma_max(cp.reshape(b, (2, 3), order="C")) <= 1.6],
    "l1 ball": lambda b: [cp.norm1(b) <= 2],
    "box": lambda b: [cp.abs(b) <= 1.2],
    "sum": lambda b: [cp.sum(b) == 0.7],
}
PRIORS = st.sampled_from([hal.Laplace(0.08), hal.HAL(3, 0.3), hal.Normal(0.3)])


def blocks(seed=0, n=150, p=6, size=3):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p // size, size)) + rng.standard_normal((n, p // size, 1))
    return (X := X.reshape(n, p)) / X.std(axis=0)


def mixture(table, names):
    return lambda estimate: [each for name in names for each in table[name](estimate)]


def violation(constraints, estimate):
    return max(np.max(each.violation()) for each in constraints(cp.Constant(estimate)))


def assert_as_scs(model, name, *data):
    fast, whole = (clone(model).set_params(solver=s).fit(*data) for s in ("auto", "SCS"))
    assert fast.result_.route == "newton" and not fast.result_.n_solves
    assert whole.result_.n_compiles == 1
    assert violation(model.constraints, getattr(fast, name)) <= 1e-8
    assert fast.result_.objective == pytest.approx(whole.result_.objective, abs=1e-5)
    assert_same(getattr(fast, name), getattr(whole, name), atol=1e-5)


@pytest.mark.slow
@settings(max_examples=20, phases=[Phase.generate])
@given(st.lists(st.sampled_from(sorted(ON_GRAPHS)), min_size=1, max_size=3), PRIORS, SEEDS)
def test_random_constraints_on_a_graph(names, prior, seed):
    model = hal.GraphicalHAL(prior, constraints=mixture(ON_GRAPHS, names), start="zero")
    assert_as_scs(model, "precision_", blocks(seed))


@pytest.mark.slow
@settings(max_examples=20, phases=[Phase.generate])
@given(st.lists(st.sampled_from(sorted(ON_COEFFICIENTS)), min_size=1, max_size=3), PRIORS, SEEDS)
def test_random_constraints_on_coefficients(names, prior, seed):
    model = plain(prior, constraints=mixture(ON_COEFFICIENTS, names), start="zero")
    assert_as_scs(model, "coef_", *regression(seed))


@pytest.mark.parametrize("p", [6, 45])  # the larger takes conjugate gradients
@pytest.mark.parametrize("units", [1.0, 1e-6, 1e6, "unequal"])
def test_without_a_prior_the_eigenvalues_are_clipped(p, units):
    X = blocks(n=400, p=p) * (np.logspace(-1, 1, p) if units == "unequal" else units)
    values, vectors = np.linalg.eigh(np.linalg.inv(np.cov(X.T, bias=True)))
    low, high = np.quantile(values, [0.3, 0.8])
    model = hal.GraphicalHAL(
        hal.Laplace(np.inf), constraints=lambda o: [o >> low * np.eye(p), o << high * np.eye(p)]
    ).fit(X)
    assert model.result_.route == "newton"
    expected = (vectors * values.clip(low, high)) @ vectors.T
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(model.precision_ / sizes, expected / sizes, atol=1e-6)


def test_a_constraint_that_is_not_active_is_never_compiled(compilations):
    def loose(omega):
        return [omega >> 0.01 * I6, cp.lambda_max(omega) <= 1e3 * cp.lambda_min(omega)]

    model = hal.GraphicalHAL(constraints=loose).fit(blocks())
    assert not compilations and len(model.edges_) >= 4
    assert_array_equal(model.precision_, hal.GraphicalHAL().fit(blocks()).precision_)


@pytest.mark.parametrize("prior", [hal.HAL(), hal.Laplace(0.1)], ids=repr)
@pytest.mark.parametrize(
    "constraints",
    [
        lambda o: [o >> 2 * np.eye(30), o << np.eye(30)],
        lambda o: [o >> np.eye(30), cp.trace(o) <= 29],
        lambda o: [cp.lambda_max(o) <= 0.9 * cp.lambda_min(o) - 0.1],
        lambda o: [o[0, 0] <= -1],
        lambda o: [o[0, 1] == 2, cp.diag(o) <= 1],
    ],
)
def test_infeasible_constraints_are_told_without_solving_the_loss(constraints, prior, monkeypatch):
    monkeypatch.setattr("hal_cvx._mstep._newton.whole_step", None)
    with pytest.raises(hal.InfeasibleError, match="infeasible"):
        hal.GraphicalHAL(prior, constraints=constraints).fit(blocks(p=30))


def test_a_tuned_graph_under_a_floor_keeps_its_blocks_exactly():
    model = hal.GraphicalHAL(constraints=lambda o: [o >> 0.6 * np.eye(24)])
    model.fit(blocks(n=1000, p=24))
    assert model.result_.route == "newton"
    assert_array_equal(model.support_, np.kron(np.eye(8), np.ones((3, 3))))
    assert_allclose(np.linalg.eigvalsh(model.precision_)[:8], 0.6, atol=1e-8)
    # Each edge counts in full, though the floor takes away some freedom.
    assert model.path_.n_nonzero[model.path_.best] == 24
