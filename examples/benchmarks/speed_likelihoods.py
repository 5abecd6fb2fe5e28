"""Time likelihoods that are written in CVXPY, beside built-in ones and peers, on one thread.

python -m examples.benchmarks.speed_likelihoods [peers] [tuned] [by-hand] [growth]

adelie asks for a NumPy older than ours but runs on it: pip install --no-deps adelie.
"""

import sys
import tracemalloc
from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from sklearn.base import clone
from sklearn.linear_model import QuantileRegressor
from threadpoolctl import threadpool_limits

import hal_cvx as hal
from examples.benchmarks import speed_solvers
from examples.benchmarks.speed_cases import A, Case, correlated_columns, simulate
from examples.benchmarks.tables import in_turn, print_ratio, print_row, seconds

HEADER = ["case", "against", "ours", "theirs", "ratio", "target"]


def negative_binomial(eta, y):
    return cp.multiply(y + 2, cp.logistic(eta - np.log(2))) - cp.multiply(y, eta)


def expectile(eta, y):
    return 0.8 * cp.square(cp.pos(y - eta)) + 0.2 * cp.square(cp.neg(y - eta))


def hinge(eta, y):
    return cp.pos(1 - cp.multiply(y, eta))


class Ordinal(hal.Likelihood):
    """Proportional odds, for the levels 0, 1, 2 and so on."""

    has_intercept = False

    def variables(self, y):
        return {"cuts": cp.Variable(int(y.max()))}

    def loss(self, eta, y, cuts):
        k = y.astype(int)
        low, high, middle = k > 0, k < cuts.size, (k > 0) & (k < cuts.size)
        total = cp.sum(cp.logistic(eta[high] - cuts[k[high]]))
        total += cp.sum(cp.logistic(cuts[k[low] - 1] - eta[low]))
        counts = np.bincount(k[middle] - 1, minlength=cuts.size - 1)
        return total - counts @ cp.log(1 - cp.exp(-cp.diff(cuts)))


def outcomes(n, p):
    """A design with ten effects, and a target of each kind."""
    rng = np.random.default_rng(0)
    X, beta = correlated_columns(n, p, rng), np.zeros(p)
    beta[rng.choice(p, 10, replace=False)] = rng.choice([-1, 1], 10) * rng.uniform(0.5, 2, 10)
    eta, mean = X @ beta, np.exp(1 + X @ beta / 6)
    times = rng.exponential(np.exp(-eta / 4)), rng.exponential(2, n)
    return X, SimpleNamespace(
        counts=rng.poisson(mean),
        spread=rng.negative_binomial(2, 2 / (2 + mean)),
        real=eta + rng.standard_normal(n),
        levels=np.digitize(eta / 2 + rng.logistic(size=n), [-2, -0.5, 0.5, 2]),
        signs=np.sign(eta + rng.logistic(size=n)),
        survival=np.column_stack([np.minimum(*times), times[0] < times[1]]),
    )


def require_same(case, ours, theirs, tolerance=1e-5):
    if np.abs(ours - theirs).max() > tolerance or ((ours == 0) != (theirs == 0)).any():
        raise SystemExit(f"{case}: the estimates are {np.abs(ours - theirs).max():.1e} apart.")


def adelie(family, X, y, b):
    import adelie as ad

    X, glm, last = ad.matrix.dense(np.asfortranarray(X)), ad.glm.gaussian(y), [None]
    options = {"tol": 1e-14, "early_exit": False, "progress_bar": False}

    def solve(weights):
        path = np.array([1 / len(y)])
        state = ad.grpnet(X, glm, penalty=weights, lmda_path=path, warm_start=last[0], **options)
        # Its own state cannot be handed back under NumPy 2, because of one array's type.
        kept = ("lmda", "lmda_max", "screen_set", "screen_beta", "active_set_size", "active_set")
        kept += ("X_means", "y_mean", "y_var", "rsq", "resid", "resid_sum", "grad")
        last[0] = SimpleNamespace(**{name: getattr(state, name) for name in kept})
        last[0].screen_is_active = state.screen_is_active.astype(bool)
        return state.betas.toarray()[-1]

    return speed_solvers.reweight(family, X.cols(), b, solve)


def skglm_cox(X, y, b):
    from skglm.datafits import Cox
    from skglm.penalties import WeightedL1
    from skglm.solvers import ProxNewton

    X, y, loss, coef = np.asfortranarray(X), np.asfortranarray(y), Cox(), np.zeros(X.shape[1])
    solver = ProxNewton(tol=speed_solvers.TOL, max_iter=100, fit_intercept=False)
    loss.initialize(X, y)

    def solve(weights):
        coef[:] = solver.solve(X, y, loss, WeightedL1(1 / len(y), weights), coef, X @ coef)[0]
        return coef

    return speed_solvers.reweight("cox", X.shape[1], b, solve)


def peers():
    print_row(HEADER, True)
    for family, n, p, target in [
        ("poisson", 300, 3000, 0.5),
        ("linear", 40, 8, 0.7),
        ("linear", 500, 100, 0.7),
        ("linear", 5000, 200, 0.7),
        ("linear", 200, 2000, 0.7),
    ]:
        solvers = {"ours": speed_solvers.hal_cvx, "skglm": speed_solvers.skglm}
        if family == "linear" and find_spec("adelie"):
            solvers["adelie"] = adelie
        data = simulate(case := Case(family, n, p, target))
        fits = [partial(each, family, *data) for each in solvers.values()]
        for fit in fits:
            fit()
        times, estimates = in_turn(*fits)
        best = 1 + int(np.argmin(times[1:]))
        require_same(case.name, estimates[0], estimates[best])
        name = "a user's Poisson function" if family == "poisson" else family
        print_ratio(
            f"{name}, {n:,} x {p:,}", f"EM around {[*solvers][best]}", times[0], times[best], target
        )
    X, y = outcomes(5000, 200)
    b = (A + 1) / np.sqrt(2 * y.survival[:, 1].sum() * np.log(200))
    model = hal.HALRegressor(hal.HAL(A, b), likelihood=hal.Cox(), start="zero")
    skglm_cox(X, y.survival, b)  # compiles
    times, found = in_turn(
        lambda: model.fit(X, y.survival).coef_, lambda: skglm_cox(X, y.survival, b)
    )
    require_same("Cox", *found)
    print_ratio("Cox, 5,000 x 200", "EM around skglm", *times, 0.5)


def tuned():
    print_row(HEADER, True)
    X, y = outcomes(1000, 100)
    poisson = (
        "our tuned `Poisson`",
        lambda: hal.HALRegressor(likelihood=hal.Poisson()).fit(X, y.counts),
        2,
    )
    quantile = "one `QuantileRegressor`", lambda: QuantileRegressor(alpha=0.01).fit(X, y.real), 5
    for name, likelihood, target, (against, peer, most) in [
        ("negative binomial", negative_binomial, y.spread, poisson),
        ("expectile", expectile, y.real, poisson),
        ("ordinal", Ordinal(), y.levels, poisson),
        ("quantile", hal.Quantile(), y.real, quantile),
        ("hinge", hinge, y.signs, quantile),
    ]:
        model = hal.HALRegressor(likelihood=likelihood)
        times, _ = in_turn(partial(model.fit, X, target), peer)
        named = clone(model).set_params(prior=model.prior_, start=model.coef_, solver="CLARABEL")
        if name == "quantile":
            named.set_params(likelihood=model.likelihood_)
        require_same(name, model.coef_, named.fit(X, target).coef_, 1e-4)
        print_ratio(f"tuned {name}, 1,000 x 100", against, *times, most)


def by_hand():
    """What each hand-written ``derivatives`` saves."""
    print_row(["tuned, 1,000 x 100", "by hand", "from the expression", "ratio"], True)
    X, y = outcomes(1000, 100)
    targets = {"Poisson": y.counts, "NegativeBinomial": y.spread}
    targets |= dict.fromkeys(["Logistic", "Probit"], y.signs > 0)
    for name, target in (
        dict.fromkeys(["Gaussian", "Huber", "StudentT"], y.real) | targets
    ).items():
        kind = getattr(hal, name)
        read = type(name, (kind,), {"derivatives": hal.Likelihood.derivatives})
        models = [hal.HALRegressor(likelihood=each()) for each in (kind, read)]
        times, _ = in_turn(*(partial(each.fit, X, target) for each in models), patience=3)
        print_row([f"`{name}`", *map(seconds, times), f"{times[0] / times[1]:.2g}"])


def growth():
    print_row(
        ["tuned", "2,000 x 100", "ten times the rows", "columns", "peak, as a multiple of X"], True
    )
    sizes = [outcomes(*size) for size in [(2000, 100), (20_000, 100), (2000, 1000)]]
    for name, likelihood, target in [
        ("negative binomial", negative_binomial, "spread"),
        ("ordinal", Ordinal(), "levels"),
        ("quantile", hal.Quantile(), "real"),
        ("Cox", hal.Cox(), "survival"),
    ]:
        model = hal.HALRegressor(likelihood=likelihood)
        fits = [partial(model.fit, X, getattr(y, target)) for X, y in sizes]
        (small, tall, wide), _ = in_turn(*fits, patience=4)
        tracemalloc.start()
        fits[1]()
        peak = tracemalloc.get_traced_memory()[1] / sizes[1][0].nbytes
        tracemalloc.stop()
        print_row(
            [name, seconds(small), f"{tall / small:.1f}", f"{wide / small:.1f}", f"{peak:.1f}"]
        )


if __name__ == "__main__":
    tables = {"peers": peers, "tuned": tuned, "by-hand": by_hand, "growth": growth}
    with threadpool_limits(1):
        for table in sys.argv[1:] or tables:
            tables[table]()
            print()
