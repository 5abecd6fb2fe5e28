"""Regressions under priors on expressions, whose cells are the rows of a matrix."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.linalg import null_space

import hal_cvx as hal
from tests.judge.choices.designs import DESIGNS
from tests.judge.choices.families import Family
from tests.judge.choices.recipes import Drawn, Recipe

TIED = 1e-9  # of the largest coefficient, for a row that ties more than two of them


class TiedRegression:
    """A support leaves the other ``rows`` at zero. Its size is the dimension that remains."""

    def __init__(self, columns, rows, loss):
        self.columns, self.rows, self.loss = columns - columns.mean(axis=0), rows, loss
        self.cells, self.observations = len(rows), loss.observations
        self.cap, self.full_fits = self.observations / 2, rows.shape[1] + 1 < self.observations
        self.nested = np.linalg.matrix_rank(rows) == len(rows)

    def size(self, support):
        return self._basis(support).shape[1]

    def selected(self, support):
        return self.size(support) - self.size(frozenset())

    def refit(self, support):
        basis, ones = self._basis(support), np.ones((len(self.columns), 1))
        return self.loss.least(np.hstack([ones, self.columns @ basis])), basis.shape[1]

    def support_of(self, coef):
        """A tie between two coefficients has to be exact."""
        coef, terms = np.ravel(coef), np.count_nonzero(self.rows, axis=1)
        least = np.where(terms > 2, TIED * np.abs(coef).max(), 0.0)
        return frozenset(np.flatnonzero(np.abs(self.rows @ coef) > least).tolist())

    def estimate_of(self, fitted):
        return fitted.coef_

    def _basis(self, support):
        zeros = np.delete(self.rows, sorted(support), axis=0)
        return null_space(zeros) if len(zeros) else np.eye(self.rows.shape[1])


def _runs(rng, p, levels):
    return rng.choice(levels, 4)[np.sort(rng.integers(4, size=p))]


def steps(rng, p):
    return np.diff(np.eye(p), axis=0), _runs(rng, p, [-1.0, 0, 1, 2]), False


def bends(rng, p):
    return np.diff(np.eye(p), 2, axis=0), np.cumsum(_runs(rng, p, [-1.0, 0, 1])), False


def pairs(rng, p):
    first, second = np.triu_indices(5, 1)
    return np.eye(5)[first] - np.eye(5)[second], rng.choice([-1.0, 0, 1], 5), False


def entries_and_steps(rng, p):
    return np.diff(np.eye(6), axis=0), _runs(rng, 6, [-1.0, 0, 0, 1]), True


@dataclass(frozen=True)
class Tied(Recipe):
    """``structure`` gives the rows, true coefficients, and whether those have a prior too."""

    family: Family
    structure: object
    _: KW_ONLY
    wide: bool = False

    designs = ("plain", "factors", "cancelling", "copies", "derived", "rare")

    def draw(self, rng, design, small):
        n, p = rng.integers(60, 200), rng.integers(6, 13) if small else rng.integers(16, 25)
        rows, coef, sparse = self.structure(rng, p)
        X = DESIGNS[design](rng, n, len(coef))[0]
        signal = X @ coef - (X @ coef).mean()
        signal *= rng.uniform(0.5, 1.5) / (signal.std() or 1.0)
        y = self.family.outcome(rng, lambda: signal, False)
        prior = hal.HAL().on(lambda beta: rows @ beta.flatten("C"))
        listed = np.vstack([np.eye(len(coef)), rows]) if sparse else rows
        model = TiedRegression(X, listed, self.family.loss(y))
        estimator = self.family.estimator(hal.HAL() + prior if sparse else prior)
        return Drawn(estimator, X, y, model, model.support_of(coef))
