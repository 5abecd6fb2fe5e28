"""A tuned logistic fit of 10 million rows by 50 columns (4 GB) from Parquet, on two 1 GB workers.

python -m examples.benchmarks.parquet [--rows 10000000] [--folder DIR] [--patience 120]

dask-glm is timed too, if it is installed. Set OMP_NUM_THREADS=1.
"""

import argparse
import logging
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import hal_cvx as hal
from examples.benchmarks.cluster import peak_megabytes
from examples.benchmarks.tables import print_row, seconds

P, FILE_ROWS = 50, 100_000
TRUTH = np.where(np.arange(P) % 5 == 0, np.geomspace(1, 0.02, P), 0.0)


def write(folder, number):
    rng = np.random.default_rng(number)
    X = rng.standard_normal((FILE_ROWS, P))
    X[:, 1:] += 0.5 * X[:, :-1]
    frame = pd.DataFrame(X, columns=[f"x{j}" for j in range(P)])
    frame["y"] = X @ TRUTH - 2 + rng.logistic(size=FILE_ROWS) > 0
    frame.to_parquet(path := Path(folder, f"{number:04d}.parquet"), use_dictionary=False)
    return path


def gram(X, y):
    products = [dask.delayed(lambda part: (a := part.to_numpy()).T @ a)(k) for k in X.to_delayed()]
    dask.delayed(sum)(products).compute()
    return ""


def tuned(X, y):
    model = hal.HALClassifier().fit(X, y)
    exact = np.array_equal(model.support_, TRUTH != 0)
    return f"exact support: {exact}; largest error {np.abs(model.coef_ - TRUTH).max():.0e}"


def dask_glm(X, y):
    """Its default solver for l1, ADMM, at a penalty near the level of the noise."""
    from dask_glm.algorithms import admm

    def array(frame, *columns):
        parts = [part.to_numpy(dtype=float) for part in frame.to_delayed(optimize_graph=False)]
        return da.concatenate([da.from_delayed(k, (FILE_ROWS, *columns), float) for k in parts])

    X, y = array(X.assign(one=1.0), P + 1), array(y)
    coef = admm(X, y, regularizer="l1", lamduh=len(y) ** 0.5)[:P]
    return f"{np.count_nonzero(coef)} kept; largest error {np.abs(coef - TRUTH).max():.0e}"


def timed(client, name, job, files, patience=np.inf):
    """The workers' peak is the highest so far. A pass is one call on the scheduler."""
    frame, calls, started = dd.read_parquet(files), [], time.perf_counter()

    def counting(*arguments, **options):
        if time.perf_counter() - started > patience:
            raise TimeoutError
        calls.append(1)
        return client.get(*arguments, **options)

    try:
        with dask.config.set(scheduler=counting):
            result = job(frame.drop(columns="y"), frame["y"])
    except TimeoutError:
        result = "stopped before it had converged"
    except ImportError as error:
        result = f"not run: {error}"
    took, peak = time.perf_counter() - started, max(client.run(peak_megabytes).values())
    rows, memory = f"{len(files) * FILE_ROWS:,}", [f"{m:.0f} MB" for m in (peak, peak_megabytes())]
    print_row([name, rows, str(len(calls)), seconds(took), *memory, result])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--folder", help="where to make the files, which are then deleted")
    parser.add_argument("--patience", type=float, default=120, help="seconds for dask-glm")
    options = parser.parse_args()
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **local)
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory(dir=options.folder) as tmp:
        count = max(options.rows // FILE_ROWS, 1)
        files = list(map(str, client.gather(client.map(write, [tmp] * count, range(count)))))
        client.run(lambda: hal.__name__)  # so that no fit pays for the import
        print_row(["job", "rows", "passes", "time", "worker", "client", "result"], header=True)
        timed(client, "tuned fit", tuned, files[: max(count // 10, 1)])
        timed(client, "tuned fit", tuned, files)
        timed(client, "`X.T @ X`", gram, files)
        timed(client, "dask-glm, one l1 fit", dask_glm, files, options.patience)


if __name__ == "__main__":
    main()
