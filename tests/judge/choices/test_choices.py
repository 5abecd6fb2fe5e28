import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from sklearn.base import BaseEstimator
from sklearn.linear_model import QuantileRegressor, Ridge
from sklearn.metrics import mean_pinball_loss

import hal_cvx as hal
from tests.judge.choices import families, losses
from tests.judge.choices.excuses import excused
from tests.judge.choices.problems import make_problem
from tests.judge.choices.refits import Graph, Regression, RidgeRegression
from tests.judge.choices.report import complaints, describe, is_miss
from tests.judge.choices.rivals import EMPTY, backward, branch_and_bound, enumerate_all
from tests.judge.choices.score import Score
from tests.judge.choices.verdicts import (
    BAD,
    EXCUSED,
    FAILED,
    GOOD,
    MISSED,
    Outcome,
    assess,
    judge,
    judge_problem,
)

PRECISE = 1e-3  # in a loss: far below anything that changes a verdict
X = np.random.default_rng(0).standard_normal((120, 4))
SIGNAL, KEPT, SINGLE = X[:, 0] - X[:, 1], frozenset({0, 1, 2}), np.arange(4)


@pytest.mark.slow
def test_tuned_fits_match_their_best_rivals():
    outcomes = [judge(seed) for seed in range(400)]
    broken = complaints(outcomes)
    assert not broken, "\n".join([*broken, *map(describe, filter(is_miss, outcomes))])


# The judge is right


def _outcome(family):
    rng = np.random.default_rng(1)
    return family.outcome(rng, lambda: SIGNAL * rng.uniform(0.3, 1), False)


def _glm(family):
    return lambda y, A: sm.GLM(y, A, family).fit(scale=1.0).llf


def _profiled(log_density):
    """The greatest log-likelihood over the coefficients and a scale, by SciPy's own search."""

    def peer(y, A):
        def loss(x):
            return -log_density(y, A @ x[1:], np.exp(x[0]))

        return -optimize.minimize(loss, np.zeros(A.shape[1] + 1)).fun

    return peer


def _cox(y, A):
    # There is no intercept, so the empty model is the full one at zero.
    model = sm.PHReg(y[:, 0], X[:, :3], status=y[:, 1])
    return model.loglike(model.fit().params * (A.shape[1] > 1))


def _pinball(y, A):
    fit = QuantileRegressor(quantile=0.7, alpha=0, fit_intercept=False).fit(A, y)
    return -(len(y) + 1) * np.log(mean_pinball_loss(y, fit.predict(A), alpha=0.7))


def _huber(y, eta, scale):
    return -sm.robust.norms.HuberT().rho((y - eta) / scale).sum() - (len(y) + 1) * np.log(scale)


def _student(y, eta, scale):
    return stats.t.logpdf(y, 4, eta, scale).sum() - np.log(scale)


def _gamma(y, eta, shape):
    return stats.gamma.logpdf(y, shape, scale=np.exp(eta) / shape).sum()


def _tweedie(y, A):
    return -sm.GLM(y, A, sm.families.Tweedie(var_power=1.5)).fit().deviance / 2


PEERS = {
    "GAUSSIAN": lambda y, A: sm.OLS(y, A).fit().llf,
    "GAUSSIAN_GIVEN": lambda y, A: -sm.OLS(y, A).fit().ssr / 2,
    "HUBER": _profiled(_huber),
    "STUDENT": _profiled(_student),
    "QUANTILE": _pinball,
    "POISSON": _glm(sm.families.Poisson()),
    "NEGATIVE_BINOMIAL": lambda y, A: sm.NegativeBinomial(y, A).fit(disp=0).llf,
    "NEGATIVE_BINOMIAL_GIVEN": _glm(sm.families.NegativeBinomial(alpha=0.5)),
    "GAMMA": _profiled(_gamma),
    "OWN_TWEEDIE": _tweedie,
    "LOGISTIC": _glm(sm.families.Binomial()),
    "PROBIT": lambda y, A: sm.Probit(y, A).fit(disp=0).llf,
    "CLASSES": lambda y, A: sm.MNLogit(y, A).fit(disp=0).llf,
    "COX": _cox,
    "TASKS": lambda y, A: sum(sm.OLS(column, A).fit().llf for column in y.T),
}


@pytest.mark.parametrize("name", PEERS)
def test_a_refit_gains_what_a_peer_gains_over_the_empty_model(name):
    family, peer = getattr(families, name), PEERS[name]
    y, A = _outcome(family), sm.add_constant(X[:, :3])
    model = Regression(X, SINGLE, family.loss(y))
    with np.errstate(all="ignore"):
        gain = model.refit(EMPTY)[0] - model.refit(KEPT)[0]
        assert gain == pytest.approx(peer(y, A) - peer(y, A[:, :1]), abs=PRECISE)


@pytest.mark.parametrize("loss", [losses.Logistic, losses.Probit, losses.Multinomial])
def test_a_support_that_separates_has_no_loss(loss):
    assert Regression(X, SINGLE, loss((SIGNAL > 0) * 1.0)).refit(KEPT)[0] < PRECISE


@pytest.mark.parametrize("bounds", [(0, np.inf), (-0.3, 0.3)])
def test_a_refit_within_bounds_is_that_of_cvxpy(bounds):
    y, beta, columns = _outcome(families.LOGISTIC), cp.Variable(3, bounds=list(bounds)), 2 * X
    eta = columns[:, :3] @ beta + cp.Variable()
    least = cp.Problem(cp.Minimize(cp.sum(cp.logistic(eta)) - y @ eta)).solve("CLARABEL")
    found, _ = Regression(columns, SINGLE, losses.Logistic(y), bounds).refit(KEPT)
    assert found == pytest.approx(least, abs=PRECISE)


def test_a_refit_beside_a_ridge_is_that_of_scikit_learn():
    y, columns = _outcome(families.GAUSSIAN), stats.zscore(X[:, :3])
    residuals = y - Ridge(alpha=100).fit(columns, y).predict(columns)
    squares = np.linalg.svd(columns)[1] ** 2
    found = RidgeRegression(X, SINGLE, losses.Gaussian(y), sigma=0.1).refit(KEPT)
    assert found == pytest.approx((residuals @ residuals / 2, np.sum(squares / (squares + 100))))


@pytest.mark.parametrize("options", [{}, {"floor": 0.7}, {"positive": True}])
def test_a_graph_refit_is_that_of_cvxpy(options):
    rows = stats.zscore(X + np.outer(SIGNAL, [1, 1, 1, 2]))
    omega = cp.Variable((4, 4), symmetric=True)
    constraints = [omega[0, 3] == 0, omega[1, 2] == 0, omega >> options.get("floor", 0) * np.eye(4)]
    constraints += [cp.upper_tri(omega) <= 0] * ("positive" in options)
    loss = len(rows) / 2 * (cp.trace(np.corrcoef(rows.T) @ omega) - cp.log_det(omega))
    least = cp.Problem(cp.Minimize(loss), constraints).solve("CLARABEL")
    assert Graph(rows, **options).refit({0, 1, 4, 5})[0] == pytest.approx(least, abs=PRECISE)


def test_a_floor_that_presses_hard_does_not_jam_the_refit():
    rng = np.random.default_rng(0)
    rows = stats.zscore(rng.standard_normal((250, 6)) + 4 * rng.standard_normal((250, 1)))
    omega, star = cp.Variable((6, 6), symmetric=True), frozenset(range(5))
    constraints = [cp.upper_tri(omega[1:, 1:]) == 0, omega >> 0.7 * np.eye(6)]
    loss = len(rows) / 2 * (cp.trace(np.corrcoef(rows.T) @ omega) - cp.log_det(omega))
    least = cp.Problem(cp.Minimize(loss), constraints).solve("CLARABEL")
    assert Graph(rows, floor=0.7).refit(star)[0] == pytest.approx(least, abs=PRECISE)


def test_classes_count_one_less_than_their_number_and_a_constant_is_no_cell():
    columns = np.column_stack([X, np.ones(len(X))])
    model = Regression(columns, np.array([0, 0, 1, 2, 3]), losses.Multinomial(np.arange(120) % 3))
    score, pair = Score(model, "ebic", dispersion=4.0), frozenset({0})
    assert score(pair) == pytest.approx(model.refit(pair)[0] / 2 + 4 * np.log(120) + 2 * np.log(3))


@pytest.mark.parametrize("name", ["gaussian", "groups", "logistic", "signs", "graph"])
def test_branch_and_bound_equals_plain_enumeration(name):
    problems = (make_problem(seed, name) for seed in range(16))
    small = [problem for problem in problems if problem.model.cells <= 7]
    assert small
    for problem in small:
        score = Score(problem.model, problem.criterion)
        assert score(branch_and_bound(score)) == pytest.approx(score(enumerate_all(score)))


def test_backward_selection_finds_effects_that_show_only_together():
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((200, 20))
    y = columns[:, 1] + rng.standard_normal(200)
    columns[:, 0] *= 1000
    columns[:, 1] += columns[:, 0]
    score = Score(Regression(columns, np.arange(20), losses.Gaussian(y)), "ebic")
    assert backward(score) == {0, 1}


# The judge can fail


def _clear_problem(name):
    """Of that kind, but with two effects that nobody could miss."""
    y = 2 * SIGNAL + np.random.default_rng(1).standard_normal(len(X))
    problem, folds = make_problem(0, name), None
    if problem.folds:
        folds = [(np.arange(k, 120, 2), np.arange(1 - k, 120, 2)) for k in range(2)]
    criterion = "cv" if folds else "ebic"
    problem.estimator.set_params(criterion=criterion, cv=folds or 5)
    model = Regression(X, SINGLE, losses.Gaussian(y, given=None))
    changes = {"criterion": criterion, "folds": folds, "truth": EMPTY, "design": "plain"}
    return replace(problem, X=X, y=y, model=model, **changes)


def _assessed(problem, fitted, said=()):
    outcome = Outcome("", problem.name, problem.kind.convex, said=list(said))
    assess(problem, fitted, outcome)
    return outcome


@pytest.mark.parametrize("name", ["gaussian", "lasso"])
def test_a_spoiled_support_is_caught(name):
    problem = _clear_problem(name)
    fitted = problem.estimator.fit(problem.X, problem.y)
    sound = _assessed(problem, fitted)
    assert sound.verdict == GOOD and not sound.misreported
    fitted.coef_[2] = 1.0
    padded = _assessed(problem, fitted)
    assert padded.verdict == (BAD if padded.convex else MISSED) and padded.misreported
    fitted.coef_[0] = 0.0
    assert _assessed(problem, fitted, ["It chose the densest fit."]).verdict == BAD


def test_a_spoiled_choice_by_folds_is_caught():
    problem = _clear_problem("cv-lasso")
    fitted = problem.estimator.fit(problem.X, problem.y)
    assert _assessed(problem, fitted).verdict == GOOD
    fitted.path_ = replace(fitted.path_, best=0)
    assert _assessed(problem, fitted).verdict == BAD


def test_only_a_true_warning_is_an_excuse():
    score = Score(Regression(X[:6], SINGLE, losses.Gaussian(SIGNAL[:6])), "aic")
    assert excused(["The model saturates."], score, KEPT, EMPTY)
    assert not excused(["The model saturates."], score, EMPTY, KEPT)
    assert not excused(["It did not converge."], score, KEPT, EMPTY)


def test_a_graph_has_to_name_every_dependent_column():
    problems = (make_problem(seed, "graph") for seed in range(50))
    problem = next(problem for problem in problems if problem.dependent)
    fitted = hal.GraphicalHAL().fit(problem.X.iloc[:, :-1])
    assert _assessed(problem, fitted, [", ".join(problem.dependent)]).verdict != FAILED
    assert _assessed(problem, fitted, [problem.dependent[-1]]).verdict == FAILED


class Leaky(BaseEstimator):
    def fit(self, X, y):
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)
        return self


@pytest.mark.parametrize("estimator", [Leaky(), hal.HALRegressor(criterion="none")])
def test_a_leaked_warning_or_a_refusal_is_a_failure(estimator):
    assert (
        judge_problem(replace(make_problem(0, "gaussian"), estimator=estimator)).verdict == FAILED
    )


@pytest.mark.parametrize(
    ("verdicts", "passes"),
    [
        ([MISSED, EXCUSED], True),
        ([MISSED, MISSED, EXCUSED], False),
        ([BAD], False),
        ([FAILED], False),
    ],
)
def test_the_thresholds(verdicts, passes):
    verdicts = verdicts + [GOOD] * (100 - len(verdicts))
    assert (not complaints([Outcome("", "gaussian", False, each) for each in verdicts])) == passes
