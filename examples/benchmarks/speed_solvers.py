"""The same EM from zero, by hal_cvx and by reweighting loops around its peers.

Each function takes (family, X, y, b) and returns the coefficients or the precision matrix. Each
imports what it needs, so that a cold start pays only for its own packages.
"""

import numpy as np

from examples.benchmarks.speed_cases import GROUP_SIZE, A

TOL = 1e-7  # for skglm's solvers; hal_cvx keeps its stricter default of 1e-8
STEP_TOL = 1e-6  # a peer's loop stops when no coefficient moves by more than this


def poisson(eta, y):
    import cvxpy as cp

    return cp.exp(eta) - cp.multiply(y, eta)


def hal_cvx(family, X, y, b):
    import hal_cvx as hal

    prior, known = hal.HAL(A, b), hal.Gaussian(variance=1.0)
    if family == "precision":
        return hal.GraphicalHAL(prior, start="zero").fit(X).precision_
    if family == "logistic":
        return hal.HALClassifier(prior, start="zero").fit(X, y).coef_[0]
    if family == "groups":
        prior = hal.GroupHAL(np.arange(X.shape[1]) // GROUP_SIZE, A, b)
    likelihood = poisson if family == "poisson" else known
    return hal.HALRegressor(prior, likelihood=likelihood, start="zero").fit(X, y).coef_


def reweight(family, p, b, solve):
    """Call solve(weights) until the estimate stops moving."""
    estimate = np.zeros((p, p) if family == "precision" else p)
    for _ in range(500):
        if family == "groups":
            norms = np.linalg.norm(estimate.reshape(-1, GROUP_SIZE), axis=1)
            weights = (A + GROUP_SIZE) / (b + norms)
        else:
            weights = (A + 1) / (b + np.abs(estimate))
        previous, estimate = estimate, np.array(solve(weights))
        if np.abs(estimate - previous).max() < STEP_TOL:
            break
    return estimate


def skglm(family, X, y, b):
    from skglm import GroupLasso, WeightedLasso
    from skglm.covariance import GraphicalLasso
    from skglm.datafits import Logistic, Poisson
    from skglm.penalties import WeightedL1
    from skglm.solvers import ProxNewton

    n, p = X.shape
    X = np.asfortranarray(X)  # once, so that skglm does not copy it at each iteration
    if family == "precision":
        S = X.T @ X / n
        model = GraphicalLasso(1 / n, algo="primal", warm_start=True, tol=1e-6, inner_tol=TOL)
        model.precision_, model.covariance_ = np.eye(p), np.eye(p)

        def solve(weights):
            return model.set_params(weights=weights).fit(S, mode="precomputed").precision_

    elif family in ("logistic", "poisson"):
        # ProxNewton's own intercept fails with WeightedL1, so it gets an unpenalised column.
        X = np.asfortranarray(np.column_stack([X, np.ones(n)]))
        solver = ProxNewton(tol=TOL, max_iter=100, fit_intercept=False)
        loss, y = (Logistic(), 2 * y - 1) if family == "logistic" else (Poisson(), y)
        coef = np.zeros(p + 1)

        def solve(weights):
            penalty = WeightedL1(1 / n, np.append(weights, 0.0))
            coef[:] = solver.solve(X, y, loss, penalty, coef, X @ coef)[0]
            return coef[:p]

    else:
        settings = {"alpha": 1 / n, "tol": TOL, "warm_start": True}
        model = (
            GroupLasso(GROUP_SIZE, **settings) if family == "groups" else WeightedLasso(**settings)
        )

        def solve(weights):
            model.weights = weights
            return model.fit(X, y).coef_

    return reweight(family, p, b, solve)


def plain_cvxpy(family, X, y, b):
    """One parameterised problem, re-solved with CVXPY's default conic solver and tolerances."""
    import cvxpy as cp

    n, p = X.shape
    if family == "precision":
        x = cp.Variable((p, p), symmetric=True)
        weights = cp.Parameter((p, p), nonneg=True)
        loss = n / 2 * (cp.sum(cp.multiply(X.T @ X / n, x)) - cp.log_det(x))
        penalty = cp.sum(cp.multiply(weights, cp.abs(cp.multiply(1 - np.eye(p), x)))) / 2
    else:
        x = cp.Variable(p)
        eta = X @ x + cp.Variable()
        if family == "logistic":
            loss = cp.sum(cp.logistic(eta)) - y @ eta
        else:
            loss = cp.sum(poisson(eta, y)) if family == "poisson" else cp.sum_squares(eta - y) / 2
        sizes = cp.abs(x)
        if family == "groups":
            sizes = cp.norm(cp.reshape(x, (-1, GROUP_SIZE), order="C"), axis=1)
        weights = cp.Parameter(sizes.size, nonneg=True)
        penalty = weights @ sizes
    problem = cp.Problem(cp.Minimize(loss + penalty))

    def solve(values):
        weights.value = values
        if family == "precision":
            problem.solve(solver="SCS", warm_start=True)
        else:
            problem.solve(solver="CLARABEL", warm_start=False)
        return x.value

    return reweight(family, p, b, solve)


def asgl(family, X, y, b):
    from asgl import Regressor

    n, p = X.shape
    # asgl averages the squared error without a half, and multiplies a norm by sqrt(size).
    settings = {"model": "lm", "lambda1": 2 / n}
    if family == "logistic":
        settings = {"model": "logit", "lambda1": 1 / n}

    def solve(weights):
        if family == "groups":
            scaled = weights / np.sqrt(GROUP_SIZE)
            model = Regressor(penalization="agl", group_weights=scaled, tol=1e-9, **settings)
            return model.fit(X, y, group_index=np.arange(p) // GROUP_SIZE).coef_
        model = Regressor(penalization="alasso", individual_weights=weights, tol=1e-9, **settings)
        return model.fit(X, y).coef_

    return reweight(family, p, b, lambda weights: np.ravel(solve(weights)))


SOLVERS = {"hal_cvx": hal_cvx, "skglm": skglm, "plain CVXPY": plain_cvxpy, "asgl": asgl}
CANNOT = {"asgl": {"precision", "poisson"}}
