"""Tuned fits of 10 million rows by 100 columns (8 GB) on two workers of 1 GB each.

python -m examples.benchmarks.cluster [--rows 10000000]
"""

import argparse
import logging
import os
import resource
import signal
import threading
import time

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import hal_cvx as hal
from examples.benchmarks.tables import print_row, seconds

P, BLOCK_ROWS = 100, 50_000
TRUTH = np.where(np.arange(P) % 10 == 0, 0.01, 0.0)


def simulate(rows):
    """Blocks are made as they are needed. The means are a million times the spread."""
    rng = da.random.default_rng(0)
    X = rng.standard_normal((rows, P), chunks=(BLOCK_ROWS, P))
    return X + 1e6, X @ TRUTH + rng.standard_normal(rows, chunks=BLOCK_ROWS)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3  # Linux counts kilobytes


def timed(client, name, fit, describe):
    started = time.perf_counter()
    model = fit()
    took, peak = time.perf_counter() - started, max(client.run(peak_megabytes).values())
    print_row([name, seconds(took), f"{peak:.0f} MB", describe(model)])
    return model, took


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    X, y = simulate(parser.parse_args().rows)
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **local)

    def regression():
        return hal.HALRegressor().fit(X, y)

    def accuracy(model):
        exact = np.array_equal(model.support_, TRUTH != 0)
        return f"exact support: {exact}; largest error {np.abs(model.coef_ - TRUTH).max():.0e}"

    with cluster, Client(cluster) as client:
        print_row(["fit", "time", "a worker's peak", "result"], header=True)
        whole, took = timed(client, "regression", regression, accuracy)
        timed(
            client, "graph", lambda: hal.GraphicalHAL().fit(X), lambda m: f"{len(m.edges_)} edges"
        )

        victim = min(client.run(os.getpid).values())
        threading.Timer(took / 2, os.kill, (victim, signal.SIGKILL)).start()

        def survival(model):
            lost = victim not in client.run(os.getpid).values()
            return f"worker lost: {lost}; same estimate: {np.array_equal(model.coef_, whole.coef_)}"

        timed(client, "regression, a worker killed halfway", regression, survival)


if __name__ == "__main__":
    main()
