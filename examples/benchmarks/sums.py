"""Time convex sums of priors against skglm's own solvers, on one thread.

python -m examples.benchmarks.sums [--bare]
"""

import argparse
import time

import numpy as np
from skglm import ElasticNet
from skglm.datafits import QuadraticGroup
from skglm.penalties import WeightedL1GroupL2
from skglm.solvers import GroupBCD
from threadpoolctl import threadpool_limits

import hal_cvx as hal
from examples.benchmarks.tables import print_row, seconds

WIDTH, TOL = 5, 1e-8
# Rows, columns, the correlation of neighbours, and the l1 weight as a share of the largest useful.
SIZES = [(100, 50, 0.5, 0.05), (500, 1000, 0.5, 0.05), (500, 1000, 0.9, 0.01)]
SIZES += [(5000, 500, 0.5, 0.01), (1000, 10_000, 0.5, 0.05)]


def simulate(n, p, rho):
    """Three effects in each of four groups."""
    rng = np.random.default_rng(0)
    X, beta = rng.standard_normal((n, p)), np.zeros((p // WIDTH, WIDTH))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + (1 - rho**2) ** 0.5 * X[:, j]
    beta[rng.choice(len(beta), 4, replace=False), :3] = rng.uniform(0.5, 2, (4, 3))
    return X, X @ beta.ravel() + rng.standard_normal(n)


def ours(prior, X, y, intercept):
    options = {"likelihood": hal.Gaussian(1.0), "standardize": False, "fit_intercept": intercept}
    return hal.HALRegressor(prior, tol=TOL, **options).fit(X, y).coef_


def elastic_net(X, y, weight, intercept):
    """Two functions, ours and skglm's, that minimise the same objective."""
    prior = hal.Laplace(1 / weight) + hal.Normal(weight**-0.5)
    peer = ElasticNet(2 * weight / len(y), l1_ratio=0.5, fit_intercept=intercept, tol=TOL)
    return lambda: ours(prior, X, y, intercept), lambda: peer.fit(X, y).coef_


def sparse_group(X, y, weight, intercept):
    n, p = X.shape
    prior = hal.Laplace(1 / weight) + hal.GroupLaplace(np.arange(p) // WIDTH, 1 / weight)
    groups = np.arange(0, p + 1, WIDTH, dtype=np.int32), np.arange(p, dtype=np.int32)
    penalty = WeightedL1GroupL2(weight / n, np.ones(p // WIDTH), np.ones(p), *groups)
    solver = GroupBCD(tol=TOL, ws_strategy="fixpoint")

    def peer():  # this penalty takes no intercept, and the solver wants Fortran order
        design = np.subtract(X, X.mean(axis=0), order="F") if intercept else X
        return solver.solve(design, y, QuadraticGroup(*groups), penalty)[0]

    return lambda: ours(prior, X, y, intercept), peer


def medians(fits):
    """In turns, so that a drift in speed affects both alike."""
    times = []
    while len(times) < 3 or (len(times) < 21 and np.sum(times) < 2):
        times.append([])
        for fit in fits:
            started = time.process_time()
            fit()
            times[-1].append(time.process_time() - started)
    return np.median(times, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bare", action="store_true", help="Fortran order, and no intercept")
    bare = parser.parse_args().bare
    print_row(["model", "n, p, rho", "non-zeros", "hal_cvx", "skglm", "ratio", "gap"], True)
    for name, model in {"elastic net": elastic_net, "sparse group": sparse_group}.items():
        for n, p, rho, share in SIZES:
            X, y = simulate(n, p, rho)
            X = np.asfortranarray(X) if bare else X
            fits = model(X, y, share * np.abs(X.T @ y).max(), not bare)
            found, expected = (fit() for fit in fits)  # skglm compiles here, untimed
            own, peer = medians(fits)
            cells = [name, f"{n:,}, {p:,}, {rho}", str(np.count_nonzero(found))]
            gap = np.abs(found - expected).max()
            print_row([*cells, seconds(own), seconds(peer), f"{own / peer:.2f}", f"{gap:.0e}"])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
