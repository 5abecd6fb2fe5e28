"""Awkward problems under smooth losses. A local minimum is one that SciPy cannot improve on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, sparse

import hal_cvx as hal
from examples.benchmarks.smooth_cases import FAMILIES, differences

QUIRKS = ("units", "mean", "copy", "collinear", "constant", "weights", "offset", "sparse", "signs")
REACH = 0.1  # in standardised units: enough to leave a saddle, and too little to leave a basin


@dataclass
class SmoothProblem:
    family: str
    quirks: list
    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    offset: np.ndarray
    prior: Any
    solver: str

    def fit(self):
        likelihood = FAMILIES[self.family].likelihood
        signs = (lambda beta: [beta >= 0]) if "signs" in self.quirks else None
        model = hal.HALRegressor(
            self.prior, likelihood=likelihood, constraints=signs, solver=self.solver
        )
        X = sparse.csr_array(self.X) if "sparse" in self.quirks else self.X
        offset = self.offset if likelihood.predictors else self.offset[:, 0]
        return model.fit(X, self.y, sample_weight=self.weight, offset=offset)

    def gain(self, model):
        """How far L-BFGS-B lowers the true objective from beside the fit."""
        family, weight = FAMILIES[self.family], self.weight
        means = np.average(self.X, axis=0, weights=weight)
        spreads = np.average((self.X - means) ** 2, axis=0, weights=weight) ** 0.5
        varies = np.ptp(self.X, axis=0) > 0
        A, coef = (self.X - means)[:, varies] / spreads[varies], np.atleast_2d(model.coef_)
        assert not coef[:, ~varies].any(), "a constant column has an effect"
        intercept, coef = model.intercept_ + coef @ means, (coef * spreads)[:, varies]
        prior, count = model.prior_, coef.size
        scale = getattr(prior, prior.scale_name)

        def objective(x):
            """Each coefficient is a positive part less a negative one."""
            above, below = x[: 2 * count].reshape(2, *coef.shape)
            eta = A @ (above - below).T + x[2 * count :] + self.offset
            rows, slopes, _ = differences(family.rows, eta, self.y)
            slopes, sizes = weight[:, None] * slopes, above + below
            if isinstance(prior, hal.HAL):
                penalty, pull = 2 * np.log1p(sizes / scale), 2 / (scale + sizes)
            else:
                penalty, pull = sizes / scale, 1 / scale + 0 * sizes
            parts = [pull + slopes.T @ A, pull - slopes.T @ A, slopes.sum(axis=0)]
            return weight @ rows + penalty.sum(), np.concatenate(parts, axis=None)

        x = np.concatenate([coef.clip(0), (-coef).clip(0), intercept], axis=None)
        # The search stays near, since another basin may well be lower.
        is_part = np.arange(len(x)) < 2 * count
        reach = np.where(is_part, np.minimum(REACH, x / 10 + np.min(scale) / 100), REACH)
        lower, upper = np.where(is_part, (x - reach).clip(0), x - reach), x + reach
        upper[count : 2 * count] *= "signs" not in self.quirks
        kicked = x + reach / 10 * np.cos(np.arange(len(x)) ** 2)
        bounds = np.column_stack([lower, upper])
        found = optimize.minimize(
            objective, kicked.clip(lower, upper), jac=True, bounds=bounds, tol=1e-13
        )
        return objective(x)[0] - found.fun

    def __str__(self):
        return f"{self.family} {self.X.shape} {self.prior} {self.quirks} {self.solver}"


def make_smooth_problem(seed):
    rng = np.random.default_rng([seed, 3])
    name = str(rng.choice(list(FAMILIES)))
    family, quirks = FAMILIES[name], [each for each in QUIRKS if rng.random() < 0.15]
    n, p = rng.choice([60, 100, 200]), rng.integers(2, 6)
    X = rng.standard_normal((n, p))
    if "collinear" in quirks:
        X[:, -1] = X[:, 0] + 10 ** rng.uniform(-4, -1) * X[:, -1]
    if "copy" in quirks:
        X[:, -1] = X[:, 0]
    if "constant" in quirks:
        X[:, 0] = 0.5
    offset = 0.3 * rng.standard_normal((n, family.width)) * ("offset" in quirks)
    effects = rng.standard_normal((p, family.width)) * (rng.random((p, family.width)) < 0.5)
    y = family.draw(rng, (0.7 * X @ effects + offset).clip(-3, 3)).astype(float)
    X = (X + 1e4 * ("mean" in quirks)) * 10.0 ** (rng.integers(-8, 9, p) * ("units" in quirks))
    weight = rng.uniform(0.2, 3, n) if "weights" in quirks else np.ones(n)
    scale = None if rng.random() < 0.15 else float(rng.choice([0.01, 0.1, 1.0]))
    prior = hal.HAL(1, scale) if rng.random() < 0.6 else hal.Laplace(scale)
    solver = str(rng.choice(["CLARABEL", "SCS"])) if scale and rng.random() < 0.1 else "auto"
    return SmoothProblem(name, quirks, X, y, weight, offset, prior, solver)
