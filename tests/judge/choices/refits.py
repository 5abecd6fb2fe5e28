"""Refitting a support without shrinkage. A support is a frozenset of cell numbers.

The score and the rivals know a model only by what `Regression` and `Graph` have in common:

cells         how many there are
observations  the n of the criteria
cap           the most coefficients that a rival may have
full_fits     whether the model with every cell can be fitted
nested        whether a support's loss bounds those of its subsets, and k is `size`
size          a support's number of coefficients
refit         its loss and its k
selected      its g, if that is not its number of cells
support_of    the support of an estimate, such as an entry of ``path_.coefs``
estimate_of   the estimate of a fitted estimator
"""

import numpy as np
from scipy.linalg.lapack import dpotrf

from tests.judge.choices.newton import minimise

# The weights of the barrier at an eigenvalue floor. The first is as heavy as the loss, or steps
# would jam at the floor. The last, times the order, bounds the error.
BARRIERS = np.geomspace(1e2, 1e-4, 7)


class Regression:
    """Columns that share a label form a cell. ``bounds`` are on every coefficient, in its units."""

    nested = True

    def __init__(self, columns, labels, loss, bounds=None):
        self.columns, self.loss, self.bounds = columns, loss, bounds
        varies = np.ptp(columns, axis=0) > 0
        self.members = [np.flatnonzero(varies & (labels == k)) for k in np.unique(labels[varies])]
        self.spreads = np.where(varies, columns.std(axis=0), 1.0)
        self.standardised = (columns - columns.mean(axis=0)) / self.spreads
        self.cells, self.observations = len(self.members), loss.observations
        self.cap = self.observations / 2
        self.full_fits = self.size(range(self.cells)) + loss.width < self.observations

    def size(self, support):
        return self.loss.width * sum(len(self.members[cell]) for cell in support)

    def refit(self, support):
        index = self._index(support)
        return self.loss.least(self._design(index), self._bounds(index)), self.size(support)

    def support_of(self, coef):
        kept = np.atleast_2d(coef).any(axis=0)
        return frozenset(k for k, members in enumerate(self.members) if kept[members].any())

    def estimate_of(self, fitted):
        return fitted.coef_

    def held_out(self, fitted, train, test):
        eta = self.columns @ np.atleast_2d(fitted.coef_).T + fitted.intercept_
        return self.loss.held_out(eta, train, test)

    def _index(self, support):
        return [column for cell in sorted(support) for column in self.members[cell]]

    def _design(self, index):
        ones = np.ones((len(self.columns), int(self.loss.has_intercept)))
        return np.hstack([ones, self.standardised[:, index]])

    def _bounds(self, index):
        if self.bounds is None:
            return None
        lower, upper = np.outer(self.bounds, self.spreads[index])
        free = [np.inf] * self.loss.has_intercept
        return np.r_[np.negative(free), lower], np.r_[free, upper]


class RidgeRegression(Regression):
    """Beside ``Normal(sigma)``, which stays in the refit, lowers k, and is no part of the loss."""

    nested = False

    def __init__(self, columns, labels, loss, sigma):
        super().__init__(columns, labels, loss)
        self.sigma = sigma

    def refit(self, support):
        A = self._design(self._index(support))
        penalised = np.arange(A.shape[1]) >= self.loss.has_intercept
        ridge = np.diag(penalised / self.sigma**2)

        def expand(x):
            value, gradient, hessian = self.loss.expand(A, x)
            return value + x @ ridge @ x / 2, gradient + ridge @ x, hessian + ridge

        starts = [self.loss.start(A)]
        if not self.loss.given:  # an estimated scale can make a second mode, with less noise
            starts.append(minimise(lambda x: self.loss.expand(A, x), starts[0]))
        x = min((minimise(expand, start) for start in starts), key=lambda x: expand(x)[0])
        value, _, hessian = self.loss.expand(A, x)
        return value, np.linalg.solve(hessian + ridge, hessian).diagonal()[penalised].sum()


class Graph:
    """``n/2 * (trace(S @ omega) - log det omega)``. The cells are the pairs, row by row.

    ``floor`` is on the eigenvalues, in the units of the rows. ``positive`` is total positivity.
    """

    nested = True

    def __init__(self, rows, floor=None, positive=False):
        self.observations, self.order = rows.shape
        self.correlation, self.positive = np.corrcoef(rows.T), positive
        self.floor = None if floor is None else np.diag(floor * rows.var(axis=0))
        self.pairs = np.triu_indices(self.order, 1)
        self.cells = len(self.pairs[0])
        # A row of p variables observes (p + 1)/2 entries' worth, and the mean takes one row.
        self.cap = (self.observations - 1) * (self.order + 1) / 4
        self.full_fits = self.observations > self.order

    def size(self, support):
        return len(support)

    def refit(self, support):
        entries = [np.r_[np.arange(self.order), side[sorted(support)]] for side in self.pairs]
        identity = np.r_[np.ones(self.order), np.zeros(len(support))]
        signs = (-np.inf, np.where(identity, np.inf, 0.0)) if self.positive else None
        x = minimise(lambda x: self._expand(entries, x), identity, signs)
        if self.floor is not None and dpotrf(self._matrix(entries, x) - self.floor)[1]:
            x = identity * (1 + self.floor.max())
            for weight in BARRIERS:
                x = minimise(lambda x, weight=weight: self._expand(entries, x, weight), x, signs)
        return self._expand(entries, x)[0], len(support)

    def support_of(self, precision):
        return frozenset(np.flatnonzero(precision[self.pairs]).tolist())

    def estimate_of(self, fitted):
        return fitted.precision_

    def _matrix(self, entries, x):
        omega = np.zeros((self.order, self.order))
        omega[entries[0], entries[1]] = omega[entries[1], entries[0]] = x
        return omega

    def _expand(self, entries, x, barrier=0.0):
        (i, j), half, omega = entries, self.observations / 2, self._matrix(entries, x)
        copies = np.where(i == j, 1.0, 2.0)
        gradient = half * copies * self.correlation[i, j]
        value, hessian = gradient @ x, 0.0
        terms = [(half, omega), (barrier, omega - self.floor)] if barrier else [(half, omega)]
        for weight, matrix in terms:
            root, indefinite = dpotrf(matrix)
            if indefinite:
                return np.inf, None, None
            inverse = np.linalg.inv(matrix)
            of_i, of_j = inverse[i], inverse[j]
            products = of_i[:, i] * of_j[:, j] + of_i[:, j] * of_j[:, i]
            value -= 2 * weight * np.log(root.diagonal()).sum()
            gradient = gradient - weight * copies * inverse[i, j]
            hessian = hessian + weight / 2 * np.outer(copies, copies) * products
        return value, gradient, hessian
