"""Rows whose graph is hard to find.

A design takes ``(rng, n, p)``. It returns the rows and a matrix that is non-zero at the true edges.
"""

import numpy as np


def chain(rng, n, p):
    links = np.diag(rng.uniform(0.2, 0.5, p - 1) * rng.choice([-1, 1], p - 1), 1)
    return _rows(rng, n, np.eye(p) + links + links.T)


def cliques(rng, n, p):
    """Negative partial correlations in a block, which hide each other in the plain ones."""
    block = np.arange(p) // rng.integers(3, 6)
    strength = rng.uniform(0.4, 0.6)
    return _rows(rng, n, strength * (block[:, None] == block) + (1 - strength) * np.eye(p))


def factors(rng, n, p):
    """The first variable drives all the others."""
    rows = rng.standard_normal((n, p))
    rows[:, 1:] += np.outer(rows[:, 0], rng.uniform(1, 4, p - 1))
    return rows, _joined(p, *[(0, k) for k in range(1, p)])


def cancelling(rng, n, p):
    """The third variable follows a small change from the first to the second."""
    rows = rng.standard_normal((n, p))
    rows[:, 0] *= rng.choice([3, 10, 30])
    rows[:, 2] += rows[:, 1]
    rows[:, 1] += rows[:, 0]
    return rows, _joined(p, (0, 1), (0, 2), (1, 2))


def polynomial(rng, n, p):
    rows, dose = rng.standard_normal((n, p)), rng.uniform(1, 3, n)
    rows[:, 0], rows[:, 1] = dose, dose**2
    rows[:, 2] += 3 * (dose - 2) ** 2
    return rows, _joined(p, (0, 1), (0, 2), (1, 2))


def rare(rng, n, p):
    """The last two variables mark levels of a category, and the first of those is rare."""
    rows, edges = chain(rng, n, p)
    level = np.digitize(rows[:, -1], np.quantile(rows[:, -1], [0.08, 0.6]))
    rows[:, -2:] = level[:, None] == [0, 1]
    return rows, edges


def _rows(rng, n, precision):
    root = np.linalg.cholesky(np.linalg.inv(precision))
    return rng.standard_normal((n, len(precision))) @ root.T, precision


def _joined(p, *pairs):
    edges = np.zeros((p, p))
    edges[tuple(np.transpose(pairs))] = 1
    return edges


GRAPH_DESIGNS = {
    "plain": chain,
    "cliques": cliques,
    "factors": factors,
    "cancelling": cancelling,
    "polynomial": polynomial,
    "copies": chain,
    "derived": chain,
    "rare": rare,
    "wide": chain,
}

# These designs get one more column: a constant, plus multiples of the columns numbered.
REDUNDANT = {
    "copies": (32.0, {1: 1.8}),
    "derived": (0.0, {0: 1.0, 1: 1.0, 3: 1.0}),
    "rare": (1.0, {-2: -1.0, -1: -1.0}),
}
