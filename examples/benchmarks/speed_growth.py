"""How time and memory grow with the size of a regression, on one thread, with the default start.

python -m examples.benchmarks.speed_growth
"""

import time
import tracemalloc

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

import hal_cvx as hal
from examples.benchmarks.speed_cases import A, Case, simulate
from examples.benchmarks.tables import print_row, seconds

SERIES = [
    ("linear", [(1_000, 100), (10_000, 100), (100_000, 100)]),
    ("linear", [(2_000, 40), (2_000, 400), (2_000, 4_000), (2_000, 40_000)]),
    ("logistic", [(1_000, 100), (10_000, 100), (100_000, 100)]),
    ("logistic", [(2_000, 40), (2_000, 400), (2_000, 4_000), (2_000, 40_000)]),
]


def time_and_memory(model, X, y):
    """The median seconds for a fit, and the most megabytes that it holds beyond its input."""
    times = []
    for _ in range(5):
        started = time.perf_counter()
        model.fit(X, y)
        times.append(time.perf_counter() - started)
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.median(times), peak / 1e6


def sparse_problem(n=20_000, p=50_000):
    rng = np.random.default_rng(0)
    X = sparse.random_array((n, p), density=0.002, format="csr", rng=rng)
    beta = np.zeros(p)
    beta[rng.choice(p, 15, replace=False)] = rng.uniform(3, 6, 15)
    y = 50 + X @ beta + rng.standard_normal(n)
    return X, y, (A + 1) / np.sqrt(2 * n * np.log(p))


def main():
    print_row(["case", "time", "against the row above", "input", "peak beyond it"], True)
    for family, sizes in SERIES:
        previous = None
        for n, p in sizes:
            case = Case(family, n, p, np.nan)
            X, y, b = simulate(case)
            kind = hal.HALClassifier if family == "logistic" else hal.HALRegressor
            took, peak = time_and_memory(kind(hal.HAL(A, b)), X, y)
            growth = f"{took / previous:.1f}" if previous else ""
            print_row(
                [case.name, seconds(took), growth, f"{X.nbytes / 1e6:.0f} MB", f"{peak:.0f} MB"]
            )
            previous = took
    X, y, b = sparse_problem()
    took, peak = time_and_memory(hal.HALRegressor(hal.HAL(A, b)), X, y)
    size = (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes) / 1e6
    print_row(["sparse-20000x50000", seconds(took), "", f"{size:.0f} MB", f"{peak:.0f} MB"])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
