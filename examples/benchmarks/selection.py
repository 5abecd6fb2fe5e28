"""Error and exact recovery at the defaults, beside cross-validated lassos, abess and MCP.

python -m examples.benchmarks.selection [--replications 200] [--only linear] [--timing]
"""

import argparse
import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from examples.benchmarks.selection_cases import DESIGNS, METHODS, methods_for, simulate
from examples.benchmarks.tables import print_row, seconds


def replicate(design, methods, seed):
    """For each method: the distance to the truth, whether the support is exact, and the time."""
    X, y, truth = simulate(design, np.random.default_rng(seed))
    outcomes = []
    for name in methods:
        with warnings.catch_warnings():
            warnings.simplefilter("default" if name == "hal_cvx" else "ignore")
            started = time.perf_counter()
            estimate = METHODS[name](design.family, X, y)
            took = time.perf_counter() - started
        exact = np.array_equal(estimate != 0, truth != 0)
        outcomes.append((np.linalg.norm(estimate - truth), exact, took))
    return outcomes


def accuracy(designs, seeds):
    print_row(["n, p, effects, rho, noise", *METHODS, "error against abess"], header=True)
    ratios = []
    for design in designs:
        methods = methods_for(design)
        outcomes = np.array(Parallel(-1)(delayed(replicate)(design, methods, s) for s in seeds))
        errors, exact, _ = outcomes.mean(axis=0).T
        cells = [f"{error:.2f}, {share:.0%}" for error, share in zip(errors, exact, strict=True)]
        if "abess" in methods:
            ratios.append(errors[0] / errors[methods.index("abess")])
            cells.append(f"{ratios[-1]:.2f}")
        print_row([design.name, *cells, *[""] * (len(METHODS) + 1 - len(cells))])
    if ratios:
        print(f"\nGeometric mean against abess: {np.exp(np.mean(np.log(ratios))):.3f}")


def timing(designs, seeds):
    print_row(["n, p, effects, rho, noise", "hal_cvx", "lasso", "ratio"], header=True)
    for design in designs:
        with threadpool_limits(1):
            outcomes = np.array([replicate(design, ["hal_cvx", "lasso"], s) for s in seeds[:21]])
        ours, theirs = outcomes[1:, :, 2].mean(axis=0)  # the first fit compiles
        print_row([design.name, seconds(ours), seconds(theirs), f"{ours / theirs:.2g}"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the designs whose name contains this")
    parser.add_argument("--timing", action="store_true", help="time 20 fits, one at a time")
    options = parser.parse_args()
    designs = [design for design in DESIGNS if options.only in design.name]
    seeds = [(options.seed, number) for number in range(options.replications)]
    (timing if options.timing else accuracy)(designs, seeds)


if __name__ == "__main__":
    main()
