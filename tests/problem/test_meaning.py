"""A model means what it means to CVXPY: on both routes, in MAPProblem and in the estimators."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hal_cvx as hal

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 4))
Y = X @ [-3, 2, 0, -2.5] + 0.3 * RNG.normal(size=30)
Y[0] = 0.0
PRIOR, PICK = hal.Laplace(2.0), np.linalg.pinv(X)
FOURIER, SPIN = np.fft.fft(np.eye(4)), np.array([[0, 1j], [-1j, 0]])
ROUTES = pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
SOLVERS_ERROR = 2e-4  # in coefficients of size one


def square(b):
    return cp.reshape(b, (2, 2), order="F")


def ball(b):
    member = cp.Variable(b.shape)
    return cp.suppfunc(member, [cp.norm(member) <= 1])(b)


def box(b):
    member = cp.Variable(b.shape)
    return cp.suppfunc(member, [member >= -1, member <= 2])(b)


def bounded_perspective(b):
    scale = cp.Variable(nonneg=True)
    return [cp.perspective(cp.sum_squares(b), scale) <= 2, scale <= 3]


# In each group, the first is the input that showed the fault, and the rest are its neighbours.
CONSTRAINTS = {
    "domain": lambda b: [cp.inv_pos(b + 1) <= 5],
    "domain of a cube": lambda b: [cp.power(b + 1, 3) <= 500],
    "domain of a denominator": lambda b: [cp.quad_over_lin(b[1], b[0] + 1) <= 50],
    "domain of a root": lambda b: [cp.sum(cp.sqrt(b + 1)) >= 1],
    "symmetry": lambda b: [cp.lambda_max(square(b)) <= 20],
    "symmetry, least": lambda b: [cp.lambda_min(square(b)) >= -20],
    "symmetry, sum": lambda b: [cp.lambda_sum_largest(square(b), 2) <= 20],
    "symmetry, nested": lambda b: [cp.pos(cp.lambda_max(square(b) + np.eye(2))) <= 20],
    "symmetry, inverse": lambda b: [cp.matrix_frac(np.ones(2), square(b) + 9 * np.eye(2)) <= 9],
    "complex cone": lambda b: [np.eye(2) + b[0] * SPIN >> 0],
    "complex modulus": lambda b: [cp.abs(b[0] * 1j + 1) <= 2],
    "complex equality": lambda b: [b[0] * 1j + b[1] == 1 - 1j],
    "complex eigenvalue": lambda b: [cp.lambda_max(b[3] * SPIN) <= 1],
    "support function": lambda b: [ball(b) <= 2],
    "kept axis": lambda b: [cp.norm_inf(square(b), axis=1, keepdims=True) <= np.array([[1], [2]])],
    "perspective": bounded_perspective,
    "even power": lambda b: [cp.power(b, 6, approx=False) <= 64],
    "empty": lambda b: [b[0:0] >= 1, cp.sum_squares(b[0:0]) + b[1] <= 1],
}
TERMS = {
    "pole of a norm": lambda b: 5 * cp.pnorm(b - [0, 1, 1, 1], 1.5),
    "pole of a power": lambda b: 5 * cp.sum(cp.power(cp.abs(b - [0, 1, 1, 1]), 1.2)),
    "pole by rounding": lambda b: 5 * cp.power(cp.abs(b[0] + (0.1 + 0.2 - 0.3)), 1.1),
    "pole of kl_div": lambda b: 30 * cp.sum(cp.kl_div(b, 1)),
    "pole of rel_entr": lambda b: 60 * cp.sum(cp.rel_entr(b, 2)),
    "underflow": lambda b: 3e5 * cp.pnorm(b / 1e4, 100),
    "underflow of an exact norm": lambda b: 3e5 * cp.pnorm(b / 1e4, 100, approx=False),
    "underflow at a lower power": lambda b: 3e7 * cp.pnorm(b / 1e6, 64),
    "overflow": lambda b: 3e-3 * cp.pnorm(b * 1e4, 100),
    "large constant": lambda b: cp.quad_over_lin(np.linspace(0, 1, 100), b[1] + 1),
    "larger constant": lambda b: cp.quad_over_lin(np.linspace(0, 0.2, 3000), b[0] + 1),
    "constant matrix": lambda b: cp.sum(cp.quad_over_lin(np.ones((200, 2)) / 9, b[1] + 1, axis=0)),
    "constant Parameter": lambda b: cp.quad_over_lin(
        cp.Parameter(500, value=np.ones(500) / 9), b[1] + 1
    ),
    "complex squares": lambda b: cp.sum_squares(FOURIER @ b - [1, 1j, 2, -1j]),
    "real part": lambda b: cp.sum_squares(cp.real(FOURIER @ b) - 1),
    "real part of a real": lambda b: cp.sum_squares(cp.real(b) + cp.imag(1j * b)),
    "modulus": lambda b: 3 * cp.norm1(FOURIER @ b - 1j),
    "support function": lambda b: 10 * ball(b),
    "support function of a box": lambda b: 10 * box(b - 1),
    "even power": lambda b: cp.sum(cp.power(b, 6, approx=False)),
    "tenth power": lambda b: cp.sum(cp.power(b / 2, 10, approx=False)),
    "even power of a sum": lambda b: cp.power(b[0] + b[3], 6, approx=False),
    "two-sided fraction": lambda b: 5 * cp.sum(cp.power(b, 4 / 3)),
    "huber of shape (1,)": lambda b: 5 * cp.sum(cp.huber(b, np.array([0.5]))),
    "huber of a Parameter": lambda b: cp.sum(cp.huber(b, cp.Parameter(1, nonneg=True, value=[2]))),
    "empty squares": lambda b: cp.sum_squares(b[0:0]),
    "empty norm": lambda b: cp.norm1(b[0:0]) + cp.sum(cp.exp(b[2:2])),
    "empty part": lambda b: cp.sum_squares(cp.hstack([b[0:0], b[:2]])),
}
# Plain CVXPY fails on these, or is inaccurate, so it gets an equal one.
EQUAL_CONSTRAINTS = {"empty": lambda b: [b[1] <= 1]}
EQUAL_TERMS = {
    "underflow": lambda b: 30 * cp.pnorm(b, 100),
    "underflow of an exact norm": lambda b: 30 * cp.pnorm(b, 100),
    "underflow at a lower power": lambda b: 30 * cp.pnorm(b, 64),
    "overflow": lambda b: 30 * cp.pnorm(b, 100),
    "empty squares": lambda b: 0,
    "empty norm": lambda b: 0,
}


def squares(b):
    return cp.sum_squares(X @ b - Y) / 2


def by_cvxpy(loss, b, constraints=(), penalised=None):
    objective = loss + cp.norm1(b if penalised is None else penalised) / 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = cp.Problem(cp.Minimize(objective), list(constraints))
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status.startswith("optimal")
    return b.value.copy()


@cache
def under(name):
    b = cp.Variable(4)
    return by_cvxpy(squares(b), b, (CONSTRAINTS | EQUAL_CONSTRAINTS)[name](b))


@cache
def with_term(name):
    b = cp.Variable(4)
    return by_cvxpy(squares(b) + (TERMS | EQUAL_TERMS)[name](b), b)


def assert_solves(loss, b, expected, solver, constraints=(), penalised=None):
    prior = PRIOR.on(b if penalised is None else penalised)
    result = hal.MAPProblem(loss, [prior], constraints).solve(solver=solver)
    assert result.converged
    assert_allclose(b.value, expected, atol=SOLVERS_ERROR)
    return result


def regressor(solver, kind=hal.HALRegressor, **options):
    return kind(PRIOR, standardize=False, fit_intercept=False, solver=solver, **options)


@ROUTES
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_constraint(name, solver):
    b = cp.Variable(4)
    assert_solves(squares(b), b, under(name), solver, CONSTRAINTS[name](b))
    model = regressor(solver, likelihood=hal.Gaussian(1.0), constraints=CONSTRAINTS[name])
    assert_allclose(model.fit(X, Y).coef_, under(name), atol=SOLVERS_ERROR)


@ROUTES
@pytest.mark.parametrize("name", TERMS)
def test_a_term_of_the_loss(name, solver):
    b = cp.Variable(4)
    assert_solves(squares(b) + TERMS[name](b), b, with_term(name), solver)

    def likelihood(eta, y):
        return cp.sum_squares(eta - y) / 2 + TERMS[name](PICK @ eta)

    model = regressor(solver, likelihood=likelihood).fit(X, Y)
    assert_allclose(model.coef_, with_term(name), atol=SOLVERS_ERROR)


@ROUTES
@pytest.mark.parametrize("name", ["domain", "symmetry", "complex cone"])
def test_a_constraint_in_the_other_estimators(name, solver):
    constraints, labels = CONSTRAINTS[name], Y > 0
    b = cp.Variable(4)
    logistic = cp.sum(cp.logistic(X @ b)) - labels @ (X @ b)
    model = regressor(solver, hal.HALClassifier, constraints=lambda c: constraints(cp.vec(c, "F")))
    expected = by_cvxpy(logistic, b, constraints(b))
    assert_allclose(model.fit(X, labels).coef_.ravel(), expected, atol=SOLVERS_ERROR)

    tasks = regressor(solver, hal.MultiTaskHAL, constraints=lambda c: constraints(c[0]))
    b.value = tasks.fit(X, np.column_stack([Y, -Y])).coef_[0]
    for each in constraints(b):
        for implied in [each, *each.args[0].domain]:
            assert np.max(implied.violation()) < 1e-6

    def of_graph(omega):
        return constraints(-8 * cp.hstack([omega[0, 0], omega[0, 1], omega[1, 1], omega[2, 2]]) + 4)

    omega, covariance = cp.Variable((3, 3), symmetric=True), np.cov(X[:, :3].T, bias=True)
    loss = 15 * (cp.trace(covariance @ omega) - cp.log_det(omega))
    expected = by_cvxpy(loss, omega, of_graph(omega), cp.upper_tri(omega))
    graph = hal.GraphicalHAL(PRIOR, standardize=False, constraints=of_graph, solver=solver)
    assert_allclose(graph.fit(X[:, :3]).precision_, expected, atol=SOLVERS_ERROR)


@ROUTES
def test_a_norm_of_residuals_of_which_one_starts_at_zero(solver):
    b = cp.Variable(4)
    expected = by_cvxpy(5 * cp.pnorm(Y - X @ b, 1.5), b)
    assert_solves(5 * cp.pnorm(Y - X @ b, 1.5), b, expected, solver)
    model = regressor(solver, likelihood=lambda eta, y: 5 * cp.pnorm(y - eta, 1.5)).fit(X, Y)
    assert_allclose(model.coef_, expected, atol=SOLVERS_ERROR)


def test_a_constraint_whose_value_underflows():
    b = cp.Variable(4)
    expected = by_cvxpy(squares(b), b, [cp.pnorm(b, 100) <= 2])
    assert_solves(squares(b), b, expected, "auto", [1e4 * cp.pnorm(b / 1e4, 100) <= 2])


@pytest.mark.parametrize(
    ("weight", "start", "solver"),
    [
        (1, "auto", "auto"),
        (1, "auto", "CLARABEL"),
        (30, np.full(4, 1e-30), "auto"),
        (30, np.full(4, 1e-13), "auto"),
    ],
)
def test_a_divergence_of_a_non_negative_variable(weight, start, solver):
    b = cp.Variable(4, nonneg=True)
    loss = squares(b) + weight * cp.sum(cp.kl_div(b, 1))
    expected = by_cvxpy(loss, b)
    assert hal.MAPProblem(loss, [PRIOR.on(b)]).solve(start, solver).converged
    assert_allclose(b.value, expected, atol=SOLVERS_ERROR)


@ROUTES
@pytest.mark.parametrize(
    "bounds",
    [
        lambda p: [p, None],
        lambda p: [None, -p],
        lambda p: [2 * p, np.array([1, 1, np.inf, 1])],
        lambda p: [p * np.arange(1, 5), -p],
    ],
)
def test_a_parameter_as_a_bound(bounds, solver):
    parameter = cp.Parameter()
    b = cp.Variable(4, bounds=bounds(parameter))
    problem = hal.MAPProblem(squares(b), [PRIOR.on(b)])
    for parameter.value in (-1.0, -0.5):
        expected = by_cvxpy(squares(b), b)
        assert problem.solve(solver=solver).converged
        assert_allclose(b.value, expected, atol=SOLVERS_ERROR)


@ROUTES
@pytest.mark.parametrize(
    ("units", "as_constraint"),
    [
        ([1, 1e-4, 1e4, 1], False),
        ([1e8, 1, 1e-8, 1], False),
        ([1e-6, 1, 1, 1e3], False),
        ([1, 1e-4, 1e4, 1], True),
    ],
)
def test_a_gram_matrix_in_unlike_units(units, as_constraint, solver):
    def model(b, columns):
        form = cp.quad_form(b, cp.psd_wrap(columns.T @ columns))
        loss = form / 2 - (Y @ columns) @ b
        return loss, [form <= 100] if as_constraint else []

    natural, b = cp.Variable(4), cp.Variable(4)
    expected = by_cvxpy(model(natural, X)[0], natural, model(natural, X)[1])
    loss, constraints = model(b, X * units)
    problem = hal.MAPProblem(loss, [PRIOR.on(cp.multiply(units, b))], constraints)
    assert problem.solve(solver=solver).converged
    assert_allclose(b.value * units, expected, atol=SOLVERS_ERROR)


@pytest.mark.parametrize("attribute", ["symmetric", "NSD"])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_matrix_in_far_units_beside_a_term_with_a_domain(attribute, unit):
    def model(unit):
        matrix = cp.Variable((2, 2), **{attribute: True})
        b = cp.vec(matrix, order="F") / unit
        return squares(b) - cp.entr(-b[0]), b

    loss, b = model(unit)
    assert_solves(loss, b, by_cvxpy(*model(1.0)), "CLARABEL")


@ROUTES
@pytest.mark.parametrize("inner", [cp.sum_squares, cp.log_sum_exp, cp.norm1, cp.norm_inf])
def test_a_perspective(inner, solver):
    b, scale = cp.Variable(4), cp.Variable(nonneg=True)
    loss = squares(b) + cp.perspective(inner(b - 1), scale) + cp.square(scale - 2)
    assert_solves(loss, b, by_cvxpy(loss, b), solver)


def test_a_perspective_in_a_likelihood_is_refused():
    def likelihood(eta, y):
        return cp.perspective(cp.sum_squares(eta - y), cp.Variable(nonneg=True))

    with pytest.raises(ValueError, match=r"perspective|variables of its own"):
        regressor("auto", likelihood=likelihood).fit(X, Y)


def test_what_cvxpy_cannot_compile_is_named():
    b = cp.Variable(4)
    term = cp.sum(cp.norm(cp.reshape(b, (2, 1, 2), order="C"), 2, axis=2))
    with pytest.raises(hal.SolverError, match="CVXPY accepts this model"):
        hal.MAPProblem(squares(b) + term, [PRIOR.on(b)]).solve(solver="CLARABEL")


@pytest.mark.parametrize(
    "constraints",
    [
        lambda b: [cp.sum(cp.entr(b + 4)) >= -99],
        lambda b: [cp.power(cp.abs(b), 3) <= 99],
        lambda b: [cp.lambda_max(square(b) + square(b).T) <= 99],
        lambda b: [cp.log_det(9 * np.eye(2) + square(b)) >= 0],
    ],
)
def test_a_constraint_that_is_not_active_keeps_newton_steps(constraints):
    model = regressor("auto", likelihood=hal.Gaussian(1.0), constraints=constraints)
    assert model.fit(X, Y).result_.route == "newton"


@pytest.mark.parametrize(
    ("constraint", "shown"),
    [
        (lambda omega: omega >> 0.5, r"0\.5 \* np\.eye\(4\)"),
        (lambda omega: omega[:2, :2] - 0.25 >> 0, r"0\.25 \* np\.eye\(2\)"),
        (lambda omega: omega >> cp.Parameter(name="low", value=0.1), r"low \* np\.eye\(4\)"),
        (lambda omega: 9 * np.eye(4) - omega >> 0.5, r"0\.5 \* np\.eye\(4\)"),
    ],
)
def test_a_scalar_beside_a_matrix_is_warned_of(constraint, shown):
    with pytest.warns(UserWarning, match=shown) as caught:
        hal.GraphicalHAL(PRIOR, constraints=lambda omega: [constraint(omega)]).fit(X)
    assert len(caught) == 1
    omega = cp.Variable((4, 4), symmetric=True)
    with pytest.warns(UserWarning, match=shown):
        hal.MAPProblem(cp.sum_squares(omega), [PRIOR.on(omega)], [constraint(omega)])


@pytest.mark.filterwarnings("error")
def test_the_scalar_keeps_its_meaning_and_a_matrix_needs_no_warning():
    def fit(constraint):
        return hal.GraphicalHAL(PRIOR, constraints=lambda omega: [constraint(omega)]).fit(X)

    fit(lambda omega: omega >> 0)
    fit(lambda omega: omega[:1, :1] >> 0.5)
    explicit = fit(lambda omega: omega >> 0.5 * np.ones((4, 4)))
    with pytest.warns(UserWarning, match="scalar"):
        assert_allclose(fit(lambda omega: omega >> 0.5).precision_, explicit.precision_)
