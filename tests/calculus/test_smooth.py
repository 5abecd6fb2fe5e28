"""Atoms without a conic form, against CVXPY's own values and against series."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import hal_cvx as hal
from hal_cvx._calculus._tape import Evaluation, Tape

EXPRESSIONS = {
    **{name: lambda x, name=name: getattr(cp.nlp, name)(x / 2) for name in cp.nlp.__all__},
    "loggamma": lambda x: hal.atoms.loggamma(3 * x),
    "log_normcdf": lambda x: hal.atoms.log_normcdf(1 - 4 * x),
    "product": lambda x: cp.multiply(x[:3], cp.exp(x[3:])),
    "broadcast": lambda x: x[0] * cp.log(x),
    "quotient": lambda x: x[:3] / (x[3:] - 2),
    "reciprocal": lambda x: np.arange(6.0) / cp.sum(x),
    "inner": lambda x: x[:3] @ cp.square(x[3:]),
    "matrices": lambda x: cp.reshape(x, (2, 3), order="C") @ cp.reshape(x**2, (3, 2), order="F"),
    "matrix and vector": lambda x: cp.reshape(x, (2, 3), order="F") @ x[:3],
    "prod": lambda x: cp.prod(cp.reshape(x, (2, 3), order="C"), axis=1),
    "even power": lambda x: cp.power(cp.nlp.sin(5 * x), 4),
}


def at(expression, variable, x):
    tape = Tape(expression, [variable], weight=np.arange(1.0, expression.size + 1))
    return Evaluation(tape, np.asarray(x, float), tape.constants({}))


@pytest.mark.parametrize("name", EXPRESSIONS)
@settings(max_examples=3, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.2, 1.2), min_size=6, max_size=6))
def test_values_and_derivatives(name, point):
    x, point = cp.Variable(6), np.array(point)
    expression, steps = EXPRESSIONS[name](x), 1e-5 * np.eye(6)

    def value(point):
        x.value = point
        return np.arange(1.0, expression.size + 1) @ np.ravel(expression.value)

    here = at(expression, x, point)
    assert here.value == pytest.approx(value(point))
    assert_allclose(
        here.gradient, [(value(point + s) - value(point - s)) / 2e-5 for s in steps], 1e-6, 1e-7
    )
    bend = (
        at(expression, x, point + steps.sum(0)).gradient
        - at(expression, x, point - steps.sum(0)).gradient
    )
    assert_allclose(here.hessian_times(np.ones((6, 1)))[:, 0], bend / 2e-5, 1e-5, 1e-5)


@pytest.mark.parametrize("z", [40.0, 1e3, 1e6, 1e12])
def test_log_normcdf_far_in_the_tail(z):
    x = cp.Variable(1)
    here = at(hal.atoms.log_normcdf(x), x, [-z])
    series = -z * z / 2 - np.log(z * np.sqrt(2 * np.pi)) - z**-2 + 2.5 * z**-4
    assert here.value == pytest.approx(series, rel=1e-10)
    assert here.gradient[0] == pytest.approx(z + 1 / z - 2 / z**3, rel=1e-8)
    assert here.hessian_times(np.ones((1, 1))).item() == pytest.approx(z**-2 - 1, rel=1e-5)


def test_loggamma_from_tiny_to_huge():
    x, point = cp.Variable(7), np.array([1e-100, 1e-8, 0.3, 1.0, 7.5, 1e6, 1e100])
    here = at(hal.atoms.loggamma(x), x, point)
    curvature = here.hessian_times(np.ones((7, 1)))[:, 0] / np.arange(1, 8)
    assert_allclose(curvature, special.polygamma(1, point), rtol=1e-9)
    assert at(hal.atoms.loggamma(x), x, -point - 0.5).value == np.inf
