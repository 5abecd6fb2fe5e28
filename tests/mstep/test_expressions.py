"""Models that are known only as CVXPY expressions take Newton steps, to CVXPY's own answer."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.base import clone

import hal_cvx as hal
from tests.helpers import LABELS, OVERLAP, SEEDS, assert_same, poisson, regression

X, Y = regression(n=80)
POSITIVE = np.exp(Y / 3)
TERMS = [
    lambda r: cp.square(r),
    lambda r: cp.huber(r, 0.7),
    lambda r: cp.logistic(2 * r) - r,
    lambda r: cp.exp(r / 3) - r / 3,
    lambda r: 0.8 * cp.square(cp.pos(r)) + 0.2 * cp.square(cp.neg(r)),
    lambda r: cp.log_sum_exp(cp.vstack([r, -r, r / 2]), axis=0),
    lambda r: cp.norm(cp.vstack([r, np.ones(r.size)]), axis=0),
    lambda r: cp.power(cp.abs(r), 2.5) / 4,
    lambda r: cp.logistic(cp.square(r) / 2),
    lambda r: cp.abs(r),
    lambda r: cp.maximum(0.3 * r, -0.7 * r),
    lambda r: cp.pos(cp.abs(r) - 0.4),
    lambda r: cp.maximum(cp.square(r) / 2, r + 0.2, -r),
]
PRIORS = [
    hal.HAL(2, 0.3),
    hal.Laplace(0.1),
    hal.Normal(0.3),
    hal.GroupHAL(LABELS, 2, 0.3),
    hal.GroupLaplace(OVERLAP, 0.1),
]


def assert_routes_agree(model, X, y, weight=None):
    fast, whole = (
        clone(model).set_params(solver=s).fit(X, y, weight) for s in ("auto", "CLARABEL")
    )
    assert fast.result_.route == "newton" and not fast.result_.n_solves
    assert fast.result_.objective == pytest.approx(whole.result_.objective, abs=1e-5)
    assert_same(fast.coef_, whole.coef_, atol=1e-4)
    assert fast.coef_[0] != 0
    return fast, whole


@pytest.mark.slow
@settings(max_examples=30, phases=[Phase.generate])
@given(st.lists(st.sampled_from(TERMS), min_size=1, max_size=3), st.sampled_from(PRIORS), SEEDS)
def test_random_likelihoods(terms, prior, seed):
    rng = np.random.default_rng(seed)
    sizes, shifts = rng.uniform(0.5, 1.5, (2, len(terms)))

    def likelihood(eta, y):
        return sum(
            a * term(y - eta + b - 1) for term, a, b in zip(terms, sizes, shifts, strict=True)
        )

    model = hal.HALRegressor(prior, likelihood=likelihood, start="zero")
    assert_routes_agree(model, *regression(seed), rng.uniform(0.5, 2, 60))


class Ordinal(hal.Likelihood):
    """Proportional odds. Its loss is infinite where the cut points start, all at zero."""

    def variables(self, y):
        return {"cuts": cp.Variable(3)}

    def constraints(self, cuts):
        return [cp.diff(cuts) >= 0]

    def loss(self, eta, y, cuts):
        k = y.astype(int)
        below, above, between = k < 3, k > 0, (k > 0) & (k < 3)
        total = cp.sum(cp.logistic(eta[below] - cuts[k[below]]))
        total += cp.sum(cp.logistic(cuts[k[above] - 1] - eta[above]))
        return total - cp.sum(cp.log(1 - cp.exp(cuts[k[between] - 1] - cuts[k[between]])))


class Weibull(hal.Likelihood):
    def variables(self, y):
        return {"shape": cp.Variable(pos=True)}

    def loss(self, eta, y, shape):
        z = shape * np.log(y) - eta
        return cp.exp(z) - z - cp.log(shape)


class LaplaceErrors(hal.Likelihood):
    def variables(self, y):
        return {"rate": cp.Variable(bounds=[0.1, 1.0])}

    def loss(self, eta, y, rate):
        return cp.abs(rate * y - eta) - cp.log(rate)


@pytest.mark.parametrize(
    ("likelihood", "y", "intercept"),
    [
        (Ordinal(), np.digitize(Y + X[:, 5], [-2, 0, 2]), False),
        (Weibull(), POSITIVE, True),
        (LaplaceErrors(), Y, True),
        pytest.param(
            lambda eta, y: eta - cp.multiply(y, cp.log(eta)), 3 + POSITIVE, True, id="log"
        ),
        pytest.param(
            lambda eta, y: 30 * (cp.multiply(y, eta) - cp.sqrt(eta)),
            0.2 + POSITIVE / 9,
            True,
            id="edge",
        ),
        pytest.param(lambda eta, y: 20 * cp.norm(y - eta), Y, True, id="root lasso"),
        pytest.param(lambda eta, y: cp.pos(1 - cp.multiply(y, eta)), np.sign(Y), True, id="hinge"),
        pytest.param(lambda eta, y: cp.square(cp.diff(y - eta)), Y, False, id="differences"),
    ],
)
def test_variables_domains_and_coupled_rows(likelihood, y, intercept):
    def total(eta, y):
        return cp.sum(likelihood(eta, y))

    given = likelihood if isinstance(likelihood, hal.Likelihood) else total
    model = hal.HALRegressor(hal.Laplace(0.3), likelihood=given, fit_intercept=intercept)
    fast, whole = assert_routes_agree(model, X, y)
    for name, value in whole.variables_.items():
        assert_allclose(fast.variables_[name], value, atol=1e-4)


def test_an_ordinal_fit_maximises_its_likelihood():
    y = np.digitize(Y + X[:, 5], [-2, 0, 2])

    def loss(theta):
        edges, eta = np.r_[-np.inf, theta[2:], np.inf], X[:, :2] @ theta[:2]
        return -np.log(special.expit(edges[y + 1] - eta) - special.expit(edges[y] - eta)).sum()

    expected = optimize.minimize(loss, [2, -1, -3, 0, 3], jac="3-point", tol=1e-10).x
    model = hal.HALRegressor(hal.Laplace(np.inf), likelihood=Ordinal(), fit_intercept=False)
    model.fit(X[:, :2], y)
    assert_allclose([*model.coef_, *model.variables_["cuts"]], expected, atol=1e-5)


@pytest.mark.parametrize("both", [False, True])
@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_median_with_many_zero_residuals(both, unit):
    group = np.repeat([0.0, 1.0], 5)
    design = np.column_stack([group, 1 - group][: 1 + both])
    model = hal.HALRegressor(hal.Laplace(np.inf), likelihood=hal.Quantile())
    model.fit(design, unit * np.array([0, 0, 0, 0, 7, 0, 4, 4, 4, 9]))
    assert model.result_.route == "newton"
    assert_allclose(model.predict(design) / unit, 4 * group, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"likelihood": lambda eta, y: cp.sum_largest(cp.abs(y - eta), 9)}, "sum_largest"),
        ({"constraints": lambda beta: [cp.log_sum_exp(beta) <= 2]}, "exponential"),
        ({"prior": hal.Bridge(1.0, q=1.5)}, "q = 1.5"),
    ],
)
def test_the_route_names_what_it_could_not_read(options, cause):
    result = hal.HALRegressor(**{"prior": hal.Laplace(1.0), **options}).fit(X, Y).result_
    assert result.route.startswith("cvxpy: ") and cause in result.route and result.n_solves


def test_every_class_has_derivatives():
    class Own(hal.Likelihood):
        loss = staticmethod(poisson)

    found, expected = (each.derivatives(Y / 3, POSITIVE) for each in (Own(), hal.Poisson()))
    assert_allclose(found, expected)
    assert_allclose(
        hal.Quantile(0.7).derivatives(0 * Y, Y, inverse_scale=2.0)[1], 2 * ((Y < 0) - 0.7)
    )


def test_derivatives_of_a_users_own_are_used():
    calls = []

    class Own(hal.Likelihood):
        loss = staticmethod(poisson)

        def derivatives(self, eta, y):
            calls.append(eta)
            return np.exp(eta) - y * eta, np.exp(eta) - y, np.exp(eta)

    model = hal.HALRegressor(hal.HAL(2, 0.1), likelihood=Own()).fit(X, POSITIVE)
    assert len(calls) > model.n_iter_


def problems(beta):
    squares, groups = cp.sum_squares(X @ beta - Y) / 2, hal.GroupHAL(LABELS, 2, 0.5)
    logistic = cp.sum(cp.logistic(X @ beta)) - (Y > 0) @ (X @ beta)
    return {
        "logistic": (logistic, [hal.HAL(1, 0.5).on(beta)]),
        "some entries": (squares, [hal.HAL(2, 0.1).on(beta[1:])]),
        "nested groups": (squares, [groups.on(beta), hal.Laplace(0.15).on(beta)]),
        "differences": (squares, [hal.HAL(1, 0.1).on(cp.diff(beta))]),
        "fused": (squares, [hal.Laplace(0.1).on(beta), hal.Laplace(0.1).on(cp.diff(beta))]),
        "absolute": (cp.norm1(X @ beta - Y), [hal.Laplace(0.1).on(beta)]),
        "in a ball": (squares, [hal.HAL(2, 0.1).on(beta)], [cp.norm(beta) <= 1.5]),
    }


@pytest.mark.parametrize("name", problems(cp.Variable(6)))
def test_a_map_problem(name):
    problem = hal.MAPProblem(*problems(cp.Variable(6))[name])
    fast, whole = (problem.solve("zero", solver) for solver in ("auto", "CLARABEL"))
    assert fast.route == "newton" and not fast.n_solves
    assert fast.objective == pytest.approx(whole.objective, abs=1e-6)
    assert 0 < np.count_nonzero(fast.estimates[0]) < fast.estimates[0].size
    for found, expected in zip(fast.estimates, whole.estimates, strict=True):
        assert_same(found, expected, atol=1e-5)


def test_a_wide_map_problem_with_many_non_zeros():
    x, z = cp.Variable(3000), np.random.default_rng(0).normal(0, 2, 3000)
    result = hal.MAPProblem(cp.sum_squares(x - z) / 2, [hal.Laplace(1.0).on(x)]).solve()
    assert result.route == "newton"
    assert_same(x.value, np.sign(z) * np.maximum(np.abs(z) - 1, 0))
