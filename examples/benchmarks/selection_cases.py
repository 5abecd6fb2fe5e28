"""The designs of the selection benchmark, and each method at its defaults."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import expit
from sklearn.covariance import GraphicalLassoCV
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import KFold

import hal_cvx as hal

GROUP_SIZE = 5


@dataclass(frozen=True)
class Design:
    family: str
    n: int
    p: int
    effects: int  # coefficients, groups or edges
    rho: float = 0.5
    noise: float = 1.0

    @property
    def name(self):
        noise = [f"{self.noise:g}"] if self.family in ("paper", "linear", "groups") else []
        rho = [f"{self.rho:g}"] if self.family != "graph" else []
        return ", ".join([f"{self.family} {self.n}", str(self.p), str(self.effects), *rho, *noise])


DESIGNS = [
    Design("paper", 40, 8, 3),
    Design("paper", 40, 8, 3, noise=3),
    Design("linear", 500, 100, 15, noise=2),
    Design("linear", 100, 500, 8),
    Design("linear", 200, 200, 10, rho=0.9),
    Design("logistic", 500, 100, 8),
    Design("groups", 200, 200, 4, noise=2),
    Design("graph", 300, 30, 30),
]


def simulate(design, rng):
    """X, y and the truth. For a graph, the truth is the upper triangle of the precision matrix."""
    n, p = design.n, design.p
    if design.family == "graph":
        return _graph(design, rng)
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(toeplitz(design.rho ** np.arange(p))).T
    beta = np.zeros(p)
    if design.family == "paper":
        X, beta[[0, 1, 4]] = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1), [3, 1.5, 2]
    else:
        size = GROUP_SIZE if design.family == "groups" else 1
        real = np.isin(np.arange(p) // size, rng.choice(p // size, design.effects, replace=False))
        beta[real] = rng.choice([-1, 1], real.sum()) * rng.uniform(0.5, 2, real.sum())
    if design.family == "logistic":
        return X, rng.random(n) < expit(X @ beta), beta
    return X, X @ beta + design.noise * rng.standard_normal(n), beta


def _graph(design, rng):
    pairs = np.triu_indices(design.p, 1)
    entries = np.zeros(len(pairs[0]))
    real = rng.choice(len(entries), design.effects, replace=False)
    entries[real] = rng.choice([-1, 1], len(real)) * rng.uniform(0.5, 1, len(real))
    omega = np.zeros((design.p, design.p))
    omega[pairs] = entries
    omega += omega.T
    omega += (0.3 - np.linalg.eigvalsh(omega)[0]) * np.eye(design.p)
    X = rng.standard_normal((design.n, design.p)) @ np.linalg.cholesky(np.linalg.inv(omega)).T
    return X, None, entries


def hal_cvx(family, X, y):
    if family == "graph":
        return hal.GraphicalHAL().fit(X).precision_[np.triu_indices(X.shape[1], 1)]
    if family == "logistic":
        return hal.HALClassifier().fit(X, y).coef_[0]
    prior = hal.GroupHAL(np.arange(X.shape[1]) // GROUP_SIZE) if family == "groups" else None
    return hal.HALRegressor(prior).fit(X, y).coef_


def lasso(family, X, y):
    """The cross-validated lasso of each kind."""
    if family == "graph":
        return GraphicalLassoCV().fit(X).precision_[np.triu_indices(X.shape[1], 1)]
    if family == "logistic":
        return logistic_lasso().fit(X, y).coef_[0]
    if family == "groups":
        from skglm import GroupLasso

        top = np.linalg.norm((X.T @ (y - y.mean())).reshape(-1, GROUP_SIZE), axis=1).max()
        return _cross_validated(GroupLasso(GROUP_SIZE, warm_start=True), top / len(y), X, y)
    return LassoCV().fit(X, y).coef_


def logistic_lasso():
    return LogisticRegressionCV(
        Cs=np.geomspace(0.005, 20, 25), l1_ratios=[1.0], solver="liblinear", scoring="neg_log_loss"
    )


def abess(family, X, y):
    from abess import LinearRegression

    return LinearRegression().fit(X, y).coef_


def mcp(family, X, y):
    from skglm import MCPRegression

    top = np.abs(X.T @ (y - y.mean())).max() / len(y)
    return _cross_validated(MCPRegression(warm_start=True), top, X, y)


def _cross_validated(model, top, X, y):
    """Five folds over 30 values of alpha, each fit started from the one before."""
    alphas, errors = top * np.geomspace(1, 0.01, 30), np.zeros(30)
    for train, test in KFold(5).split(X):
        for k, alpha in enumerate(alphas):
            model.set_params(alpha=alpha).fit(X[train], y[train])
            errors[k] += np.sum((model.predict(X[test]) - y[test]) ** 2)
    for alpha in alphas[: errors.argmin() + 1]:
        model.set_params(alpha=alpha).fit(X, y)
    return model.coef_


METHODS = {"hal_cvx": hal_cvx, "lasso": lasso, "abess": abess, "MCP": mcp}


def methods_for(design):
    return list(METHODS) if design.family in ("paper", "linear") else ["hal_cvx", "lasso"]
