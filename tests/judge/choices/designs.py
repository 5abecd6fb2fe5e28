"""Columns that make selection hard.

A design takes ``(rng, n, p)``, with ``p`` at least 5. It returns the columns, the terms that the
outcome depends on, and the numbers of the columns that make up those terms.
"""

import numpy as np


def plain(rng, n, p):
    """Neighbours are correlated."""
    correlation = rng.choice([0.0, 0.5, 0.9]) ** np.abs(np.subtract.outer(range(p), range(p)))
    return _some_matter(rng, rng.standard_normal((n, p)) @ np.linalg.cholesky(correlation).T)


def factors(rng, n, p):
    count = rng.integers(1, 4)
    common = rng.standard_normal((n, count)) @ rng.standard_normal((count, p))
    return _some_matter(rng, common + rng.uniform(0.2, 0.6) * rng.standard_normal((n, p)))


def cancelling(rng, n, p):
    """Only the change from one column to the next matters, and it is small beside them."""
    X = rng.standard_normal((n, p))
    change = X[:, 1].copy()
    X[:, 0] *= rng.choice([3, 10, 30])
    X[:, 1] = X[:, 0] + change
    others = list(range(2, 2 + rng.integers(3)))
    return X, [change, *X.T[others]], [0, 1, *others]


def polynomial(rng, n, p):
    X = rng.standard_normal((n, p))
    if rng.random() < 0.5:
        year = rng.integers(1990, 2021, n)
        X[:, 0], X[:, 1] = year, year**2
        return X, [(year - 2005.0) ** 2], [0, 1]
    dose = rng.uniform(0, 2, n)
    X[:, :4] = dose[:, None] ** np.arange(1, 5)
    return X, [(dose - 1) ** 3 - 0.6 * (dose - 1), X[:, 4]], [0, 1, 2, 4]


def copies(rng, n, p):
    """Exact copies, one of them in other units, and a constant."""
    X = rng.standard_normal((n, p))
    if rng.random() < 0.5:
        X = (X > 0).astype(float)
    repeated = max(2, p // 3)
    own = p - repeated - 1
    _, terms, truth = _some_matter(rng, X[:, :own])
    X[:, own:-1] = X[:, [truth[0], *rng.integers(own, size=repeated - 1)]]
    X[:, own], X[:, -1] = 1.8 * X[:, own] + 32, 1.0
    return X, terms, truth


def derived(rng, n, p):
    """A total beside its items, and a difference that was rounded."""
    X = rng.standard_normal((n, p))
    X[:, 3], X[:, 4] = X[:, :3].sum(axis=1), np.round(X[:, 0] - X[:, 1], 1)
    truth = sorted({rng.integers(5), rng.integers(5), rng.integers(p)})
    return X, list(X.T[truth]), truth


def rare(rng, n, p):
    """Half of the columns mark a few rows. An outcome with classes has a rare one too."""
    X = rng.standard_normal((n, p))
    for column in X.T[::2]:
        column[:] = rng.permutation(n) < rng.integers(3, 9)
    return _some_matter(rng, X)


def _some_matter(rng, X):
    truth = rng.permutation(X.shape[1])[: rng.integers(1, 6)].tolist()
    return X, list(X.T[truth]), truth


# The recipes sort the rows by outcome for "sorted", and ask for few rows for "wide".
DESIGNS = {
    "plain": plain,
    "factors": factors,
    "cancelling": cancelling,
    "polynomial": polynomial,
    "copies": copies,
    "derived": derived,
    "rare": rare,
    "sorted": plain,
    "wide": lambda rng, n, p: [plain, factors, cancelling, copies][rng.integers(4)](rng, n, p),
}
