"""Joint and latent graphs beside GGLasso, on one thread.

python -m examples.benchmarks.joint_latent [given] [tuned]
"""

import contextlib
import io
import sys
import time
import warnings
from functools import partial

import numpy as np
from gglasso.problem import glasso_problem
from threadpoolctl import threadpool_limits

import hal_cvx as hal
from examples.benchmarks.graph_cases import classes, f1, hidden, kullback_leibler
from examples.benchmarks.tables import in_turn, print_ratio, print_row, seconds

REGULARISERS = {"group": "GGL", "ordered": "FGL"}
SEEDS, ACCURACY = 3, 1e-6


def peer(X, y=None, coupling=None, **weights):
    """GGLasso's problem. It has each class's loss over ``n / 2``, and counts each pair twice."""
    if y is None:
        return glasso_problem(np.cov(X.T, ddof=0), len(X), None, weights or None, latent=True)
    covariances = np.array([np.cov(X[y == k].T, ddof=0) for k in np.unique(y)])
    return glasso_problem(covariances, np.bincount(y), REGULARISERS[coupling], weights or None)


def solved(problem, method="solve", **options):
    """The sparse part, and the whole precision matrix."""
    with contextlib.redirect_stdout(io.StringIO()):
        getattr(problem, method)(**options)
    sparse, low_rank = problem.solution.precision_, problem.solution.lowrank_
    return sparse, sparse - (0 if low_rank is None else low_rank)


def given():
    print_row(["given convex priors", "against", "hal_cvx", "the peer", "ratio", "target"], True)
    (X, y, _), (rows, *_), laplace = classes(0), hidden(0), hal.Laplace(0.05)
    cases = {
        f"joint, {coupling}": (
            hal.JointGraphicalHAL(laplace, coupling, laplace, standardize=False),
            (X, y),
            partial(peer, X, y, coupling, lambda1=0.1, lambda2=0.1),
        )
        for coupling in REGULARISERS
    }
    latent = hal.LatentGraphicalHAL(hal.Laplace(0.01), hal.Laplace(0.002), standardize=False)
    cases["latent"] = latent, (rows,), partial(peer, rows, lambda1=0.1, mu1=1.0)
    for name, case in cases.items():
        print_ratio(name, "GGLasso", *at_one_accuracy(*case), 2)


def at_one_accuracy(model, data, problem):
    """Each at the loosest of its tolerances that comes within `ACCURACY` of a precise answer."""

    def ours(tol):
        return model.set_params(tol=tol).fit(*data).precision_

    def theirs(tol):
        return solved(problem(), tol=tol / 1000, rtol=tol)[1]

    precise, fits = theirs(1e-11), []
    for fit in ours, theirs:
        tol = next(
            t for t in 10.0 ** -np.arange(3, 11) if np.abs(fit(t) - precise).max() < ACCURACY
        )
        fits.append(partial(fit, tol))
    return in_turn(*fits)[0]


def timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def tuned():
    print_row(["tuned", "F1", "GGLasso's", "KL", "GGLasso's", "time", "GGLasso's", "ratio"], True)
    for coupling in *REGULARISERS, None:
        results = []
        for seed in range(SEEDS):
            if coupling:
                X, y, sparse = classes(seed)
                model, truth = hal.JointGraphicalHAL(coupling=coupling), sparse
            else:
                (X, sparse, low_rank), y = hidden(seed), None
                model, truth = hal.LatentGraphicalHAL(), sparse - low_rank
            _, ours = timed(model.fit, X, y)
            solved(peer(X[:, :3], y, coupling), "model_selection")  # which compiles
            (edges, precision), theirs = timed(solved, peer(X, y, coupling), "model_selection")
            scores = [f1(each, sparse) for each in (model.support_, edges)]
            scores += [kullback_leibler(each, truth) for each in (model.precision_, precision)]
            results.append([*scores, ours, theirs])
        *scores, ours, theirs = np.mean(results, axis=0)
        cells = [*(f"{each:.2f}" for each in scores), seconds(ours), seconds(theirs)]
        print_row([f"joint, {coupling}" if coupling else "latent", *cells, f"{ours / theirs:.2g}"])


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for part in sys.argv[1:] or ["given", "tuned"]:
            {"given": given, "tuned": tuned}[part]()
