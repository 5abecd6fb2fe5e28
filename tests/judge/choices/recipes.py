"""How a kind of problem is drawn: one recipe for regressions, and one for graphs."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from sklearn.base import clone

import hal_cvx as hal
from tests.judge.choices.designs import DESIGNS
from tests.judge.choices.families import Family
from tests.judge.choices.graph_designs import GRAPH_DESIGNS, REDUNDANT
from tests.judge.choices.refits import Graph, Regression, RidgeRegression

CHEAP, COSTLY = ((5, 12), (13, 20)), ((5, 7), (13, 14))  # cells, of a small and a large problem


@dataclass(frozen=True)
class Drawn:
    """What the library gets, and what only the judge knows."""

    estimator: Any
    X: Any
    y: Any
    model: Any
    truth: frozenset
    dependent: tuple = ()  # the names of columns that a warning has to give


@dataclass(frozen=True, kw_only=True)
class Recipe:
    share: float = 1.0  # how often it is drawn, beside the others
    prior: Any = None
    convex: bool = False
    has_zeros: bool = True
    cv: bool = False
    wide: bool = True  # whether it can afford more columns than rows


@dataclass(frozen=True)
class Linear(Recipe):
    family: Family
    _: KW_ONLY
    cells: tuple = CHEAP
    groups: bool = False  # the prior is then a class, which takes the labels
    categories: bool = False
    bounds: tuple | None = None
    sigma: float | None = None  # of a Normal that is added to the prior

    designs = tuple(DESIGNS)

    def draw(self, rng, design, small):
        n, cells = rng.integers(60, 200), rng.integers(*self.cells[not small], endpoint=True)
        if design == "wide":
            n = rng.integers(30, 46)
            cells = (n + rng.integers(2, 16)) // (2 if self.groups else 1)
        n_text = rng.integers(1, 3) if self.categories else 0
        labels = self._labels(rng, design, max(cells - n_text, 5))
        X, terms, truth = DESIGNS[design](rng, n, len(labels))
        order = rng.permutation(len(labels))
        X, matters = X[:, order], np.isin(order, truth)

        columns, texts = X, {}
        for k in range(n_text):
            level, real = _levels(rng, X[:, k], design == "rare"), rng.random() < 0.5
            indicators = level[:, None] == np.arange(1, level.max() + 1)
            texts[f"text{k}"] = np.array(list("abcde"))[level]
            columns = np.hstack([columns, indicators])
            labels = np.r_[labels, [labels.max() + 1] * level.max()]
            matters = np.r_[matters, [real] * level.max()]
            terms += [rng.standard_normal(level.max() + 1)[level]] * real
        if texts:
            X = pd.DataFrame(X).add_prefix("x").assign(**texts)

        few = design == "rare" or (design == "sorted" and rng.random() < 0.5)
        y = self.family.outcome(rng, _signal(rng, terms), few)
        if design == "sorted":
            rows = np.argsort(y.reshape(n, -1)[:, -1], kind="stable")
            X, columns, y = X.take(rows, axis=0), columns[rows], y[rows]
        model = self._model(columns, labels, self.family.loss(y))
        return Drawn(self._estimator(labels), X, y, model, model.support_of(matters))

    def _labels(self, rng, design, cells):
        if not self.groups:
            return np.arange(cells)
        return np.arange(cells).repeat(rng.integers(2 if design == "wide" else 1, 4, cells))

    def _model(self, columns, labels, loss):
        if self.sigma:
            return RidgeRegression(columns, labels, loss, self.sigma)
        return Regression(columns, labels, loss, self.bounds)

    def _estimator(self, labels):
        prior = self.prior(labels) if self.groups else clone(self.prior or hal.HAL())
        if self.sigma:
            prior = prior + hal.Normal(self.sigma)
        return self.family.estimator(prior, constraints=self._box if self.bounds else None)

    def _box(self, beta):
        lower, upper = self.bounds
        return [beta >= lower] if upper == np.inf else [beta >= lower, beta <= upper]


@dataclass(frozen=True, kw_only=True)
class Graphical(Recipe):
    orders: tuple = ((4, 5), (6, 8))  # variables, of a small and a large problem
    gamma: float | None = None
    floor: float | None = None
    positive: bool = False

    @property
    def designs(self):
        # A constraint can bound the likelihood of dependent columns, and then nothing is redundant.
        plain = not (self.floor or self.positive or self.convex)
        return tuple(name for name in GRAPH_DESIGNS if plain or name not in REDUNDANT)

    def draw(self, rng, design, small):
        n, order = rng.integers(40, 300), rng.integers(*self.orders[not small], endpoint=True)
        if design == "wide":
            n, order = 10, 11
        rows, edges = GRAPH_DESIGNS[design](rng, n, order)
        if self.floor:  # eigenvalues depend on units
            rows = rows / rows.std(axis=0)
        model = Graph(rows, self.floor, self.positive)
        constrained = self.floor or self.positive
        estimator = hal.GraphicalHAL(self.prior, constraints=self._cones if constrained else None)
        X, dependent = pd.DataFrame(rows).add_prefix("var_"), ()
        if design in REDUNDANT:
            constant, multiples = REDUNDANT[design]
            sources = X.iloc[:, list(multiples)]
            X["redundant_one"] = constant + sources @ list(multiples.values())
            dependent = (*sources, "redundant_one")
        return Drawn(estimator, X, None, model, model.support_of(edges), dependent)

    def _cones(self, omega):
        floors = [omega >> self.floor * np.eye(omega.shape[0])] if self.floor else []
        return floors + [cp.upper_tri(omega) <= 0] * self.positive


def _levels(rng, column, rare):
    """A category that follows a column loosely, and has every level."""
    count = rng.integers(3, 6)
    shares = np.arange(1, count) / count
    if rare:
        shares[0] = 0.04
    latent = column + (column.std() or 1.0) * rng.standard_normal(len(column))
    return np.digitize(latent, np.quantile(latent, shares))


def _signal(rng, terms):
    """Effects range from those that a criterion barely sees to those that nobody could miss."""
    terms = np.column_stack(terms)
    terms = (terms - terms.mean(axis=0)) / terms.std(axis=0)
    count = terms.shape[1]
    return lambda: terms @ (rng.uniform(0.2, 1.2, count) * rng.choice([-1, 1], count))
