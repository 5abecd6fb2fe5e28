"""A p-norm has a kink at zero that is not smoothed, and Newton steps must not stall there."""

import cvxpy as cp
import numpy as np
import pytest

import hal_cvx as hal
from hal_cvx._calculus._tape import Evaluation, Tape

UNITS = [1e-8, 1e-4, 1.0, 1e4, 1e8]
DIRECTION, TARGET = np.array([1.0, -2.0, 0.5]), np.array([3.0, 1.0, -2.0])


def gradient(length, p, of_x=1.0, of_norm=1.0, of_loss=1.0, outer=lambda norm: norm):
    """In natural units, whatever those of the variable, the norm's argument and the loss are."""
    x = cp.Variable(3)
    norm = cp.pnorm(of_norm / of_x * x, p) / of_norm
    tape = Tape(of_loss * (cp.sum_squares(x / of_x - TARGET) / 2 + outer(norm)), [x])
    here = Evaluation(tape, of_x * length * DIRECTION, tape.constants({}))
    return here.gradient * of_x / of_loss


@pytest.mark.parametrize("p", [1.5, 3])
@pytest.mark.parametrize("where", ["of_x", "of_norm", "of_loss"])
@pytest.mark.parametrize("unit", UNITS)
def test_the_tip_is_the_same_in_any_units(unit, where, p):
    assert np.isnan(gradient(1e-12, p, **{where: unit})).all()
    slopes = np.sign(DIRECTION) * (np.abs(DIRECTION) / np.linalg.norm(DIRECTION, p)) ** (p - 1)
    expected = 1e-4 * DIRECTION - TARGET + slopes
    np.testing.assert_allclose(gradient(1e-4, p, **{where: unit}), expected)


@pytest.mark.parametrize("outer", [cp.square, lambda norm: cp.pos(norm - 1)])
def test_a_tip_under_a_flat_function_is_no_kink(outer):
    np.testing.assert_allclose(gradient(1e-12, 3, outer=outer), -TARGET)


@pytest.mark.parametrize("unit", UNITS[1:])
def test_a_mode_at_the_tip_is_found(unit):
    rng = np.random.default_rng(3)
    X, A, c = rng.normal(size=(14, 4)), rng.normal(size=(2, 4)), rng.normal(size=2)
    y, b = X @ [3.0, -2, 0, 2], cp.Variable(4)
    squares = cp.sum_squares(X @ b - y) / 2
    # A norm whose weight is above the multipliers acts as the constraint that it be zero.
    cp.Problem(cp.Minimize(squares + cp.norm1(b) / 2), [tie := A @ b == c]).solve("CLARABEL")
    expected, weight = b.value, 2 * np.abs(tie.dual_value).sum()
    b.value = None
    loss = squares + weight / unit * cp.pnorm(unit * (A @ b - c), 1.5)
    assert hal.MAPProblem(loss, [hal.Laplace(2.0).on(b)]).solve().converged
    np.testing.assert_allclose(b.value, expected, atol=1e-5)
