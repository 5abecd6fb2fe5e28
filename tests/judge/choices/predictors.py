"""Smooth likelihoods of any number of predictors. A cell is one column in one predictor."""

from dataclasses import dataclass

import numpy as np

import hal_cvx as hal
from examples.benchmarks.smooth_cases import Smooth, differences
from tests.judge.choices.designs import DESIGNS
from tests.judge.choices.newton import minimise
from tests.judge.choices.recipes import Drawn, Recipe, _signal

EXTREME = 30.0  # a predictor beyond this has run away, and differences would be rounding error


@dataclass(frozen=True)
class SmoothRecipe(Recipe):
    family: Smooth

    designs = tuple(name for name in DESIGNS if name != "wide")

    def draw(self, rng, design, small):
        width = self.family.width
        n, p = rng.integers(200, 400), 5 if small else 14 // width
        X, terms, truth = DESIGNS[design](rng, n, p)
        signal = _signal(rng, terms)
        eta = np.column_stack([signal() for _ in range(width)]).clip(-4, 4)
        y = self.family.draw(rng, eta).astype(float)
        if design == "sorted":
            X, y = X[np.argsort(y, kind="stable")], np.sort(y)
        model = Predictors(X, y, self.family)
        matters = np.tile(np.isin(np.arange(p), truth), (width, 1))
        estimator = hal.HALRegressor(likelihood=self.family.likelihood)
        return Drawn(estimator, X, y, model, model.support_of(matters))


class Predictors:
    """As `refits.Regression`."""

    nested = full_fits = True

    def __init__(self, X, y, family):
        self.varies, self.y, self.family = np.ptp(X, axis=0) > 0, y, family
        X = X[:, self.varies]
        self.standardised = (X - X.mean(axis=0)) / X.std(axis=0)
        self.cells, self.observations = family.width * X.shape[1], len(y)
        self.cap = self.observations / 2

    def size(self, support):
        return len(support)

    def refit(self, support):
        width = self.family.width
        predictors, columns = np.divmod(np.array(sorted(support), int), self.cells // width)
        owner = np.append(np.arange(width), predictors)
        A = np.hstack([np.ones((len(self.y), width)), self.standardised[:, columns]])

        def expand(x):
            eta = (A * x) @ np.eye(width)[owner]
            rows, slopes, bends = differences(self.family.rows, eta.clip(-EXTREME, EXTREME), self.y)
            hessian = np.einsum("ij,ijk,ik->jk", A, bends[:, owner][:, :, owner], A)
            if not np.isfinite(rows.sum() + hessian.sum()):
                return np.inf, None, None
            values, vectors = np.linalg.eigh(hessian)
            definite = (vectors * np.maximum(np.abs(values), 1e-8)) @ vectors.T
            return rows.sum(), (A * slopes[:, owner]).sum(axis=0), definite

        return expand(minimise(expand, np.zeros(len(owner))))[0], len(support)

    def support_of(self, coef):
        return frozenset(np.flatnonzero(np.atleast_2d(coef)[:, self.varies]).tolist())

    def estimate_of(self, fitted):
        return fitted.coef_
