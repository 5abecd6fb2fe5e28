"""Coverage and width of `intervals` by simulation, and its time beside that of a tuned fit.

python -m examples.benchmarks.intervals [--replications 1000] [--designs 0 1 ...] [--timing]
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import toeplitz
from scipy.special import expit

import hal_cvx as hal
from examples.benchmarks.tables import print_row, seconds

LEVEL = 0.9
FEW_GROUPS = r"There are only \d+ groups"  # a warning that is no refusal
SIZES = np.array([0, 1, 2, 3, 4, 6, 8, 12])  # of effects, in standard errors
SHARED = 0.5  # of the variance of each column and of the noise, within a group


class Design(NamedTuple):
    """Columns have correlation ``rho**abs(i - j)``, or all ``rho`` if ``equal``.

    The effects of `SIZES` stand side by side in a random order. ``weak`` further columns each have
    an effect of 1.5 standard errors. Unless the fit is ``tuned``, its scale is set by a rule.

    Rows may be in ``groups`` of equal size. The model is told so, unless they are ``ignored``.
    """

    family: str
    n: int
    p: int
    rho: float
    equal: bool = False
    weak: int = 0
    tuned: bool = False
    groups: int = 0
    ignored: bool = False

    @property
    def name(self):
        notes = " for all pairs" * self.equal + f", {self.weak} more weak effects" * bool(self.weak)
        notes += f", {self.groups} groups" * bool(self.groups) + " ignored" * self.ignored
        return f"{self.family} {self.n}, {self.p}, {self.rho:g}{notes}"


DESIGNS = [
    Design("linear", 100, 150, 0.8, tuned=True),
    Design("logistic", 1000, 12, 0.8, tuned=True),
    Design("poisson", 400, 12, 0.8, tuned=True),
    Design("linear", 200, 20, 0.0),
    Design("logistic", 1000, 12, 0.0),
    Design("poisson", 400, 12, 0.0),
    Design("logistic", 100, 12, 0.0),
    Design("linear", 100, 70, 0.5, equal=True, weak=60),
    Design("linear", 500, 12, 0.5, groups=50),
    Design("logistic", 1000, 12, 0.5, groups=100),
    Design("poisson", 1000, 12, 0.5, groups=100),
    Design("linear", 200, 12, 0.5, groups=20),
    Design("linear", 100, 12, 0.5, groups=10),
    Design("linear", 500, 12, 0.5, groups=50, ignored=True),
]
# The mean of y and its variance, from the linear predictor.
MOMENTS = {
    "linear": lambda eta: (eta, np.ones(len(eta))),
    "logistic": lambda eta: (expit(eta), expit(eta) * expit(-eta)),
    "poisson": lambda eta: (np.exp(eta), np.exp(eta)),
}
# The y that has this mean, at a given quantile.
QUANTILES = {
    "linear": stats.norm.ppf,
    "logistic": stats.bernoulli.ppf,
    "poisson": stats.poisson.ppf,
}


def labels(design):
    return np.arange(design.n) % design.groups if design.groups else None


def normals(design, rng, *shape):
    """Standard normal, and correlated within groups."""
    own = rng.standard_normal((design.n, *shape))
    if not design.groups:
        return own
    shared = rng.standard_normal((design.groups, *shape))[labels(design)]
    return SHARED**0.5 * shared + (1 - SHARED) ** 0.5 * own


def simulate(design, rng):
    """A standard error is that of a coefficient beside those that predict it, at no effects."""
    n, p, rho = design.n, design.p, design.rho
    correlation = toeplitz(rho ** (np.arange(p) > 0 if design.equal else np.arange(p)))
    X = normals(design, rng, p) @ np.linalg.cholesky(correlation).T
    precision, places = np.linalg.inv(correlation), 1 + rng.permutation(len(SIZES))
    sizes = np.zeros(p)
    sizes[places], sizes[p - design.weak :] = SIZES * rng.choice([-1, 1], len(SIZES)), 1.5
    if design.groups:  # Moulton's factor
        sizes *= np.sqrt(1 + (n / design.groups - 1) * SHARED**2)
    beta = sizes * np.sqrt(precision.diagonal() / n / MOMENTS[design.family](np.zeros(1))[1])
    mean = MOMENTS[design.family](X @ beta)[0]
    draw = {"linear": rng.normal, "logistic": lambda m: rng.binomial(1, m), "poisson": rng.poisson}
    if design.groups:  # each row keeps its own distribution, so beta is still the truth
        y = QUANTILES[design.family](stats.norm.cdf(normals(design, rng)), mean)
    else:
        y = draw[design.family](mean)
    return X, y, beta, places, np.abs(precision) > 1e-9


def oracle_width(family, X, y, beta, columns, column, groups):
    """Of the interval from maximum likelihood on the given columns, by Newton's method."""
    Z, theta = np.column_stack([X[:, columns], np.ones(len(X))]), np.append(beta[columns], 0.0)
    for _ in range(1 if family == "linear" else 6):
        mean, variance = MOMENTS[family](Z @ theta)
        covariance = np.linalg.inv((Z.T * variance) @ Z)
        theta += covariance @ (Z.T @ (y - mean))
    df = len(Z) - len(theta) if family == "linear" else np.inf
    noise = np.sum((y - Z @ theta) ** 2) / df if family == "linear" else 1.0
    place = np.count_nonzero(columns[:column])
    if groups is not None:
        residuals = y - MOMENTS[family](Z @ theta)[0]
        totals = np.bincount(groups, residuals * (Z @ covariance[place]))
        df, spare = len(totals) - 1, len(Z) - len(theta)
        variance = totals @ totals * (df + 1) / df * (len(Z) - 1) / spare
        return 2 * stats.t.ppf((1 + LEVEL) / 2, df) * np.sqrt(variance)
    return 2 * stats.t.ppf((1 + LEVEL) / 2, df) * np.sqrt(noise * covariance[place, place])


def estimator(design):
    """The default; or, several times quicker, a weight at zero of the universal threshold."""
    information = design.n * MOMENTS[design.family](np.zeros(1))[1].item()
    threshold = np.sqrt(2 * information * np.log(design.p))
    prior = None if design.tuned else hal.HAL(a=2, b=3 / threshold)
    if design.family == "logistic":
        return hal.HALClassifier(prior)
    return hal.HALRegressor(prior, likelihood=hal.Poisson() if design.family == "poisson" else None)


def replicate(design, seed):
    """For each size of effect: whether it is covered, and the width over the oracle's."""
    X, y, beta, places, linked = simulate(design, np.random.default_rng(seed))
    groups = labels(design)
    given = None if design.ignored else groups
    warnings.filterwarnings("ignore", FEW_GROUPS)
    model = estimator(design).fit(X, y, groups=given)
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            warnings.filterwarnings("ignore", FEW_GROUPS)
            frame = model.intervals(X, y, LEVEL, coefficients=places, groups=given)
    except (ValueError, UserWarning):  # a refusal, as under separation, counts as a miss
        return np.zeros(len(SIZES)), np.full(len(SIZES), np.nan)
    lower, upper = frame["lower"].to_numpy(), frame["upper"].to_numpy()
    ideal = [
        oracle_width(design.family, X, y, beta, (beta != 0) | linked[j], j, groups) for j in places
    ]
    return (lower <= beta[places]) & (beta[places] <= upper), (upper - lower) / ideal


def coverage(designs, replications):
    print_row(["n, p, correlation", "scale", *map(str, SIZES), "width", "CPU"], True)
    for design in designs:
        start = time.process_time()
        outcomes = [replicate(design, seed) for seed in range(replications)]
        covered, width = np.nanmean(outcomes, axis=0)
        cells = [*(f"{100 * share:.1f}" for share in covered), f"{width.max():.2f}"]
        print_row(
            [
                design.name,
                "tuned" if design.tuned else "given",
                *cells,
                seconds(time.process_time() - start),
            ]
        )


def timing():
    print_row(["n, p, correlation", "tuned fit", "all intervals", "ratio"], True)
    for family in MOMENTS:
        design = Design(family, 500, 1000, 0.5, tuned=True)
        X, y, *_ = simulate(design, np.random.default_rng(0))
        model = estimator(design).fit(X, y)
        start = time.process_time()
        for _ in range(3):
            model.fit(X, y)
        fit, start = (time.process_time() - start) / 3, time.process_time()
        model.intervals(X, y)
        taken = time.process_time() - start
        print_row([design.name, seconds(fit), seconds(taken), f"{taken / fit:.0f}"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--designs", type=int, nargs="+", default=range(len(DESIGNS)))
    parser.add_argument("--timing", action="store_true")
    options = parser.parse_args()
    if options.timing:
        timing()
    else:
        coverage([DESIGNS[k] for k in options.designs], options.replications)


if __name__ == "__main__":
    main()
