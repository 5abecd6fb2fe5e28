"""The problems of the speed benchmark.

Columns have correlation 0.5**abs(i - j), about 15 effects are real, a = 2, and b puts the weight
at zero on the universal threshold.
"""

from dataclasses import dataclass

import numpy as np

A = 2.0
GROUP_SIZE = 5


@dataclass(frozen=True)
class Case:
    family: str
    n: int
    p: int
    target: float  # the most that our time may be, as a share of the peer's

    @property
    def name(self):
        return f"{self.family}-{self.n}x{self.p}"


CASES = [
    Case("linear", 40, 8, 1.0),
    Case("linear", 500, 100, 1.0),
    Case("linear", 5_000, 200, 0.5),
    Case("linear", 200, 2_000, 0.5),
    Case("logistic", 1_000, 100, 1.0),
    Case("logistic", 20_000, 200, 0.3),
    Case("groups", 1_000, 1_000, 1.0),
    Case("precision", 1_000, 100, 0.5),
    Case("precision", 1_000, 400, 0.5),
]


def correlated_columns(n, p, rng):
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def simulate(case, seed=0):
    """Standardised X, y, and the scale b."""
    rng = np.random.default_rng(seed)
    n, p = case.n, case.p
    X = correlated_columns(n, p, rng)
    if case.family == "precision":
        return X, None, (A + 1) / np.sqrt(2 * n * np.log(p * (p - 1) / 2))

    beta = np.zeros(p)
    if case.family == "groups":
        groups = rng.choice(p // GROUP_SIZE, 3, replace=False)
        real = (groups[:, None] * GROUP_SIZE + np.arange(GROUP_SIZE)).ravel()
    else:
        real = rng.choice(p, min(15, 3 * p // 8), replace=False)
    beta[real] = rng.choice([-1, 1], len(real)) * rng.uniform(0.5, 2, len(real))
    threshold = np.sqrt(2 * n * np.log(p))

    if case.family == "logistic":
        y = (rng.logistic(size=n) < X @ beta).astype(float)
        return X, y, (A + 1) / (threshold / 2)
    if case.family == "poisson":
        y = rng.poisson(np.exp(1 + X @ beta / 6)).astype(float)
        return X, y, (A + 1) / (threshold * np.sqrt(y.mean()))
    y = X @ beta + rng.standard_normal(n)
    if case.family == "groups":
        threshold = np.sqrt(n) * (np.sqrt(GROUP_SIZE) + np.sqrt(2 * np.log(p / GROUP_SIZE)))
        return X, y, (A + GROUP_SIZE) / threshold
    return X, y, (A + 1) / threshold
