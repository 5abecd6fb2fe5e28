"""Input that is too large to fit. Run as a module, it caps its own memory and tries each case."""

import json
import resource
import signal

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
from scipy import sparse

import hal_cvx as hal
from tests.helpers import regression

X, Y = regression()
PRIOR, WIDE = hal.HAL(2, 0.1), regression(n=20, p=30_000)[0]


def in_a_cone(order, solver, constraint=lambda matrix: matrix >> 0):
    def constraints(beta):
        return [constraint(cp.diag(beta))]

    model = hal.HALRegressor(PRIOR, constraints=constraints, solver=solver)
    model.fit(WIDE[:, :order], Y[:20])


def under_a_floor(solver):
    model = hal.GraphicalHAL(PRIOR, constraints=lambda P: [P >> 0.5 * np.eye(300)], solver=solver)
    model.fit(regression(n=400, p=300)[0])


def many_levels():
    codes = np.arange(200_000) % 20_000
    hal.HALRegressor().fit(pd.DataFrame({"zip": pd.Categorical(codes)}), codes * 1.0)


def many_curves():
    model = hal.HALRegressor(PRIOR, likelihood=hal.Cox()).fit(X, np.c_[np.exp(Y), np.ones(60)])
    model.predict_survival(np.zeros((100_000, 6)), np.arange(100_000))


def own_cone():
    matrix = cp.Variable((400, 400), PSD=True)
    loss = cp.sum_squares(matrix - np.eye(400))
    hal.MAPProblem(loss, [PRIOR.on(cp.diag(matrix))]).solve(solver="CLARABEL")


def fitted():
    return hal.HALRegressor(PRIOR).fit(X, Y)


# Each with words that its refusal must have.
CASES = {
    "cone": ("order 5,000", lambda: in_a_cone(5000, "auto")),
    "cone for Clarabel": ("order 400", lambda: in_a_cone(400, "CLARABEL")),
    "cone in an atom": (
        "order 5,000",
        lambda: in_a_cone(5000, "auto", lambda M: cp.lambda_sum_largest(M, 2) <= 1),
    ),
    "own cone": ("order 400", own_cone),
    "floor for SCS": ("solver='auto'", lambda: under_a_floor("SCS")),
    "graph": ("30,000 variables", lambda: hal.GraphicalHAL().fit(WIDE)),
    "graph with gaps": (
        "30,000 variables",
        lambda: hal.GraphicalHAL().fit(np.where(WIDE > 2, np.nan, WIDE)),
    ),
    "graph from Dask": ("30,000 variables", lambda: hal.GraphicalHAL().fit(da.from_array(WIDE))),
    "covariance": (
        "30,000 variables",
        lambda: hal.GraphicalHAL().fit_covariance(sparse.eye_array(30_000), 9),
    ),
    "wide Dask": ("30,000 columns", lambda: hal.HALRegressor().fit(da.from_array(WIDE), Y[:20])),
    "classes": (
        "2,000 classes",
        lambda: hal.HALClassifier().fit(regression(n=6000)[0], np.arange(6000) // 3),
    ),
    "levels": ("20,000 levels", many_levels),
    "curves": ("100,000 times", many_curves),
    "starts": (
        "n_starts=1,000,000",
        lambda: hal.HALRegressor(start=hal.MultiStart(10**6)).fit(X, Y),
    ),
    "bootstrap": ("n_resamples", lambda: fitted().bootstrap(X, Y, n_resamples=10**9)),
    "halves": ("n_resamples", lambda: fitted().stability_selection(X, Y, n_resamples=10**9)),
}

if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
    refusals = {}
    for name, (_, case) in CASES.items():
        signal.alarm(20)  # a hang ends this process, and so fails the test
        try:
            case()
        except MemoryError as error:
            refusals[name] = str(error)
    print(json.dumps(refusals))
