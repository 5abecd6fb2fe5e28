"""Data, comparisons, and every prior beside its penalty as the paper writes it."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st

import hal_cvx as hal

# Unlike st.integers, this does not depend on the constants in whichever modules are loaded.
SEEDS = st.sampled_from(range(10_000))
LABELS = [7, 2, 7, 5, 2, 7]  # unequal groups, interleaved
SETS = [[1, 4], [3], [0, 2, 5]]  # the same, in sorted label order
OVERLAP = {"p": [0, 1], "q": [1, 2], "r": [2, 3, 4], "s": [5]}
A, B = np.array([1, 2, 3, 1, 2, 3.0]), np.array([0.3, 0.2, 0.1, 0.1, 0.2, 0.05])


def regression(seed=0, n=60, p=6):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, 2 * X[:, 0] - X[:, 1] + rng.standard_normal(n)


def poisson(eta, y):
    return cp.exp(eta) - cp.multiply(y, eta)


def plain(prior, variance=1.0, **options):
    """A regressor with nothing between it and the paper's objective."""
    options = {"standardize": False, "fit_intercept": False, **options}
    return hal.HALRegressor(prior, likelihood=hal.Gaussian(variance), **options)


def _power(a, b, q):
    return lambda x: np.sum((a + 1 / q) * np.log1p(np.abs(x) ** q / b))


def _groups(sets, a, bs):
    pairs = list(zip(sets, bs, strict=True))
    return lambda x: sum((a + len(g)) * np.log1p(np.linalg.norm(x[g]) / b) for g, b in pairs)


def _shared(sets, a, b, q):
    return lambda x: sum((a + len(g) / q) * np.log1p(np.sum(np.abs(x[g]) ** q) / b) for g in sets)


PRIORS = {
    "hal": (hal.HAL(2, 0.1), _power(2, 0.1, 1)),
    "hal by coefficient": (hal.HAL(A, B), _power(A, B, 1)),
    "har": (hal.HAR(2, 0.1), _power(2, 0.1, 2)),
    "power 0.5": (hal.ExponentialPower(2, 0.5, 0.5), _power(2, 0.5, 0.5)),
    "power 1.5": (hal.ExponentialPower(2, 0.5, 1.5), _power(2, 0.5, 1.5)),
    "power 3": (hal.ExponentialPower(2, 0.5, 3), _power(2, 0.5, 3)),
    "group": (hal.GroupHAL(LABELS, 2, [0.3, 0.1, 0.2]), _groups(SETS, 2, [0.3, 0.1, 0.2])),
    "overlap": (hal.GroupHAL(OVERLAP, 1, 0.2), _groups(OVERLAP.values(), 1, [0.2] * 4)),
    "shared": (hal.HierarchicalLasso(40, 0.1), _shared([list(range(6))], 40, 0.1, 1)),
    "shared by group": (hal.HierarchicalLasso(8, 0.1, groups=LABELS), _shared(SETS, 8, 0.1, 1)),
    "shared 0.5": (hal.HierarchicalLasso(2, 0.5, 0.5, LABELS), _shared(SETS, 2, 0.5, 0.5)),
    "shared 2": (hal.HierarchicalLasso(2, 0.5, 2, LABELS), _shared(SETS, 2, 0.5, 2)),
    "laplace": (hal.Laplace(B / 2), lambda x: np.sum(2 * np.abs(x) / B)),
    "group laplace": (
        hal.GroupLaplace(LABELS, 0.05),
        lambda x: sum(np.linalg.norm(x[g]) for g in SETS) / 0.05,
    ),
    "bridge 0.5": (hal.Bridge(0.1, 0.5), lambda x: np.sum(np.abs(x) ** 0.5) / 0.1),
    "bridge 1.5": (hal.Bridge(0.1, 1.5), lambda x: np.sum(np.abs(x) ** 1.5) / 0.1),
    "normal": (hal.Normal(0.3), lambda x: np.sum(x**2) / (2 * 0.3**2)),
}


def assert_same(found, expected, atol=1e-6):
    """Equal to within ``atol``, and zero for zero."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)
    np.testing.assert_array_equal(np.asarray(found) == 0, np.asarray(expected) == 0)


def log_threshold(z, weight, a, b):
    """The larger stationary point of ``weight * (x - z)**2 / 2 + (a + 1) * log(1 + x / b)``."""
    return (z - b + np.sqrt((z + b) ** 2 - 4 * (a + 1) / weight)) / 2


ROOT = Path(__file__).parents[1]


def blocks(page):
    """Each block of Python, and the block of text after it that shows what it prints."""
    return re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page.read_text(), re.S)
