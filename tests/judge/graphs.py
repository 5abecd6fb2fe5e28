"""Joint, latent and heavy-tailed graphs, and EM's bound on each, written in plain CVXPY."""

from dataclasses import dataclass
from itertools import combinations, pairwise

import cvxpy as cp
import numpy as np

import hal_cvx as hal

KINDS = ("group", "fused", "ordered", "latent", "plain")
QUIRKS = ("units", "mean", "weights", "gaps", "tails", "ceiling", "few rows", "collinear")
DF = 4.0


@dataclass
class GraphProblem:
    kind: str
    quirks: list
    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    priors: list
    solver: str = "auto"

    def model(self):
        options = {"solver": self.solver}
        if "tails" in self.quirks:
            options["likelihood"] = hal.StudentT(DF)
        if "ceiling" in self.quirks:
            options["constraints"] = self.ceiling
        if self.kind == "plain":
            return hal.GraphicalHAL(self.priors[0], **options)
        if self.kind == "latent":
            return hal.LatentGraphicalHAL(*self.priors, **options)
        return hal.JointGraphicalHAL(self.priors[0], self.kind, self.priors[1], **options)

    def fit(self):
        return self.model().fit(self.X, self.y, sample_weight=self.weight)

    @property
    def units(self):
        """From a precision matrix to that of variables whose pooled variance is one."""
        squares, counts = 0.0, 0.0
        for k in np.unique(self.y):
            rows, weight = np.ma.masked_invalid(self.X[self.y == k]), self.weight[self.y == k]
            residuals = rows - np.ma.average(rows, axis=0, weights=weight)
            squares += weight.sum() * np.ma.average(residuals**2, axis=0, weights=weight).data
            counts += weight.sum()
        return np.sqrt(np.outer(squares, squares)) / counts

    def ceiling(self, omega):
        first = omega[0] if omega.ndim == 3 else omega
        return [cp.multiply(self.units, first) << 1.5 * np.eye(len(self.units))]

    def gain(self, model):
        """How far the bound at the fit can be lowered. At a mode it cannot."""
        units, order = self.units, self.X.shape[1]
        found = units * getattr(model, "sparse_", model.precision_).reshape(-1, order, order)
        variables = [cp.Variable((order, order), symmetric=True, value=each) for each in found]
        pairs = cp.vstack([each[np.triu_indices(order, 1)] for each in variables])
        total, precisions = tangent(model.prior_, cp.abs(pairs)), variables
        if self.kind == "latent":
            low_rank = cp.Variable((order, order), PSD=True)
            low_rank.save_value(units * model.low_rank_)
            values, vectors = np.linalg.eigh(low_rank.value)
            total += cp.trace(vectors * slope(model.rank_prior_, values) @ vectors.T @ low_rank)
            precisions = [variables[0] - low_rank]
        elif self.kind == "group":
            total += tangent(model.coupling_prior_, cp.norm(pairs, axis=0), len(found))
        elif self.kind != "plain":
            numbers = range(len(found))
            for j, k in combinations(numbers, 2) if self.kind == "fused" else pairwise(numbers):
                total += tangent(model.coupling_prior_, cp.abs(pairs[j] - pairs[k]))
        spreads = units.diagonal() ** 0.5
        for k, (omega, mean) in enumerate(
            zip(precisions, np.atleast_2d(model.location_), strict=True)
        ):
            rows, weight = (self.X[self.y == k] - mean) / spreads, self.weight[self.y == k]
            scatter = e_step(rows, weight, omega.value, "tails" in self.quirks)
            total += (cp.trace(scatter @ omega) - weight.sum() * cp.log_det(omega)) / 2
        constraints = [precisions[0] << 1.5 * np.eye(order)] * ("ceiling" in self.quirks)
        assert all(each.violation() < 1e-6 for each in constraints), "the fit is not feasible"
        return total.value - cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL")

    def __str__(self):
        return f"{self.kind} {self.X.shape} {self.priors} {self.quirks} {self.solver}"


def slope(prior, sizes, count=1):
    if isinstance(prior, hal.HAL):
        return (prior.a + count) / (prior.b + sizes)
    return 1 / prior.tau + 0 * sizes


def tangent(prior, sizes, count=1):
    return cp.sum(cp.multiply(slope(prior, sizes.value, count), sizes))


def e_step(residuals, weight, omega, tails):
    """The expected scatter of the complete rows, about the mean that suits them best."""
    covariance, filled, trust = np.linalg.inv(omega), residuals.copy(), np.ones(len(weight))
    scatter = np.zeros_like(omega)
    for i, row in enumerate(residuals):
        seen = ~np.isnan(row)
        gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
        filled[i] = gain @ row[seen]
        scatter += weight[i] * (covariance - gain @ covariance[seen])
        if tails:
            trust[i] = (DF + seen.sum()) / (DF + filled[i] @ omega @ filled[i])
    mean = np.average(filled, axis=0, weights=weight * trust)
    assert mean @ omega @ mean < 1e-8, "the location is not the likeliest"
    return scatter + (weight * trust * filled.T) @ filled


def make_graph_problem(seed):
    rng = np.random.default_rng([seed, 4])
    kind, quirks = str(rng.choice(KINDS)), [each for each in QUIRKS if rng.random() < 0.15]
    quirks += ["tails"] * (kind == "plain" and "tails" not in quirks)
    p, count = rng.integers(3, 8), 1 if kind in ("latent", "plain") else rng.integers(2, 5)
    y = np.arange(count).repeat(
        rng.integers(*(12, 20) if "few rows" in quirks else (40, 200), count)
    )
    X = rng.standard_normal((len(y), p))
    for j in range(1, p):
        X[:, j] += (rng.uniform(-1, 1) * (rng.random(count) < 0.7))[y] * X[:, rng.integers(j)]
    X += rng.choice([0, 1]) * rng.standard_normal((len(y), 1))
    if "collinear" in quirks:
        X[:, -1] = X[:, 0] + 10 ** rng.uniform(-2, -1) * X[:, -1]
    if "tails" in quirks:
        X /= np.sqrt(rng.chisquare(3, (len(y), 1)) / 3)
    if "gaps" in quirks:
        X[:, 1:][rng.random((len(y), p - 1)) < 0.1] = np.nan
    X = (X + 1e4 * ("mean" in quirks)) * 10.0 ** (rng.integers(-6, 7, p) * ("units" in quirks))
    weight = rng.uniform(0.2, 3, len(y)) if "weights" in quirks else np.ones(len(y))
    scales = [None, None] if rng.random() < 0.1 else rng.choice([0.03, 0.1, 0.5], 2).tolist()
    priors = [hal.HAL(1, each) if rng.random() < 0.6 else hal.Laplace(each) for each in scales]
    solver = str(rng.choice(["CLARABEL", "SCS"])) if scales[0] and rng.random() < 0.1 else "auto"
    return GraphProblem(kind, quirks, X, y, weight, priors, solver)
