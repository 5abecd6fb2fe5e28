"""Losses that are smooth and need not be convex, with any number of predictors."""

import pickle

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.base import clone

import hal_cvx as hal
from examples.benchmarks.smooth_cases import FAMILIES, differences, mean_and_spread, probit

RNG = np.random.default_rng(0)
X = RNG.standard_normal((300, 4))
FRAME = pd.DataFrame(X + 1, columns=list("abcd"))
ETA = X[:, :2] * [1.5, 1.2]
Y = {name: each.draw(RNG, ETA[:, : each.width]) for name, each in FAMILIES.items()}
SPREAD, NOISY = FAMILIES["mean-and-spread"].likelihood, Y["mean-and-spread"]
HAL = hal.HAL(1, 0.05)


def regressor(likelihood=SPREAD, prior=HAL, **options):
    return hal.HALRegressor(prior, likelihood=likelihood, **options)


@pytest.mark.parametrize("name", FAMILIES)
def test_both_routes_meet_the_optimality_conditions(name):
    family, y = FAMILIES[name], Y[name]
    fits = [
        regressor(family.likelihood, solver=solver, standardize=False, start="zero").fit(X, y)
        for solver in ("auto", "CLARABEL")
    ]
    assert fits[0].result_.route == "newton" and fits[1].result_.n_compiles == 1
    assert fits[0].result_.objective == pytest.approx(fits[1].result_.objective, abs=1e-6)
    for model in fits:
        coef = np.atleast_2d(model.coef_)
        slopes = differences(family.rows, X @ coef.T + model.intercept_, y)[1].T @ X
        weights = 2 / (0.05 + np.abs(coef))
        assert_allclose(slopes[coef != 0], -(weights * np.sign(coef))[coef != 0], atol=1e-3)
        assert coef.any() and (np.abs(slopes) < weights)[coef == 0].all()
        assert (np.diff(model.result_.history) < 1e-7).all()


@pytest.mark.parametrize("plain", [False, True])
def test_the_subproblem_is_a_convex_quadratic_whose_answer_is_the_fit(plain):
    model = regressor().fit(X, NOISY)
    problem = model.subproblem(X, NOISY, plain=plain)
    assert problem.is_dpp() and problem.is_qp()
    before = [variable.value.copy() for variable in problem.variables()]
    problem.solve(solver="CLARABEL")
    for variable, value in zip(problem.variables(), before, strict=True):
        assert_allclose(variable.value, value, atol=1e-5)


@pytest.mark.parametrize(("unit", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_a_tuned_fit_does_not_depend_on_the_units_of_y(unit, shift):
    usual, other = (regressor(prior=None).fit(X, y) for y in (NOISY, NOISY * unit + shift))
    assert_array_equal(usual.support_, np.eye(2, 4))
    assert_allclose(other.coef_, usual.coef_ * [[unit], [1]], rtol=1e-5)
    assert_allclose(other.prior_.b, usual.prior_.b * [[unit], [1]], rtol=1e-4)
    again = regressor(prior=other.prior_, start=other.coef_).fit(X, NOISY * unit + shift)
    assert_allclose(again.coef_, other.coef_, rtol=1e-5)


def two_lines(eta, y):
    logs = cp.vstack([-cp.square((y - eta[:, k]) / cp.exp(eta[:, 2])) / 2 for k in (0, 1)])
    return eta[:, 2] - cp.log_sum_exp(logs, axis=0)


MIXTURE = hal.Custom(two_lines, {"a": None, "b": None, "log_sd": []}, convex=False)


def test_a_mixture_leaves_a_symmetric_start_that_has_no_curvature():
    y = np.where(np.arange(300) % 2, 3.0, -3.0) + X[:, 3]
    model = regressor(MIXTURE, start="zero").fit(X[:, :2], y)
    assert_allclose(np.sort(model.intercept_[:2]), [y[::2].mean(), y[1::2].mean()], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_tuning_finds_opposite_slopes_among_many_columns(seed):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((300, 40))
    y = rng.normal(rng.choice([-1.5, 1.5], 300) * columns[:, :2].sum(axis=1), 0.5)
    model = regressor(MIXTURE, None).fit(columns, y)
    assert np.argwhere(model.support_).tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]


@pytest.mark.parametrize(
    ("columns", "y"),
    [(X, np.ones(300)), (X, X[:, 0]), (X[:3], NOISY[:3])],
    ids=["constant", "exact", "wide"],
)
def test_a_spread_that_shrinks_to_zero_is_named(columns, y):
    with pytest.raises(hal.UnboundedError, match="falls without end in the predictor 'log_sd'"):
        regressor(prior=hal.Laplace(100.0)).fit(columns, y)


@pytest.mark.filterwarnings("ignore:criterion='ebic' favours the densest")
def test_a_local_minimum_is_an_answer_though_a_denser_start_runs_away():
    wide = np.random.default_rng(1).standard_normal((30, 40))
    with pytest.raises(hal.UnboundedError):
        regressor(prior=hal.Laplace(np.inf)).fit(wide[:, 1:], wide[:, 0])
    for prior in HAL, None:
        assert regressor(prior=prior).fit(wide[:, 1:], wide[:, 0]).result_.converged


def test_a_predictor_that_the_data_do_not_need_is_named():
    counts = 1 + RNG.poisson(3, 300)
    with pytest.raises(hal.UnboundedError, match="grow in the predictor 'zero'"):
        regressor(FAMILIES["zero-inflated"].likelihood, start="zero").fit(X, counts)


@pytest.mark.parametrize(
    ("likelihood", "error", "words"),
    [
        (hal.Custom(mean_and_spread, ["a", "b"]), hal.NotConvexError, "convex=False"),
        (lambda eta, y: -cp.square(y - eta), hal.NotConvexError, "convex=False"),
        (hal.Custom(lambda eta, y: cp.abs(y - eta), convex=False), ValueError, "has a kink"),
        (hal.Custom(lambda eta, y: cp.log1p(cp.pos(y - eta)), convex=False), ValueError, "kink"),
        (lambda eta, y: cp.abs(eta) - hal.atoms.log_normcdf(eta), ValueError, "kink.*hal.atoms"),
        (hal.Custom(lambda eta, y: cp.ceil(eta - y), convex=False), ValueError, "no rule.*ceil"),
        (hal.Custom(lambda eta, y: cp.log(-cp.exp(eta)), convex=False), ValueError, "not finite"),
        (hal.Custom(probit, convex="no"), TypeError, "convex must be True or False"),
        (hal.Custom("probit"), TypeError, "must be a function"),
        (
            hal.Custom(mean_and_spread, {"a": ["e"], "b": []}, False),
            ValueError,
            r"predictors\['a'\]",
        ),
    ],
)
def test_mistakes_are_named(likelihood, error, words):
    with pytest.raises(error, match=words):
        regressor(likelihood).fit(FRAME, NOISY)


def test_exact_atoms_are_refused_in_a_constraint():
    with pytest.raises(hal.NotConvexError, match=r"hal\.atoms have no conic form"):
        regressor(None, constraints=lambda b: [hal.atoms.loggamma(b + 2) <= 1]).fit(X, NOISY)


def test_each_predictor_keeps_to_its_columns_in_every_kind_of_design():
    limited = clone(SPREAD).set_params(predictors={"mean": [0, 2], "log_sd": []})
    theirs = sm.OLS(NOISY, sm.add_constant(X[:, [0, 2]])).fit()
    for design in X, sparse.csr_array(X), pd.DataFrame(X):
        model = regressor(limited, hal.Laplace(np.inf)).fit(design, NOISY)
        assert_array_equal(model.support_, [[1, 0, 1, 0], [0, 0, 0, 0]])
        assert_allclose(model.coef_[0, [0, 2]], theirs.params[1:], rtol=1e-6)
    errors = model.intervals(X, NOISY, coefficients=[("mean", "intercept"), ("mean", 0)])
    assert_allclose(errors["std_error"], theirs.bse[:2] * (297 / 300) ** 0.5, rtol=1e-4)


def test_names_reach_the_prior_the_tables_and_the_plots():
    prior = hal.HAL(relative_scale={("log_sd", "d"): np.inf, ("mean", "a"): 0})
    model = pickle.loads(pickle.dumps(regressor(prior=prior).fit(FRAME, NOISY)))
    estimates = model.summary()["estimate"]
    assert estimates["log_sd", "d"] != 0 == estimates["mean", "a"] == estimates["mean", "d"]
    ax = hal.plots.coefficients(model)
    assert "d (log_sd)" in [label.get_text() for label in ax.get_yticklabels()]
    ax.figure.clear()


def test_weights_repeat_rows_and_offsets_shift_each_predictor():
    counts, offset = RNG.integers(1, 3, 300), np.tile([2.0, -1.0], (300, 1))
    weighted = regressor().fit(X, NOISY, sample_weight=counts, offset=offset)
    repeated = regressor().fit(X.repeat(counts, axis=0), NOISY.repeat(counts))
    assert_allclose(weighted.coef_, repeated.coef_, atol=1e-6)
    assert_allclose(weighted.intercept_ + offset[0], repeated.intercept_, atol=1e-6)


@pytest.mark.slow
def test_dask_takes_only_convex_losses():
    tall, y = da.from_array(X, chunks=(100, 4)), da.from_array(Y["probit"], chunks=100)
    assert_allclose(
        regressor(probit).fit(tall, y).coef_,
        regressor(hal.Probit()).fit(X, Y["probit"]).coef_,
        1e-5,
    )
    with pytest.raises(ValueError, match="convex=False"):
        regressor().fit(tall, y)


class Scaled(hal.Likelihood):
    """Gaussian errors, in the terms that make their loss convex."""

    is_likelihood = True

    def variables(self, y):
        return {"rate": cp.Variable(value=1.0)}

    def loss(self, eta, y, rate):
        return cp.square(rate * y - eta) / 2 - cp.log(rate)

    def inverse_link(self, eta, rate):
        return eta / rate

    def after_fit(self, eta, y, weight, **variables):
        fitted = clone(self)
        fitted.sd = 1 / variables["rate"]
        return fitted


def test_variables_reach_the_methods_that_ask_for_them_and_intervals():
    y = 200 + 50 * NOISY
    theirs, model = sm.OLS(y, sm.add_constant(X)).fit(), regressor(Scaled(), hal.Laplace(np.inf))
    assert_allclose(model.fit(X, y).predict(X), theirs.fittedvalues, rtol=1e-6)
    assert model.likelihood_.sd == pytest.approx(theirs.resid.std())
    rate = model.intervals(X, y, coefficients="rate").loc["rate"]
    assert rate["std_error"] == pytest.approx(rate["estimate"] / 600**0.5, rel=1e-4)
    tasks = hal.MultiTaskHAL(hal.Laplace(np.inf), likelihood=Scaled()).fit(X, np.c_[y, -y])
    assert_allclose(tasks.predict(X)[:, 1], -theirs.fittedvalues, rtol=1e-6)


def test_an_intercept_has_an_interval_only_when_it_is_named():
    noise = 5 + np.random.default_rng(2).standard_normal(300)
    model = hal.HALRegressor().fit(FRAME, noise)
    assert not model.support_.any() and "intercept" not in model.intervals(FRAME, noise).index
    found = model.intervals(FRAME, noise, coefficients="intercept")[["lower", "upper"]]
    assert_allclose(found.iloc[0], stats.ttest_1samp(noise, 0).confidence_interval(), rtol=1e-6)
    with pytest.raises(ValueError, match="has no intercept"):
        model.set_params(fit_intercept=False).fit(X, noise).intervals(
            X, noise, coefficients="intercept"
        )


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_an_infinite_bound_is_the_limit_of_a_far_one(solver):
    def between(eta, y):
        return -cp.log(cp.nlp.normcdf(y[:, 1] - eta) - cp.nlp.normcdf(y[:, 0] - eta))

    def outside(eta, y):
        return cp.logistic(y[:, 0] - eta) + cp.logistic(eta - y[:, 1])

    edges = np.array([-np.inf, -1, 1, np.inf])
    bounds = edges[np.digitize(NOISY, edges)[:, None] - [1, 0]]
    for likelihood in hal.Custom(between, convex=False), outside:
        fits = [
            regressor(likelihood, solver=solver).fit(X, y) for y in (bounds, bounds.clip(-40, 40))
        ]
        assert fits[0].support_[0]
        assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-5)


@pytest.mark.parametrize(
    "loss", [lambda eta, y: cp.square(y - eta), lambda eta, y: cp.abs(y - eta)]
)
def test_an_infinity_without_a_meaning_names_its_row(loss):
    with pytest.raises(ValueError, match="infinity in row 7"):
        regressor(loss).fit(X, np.where(np.arange(300) == 7, np.inf, NOISY))


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_a_problem_of_your_own_need_not_be_convex(solver):
    coef, sd, y = cp.Variable(4), cp.Variable(), NOISY - NOISY.mean()
    loss = 300 * cp.log(sd) + cp.sum_squares(y - X @ coef) / (2 * sd**2)
    with pytest.raises(hal.NotConvexError, match="convex=False"):
        hal.MAPProblem(loss, [HAL.on(coef)])
    result = hal.MAPProblem(loss, [HAL.on(coef)], convex=False).solve(solver=solver)
    assert sd.value**2 == pytest.approx(np.mean((y - X @ coef.value) ** 2), rel=1e-6)
    theirs = regressor(hal.Gaussian(sd.value**2), fit_intercept=False, standardize=False).fit(X, y)
    assert_allclose(result.estimates[0], theirs.coef_, atol=1e-5)


def test_a_start_chooses_among_the_minima_of_a_problem():
    x = cp.Variable(1)
    problem = hal.MAPProblem(
        cp.sum(cp.square(cp.square(x) - 4)), [hal.Normal(10.0).on(x)], convex=False
    )
    ends = [problem.solve(start=each).estimates[0][0] for each in ({x: [1.0]}, {x: [-1.0]}, "zero")]
    least = (4 - 1 / 400) ** 0.5
    assert_allclose([*ends[:2], abs(ends[2])], [least, -least, least], rtol=1e-6)


def negative_binomial_with_zeros(eta, y):
    count, zero, shape = eta[:, 0], eta[:, 1], cp.exp(eta[:, 2])
    odds = count - eta[:, 2]
    plain = hal.atoms.loggamma(y + shape) - hal.atoms.loggamma(shape)
    plain += cp.multiply(y, odds) - cp.multiply(y + shape, cp.logistic(odds))
    return cp.logistic(zero) - plain - cp.multiply(y == 0, cp.logistic(zero - plain))


def excess_zeros_in_a_few_rows():
    """Without columns, the spread of the counts explains their zeros, and none are in excess."""
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((1500, 3))
    counts = rng.poisson(rng.gamma(3, np.exp(columns[:, 0]) / 3))
    counts *= rng.logistic(size=1500) > 4 * columns[:, 1] - 6
    limited = {"count": None, "zero": None, "log_shape": []}
    return hal.Custom(negative_binomial_with_zeros, limited, convex=False), columns, counts


def test_a_predictor_that_only_the_columns_call_for():
    likelihood, columns, counts = excess_zeros_in_a_few_rows()
    with pytest.raises(hal.UnboundedError):
        regressor(likelihood, hal.Laplace(1e-6)).fit(columns, counts)
    A, model = sm.add_constant(columns), regressor(likelihood, hal.Laplace(np.inf))
    truth = [-6, 0, 4, 0, 0, 1, 0, 0, 1 / 3]
    theirs = sm.ZeroInflatedNegativeBinomialP(counts, A, A).fit(
        truth, maxiter=500, disp=0, gtol=1e-7
    )
    assert_allclose(model.fit(columns, counts).coef_[1], theirs.params[1:4], atol=1e-3)


def test_an_extreme_value_starts_beside_its_shape_of_zero():
    def extreme(eta, y):
        logs = cp.log1p(cp.multiply(eta[:, 2], (y - eta[:, 0]) / cp.exp(eta[:, 1])))
        return eta[:, 1] + logs + logs / eta[:, 2] + cp.exp(-logs / eta[:, 2])

    y = stats.genextreme(0.1, 4, 0.2).rvs(300, random_state=0)
    likelihood = hal.Custom(extreme, dict.fromkeys(["mode", "log_scale", "shape"], ()), False)
    mode, log_scale, shape = regressor(likelihood).fit(X, y).intercept_
    assert_allclose([-shape, mode, np.exp(log_scale)], stats.genextreme.fit(y), atol=1e-3)


class NoSize(Scaled):
    def null_fit(self, y, weight, offset, intercept):
        return 0.0


@pytest.mark.parametrize(
    ("likelihood", "words"),
    [
        (hal.Custom(mean_and_spread, convex=False), "predictors="),
        (hal.Custom(mean_and_spread, ["mean"], convex=False), "name them all"),
        (hal.Custom(lambda eta, y: cp.loggamma(cp.exp(eta)), convex=False), r"hal\.atoms"),
        (hal.Custom(lambda eta, y: cp.exp(eta) ** y, convex=False), "For a power"),
        (NoSize(), "must return a pair"),
    ],
)
def test_a_newcomers_slips_get_a_cure(likelihood, words):
    with pytest.raises((TypeError, ValueError), match=words):
        regressor(likelihood).fit(X, NOISY)


def test_a_product_of_two_vectors_leaves_its_saddle_at_zero():
    target = np.outer([3.0, 0.0, -4.0], [5.0, 2.0, 0.0])
    u, v, prior = cp.Variable((3, 1)), cp.Variable((1, 3)), hal.HAL(1, 1.0)
    hal.MAPProblem(cp.sum_squares(u @ v - target), [prior.on(u), prior.on(v)], convex=False).solve()
    assert_allclose(u.value @ v.value, target, atol=0.2)
