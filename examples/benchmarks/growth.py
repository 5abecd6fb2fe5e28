"""Each public entry point at a usual size and at ten times that, on one thread.

python -m examples.benchmarks.growth [part of a case's name ...]

Each fit runs in a fresh process, so that its peak memory includes what solvers take outside Python.
"""

import multiprocessing
import resource
import sys
import time

import cvxpy as cp
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import hal_cvx as hal
from examples.benchmarks.tables import print_row, seconds


def regression(n, p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    return X, 2 * X[:, 0] - X[:, 1] + rng.standard_normal(n), rng


def change_points(n, series=1):
    rng = np.random.default_rng(0)
    y = np.repeat([0.0, 4, 1, 5, 2], n // 5)[:, None] + rng.standard_normal((n, series))
    level = cp.Variable(y.shape)
    steps = np.arange(n - 1).repeat(series).reshape(n - 1, series)
    prior = hal.HAL(1, 0.02) if series == 1 else hal.GroupHAL(steps, 1, 0.02)
    hal.MAPProblem(cp.sum_squares(level - y) / 2, [prior.on(cp.diff(level))]).solve()


def classes(count):
    X, _, rng = regression(2000, 20)
    scores = X[:, :3] @ rng.standard_normal((3, count)) + rng.gumbel(size=(len(X), count))
    hal.HALClassifier(hal.HAL(2, 0.3)).fit(X, scores.argmax(axis=1))


def tasks(count):
    X, y, rng = regression(200, 50)
    hal.MultiTaskHAL().fit(X, y[:, None] + rng.standard_normal((len(X), count)))


def groups(count):
    X, y, _ = regression(500, 5 * count)
    hal.HALRegressor(hal.GroupHAL(np.arange(count).repeat(5))).fit(X, y)


def levels(count):
    X, y, rng = regression(5000, 5)
    site = rng.integers(count, size=len(X))
    frame = pd.DataFrame(X, columns=list("abcde")).assign(site=pd.Categorical(site))
    hal.HALRegressor().fit(frame, y + rng.standard_normal(count)[site])


def constraints(count):
    X, y, rng = regression(200, 50)
    rows = rng.standard_normal((count, 50))
    hal.HALRegressor(hal.HAL(2, 0.1), constraints=lambda b: [row @ b <= 3 for row in rows]).fit(
        X, y
    )


def graph(count):
    X = regression(1000, count)[0]
    hal.GraphicalHAL(hal.HAL(2, 0.03)).fit(X + 0.5 * np.roll(X, 1, axis=1))


def resamples(method, count):
    X, y, _ = regression(100, 20)
    model = hal.HALRegressor(hal.HAL(2, 0.1)).fit(X, y)
    getattr(model, method)(X, y, n_resamples=count, random_state=0)


def fit(**arguments):
    hal.HALRegressor(**arguments).fit(*regression(100, 20)[:2])


CASES = {
    "change points, by length": (2000, change_points),
    "change points in two series": (200, lambda n: change_points(n, 2)),
    "classes": (10, classes),
    "tasks": (10, tasks),
    "groups": (50, groups),
    "levels": (30, levels),
    "linear constraints": (30, constraints),
    "variables of a graph": (40, graph),
    "bootstrap resamples": (40, lambda count: resamples("bootstrap", count)),
    "stability resamples": (20, lambda count: resamples("stability_selection", count)),
    "starts": (20, lambda count: fit(prior=hal.HAL(2, 0.1), start=hal.MultiStart(count))),
    "folds": (5, lambda count: fit(criterion="cv", cv=count)),
}


def measure(name, size):
    """Seconds of processor time, and the megabytes by which the process grew."""
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    CASES[name][1](size)
    took = time.process_time() - started
    return took, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3


def main():
    fit(solver="CLARABEL", prior=hal.HAL(2, 0.1))  # so that nothing is left to load
    print_row(["case", "size", "time", "at ten times", "ratio", "memory", "at ten times"], True)
    for name, (size, _) in CASES.items():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
            (took, held), (later, more) = (pool.apply(measure, (name, k * size)) for k in (1, 10))
        times = [seconds(took), seconds(later), f"{later / took:.1f}"]
        print_row([name, f"{size:,}", *times, f"{held:.0f} MB", f"{more:.0f} MB"])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
