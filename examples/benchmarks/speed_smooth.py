"""Likelihoods of several predictors, on one thread: python -m examples.benchmarks.speed_smooth"""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import statsmodels.api as sm
from scipy.special import expit
from threadpoolctl import threadpool_limits

import hal_cvx as hal
from examples.benchmarks.smooth_cases import FAMILIES
from examples.benchmarks.speed_cases import correlated_columns
from examples.benchmarks.tables import in_turn, print_ratio, print_row


def multinomial(eta, y):
    scores = cp.hstack([np.zeros((len(y), 1)), eta])
    chosen = cp.multiply(y[:, None] == np.arange(4), scores)
    return cp.log_sum_exp(scores, axis=1) - cp.sum(chosen, axis=1)


def simulate(n, p):
    """Columns, and three predictors with five effects each."""
    rng = np.random.default_rng(0)
    X, effects = correlated_columns(n, p, rng), np.zeros((p, 3))
    for column in effects.T:
        column[rng.choice(p, 5, replace=False)] = rng.choice([-0.6, 0.6], 5)
    return rng, X, X @ effects


def tuned(name, n=1000):
    rng, X, eta = simulate(n, 100)
    model = hal.HALRegressor(likelihood=FAMILIES[name].likelihood)
    return partial(model.fit, X, FAMILIES[name].draw(rng, eta[:, :2]))


def unpenalised():
    rng, X, eta = simulate(5000, 20)
    y, A = (
        rng.poisson(np.exp(eta[:, 0] / 2)) * (rng.random(5000) > expit(eta[:, 1])),
        sm.add_constant(X),
    )
    model = hal.HALRegressor(hal.Laplace(np.inf), likelihood=FAMILIES["zero-inflated"].likelihood)
    peer = partial(sm.ZeroInflatedPoisson(y, A, A).fit, disp=0, maxiter=500, skip_hessian=True)
    times, (ours, theirs) = in_turn(partial(model.fit, X, y), partial(peer, gtol=1e-7))
    found = np.column_stack([ours.intercept_, ours.coef_])[::-1].ravel()
    if (gap := np.abs(found - theirs.params).max()) > 1e-5:
        raise SystemExit(f"The estimates are {gap:.1e} apart.")
    return times


def main():
    print_row(["case", "against", "hal_cvx", "the peer", "ratio", "target"], header=True)
    rng, X, eta = simulate(1000, 100)
    counts = rng.poisson(np.exp(1.5 + eta[:, 0] / 2))
    poisson = partial(hal.HALRegressor(likelihood=hal.Poisson()).fit, X, counts)
    for name in "zero-inflated", "mean-and-spread", "beta":
        print_ratio(f"tuned {name}", "our tuned `Poisson`", *in_turn(tuned(name), poisson)[0], 6)
    y = (np.column_stack([np.zeros(1000), eta]) + rng.gumbel(size=(1000, 4))).argmax(axis=1)
    own = hal.HALRegressor(likelihood=hal.Custom(multinomial, ["b", "c", "d"]))
    times, _ = in_turn(partial(own.fit, X, y), partial(hal.HALClassifier().fit, X, y))
    print_ratio("tuned multinomial", "`HALClassifier`", *times, 3)
    print_ratio("unpenalised zero-inflated, 5,000 x 20", "statsmodels", *unpenalised(), 0.5)
    for name in "zero-inflated", "mean-and-spread", "beta":
        times, _ = in_turn(tuned(name, 10_000), tuned(name))
        print_ratio(f"tuned {name}, 10,000 rows", "1,000 rows", *times, 12)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()
