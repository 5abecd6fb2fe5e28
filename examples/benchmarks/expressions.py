"""Priors on expressions, against one plain convex solve of the same size in CVXPY with Clarabel.

Both times include building the model, and ours is for a whole fit with the default start.
"""

import argparse
from functools import partial

import cvxpy as cp
import numpy as np

import hal_cvx as hal
from examples.benchmarks.tables import in_turn, print_row, seconds


def change_points(n, seed=0):
    y = np.repeat([0.0, 4, 1, 5, 2], n // 5) + np.random.default_rng(seed).standard_normal(n)
    level = cp.Variable(n)
    return cp.sum_squares(level - y) / 2, cp.diff(level), n


def trend(n, seed=0):
    line = np.interp(np.linspace(0, 1, n), [0, 0.2, 0.45, 0.7, 1], [0, 8, 2, 10, 4])
    y, level = line + np.random.default_rng(seed).standard_normal(n), cp.Variable(n)
    return cp.sum_squares(level - y) / 2, cp.diff(level, 2), n


def image(side, seed=0):
    row, column = np.indices((side, side)) / side
    disc = (row - 0.65) ** 2 + (column - 0.65) ** 2 < 0.05
    square = (abs(row - 0.25) < 0.15) & (abs(column - 0.3) < 0.2)
    y = 4.0 * disc - 3.0 * square + np.random.default_rng(seed).standard_normal((side, side))
    level = cp.Variable((side, side))
    edges = cp.hstack([cp.vec(cp.diff(level, axis=axis), order="C") for axis in (0, 1)])
    return cp.sum_squares(level - y) / 2, edges, side**2


def tournament(players, seed=0, games=60):
    first, second = np.triu_indices(players, 1)
    truth = np.repeat([-1.5, 0.0, 1.5], players // 3)
    wins = np.random.default_rng(seed).binomial(
        games, 1 / (1 + np.exp(truth[second] - truth[first]))
    )
    strength = cp.Variable(players)
    gaps = strength[first] - strength[second]
    return games * cp.sum(cp.logistic(gaps)) - wins @ gaps, gaps, games * len(first)


CASES = {  # each with a scale that suits it
    "change points, 2,000 points": (partial(change_points, 2000), 0.02),
    "change points, 20,000 points": (partial(change_points, 20_000), 0.01),
    "a linear trend filter, 2,000 points": (partial(trend, 2000), 0.0005),
    "a 32 x 32 image": (partial(image, 32), 1.0),
    "a 100 x 100 image": (partial(image, 100), 1.0),
    "all differences among 12 strengths": (partial(tournament, 12), 0.5),
}


def plain(build, b):
    loss, expression, _ = build()
    return cp.Problem(cp.Minimize(loss + 2 / b * cp.norm1(expression))).solve("CLARABEL")


def ours(build, b):
    loss, expression, n_samples = build()
    return hal.MAPProblem(loss, [hal.HAL(1, b).on(expression)], n_samples=n_samples).solve()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name has this in it")
    parser.add_argument("--patience", type=float, default=6.0, help="seconds for each case")
    arguments = parser.parse_args()
    print_row(["case", "plain CVXPY", "given prior", "ratio", "tuned", "ratio"], header=True)
    for name, (build, b) in CASES.items():
        if arguments.only in name:
            fits = partial(plain, build, b), partial(ours, build, b), partial(ours, build, None)
            (theirs, *times), _ = in_turn(*fits, patience=arguments.patience)
            cells = [cell for each in times for cell in (seconds(each), f"{each / theirs:.3g}")]
            print_row([name, seconds(theirs), *cells])


if __name__ == "__main__":
    main()
