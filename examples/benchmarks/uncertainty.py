"""Coverage of bootstrap intervals, and false selections of stability selection, by simulation.

python -m examples.benchmarks.uncertainty [--replications 100]
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.linalg import toeplitz

import hal_cvx as hal
from examples.benchmarks.selection_cases import Design, simulate
from examples.benchmarks.tables import print_row

N, P, LEVEL = 200, 20, 0.9
SIZES = np.array([2, 4, 6, 12])  # of effects, in standard errors
STABILITY = [
    Design("linear", 100, 500, 8),
    Design("linear", 200, 200, 5, rho=0.9),
    Design("logistic", 500, 100, 5),
    Design("graph", 300, 30, 10),
]


def intervals(seed):
    """For each size of effect, zero first: the shares covered, selected by the fit, and the
    bootstrap's mean selection frequency."""
    rng, sizes = np.random.default_rng(seed), np.zeros(P)
    sizes[::3][:4], sizes[::3][4:] = SIZES, SIZES[:3]
    X = rng.standard_normal((N, P)) @ np.linalg.cholesky(toeplitz(0.5 ** np.arange(P))).T
    beta = sizes / np.sqrt(N)
    y = X @ beta + rng.standard_normal(N)
    model = hal.HALRegressor().fit(X, y)
    model.bootstrap(X, y, n_resamples=59, level=LEVEL, random_state=rng)
    covered = (model.interval_[:, 0] <= beta) & (beta <= model.interval_[:, 1])
    outcomes = np.array([covered, model.support_, model.selection_frequency_])
    return [outcomes[:, sizes == size].mean(axis=1) for size in (0, *SIZES)]


def edge_intervals(seed):
    """The share of intervals that cover, for absent edges and for real ones."""
    rng = np.random.default_rng(seed)
    X, _, truth = simulate(Design("graph", 300, 8, 8), rng)
    model = hal.GraphicalHAL().fit(X).bootstrap(X, n_resamples=59, level=LEVEL, random_state=rng)
    lower, upper = model.interval_[np.triu_indices(8, 1)].T
    covered = (lower <= truth) & (truth <= upper)
    return covered[truth == 0].mean(), covered[truth != 0].mean()


def stable(design, seed):
    """The stated bound, the false selections, and the share of real effects that are found."""
    rng = np.random.default_rng(seed)
    X, y, truth = simulate(design, rng)
    kinds = {"linear": hal.HALRegressor, "logistic": hal.HALClassifier, "graph": hal.GraphicalHAL}
    model = kinds[design.family]().fit(X, y)
    model.stability_selection(X, y, n_resamples=30, random_state=rng)
    chosen = model.summary()["stable"].to_numpy()
    return model.false_selection_bound_, chosen[truth == 0].sum(), chosen[truth != 0].mean()


def mean_of(function, *arguments, replications):
    def quietly(seed):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return function(*arguments, seed)

    return np.mean(Parallel(-1)(map(delayed(quietly), range(replications))), axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    options = vars(parser.parse_args())
    print_row(["effect, in standard errors", "covered", "selected", "mean frequency"], True)
    for size, shares in zip((0, *SIZES), mean_of(intervals, **options), strict=True):
        print_row([str(size), *(f"{share:.0%}" for share in shares)])
    print(
        "\nCovered in a graph: {:.0%} of absent edges, {:.0%} of real ones\n".format(
            *mean_of(edge_intervals, **options)
        )
    )
    print_row(["n, p, effects, rho, noise", "bound", "false selections", "effects found"], True)
    for design in STABILITY:
        bound, false, found = mean_of(stable, design, **options)
        print_row([design.name, f"{bound:.2f}", f"{false:.2f}", f"{found:.0%}"])


if __name__ == "__main__":
    main()
