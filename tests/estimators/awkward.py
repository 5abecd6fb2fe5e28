"""Seeded awkward problems for every estimator, and their optimality conditions.

For a wide search: ``python -m tests.estimators.awkward FIRST_SEED LAST_SEED [tuned]``.
"""

import re
import sys
import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.special import expit, softmax

import hal_cvx as hal


def poisson(eta, y):
    return cp.exp(eta) - cp.multiply(y, eta)


def nonnegative(coef):
    return [coef >= 0]


@dataclass
class Case:
    model: Any
    X: np.ndarray
    y: Any
    weight: np.ndarray
    quirks: list

    def fit(self):
        X = sparse.csr_array(self.X) if "sparse" in self.quirks else self.X
        return self.model.fit(X, self.y, sample_weight=self.weight)

    def __str__(self):
        return f"{self.X.shape} {self.quirks} {' '.join(repr(self.model).split())}"


def make_case(seed, tuned=False):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    kind = pick("regressor", "regressor", "classifier", "tasks", "graph")
    n, p = pick(2, 3, 5, 8, 13, 30, 30), pick(1, 2, 3, 5, 9) + (kind == "graph")
    names = ["copy", "sum", "constant", "binary", "units", "mean", "outlier", "weights", "zeros"]
    names += [] if kind == "graph" else ["sparse", "exact", "flat", "y units"]
    quirks = [name for name in names if rng.random() < 0.15]
    X = _design(rng, n, p, quirks)
    signal = X @ (rng.standard_normal((p, 3)) * (rng.random((p, 1)) < 0.5))
    signal = np.clip(signal, -6, 6) if "outlier" in quirks else signal
    latent = signal + rng.standard_normal((n, 3)) * ("exact" not in quirks)
    latent = latent * 0 + 3 if "flat" in quirks else latent
    X = X + 1e5 * ("mean" in quirks) * (rng.random(p) < 0.5)
    X = X * 10.0 ** (rng.integers(-5, 6, p) * ("units" in quirks))
    weight = 10 ** rng.uniform(-1, 2, n) if "weights" in quirks else np.ones(n)
    weight[1:][rng.random(n - 1) < 0.3 * ("zeros" in quirks)] = 0

    options = {
        "standardize": pick(True, True, False),
        "solver": pick(*["auto"] * 8, "CLARABEL", "SCS"),
    }
    unit, groups = 1.0, rng.integers(0, 3, p)
    if kind == "graph":
        estimator, y, groups = hal.GraphicalHAL, None, None
        options |= {"penalize_diagonal": rng.random() < 0.2}
    else:
        options |= {"fit_intercept": rng.random() < 0.8}
        options |= {"constraints": nonnegative if rng.random() < 0.12 else None}
    if kind == "classifier":
        estimator, y = hal.HALClassifier, pick(latent[:, 0] > 0, latent.argmax(axis=1))
        options |= {"jeffreys": pick(None, None, "prior") if y.dtype == bool else None}
    elif kind != "graph":
        estimator = hal.HALRegressor if kind == "regressor" else hal.MultiTaskHAL
        y = latent[:, 0] if kind == "regressor" else latent[:, :2]
        family = pick(*["Gaussian"] * 3, "Huber", "StudentT", "Quantile", "Poisson", "function")
        family = "Logistic" if (family, kind) == ("Quantile", "tasks") else family
        if family in ("Poisson", "function"):
            y = rng.poisson(np.exp(np.clip(y / 2, -3, 4))).astype(float)
            options["likelihood"] = hal.Poisson() if family == "Poisson" else poisson
        elif family == "Logistic":
            y, options["likelihood"] = (y > 0) * 1.0, hal.Logistic()
        else:
            unit = pick(1e-6, 1e6) if "y units" in quirks else 1.0
            name, value = ("variance", unit**2) if family == "Gaussian" else ("scale", unit)
            y, options["likelihood"] = y * unit, getattr(hal, family)(**{name: pick(value, None)})
            groups = None if family == "Quantile" else groups

    a, q, size = pick(0.1, 1.0, 5.0), pick(0.5, 1.5), pick(0.01, 0.1, 0.3, 1.0, 10.0) * unit
    priors = [
        *[hal.HAL(a, size)] * 4,
        *[hal.Laplace(size)] * 2,
        hal.HAR(a, size**2),
        hal.Normal(size),
        hal.ExponentialPower(a, size**q, q),
        hal.Bridge(size**q, q),
        hal.HierarchicalLasso(a, size, groups=groups),
    ]
    if groups is not None:
        priors += [hal.GroupHAL(groups, a, size), hal.GroupLaplace(groups, size)]
    if kind != "graph" and not tuned:
        priors += [hal.HAL(a, np.append(np.inf, np.full(p - 1, size))), hal.Laplace(np.inf)]
    prior = pick(*priors)
    if tuned:
        prior.set_params(**{prior.scale_name: None})
        options["criterion"] = pick("ebic", "ebic", "bic", "aic", "cv")
    return Case(estimator(prior, **options), X, y, weight, quirks)


def _design(rng, n, p, quirks):
    X = rng.standard_normal((n, p))
    if "binary" in quirks:
        X = (X > 0.5) * 1.0
    if "outlier" in quirks:
        X[-1, 0] = 300.0
    if "sum" in quirks and p > 2:
        X[:, 2] = X[:, 0] - X[:, 1]
    if "copy" in quirks:
        X[:, -1] = X[:, 0]
    if "constant" in quirks:
        X[:, p // 2] = rng.choice([0.0, 0.1])
    return X


def check(case):
    """Fit, and raise unless the answer is stationary or the refusal has a true cause."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", category=UserWarning, message="(?!EM )")
        try:
            model = case.fit()
        except ValueError as error:
            if not any(re.search(words, str(error)) for words in _true_causes(case)):
                raise
            return "refused"
    used = case.weight > 0
    X, weight = case.X[used], case.weight[used]
    if isinstance(model, hal.GraphicalHAL):
        violation = _graph_violation(model, X, weight)
    else:
        assert np.isfinite(model.coef_).all() and np.isfinite(model.intercept_).all()
        violation = _linear_violation(model, X, case.y[used], weight)
    assert model.result_.converged
    assert violation < 1e-4, f"violation {violation:.1e}, claimed {model.result_.kkt_residual:.1e}"
    return "solved"


def _true_causes(case):
    """Words of the errors that this problem may deserve."""
    model, used = case.model, case.weight > 0
    X, scale = case.X[used], getattr(model.prior, model.prior.scale_name)
    if scale is None and model.criterion == "cv":
        yield r"[Ff]old|cv"
    if isinstance(model, hal.GraphicalHAL):
        spread = np.ptp(X, axis=0)
        if not spread.all():
            yield "is constant"
        elif np.linalg.matrix_rank((X - X[0]) / spread, tol=1e-5) < X.shape[1]:
            yield "perfectly collinear"
        return
    y = case.y[used]
    likelihood = getattr(model, "likelihood", hal.Logistic())
    if isinstance(model, hal.HALClassifier) and len(set(y)) < 2:
        yield "one class"
    if getattr(model, "jeffreys", None):
        columns = np.column_stack([X - X[0], np.ones(len(X))]) if model.fit_intercept else X
        columns = columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)
        if np.linalg.matrix_rank(columns, tol=1e-5) < columns.shape[1]:
            yield "[Jj]effreys"
    if isinstance(likelihood, hal.Logistic | hal.Poisson) or likelihood is poisson:
        flat = model.fit_intercept and not np.ptp(y * 1.0, axis=0).all()
        if flat or (scale is not None and np.isinf(scale).any()):
            yield "separat|no finite"


def _slopes(model, X, y, weight):
    """By row and task: the loss's least and greatest slope in eta, and its typical curvature."""
    eta = X @ np.atleast_2d(model.coef_).T + model.intercept_
    if isinstance(model, hal.HALClassifier):
        hits = y[:, None] == model.classes_
        if eta.shape[1] > 1:
            return *[softmax(eta, axis=1) - hits] * 2, np.full(eta.shape[1], 0.25)
        mean = expit(eta)
        slope = mean - hits[:, 1:]
        if model.jeffreys:
            columns = np.column_stack([X - X[0], np.ones(len(X))]) if model.fit_intercept else X
            columns = columns * np.sqrt(weight[:, None] * mean * expit(-eta))
            columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
            leverage = np.diag(columns @ np.linalg.pinv(columns, rcond=1e-9))
            slope -= (leverage / weight)[:, None] * (0.5 - mean)
        return slope, slope, np.full(1, 0.25)
    fitted = model.likelihood_ if isinstance(model.likelihood_, list) else [model.likelihood_]
    tasks = zip(fitted, eta.T, y.reshape(eta.shape).T, strict=True)
    low, high, curvature = zip(*(_task_slopes(*task) for task in tasks), strict=True)
    return np.transpose(low), np.transpose(high), np.array(curvature)


def _task_slopes(likelihood, eta, y):
    if isinstance(likelihood, hal.Poisson) or likelihood is poisson:
        return *[np.exp(eta) - y] * 2, max(np.exp(eta).mean(), 0.1)
    if isinstance(likelihood, hal.Logistic):
        return *[expit(eta) - y] * 2, 0.25
    scale = likelihood.variance**0.5 if isinstance(likelihood, hal.Gaussian) else likelihood.scale
    z = (eta - y) / scale
    if isinstance(likelihood, hal.Quantile):
        kink = np.abs(z) < 1e-5 * max(1, np.abs(y).max() / scale)
        low, high = (np.where(kink, side, np.sign(z)) / 2 / scale for side in (-1, 1))
        return low, high, scale**-2
    if isinstance(likelihood, hal.Huber):
        z = np.clip(z, -1.345, 1.345)
    elif isinstance(likelihood, hal.StudentT):
        z = 5 * z / (4 + z**2)
    return z / scale, z / scale, scale**-2


def _pulls(prior, values, informative):
    """The cells, as masks of features, with the penalty's slope in the norm of each."""
    features = np.arange(values.shape[1])
    shared = isinstance(prior, hal.HierarchicalLasso)
    labels = np.asarray(features * (not shared) if prior.groups is None else prior.groups)
    for k, label in enumerate(np.unique(labels)):
        block = labels == label
        cells = [features == j for j in features[block]] if shared else [block]
        norms = np.array([np.linalg.norm(values[:, cell]) for cell in cells])
        scale = getattr(prior, prior.scale_name)
        scale, q = scale[k] if np.ndim(scale) else scale, prior.q
        if prior.scale_name == "b":
            dimension = max(informative[block].sum() * len(values), 1) / q
            rate = (prior.a + dimension) / (scale + (norms**q).sum())
        else:
            rate = 1 / (2 * scale**2 if prior.scale_name == "sigma" else scale)
        for cell, norm in zip(cells, norms, strict=True):
            with np.errstate(divide="ignore"):
                yield cell, rate * q * norm ** (q - 1) if rate else 0.0


def _violation(prior, values, gradient, noise, informative, signed=False):
    worst = 0.0
    for cell, pull in _pulls(prior, values, informative):
        own, slope, unit = values[:, cell], gradient[:, cell], noise[:, cell]
        norm = np.linalg.norm(own)
        slope = slope + pull * own / norm if norm else slope
        if signed:  # the constraint absorbs any push below zero
            slope = np.where(own * unit <= 1e-5, np.minimum(slope, 0), slope)
        if not norm and slope.any():
            slope = slope * max(0.0, 1 - pull / np.linalg.norm(slope))
        # A smooth penalty's own curvature also turns a slope into a distance.
        stiffness = pull / norm if norm else 0.0
        worst = max(worst, (np.abs(slope) / (unit + stiffness / unit)).max())
    return worst


def _linear_violation(model, X, y, weight):
    """The largest unexplained gradient, in standard errors."""
    low, high, curvature = _slopes(model, X, y, weight)
    centred = X - X[0] - np.average(X - X[0], axis=0, weights=weight)
    deviations = np.sqrt(np.average(centred**2, axis=0, weights=weight))
    columns = centred if model.fit_intercept else X
    informative = np.abs(columns).max(axis=0) > 0
    scales = np.where(deviations > 0, deviations, np.where(informative, np.abs(X[0]), 1.0))
    scales = scales if model.standardize else np.ones(len(scales))
    columns, values = columns / scales, np.atleast_2d(model.coef_) * scales
    if model.constraints is None:
        assert not values[:, ~informative].any(), "a constant column has a coefficient"
    # A fit that is many standard errors from zero is judged against a hundredth of its size.
    size = np.sqrt(curvature * (weight @ (columns @ values.T) ** 2))
    unit = np.sqrt(curvature) * np.maximum(1, size / 100)
    noise = np.outer(unit, np.where(informative, np.sqrt(weight @ columns**2), 1.0))
    signed = model.constraints is not None
    assert not signed or (values * noise).min() > -1e-4, "the constraint is broken"
    level = weight * model.fit_intercept / np.sqrt(weight.sum())
    if (low != high).any():
        terms = np.vstack([columns.T * weight / noise.T, level / unit])
        low = _best_subgradient(model, values, informative, terms, low[:, 0], high[:, 0], noise[0])
    gradient = (low.T * weight) @ columns
    worst = _violation(model.prior_, values, gradient, noise, informative, signed)
    return max(worst, np.abs(level @ low / unit).max())


def _best_subgradient(model, values, informative, terms, low, high, noise):
    """The slopes, within their intervals, that come closest to balancing the penalty."""
    pulls = np.zeros(len(noise))
    for cell, pull in _pulls(model.prior_, values, informative):
        pulls[cell] = min(pull / noise[cell][0], 1e9)
    signs = np.sign(values[0])
    least, most = np.where(signs, signs, -1) * pulls, np.where(signs, signs, 1) * pulls
    if model.constraints is not None:
        least[values[0] * noise <= 1e-5] = -np.inf
    size = np.abs(high).max()
    matrix = np.hstack([terms * size, np.eye(len(terms))[:, :-1]])
    lower, upper = np.append(low / size, least), np.append(high / size, most)
    free = lower < upper
    target = -matrix[:, ~free] @ lower[~free]
    lower[free] = lsq_linear(matrix[:, free], target, (lower[free], upper[free]), "bvls", 1e-14).x
    return lower[: len(low), None] * size


def _graph_violation(model, X, weight):
    covariance = np.cov(X - X[0], rowvar=False, aweights=weight, ddof=0)
    n, outer = weight.sum(), np.sqrt(np.outer(*[covariance.diagonal()] * 2))
    assert np.array_equal(model.precision_, model.precision_.T)
    np.linalg.cholesky(model.precision_ * outer)
    units = outer if model.standardize else 1.0
    gradient = n * (covariance - np.linalg.inv(model.precision_ * outer) * outer) / units
    gradient[np.diag_indices(len(outer))] /= 2
    noise = np.sqrt(n) * outer / units
    entries = np.triu_indices(len(outer), 0 if model.penalize_diagonal else 1)
    parts = (matrix[entries][None] for matrix in (model.precision_ * units, gradient, noise))
    worst = _violation(model.prior_, *parts, np.ones(len(entries[0]), bool))
    return max(worst, 0 if model.penalize_diagonal else np.abs(gradient / noise).diagonal().max())


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        case = make_case(seed, tuned="tuned" in sys.argv)
        try:
            check(case)
        except Exception as error:
            print(f"{seed} {type(error).__name__}: {str(error)[:110]}\n    {case}", flush=True)
