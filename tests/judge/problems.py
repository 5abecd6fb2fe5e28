"""Seeded awkward problems, across models, priors and routes."""

from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

import hal_cvx as hal

FUNCTIONS = {
    "poisson": lambda eta, y: cp.exp(eta) - cp.multiply(y, eta),
    "gamma": lambda eta, y: cp.multiply(y, cp.exp(-eta)) + eta,
    "logistic": lambda eta, y: cp.logistic(eta) - cp.multiply(y, eta),
    "hinge": lambda eta, y: cp.pos(1 - cp.multiply(2 * y - 1, eta)),
    "absolute": lambda eta, y: cp.abs(eta - y),
    "squares": lambda eta, y: cp.square(eta - y) / 2,
}
SCALED = ("Gaussian", "Huber", "StudentT", "Quantile")
BINARY = ("Logistic", "Probit", "logistic", "hinge", "binary", "Firth")
COUNTS = ("Poisson", "NegativeBinomial", "poisson")
FAMILIES = {
    "regressor": [*SCALED, *COUNTS, *FUNCTIONS, "Gaussian", "Gamma", "Probit", "Cox", "Cox"],
    "classifier": ["binary", "binary", "classes", "classes", "Firth"],
    "tasks": ["Gaussian", "Gaussian", "Huber", "Poisson", "Logistic"],
    "graph": ["complete", "complete", "gaps"],
    "problem": list(FUNCTIONS),
}
QUIRKS = (
    *("far row", "sentinel", "far y", "nearly exact", "collinear", "copy", "constant"),
    *("rare level", "rare class", "units", "y units", "mean", "weights", "counts"),
    *("zero weights", "sparse"),
)


@dataclass
class Problem:
    kind: str
    family: str
    quirks: list
    X: np.ndarray
    y: Any
    weight: np.ndarray
    sizes: np.ndarray  # a natural size for each coefficient, or each variable of a graph
    prior: Any = None
    likelihood: Any = None
    constraint: str | None = None
    options: dict = field(default_factory=dict)

    @property
    def tuned(self):
        return getattr(self.prior, self.prior.scale_name) is None

    def constraints(self, estimate):
        if self.kind == "graph":
            omega = cp.multiply(np.outer(self.sizes, self.sizes), estimate)
            eye = np.eye(len(self.sizes))
            if self.constraint == "signs":
                return [cp.multiply(1 - eye, omega) <= 0]
            return [omega >> 1.2 * eye] if self.constraint == "floor" else [omega << 2 * eye]
        b = cp.multiply(np.broadcast_to(1 / self.sizes, estimate.shape), estimate)
        if self.constraint == "signs":
            return [b >= 0]
        if self.constraint == "box":
            return [b <= 0.5, b >= -0.25]
        if self.constraint == "simplex":
            return [b >= 0, cp.sum(b) == 1]
        return [cp.norm(cp.vec(b, order="C")) <= 0.7]

    def fit(self):
        X = sparse.csr_array(self.X) if "sparse" in self.quirks else self.X
        if self.kind == "problem":
            return self._solve(X)
        options = self.options | {"constraints": self.constraint and self.constraints}
        options |= {"likelihood": self.likelihood} if self.likelihood else {}
        estimator = {
            "regressor": hal.HALRegressor,
            "classifier": hal.HALClassifier,
            "tasks": hal.MultiTaskHAL,
            "graph": hal.GraphicalHAL,
        }[self.kind]
        return estimator(self.prior, **options).fit(X, self.y, sample_weight=self.weight)

    def _solve(self, X):
        coef = x = cp.Variable(X.shape[1])
        if "differences" in self.quirks:
            coef = (np.eye(x.size) - np.eye(x.size, k=-1)) @ x
        loss = self.weight @ self.likelihood(X @ coef, self.y)
        constraints = self.constraints(coef) if self.constraint else []
        problem = hal.MAPProblem(loss, [self.prior.on(coef)], constraints)
        result = problem.solve(solver=self.options["solver"])
        fitted = {"prior_": self.prior, "likelihood_": None, "result_": result}
        return SimpleNamespace(coef_=result.estimates[0], intercept_=0.0, **fitted)

    def __str__(self):
        options = {name: value for name, value in self.options.items() if name != "cv"}
        likelihood = self.family if self.family in FUNCTIONS else self.likelihood or self.family
        parts = self.kind, likelihood, self.X.shape, self.prior, self.constraint, self.quirks
        return " ".join(" ".join(map(str, [*parts, options])).split())


def make_problem(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    kind = pick(
        *["regressor"] * 6, "classifier", "classifier", "tasks", "graph", "graph", "problem"
    )
    family, graph = pick(*FAMILIES[kind]), kind == "graph"
    n, p = pick(4, 8, 13, 20, 30, 30), pick(1, 2, 3, 4) + graph
    n = max(n, 13) if family == "gaps" else n
    quirks = [name for name in QUIRKS if rng.random() < 0.1 and not (graph and name == "sparse")]
    X = _design(rng, n, p, quirks, graph)
    noise = 10 ** rng.uniform(-7, -2) if "nearly exact" in quirks else 1.0
    signal = X @ (rng.standard_normal((p, 3)) * (rng.random((p, 1)) < 0.6))
    y, unit = _target(rng, family, signal + noise * rng.standard_normal((n, 3)), quirks, kind)
    if "far row" in quirks:
        X[-1, : pick(1, p)] *= 10 ** rng.uniform(2, 4 if graph else 8)
    if "sentinel" in quirks:
        X[rng.integers(n, size=pick(1, 2)), rng.integers(p)] = pick(99999, -999, 9999999)
    if "mean" in quirks:
        X += 1e4 * (rng.random(p) < 0.5)
    units = 10.0 ** (rng.integers(-12, 13, p) * ("units" in quirks))
    if family == "gaps":
        X[4:][rng.random((n - 4, p)) < 0.15] = np.nan
    weight = 10 ** rng.uniform(-2, 2, n) if "weights" in quirks else np.ones(n)
    weight = rng.integers(1, 4, n) * 1.0 if "counts" in quirks else weight
    weight[3:][rng.random(n - 3) < 0.3 * ("zero weights" in quirks)] = 0
    sizes = units * np.where(np.nanstd(X, axis=0) > 1e-9, np.nanstd(X, axis=0), 1.0)
    problem = Problem(kind, family, quirks, X * units, y, weight, sizes if graph else unit / units)

    options, tuned = problem.options, kind != "problem" and rng.random() < 0.06
    options["solver"] = pick("CLARABEL", "CLARABEL", "SCS") if rng.random() < 0.06 else "auto"
    options["standardize"] = kind != "problem" and rng.random() < 0.8
    if graph:
        options["penalize_diagonal"] = rng.random() < 0.2
    else:
        options["fit_intercept"] = kind != "problem" and family != "Cox" and rng.random() < 0.85
    if family == "Firth":
        options["jeffreys"] = "prior"
    if kind == "problem" and "units" not in quirks and rng.random() < 0.4:
        quirks.append("differences")
    if rng.random() < 0.15:
        kinds = ("floor", "ceiling") if graph else ("box", "simplex", "ball")
        problem.constraint = pick("signs", *kinds)
    problem.likelihood = _likelihood(pick, family, unit)
    problem.prior = _prior(rng, pick, p, unit, graph, tuned)
    if tuned:
        options |= {"criterion": pick("ebic", "ebic", "bic", "aic", "cv"), "solver": "auto"}
    if options.get("criterion") == "cv":
        fold = rng.permutation(n) % pick(2, 3)
        options["cv"] = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in set(fold)]
    return problem


def _design(rng, n, p, quirks, graph):
    X = rng.standard_normal((n, p))
    if "rare level" in quirks:
        X[:, 0] = np.arange(n) < rng.integers(1, 3)
    if "collinear" in quirks and p > 1:
        X[:, -1] = X[:, :-1].sum(axis=1) + 10 ** rng.uniform(-3 if graph else -6, -1) * X[:, -1]
    if "copy" in quirks:
        X[:, -1] = X[:, 0]
    if "constant" in quirks and not graph:
        X[:, p // 2] = rng.choice([0.0, 0.5])
    return X


def _target(rng, family, latent, quirks, kind):
    """``y``, and the unit of the linear predictor."""
    n, unit = len(latent), 10.0 ** (rng.integers(-12, 13) * ("y units" in quirks))
    y = latent[:, :2].copy() if kind == "tasks" else latent[:, 0].copy()
    if kind == "graph":
        return None, 1.0
    if family == "classes":
        y = latent.argmax(axis=1) if "rare class" not in quirks else (y > 0) * 1
        y[:3] = 0, 1, 2
        return y, 1.0
    if family in BINARY:
        y = (y > (np.sort(y, axis=0)[-2] if "rare class" in quirks else 0)) * 1.0
        y[0], y[1] = 0, 1
        return y, 1.0
    if family == "Cox":
        times, events = np.exp(-y), rng.random(n) < (0.2 if "rare class" in quirks else 0.8)
        times, events[0] = np.ceil(3 * times) if rng.random() < 0.5 else times, True
        return np.column_stack([times * unit, events]), 1.0
    if family in COUNTS:
        y = rng.poisson(np.exp(np.clip(y / 2, -3, 4) - 2 * ("rare class" in quirks))) * 1.0
        y[0] += 1
    elif family.lower() == "gamma":
        y = np.exp(y)
    if "far y" in quirks:
        y[rng.integers(n)] = 99999
    if family in SCALED:
        return y * unit, unit
    return y * (unit if family.lower() in ("gamma", "poisson") else 1.0), 1.0


def _likelihood(pick, family, unit):
    if family == "Gaussian":
        return hal.Gaussian(pick(unit**2, None))
    if family == "Quantile":
        return hal.Quantile(pick(0.5, 0.1), scale=pick(unit, None))
    if family in SCALED:
        return getattr(hal, family)(scale=pick(unit, None))
    if family in ("Gamma", "NegativeBinomial"):
        return getattr(hal, family)(pick(2.0, None))
    if family == "Cox":
        return hal.Cox(pick("efron", "breslow"))
    return getattr(hal, family)() if hasattr(hal, family) else FUNCTIONS.get(family)


def _prior(rng, pick, p, unit, graph, tuned):
    a, size = pick(0.1, 1.0, 5.0), pick(0.01, 0.1, 0.3, 1.0, 10.0) * unit
    # A power between 1 and 2 needs a conic solver, whose cost would crowd out all other problems.
    q, groups = 1.5 if rng.random() < 0.2 and not tuned else 0.5, rng.integers(0, 2, p)
    priors = [*[hal.HAL(a, size), hal.Laplace(size)] * 4, hal.HAR(a, size**2), hal.Normal(size)]
    priors += [hal.ExponentialPower(a, size**q, q), hal.Bridge(size**q, q)]
    priors += [hal.HierarchicalLasso(a, size, groups=None if graph else groups)]
    if not graph:
        groups = {"a": [0, 1], "b": [*range(1, p)]} if p > 2 and rng.random() < 0.3 else groups
        priors += [hal.GroupHAL(groups, a, size), hal.GroupLaplace(groups, size)]
    if not (graph or tuned):
        priors += [hal.HAL(a, np.append(np.inf, np.full(p - 1, size))), *[hal.Laplace(np.inf)] * 2]
    prior = pick(*priors)
    return prior.set_params(**{prior.scale_name: None}) if tuned else prior
