"""Convex priors on expressions equal plain CVXPY, tie for tie."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import hal_cvx as hal

TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
# Beside CVXPY's error, a value under the first is a tie and one over the second is not.
TIED, APART = 1e-8, 1e-5


def grid_edges(x):
    side = int(x.size**0.5)
    image = cp.reshape(x[: side * side], (side, side), order="C")
    return cp.hstack([cp.vec(cp.diff(image, axis=axis), order="C") for axis in (0, 1)])


def all_pairs(x):
    first, second = np.triu_indices(min(x.size, 9), 1)
    return x[first] - x[second]


def random_rows(x):
    rng = np.random.default_rng(x.size)
    rows = sparse.random_array((x.size + 3, x.size), density=min(3 / x.size, 1), random_state=rng)
    return (rows + sparse.eye_array(*rows.shape)) @ x


EXPRESSIONS = {
    "steps": lambda x: [cp.diff(x)],
    "bends": lambda x: [cp.diff(x, 2)],
    "third differences": lambda x: [cp.diff(x, 3)],
    "steps around a drift": lambda x: [cp.diff(x) - 0.1],
    "a ring": lambda x: [cp.hstack([cp.diff(x), x[:1] - x[-1:]])],
    "an image": lambda x: [grid_edges(x)],
    "all pairs": lambda x: [all_pairs(x)],
    "entries and steps": lambda x: [x, cp.diff(x)],
    "steps and bends": lambda x: [cp.diff(x), cp.diff(x, 2)],
    "running totals": lambda x: [cp.cumsum(x) / x.size],
    "random rows": lambda x: [random_rows(x)],
}
CONSTRAINTS = {
    "none": lambda x: [],
    "signs": lambda x: [x >= 0],
    "rising": lambda x: [cp.diff(x) >= 0],
    "a box and a total": lambda x: [x <= 1, cp.sum(x) == 0],
}


def squares(rng, x, truth):
    return cp.sum_squares(x - truth - rng.standard_normal(x.size)) / 2


def regression(rng, x, truth):
    X = rng.standard_normal((x.size + 10, x.size)) * rng.lognormal(0, 0.5, x.size) / x.size**0.5
    return cp.sum_squares(X @ (x - truth) - rng.standard_normal(len(X))) / 2


def counts(rng, x, truth):
    return cp.sum(cp.exp(x)) - (1 + rng.poisson(np.exp(truth))) @ x


def draw(seed, sizes):
    rng = np.random.default_rng(seed)
    x = cp.Variable(int(rng.integers(*sizes)))
    truth = rng.choice([-1.0, 0.0, 0.0, 2.0], 4)[np.sort(rng.integers(4, size=x.size))]
    loss = [squares, regression, counts][rng.integers(3)](rng, x, truth)
    expressions = EXPRESSIONS[rng.choice(list(EXPRESSIONS))](x)
    constraints = CONSTRAINTS[rng.choice(["none"] * 3 + list(CONSTRAINTS))](x)
    taus = [10 ** rng.uniform(-1.3, 0.7) * rng.lognormal(0, 0.3, each.size) for each in expressions]
    sigma = rng.choice([np.inf, np.inf, 1.0, 0.05])
    return x, loss, expressions, constraints, taus, sigma, int(rng.choice([1, 1, 2, 3]))


def laplace(expression, tau, width):
    """On runs of so many entries: the prior, and its penalty in CVXPY."""
    if width == 1:
        return hal.Laplace(tau).on(expression), cp.abs(expression) @ (1 / tau)
    padded = cp.hstack([expression, np.zeros(-expression.size % width + width)])
    norms = cp.norm(cp.reshape(padded, (-1, width), order="C")[:-1], axis=1)
    prior = hal.GroupLaplace(np.arange(expression.size) // width, tau[::width])
    return prior.on(expression), norms @ (1 / tau[::width])


def assert_equals_cvxpy(seed, sizes):
    x, loss, expressions, constraints, taus, sigma, width = draw(seed, sizes)
    pairs = [laplace(each, tau, width) for each, tau in zip(expressions, taus, strict=True)]
    priors, objective = [prior for prior, _ in pairs], loss + sum(penalty for _, penalty in pairs)
    if sigma < np.inf:
        priors.append(hal.Normal(sigma).on(expressions[-1]))
        objective += cp.sum_squares(expressions[-1]) / (2 * sigma**2)
    result = hal.MAPProblem(loss, priors, constraints).solve()
    assert result.converged
    if width == 1:  # groups on dependent rows may be handed back
        assert result.route == "newton" and not result.n_solves
    ours, value = x.value, objective.value
    assert result.objective == pytest.approx(value, rel=1e-8, abs=1e-8)
    assert all(each.violation().max() < 1e-8 for each in constraints)

    plain = cp.Problem(cp.Minimize(objective), constraints)
    plain.solve("CLARABEL", **TIGHT)
    assert value <= plain.value + 1e-8 * (1 + abs(plain.value))
    if plain.status != cp.OPTIMAL:  # its answer is then too rough to show the ties
        return
    np.testing.assert_allclose(ours, x.value, atol=1e-4)
    for estimate, each in zip(result.estimates, expressions, strict=False):
        group = np.arange(each.size) // width
        sizes, kept = np.bincount(group, np.abs(each.value)), np.bincount(group, estimate != 0)
        assert not kept[sizes < TIED].any() and kept[sizes > APART].all()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_small_problems_equal_plain_cvxpy(seed):
    assert_equals_cvxpy(seed, (5, 40))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_sparse_problems_equal_plain_cvxpy(seed):
    assert_equals_cvxpy(seed, (110, 200))
