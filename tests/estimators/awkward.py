"""Seeded awkward problems for every estimator.

For a wide search: ``python -m tests.estimators.awkward FIRST_SEED LAST_SEED [tuned]``.
"""

import re
import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import hal_cvx as hal
from tests.estimators.optimality import graph_violation, linear_violation
from tests.helpers import poisson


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
        except (ConvergenceWarning, hal.SolverError):
            return "gave up"
    used = case.weight > 0
    X, weight = case.X[used], case.weight[used]
    if isinstance(model, hal.GraphicalHAL):
        violation = graph_violation(model, X, weight)
    else:
        assert np.isfinite(model.coef_).all() and np.isfinite(model.intercept_).all()
        violation = linear_violation(model, X, case.y[used], weight)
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


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        case = make_case(seed, tuned="tuned" in sys.argv)
        try:
            check(case)
        except Exception as error:
            print(f"{seed} {type(error).__name__}: {str(error)[:110]}\n    {case}", flush=True)
