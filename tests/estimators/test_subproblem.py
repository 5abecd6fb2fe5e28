"""The problem that a class is shown must be the one that was fitted."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone

import hal_cvx as hal

RNG = np.random.default_rng(0)
Z = RNG.standard_normal((80, 4))
Z[:, 1] += 0.7 * Z[:, 0]
X = Z * [1, 20, 0.1, 3] + 2
ETA = Z[:, 0] - 0.7 * Z[:, 2]
Y, COUNTS = 50 + 10 * (ETA + RNG.standard_normal(80)), RNG.poisson(np.exp(ETA))
LATENT = ETA + RNG.logistic(size=80)
GAPS = np.where(RNG.random(X.shape) < 0.1, np.nan, X)
PRIOR, WEIGHT = hal.HAL(2, 0.5), RNG.integers(0, 3, 80)


class Ordinal(hal.Likelihood):
    def variables(self, y):
        return {"gap": cp.Variable(nonneg=True, name="gap")}

    def loss(self, eta, y, gap):
        signs = [np.where(y > k, -1, 1) for k in range(2)]
        return sum(cp.logistic(cp.multiply(s, eta - k * gap)) for k, s in enumerate(signs))


def regressor(prior=PRIOR, **options):
    return hal.HALRegressor(prior, **options)


CASES = {
    "tuned": (regressor(None), X, Y),
    "raw units": (regressor(standardize=False), X, Y),
    "no intercept": (regressor(fit_intercept=False), X, Y),
    "weights and offset": (regressor(), X, Y, {"sample_weight": WEIGHT, "offset": Z[:, 3]}),
    "sparse": (regressor(), sparse.csr_array(X * (Z > -0.5)), Y),
    "dask": (regressor(), da.from_array(X, 30), Y),
    "groups": (regressor(hal.GroupHAL([0, 1, 0, 1], 2, 0.5)), X, Y),
    "sum": (regressor(PRIOR + hal.Normal(3.0)), X, Y),
    "bridge": (regressor(hal.Bridge(0.3, 0.5)), X, Y),
    "adaptive lasso": (regressor(hal.HAL(1, 0), max_iter=1), X, Y),
    "constrained": (regressor(constraints=lambda b: [cp.sum(b) == -20]), X, Y),
    "outlier": (regressor(likelihood=hal.Huber()), X, np.append(Y[:-1], 3e3)),
    "student": (regressor(likelihood=hal.StudentT()), X, Y),
    "counts": (regressor(likelihood=hal.NegativeBinomial()), X, COUNTS),
    "cox": (regressor(likelihood=hal.Cox()), X, np.c_[np.exp(-LATENT), np.ones(80)]),
    "variables": (regressor(likelihood=Ordinal()), X, np.digitize(LATENT, [0, 1])),
    "two classes": (hal.HALClassifier(), X, LATENT > 0),
    "firth": (hal.HALClassifier(PRIOR, jeffreys="prior"), X, LATENT > 0),
    "three classes": (hal.HALClassifier(PRIOR), X, np.digitize(LATENT, [0, 1])),
    "tasks": (hal.MultiTaskHAL(PRIOR), X, np.c_[Y, LATENT]),
    "graph": (hal.GraphicalHAL(), X, None),
    "diagonal": (hal.GraphicalHAL(PRIOR, penalize_diagonal=True, standardize=False), Z, None),
    "floor": (hal.GraphicalHAL(PRIOR, constraints=lambda o: [o >> 0.8 * np.eye(4)]), Z, None),
    "gaps": (hal.GraphicalHAL(PRIOR), GAPS, None),
}


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_solving_a_fitted_subproblem_gives_the_fit_again(case, plain):
    model, X, y, options = (*CASES[case], {})[:4]
    model = clone(model).fit(X, y, **options)
    problem = model.subproblem(X, y, plain=plain, **options)
    assert problem.is_dpp() and "unit" not in str(problem)
    named = [v for v in problem.variables() if v.name() in ("beta", "omega", "intercept", "z")]
    before = [variable.value.copy() for variable in named]
    if plain:
        estimate = problem.var_dict["omega" if y is None else "beta"].value
        assert_allclose(estimate, model.result_.estimates[0].squeeze(), atol=1e-12)
    problem.solve(solver="CLARABEL", enforce_dpp=True)
    for variable, value in zip(named, before, strict=True):
        assert_allclose(variable.value, value, atol=2e-3 * max(np.abs(value).max(), 1))


def test_the_plain_form_is_the_papers():
    model = regressor(likelihood=hal.Gaussian(100.0)).fit(X, Y)
    problem = model.subproblem(X, Y, plain=True)
    assert set(problem.var_dict) == {"beta", "intercept"} and not problem.constraints
    loss = "sum(square(inverse_scale * (y - (X @ beta + intercept))) / 2)"
    assert str(problem) == f"minimize {loss} + weights @ abs(beta)"
    beta = model.coef_ * X.std(axis=0)
    weights = 3 / (0.5 + np.abs(beta))
    assert_allclose(problem.param_dict["weights"].value, weights)
    squares = np.sum((Y - model.predict(X)) ** 2)
    assert problem.objective.value == pytest.approx(squares / 200 + weights @ np.abs(beta))


def test_the_names_of_the_first_release_still_solve_a_lasso():
    problem = hal.HALClassifier().subproblem(X, LATENT > 0)
    assert set(problem.var_dict) == {"beta", "linear", "z"}
    problem.param_dict["weights"].value = np.full(4, 5.0)
    problem.param_dict["unpinned"].value = np.ones(4)
    problem.solve(solver="CLARABEL")
    expected = hal.HALClassifier(hal.Laplace(1 / 5)).fit(X, LATENT > 0).result_.estimates[0][0]
    assert_allclose(problem.var_dict["z"].value, expected, atol=1e-4)
    slopes = np.abs(problem.constraints[0].dual_value)
    assert np.array_equal(slopes < 4.99, expected == 0)


@pytest.mark.parametrize("plain", [False, True])
def test_it_needs_no_fit_and_takes_other_data(plain):
    for model in (regressor(None), regressor().fit(X[:, :2], Y)):
        problem = model.subproblem(X, Y, plain=plain)
        assert problem.is_dpp() and problem.param_dict["weights"].value is None


@pytest.mark.parametrize("plain", [False, True])
def test_a_covariance_gives_the_problem_that_its_rows_give(plain):
    S = np.cov(X.T, bias=True)
    from_rows = hal.GraphicalHAL(PRIOR).fit(X).subproblem(X, plain=plain)
    model = hal.GraphicalHAL(PRIOR).fit_covariance(S, len(X))
    problem = model.subproblem(S, n_samples=len(X), plain=plain)
    assert_allclose(problem.solve(cp.CLARABEL), from_rows.solve(cp.CLARABEL), rtol=1e-6)
