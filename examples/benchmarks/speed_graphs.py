"""Time tuned graphs under cone constraints, of real data, and with gaps, on one thread.

python -m examples.benchmarks.speed_graphs [cones] [large] [scs] [real] [gaps]
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
from sklearn.base import clone
from sklearn.covariance import GraphicalLassoCV
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

import hal_cvx as hal
from examples.benchmarks.speed_cases import correlated_columns
from examples.benchmarks.tables import in_turn, print_ratio, print_row
from examples.data import bfi, stock_returns

CONSTRAINTS = {
    "floor": lambda omega: [omega >> 0.5 * np.eye(omega.shape[0])],
    "ceiling": lambda omega: [omega << 1.4 * np.eye(omega.shape[0])],
    "condition number": lambda omega: [cp.lambda_max(omega) <= 3 * cp.lambda_min(omega)],
}


def factors(n, p):
    """Groups of five variables, each with a common factor."""
    rng = np.random.default_rng(0)
    groups = rng.standard_normal((n, p // 5, 5)) + 0.8 * rng.standard_normal((n, p // 5, 1))
    return scale(groups.reshape(n, p))


def bound_eigenvalues(model):
    values = np.linalg.eigvalsh(model.precision_)
    counts = [np.isclose(values, end, rtol=1e-6).sum() for end in values[[0, -1]]]
    count = sum(each for each in counts if each > 1)
    if model.result_.route != "newton" or count < len(values) / 5:
        raise SystemExit(f"{model.result_.route}, with {count} eigenvalues at a bound.")
    return count


def constrained(name, X, target):
    model, free = hal.GraphicalHAL(constraints=CONSTRAINTS[name]), hal.GraphicalHAL()
    times, _ = in_turn(partial(model.fit, X), partial(free.fit, X))
    case = f"p = {X.shape[1]}, {name} that binds {bound_eigenvalues(model)}"
    print_ratio(case, "ours, unconstrained", *times, target)
    return model


def cones():
    for name in CONSTRAINTS:
        constrained(name, factors(500, 40), 5)


def large():
    model = constrained("floor", X := factors(2000, 300), 10)
    tracemalloc.start()
    model.fit(X)
    print_row(
        [
            "its peak memory",
            "",
            f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB",
            "",
            "",
            "1 GB",
        ]
    )
    tracemalloc.stop()


def scs():
    X, prior = factors(1000, 100), hal.HAL(2, 3 / np.sqrt(2000 * np.log(4950)))
    model = hal.GraphicalHAL(prior, constraints=CONSTRAINTS["floor"], start="zero")
    (ours,), _ = in_turn(partial(model.fit, X), patience=3)
    started = time.process_time()
    named = clone(model).set_params(solver="SCS").fit(X)
    theirs = time.process_time() - started
    if np.abs(named.precision_ - model.precision_).max() > 1e-4:
        raise SystemExit("SCS reached another estimate.")
    case = f"one fit, p = 100, floor that binds {bound_eigenvalues(model)}"
    print_ratio(case, "the same EM on SCS", ours, theirs, 0.05)


def real():
    def peer(X):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return GraphicalLassoCV().fit(X)

    for name, data in [
        ("25 `bfi` items", bfi().dropna()),
        ("30 breast cancer columns", load_breast_cancer().data),
        ("100 stocks", stock_returns()),
    ]:
        times, _ = in_turn(partial(hal.GraphicalHAL().fit, X := scale(data)), partial(peer, X))
        print_ratio(name, "`GraphicalLassoCV`", *times, 0.5)


def gaps():
    rng, answers = np.random.default_rng(0), bfi()
    X = correlated_columns(1000, 100, rng)
    for name, gappy, complete, target in [
        ("`bfi` with its missing answers", answers, answers.fillna(answers.median()), 3),
        ("1,000 x 100 with 5% missing", np.where(rng.random(X.shape) < 0.05, np.nan, X), X, 10),
    ]:
        times, _ = in_turn(*(partial(hal.GraphicalHAL().fit, each) for each in (gappy, complete)))
        print_ratio(name, "ours, complete", *times, target)


def expression():
    def written(S, prior, start):
        omega = cp.Variable(S.shape, symmetric=True)
        loss = 1000 / 2 * (cp.trace(S @ omega) - cp.log_det(omega))
        hal.MAPProblem(loss, [prior.on(cp.upper_tri(omega))]).solve(start=start)
        return omega.value

    for p in (30, 100):
        S, prior = np.corrcoef(factors(1000, p).T), hal.HAL(2, 0.03)
        for start in ("zero", "auto"):
            built_in = partial(hal.GraphicalHAL(prior, start=start).fit_covariance, S, 1000)
            times, _ = in_turn(partial(written, S, prior, start), built_in, patience=3)
            print_ratio(f"`MAPProblem`, p = {p}, `start={start!r}`", "`GraphicalHAL`", *times, 5)


if __name__ == "__main__":
    tables = {
        "cones": cones,
        "large": large,
        "scs": scs,
        "real": real,
        "gaps": gaps,
        "expression": expression,
    }
    print_row(["case", "against", "ours", "theirs", "ratio", "target"], True)
    with threadpool_limits(1):
        for table in sys.argv[1:] or tables:
            tables[table]()
