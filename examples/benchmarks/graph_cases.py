"""Simulated graphs of several classes or with hidden causes, and how close a fit comes to them."""

import numpy as np


def random_graph(rng, p, n_edges):
    """Entries off the diagonal, of size 0.2 to 0.4 and either sign."""
    rows, columns = np.triu_indices(p, 1)
    chosen, entries = rng.choice(len(rows), n_edges, replace=False), np.zeros((p, p))
    entries[rows[chosen], columns[chosen]] = rng.uniform(0.2, 0.4, n_edges) * rng.choice(
        [-1, 1], n_edges
    )
    return entries + entries.T


def draw(rng, precision, n):
    return rng.multivariate_normal(
        np.zeros(len(precision)), np.linalg.inv(precision), n, method="cholesky"
    )


def classes(seed, p=50, sizes=(200, 200, 200)):
    """Rows, labels and the truth. The classes share ``p`` edges, and each has ``p / 5`` more."""
    rng = np.random.default_rng(seed)
    shared = random_graph(rng, p, p)
    truth = np.array([np.where(shared, shared, random_graph(rng, p, p // 5)) for _ in sizes])
    truth += (0.3 - np.linalg.eigvalsh(truth).min()) * np.eye(p)
    X = np.vstack([draw(rng, each, n) for each, n in zip(truth, sizes, strict=True)])
    return X, np.arange(len(sizes)).repeat(sizes), truth


def hidden(seed, p=100, n=1000, rank=3):
    """Rows, and the sparse and the low-rank part of the truth."""
    rng = np.random.default_rng(seed)
    sparse = random_graph(rng, p, p)
    sparse += (0.3 - np.linalg.eigvalsh(sparse)[0]) * np.eye(p)
    covariance, loadings = np.linalg.inv(sparse), 0.5 * rng.standard_normal((p, rank))
    precision = np.linalg.inv(covariance + loadings @ loadings.T)
    return draw(rng, precision, n), sparse, sparse - precision


def f1(found, truth):
    found, truth = (np.triu(np.abs(each) > 1e-8, 1) for each in (found, truth))
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def kullback_leibler(found, truth):
    """Summed over any classes."""
    ratio = np.linalg.solve(truth, found)
    return (
        ratio.trace(axis1=-2, axis2=-1) - np.linalg.slogdet(ratio)[1] - truth.shape[-1]
    ).sum() / 2
