"""Seeded random models that span priors, likelihoods, constraints and awkward designs."""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.special import expit

import hal_cvx as hal
from tests.helpers import poisson

FAMILIES = [
    "gaussian",
    "unknown variance",
    "huber",
    "student",
    "poisson",
    "own",
    "quantile",
    "logistic",
    "firth",
    "invariant",
    "multinomial",
    "tasks",
    "precision",
]
PRIORS = ["hal", "laplace", "group hal", "group laplace", "shared", "har", "normal", "root"]
CONSTRAINTS = ["none", "signs", "sum", "box", "simplex"]
DESIGNS = ["plain", "collinear", "badly scaled", "sparse"]


def make_prior(kind, count, rng):
    groups = rng.integers(0, max(2, count // 3), count)
    strength = rng.uniform(3, 12)  # the weight at zero
    return {
        "hal": hal.HAL(1.5, 2.5 / strength),
        "laplace": hal.Laplace(1 / strength),
        "group hal": hal.GroupHAL(groups, 2, 3 / strength),
        "group laplace": hal.GroupLaplace(groups, 0.7 / strength),
        "shared": hal.HierarchicalLasso(3, 5 / strength, groups=groups),
        "har": hal.HAR(2, 1 / strength),
        "normal": hal.Normal(1 / strength),
        "root": hal.Bridge(2 / strength, q=0.6),
    }[kind]


def coefficient_constraints(kind, units):
    def constraints(beta):
        first = cp.multiply(units, beta if beta.ndim == 1 else beta[0])
        return {
            "signs": [first[1:] >= 0, first[2] == 0],
            "sum": [cp.sum(first) == 0],
            "box": [first <= 0.5, first >= -0.4, first[3] >= 0.1],
            "simplex": [first >= 0, cp.sum(first) == 1],
        }[kind]

    return None if kind == "none" else constraints


def precision_constraints(kind, units):
    def constraints(omega):
        scaled = cp.multiply(np.outer(units, units), omega)
        return {
            "signs": [cp.upper_tri(scaled) <= 0, scaled[0, 1] == 0],
            "sum": [scaled[0, 1] == scaled[1, 2]],
            "box": [cp.diag(scaled) <= 1.5, scaled[0, 3] >= 0.1],
            "simplex": [cp.trace(scaled) == len(units)],
        }[kind]

    return None if kind == "none" else constraints


def make_case(family, prior, constraint, design, seed):
    """An estimator, its X and y, and the size of each column."""
    rng = np.random.default_rng(seed)
    n = 90
    p = {"precision": 5, "own": 45, "quantile": 45}.get(family, 12)
    rho = 0.97 if design == "collinear" else 0.4
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(rho**lags).T
    if design == "sparse":
        X *= rng.random((n, p)) < 0.5
    eta = X[:, :5] @ [1.0, 0.0, -0.7, 0.0, 0.6]
    noisy = eta + rng.standard_normal(n)
    labels, counts = rng.random(n) < expit(eta), rng.poisson(np.exp(eta / 2))
    kind, arguments, y = {
        "gaussian": (hal.HALRegressor, {"likelihood": hal.Gaussian(1.0)}, noisy),
        "unknown variance": (hal.HALRegressor, {}, noisy),
        "huber": (hal.HALRegressor, {"likelihood": hal.Huber()}, noisy),
        "student": (hal.HALRegressor, {"likelihood": hal.StudentT()}, noisy),
        "poisson": (hal.HALRegressor, {"likelihood": hal.Poisson()}, counts),
        "own": (hal.HALRegressor, {"likelihood": poisson}, counts),
        "quantile": (hal.HALRegressor, {"likelihood": hal.Quantile(0.37, 0.4)}, noisy),
        "logistic": (hal.HALClassifier, {}, labels),
        "firth": (hal.HALClassifier, {"jeffreys": "prior"}, labels),
        "invariant": (hal.HALClassifier, {"jeffreys": "invariant"}, labels),
        "multinomial": (hal.HALClassifier, {}, np.digitize(noisy, [-0.5, 0.5])),
        "tasks": (hal.MultiTaskHAL, {}, np.column_stack([noisy, counts])),
        "precision": (hal.GraphicalHAL, {}, None),
    }[family]
    units = np.logspace(-4, 4, p) if design == "badly scaled" else np.ones(p)
    X = X * units
    if design == "sparse" and family != "precision":
        X = sparse.csr_array(X)
    restrict = precision_constraints if family == "precision" else coefficient_constraints
    count = p * (p - 1) // 2 if family == "precision" else p
    model = kind(
        make_prior(prior, count, rng),
        constraints=restrict(constraint, units),
        start="tempered" if prior == "root" else "zero",
        **arguments,
    )
    return model, X, y, units
