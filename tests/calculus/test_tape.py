"""Every rule against CVXPY's own values, and against their finite differences."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

from hal_cvx._calculus._tape import Evaluation, Tape
from hal_cvx._model._common import NoRule
from tests.helpers import SEEDS

A = np.random.default_rng(0).standard_normal((4, 6))
C = np.array([0.0, 1, 2, 0, 3, 1])
EXPRESSIONS = {
    "exp": lambda x, M: cp.exp(x),
    "log": lambda x, M: -cp.log(x),
    "log1p": lambda x, M: -cp.log1p(x),
    "logistic": lambda x, M: cp.logistic(A @ x),
    "entr": lambda x, M: -cp.entr(x),
    "xexp": lambda x, M: cp.xexp(x),
    "huber": lambda x, M: cp.huber(x - 1, 0.3),
    "square": lambda x, M: cp.square(x - 1),
    "fourth power": lambda x, M: cp.power(x - 1, 4),
    "cube": lambda x, M: cp.power(x, 3),
    "power 1.5": lambda x, M: cp.power(cp.abs(x - 1), 1.5),
    "power 1": lambda x, M: cp.exp(x**1) + x**0,
    "exact power": lambda x, M: cp.power(x, np.pi, approx=False),
    "sqrt": lambda x, M: -cp.sqrt(x),
    "inv_pos": lambda x, M: cp.inv_pos(x),
    "rel_entr": lambda x, M: cp.rel_entr(x, cp.vec(M, order="C")),
    "kl_div of counts": lambda x, M: cp.kl_div(C, x),
    "kl_div": lambda x, M: cp.kl_div(x, M[0, 0]),
    "square of pos": lambda x, M: cp.square(cp.pos(x - 1)) + 3 * cp.square(cp.neg(x - 1)),
    "huber of pos": lambda x, M: cp.huber(2 * cp.pos(x - 1), 0.5),
    "sum_squares": lambda x, M: cp.sum_squares(M - 1),
    "quad_over_lin": lambda x, M: cp.quad_over_lin(A @ x, M[1, 2]),
    "quad_form": lambda x, M: cp.quad_form(x, A.T @ A + np.eye(6)),
    "log_sum_exp": lambda x, M: cp.log_sum_exp(A @ x),
    "log_sum_exp by column": lambda x, M: cp.log_sum_exp(cp.vstack([x, -x, C]), axis=0),
    "log_sum_exp by row": lambda x, M: cp.log_sum_exp(M, axis=1, keepdims=True),
    "pseudo-Huber": lambda x, M: cp.norm(cp.vstack([x - 1, np.ones(6)]), axis=0),
    "norm 3": lambda x, M: cp.pnorm(x - 1, 3),
    "norm 0.5": lambda x, M: -cp.pnorm(x, 0.5),
    "squared norm": lambda x, M: cp.square(cp.norm(M - 1, axis=0)),
    "log_normcdf": lambda x, M: -cp.log_normcdf(x - 1),
    "matrix products": lambda x, M: cp.exp(A[:, :2] @ M @ A[:3, :2] / 5),
    "vector products": lambda x, M: (
        cp.exp(A[0, :2] @ M) + cp.exp(M.T @ A[1, :2]) + cp.exp(x @ C / 9)
    ),
    "broadcast": lambda x, M: cp.logistic(M - cp.reshape(x[:2], (2, 1), order="C") + x[None, :3]),
    "indices": lambda x, M: (
        cp.exp(x[[0, 0, 5]] - M[[0, 1, 1], [2, 0, 1]]) + cp.exp(x[C > 1][::-1][0])
    ),
    "stacks": lambda x, M: cp.exp(cp.hstack([M.T[1], cp.diff(x), cp.vec(M, order="F")])),
    "sums": lambda x, M: cp.exp(cp.sum(M, axis=0) / 4) + cp.exp(cp.mean(x)),
    "cumsum": lambda x, M: cp.square(cp.cumsum(M, axis=1) + cp.trace(M[:, :2])),
    "diagonals": lambda x, M: cp.exp(cp.diag(x[:2]) - cp.diag(cp.diag(M[:, 1:]))),
    "nested": lambda x, M: -cp.log(1 - cp.exp(-x)) + cp.exp(cp.square(x) / 3),
}
KINKED = {
    "abs": lambda x, M: cp.abs(x - 1),
    "pos": lambda x, M: cp.pos(1 - x),
    "scalene": lambda x, M: cp.scalene(x - 1, 0.2, 0.8),
    "maximum of smooth pieces": lambda x, M: cp.maximum(cp.square(x), x + 0.1, cp.exp(-x), M[0, 0]),
    "minimum": lambda x, M: -cp.minimum(cp.log(x), 0.1),
    "max": lambda x, M: cp.max(M, axis=0) - cp.min(x),
    "norms": lambda x, M: cp.norm(x - 1, 1) + cp.norm(x - 1, "inf") + cp.norm(M - 1, axis=0),
    "insensitive": lambda x, M: cp.pos(cp.abs(x - 1) - 0.2),
    "square of a shifted kink": lambda x, M: cp.square(cp.abs(x - 1) + 1),
}


def differences(function, z, step=1e-6):
    return np.array([function(z + h) - function(z - h) for h in step * np.eye(len(z))]) / (2 * step)


def check(build, rng, kinked=False):
    x, M = cp.Variable(6), cp.Variable((2, 3))
    expression = build(x, M)
    weight, z = rng.uniform(0.5, 2, expression.size), rng.uniform(0.3, 1.7, 12)
    tape = Tape(expression, [x, M], weight=weight)

    def in_cvxpy(z):
        x.value, M.value = z[:6], z[6:].reshape(2, 3)
        return weight @ np.ravel(expression.value)

    here = Evaluation(tape, z, tape.constants({}))
    assert tape.kinked == kinked
    assert here.value == pytest.approx(in_cvxpy(z), rel=1e-12)
    size = 1 + abs(here.value)
    assert_allclose(here.gradient, differences(in_cvxpy, z), atol=1e-6 * size)

    def smoothed(z):
        return Evaluation(tape, z, tape.constants({}), here.multipliers, 0.7)

    there = smoothed(z := z + rng.uniform(-0.2, 0.2, 12))
    size = 1 + abs(there.value)
    assert_allclose(there.gradient, differences(lambda z: smoothed(z).value, z), atol=1e-6 * size)
    hessian, some = differences(lambda z: smoothed(z).gradient, z), np.array([1, 4, 7])
    assert_allclose(there.hessian_times(np.eye(12)), hessian, rtol=1e-5, atol=1e-6 * size)
    part = there.hessian_times(np.eye(3), some)
    assert_allclose(part, hessian[np.ix_(some, some)], rtol=1e-5, atol=1e-6 * size)
    if tape.separates(6):
        assert_allclose(hessian[:6, :6] * (1 - np.eye(6)), 0, atol=1e-7 * size)


@pytest.mark.parametrize("name", [*EXPRESSIONS, *KINKED])
def test_each_rule(name, monkeypatch):
    monkeypatch.setattr("hal_cvx._calculus._kinks._FORESIGHT", 0.0)
    check({**EXPRESSIONS, **KINKED}[name], np.random.default_rng(0), name in KINKED)


CONVEX = [cp.exp, cp.logistic, cp.square, cp.huber, lambda u: cp.square(cp.pos(u))]
INCREASING = [
    lambda u: cp.exp(u / 9),
    cp.logistic,
    lambda u: cp.power(cp.pos(u - 0.3), 2.5) / 9,
    lambda u: cp.log_sum_exp(cp.vstack([u, C]), axis=0),
    lambda u: cp.multiply(C, u) + u[::-1],
    lambda u: -cp.log(1e4 - u),
]


@settings(max_examples=40)
@given(SEEDS)
def test_random_compositions(seed):
    rng = np.random.default_rng(seed)

    def build(x, M, depth=3):
        if not depth:
            affine = (
                cp.multiply(rng.uniform(-1, 1, 6), x) + M[1, rng.integers(3)] * rng.normal() / 2
            )
            return rng.choice(CONVEX)(affine)
        inner = build(x, M, depth - 1)
        return rng.choice(INCREASING)(inner + build(x, M, 0) if rng.random() < 0.5 else inner)

    check(build, rng)


@pytest.mark.parametrize(
    "build",
    [cp.log, cp.sqrt, cp.entr, cp.xexp, cp.inv_pos, lambda u: u**3, lambda u: cp.kl_div(1, u)],
)
def test_a_point_outside_a_domain_is_infinite_even_with_no_weight(build):
    x = cp.Variable(2)
    tape = Tape(build(x), [x], weight=np.array([1.0, 0.0]))
    values = [Evaluation(tape, np.array([1.0, z]), tape.constants({})).value for z in (0.5, -0.5)]
    assert np.isfinite(values[0]) and values[1] == np.inf


def test_latents_are_read_anew():
    x, w, s = cp.Variable(3), cp.Parameter(3, nonneg=True), cp.Parameter(nonneg=True)
    expression = w @ cp.square(x) + s * cp.sum(cp.exp(x)) + cp.sum_squares(cp.multiply(w, x) - s)
    tape, z = Tape(expression, [x], {"w": w, "s": s}), np.array([0.5, -1, 2])
    for w_now, s_now in [(np.array([1.0, 2, 3]), 0.5), (np.array([0.0, 4, 1]), 2.0)]:
        found = Evaluation(tape, z, tape.constants({"w": w_now, "s": s_now}))
        slopes = 2 * w_now * z + s_now * np.exp(z) + 2 * w_now * (w_now * z - s_now)
        assert_allclose(found.gradient, slopes)
        curvatures = 2 * w_now + s_now * np.exp(z) + 2 * w_now**2
        assert_allclose(found.hessian_times(np.eye(3)), np.diag(curvatures))


def test_rows_that_an_atom_joins_are_noticed():
    x, cut = cp.Variable(4), cp.Variable()
    assert Tape(cp.logistic(x - cut)[::2] + cp.exp(x[:2]), [x, cut]).separates(4)
    for joined in (cp.diff(x), cp.pos(x[0] - 9) + x[1], x - cp.mean(x)):
        assert not Tape(cp.square(cp.pos(joined)), [x, cut]).separates(4)


@pytest.mark.parametrize("atom", [lambda u: cp.sum_largest(u, 2), cp.geo_mean, cp.cummax])
def test_an_atom_without_a_rule_is_named(atom):
    x = cp.Variable(4)
    with pytest.raises(NoRule, match=r"sum_largest|GeoMean|cummax"):
        Tape(cp.exp(x) + atom(x), [x])
