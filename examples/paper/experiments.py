"""One replication of a row: draw the data, fit, and compare with the truth."""

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import expit

import hal_cvx as hal
from examples.paper.rows import Row

BETA = np.array([3, 1.5, 0, 0, 2, 0, 0, 0])

GROUPS = np.repeat(np.arange(8), 4)
GROUPED_BETA = np.zeros(32)
GROUPED_BETA[np.isin(GROUPS, [0, 2, 4])] = [3, 1.5, 2, 0.5, 6, 3, 4, 1, 1.5, 0.75, 1, 0.25]

# The upper triangle as printed. The paper has 0.1 at (7, 5), against 0.5 at (5, 7).
_UPPER = np.array(
    [
        [1, 0, 0, 0, 0.5, 0, 0, 0],
        [0, 1.5, 0, 0.2, 0.8, 0, 0, 0],
        [0, 0, 0.5, 0.3, 0, 0.2, 0, 0],
        [0, 0, 0, 2, 0, 0, 0, 1.5],
        [0, 0, 0, 0, 1, 0, 0.5, 0],
        [0, 0, 0, 0, 0, 0.5, 0.3, 0],
        [0, 0, 0, 0, 0, 0, 1.5, 0],
        [0, 0, 0, 0, 0, 0, 0, 2],
    ]
)
OMEGA = _UPPER + np.triu(_UPPER, 1).T


def replicate(row: Row, rng: np.random.Generator) -> tuple[float, ...]:
    """The error, 100 if the support is right or else 0, the false positives and the negatives."""
    if row.model == "graphical":
        estimate, truth = _fit_graph(row, rng)[np.triu_indices(8)], OMEGA[np.triu_indices(8)]
    elif row.model == "logistic":
        estimate, truth = _fit_logistic(row, rng), BETA
    else:
        truth = GROUPED_BETA if row.model == "group" else BETA
        estimate = _fit_linear(row, truth, rng)
    positives = np.count_nonzero(estimate[truth == 0])
    negatives = np.count_nonzero(estimate[truth != 0] == 0)
    error = float(np.linalg.norm(estimate - truth))
    return error, 100.0 * (positives + negatives == 0), float(positives), float(negatives)


def design(n: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """Columns with correlation ``0.5**abs(i - j)``, standardised before any target is drawn."""
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(toeplitz(0.5 ** np.arange(p))).T
    return (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)


def logistic_data(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    X = design(n, len(BETA), rng)
    return X, (rng.random(n) < expit(X @ BETA)).astype(int)


def _fit_linear(row: Row, beta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    X, noise = design(row.n, len(beta), rng), rng.standard_normal(row.n)
    if row.variance_prior:
        shape, scale = row.variance_prior
        variance = scale / rng.gamma(shape)
        likelihood = hal.Gaussian(hal.InverseGamma(shape, scale))
    else:
        variance = row.sd**2
        likelihood = hal.Gaussian(variance)
    model = hal.HALRegressor(_prior(row), likelihood=likelihood, standardize=False, start=row.start)
    return model.fit(X, X @ beta + np.sqrt(variance) * noise).coef_


def _fit_logistic(row: Row, rng: np.random.Generator) -> np.ndarray:
    model = hal.HALClassifier(_prior(row), fit_intercept=False, standardize=False, start=row.start)
    return model.fit(*logistic_data(row.n, rng)).coef_[0]


def _fit_graph(row: Row, rng: np.random.Generator) -> np.ndarray:
    X = rng.standard_normal((row.n, 8)) @ np.linalg.cholesky(np.linalg.inv(OMEGA)).T
    # The paper's formula: (n - p - 1)/2 on the log determinant, and a penalty on the diagonal.
    model = hal.GraphicalHAL(
        _prior(row), jeffreys="prior", penalize_diagonal=True, standardize=False, start=row.start
    )
    return model.fit(X).precision_


def _prior(row: Row) -> hal.Prior:
    scale = row.scale
    if row.exceptions:
        scale = [dict(row.exceptions).get(j + 1, row.scale) for j in range(len(BETA))]
    if row.model == "group":
        return hal.GroupHAL(GROUPS, row.a, scale) if row.a else hal.GroupLaplace(GROUPS, scale)
    return hal.HAL(row.a, scale) if row.a else hal.Laplace(scale)
