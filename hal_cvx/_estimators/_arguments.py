"""Checking the arguments of an estimator's constructor, which scikit-learn leaves to ``fit``."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np

from hal_cvx._em._loop import Limits
from hal_cvx._em._result import warn
from hal_cvx._fit import Settings
from hal_cvx._losses._jeffreys import check_jeffreys
from hal_cvx._model._common import INTEGER, NUMBER
from hal_cvx._mstep._solvers import check_solver
from hal_cvx._priors._base import Prior
from hal_cvx._priors._hierarchical import HAL
from hal_cvx._priors._on import is_on_expressions
from hal_cvx._tuning._choice import Choice, warn_of_idle_criterion


def read_arguments(model: Any) -> tuple[Prior, Settings]:
    """A copy of the estimator's prior, and how to fit it."""
    prior = HAL() if model.prior is None else model.prior
    _require_prior_of_estimate(prior)
    check_jeffreys(getattr(model, "jeffreys", None))
    for name in ("standardize", "fit_intercept", "penalize_diagonal", "one_standard_error"):
        if hasattr(model, name):
            require_bool(getattr(model, name), name)
    if model.constraints is not None and not callable(model.constraints):
        raise TypeError(
            "constraints must be a function that returns CVXPY constraints, such as "
            f"lambda beta: [beta >= 0]; got {type(model.constraints).__name__}."
        )
    limits = Limits(model.max_iter, model.tol, bool(model.verbose))
    solver = check_solver(model.solver)
    cv = list(model.cv) if isinstance(model.cv, Iterator) else model.cv  # a fit may be repeated
    criterion: Any = (
        getattr(model, "_default_criterion", None) if model.criterion is None else model.criterion
    )
    choice = Choice(criterion, cv, bool(model.one_standard_error), model.n_jobs)
    standardize = bool(model.standardize)
    settings = Settings(
        standardize, model.constraints, model.start, solver, limits, choice, _dispersion(model)
    )
    return deepcopy(prior), settings


def _dispersion(model: Any) -> float | None:
    value = getattr(model, "dispersion", 1.0)
    if isinstance(value, str) and value == "auto":
        return None
    if isinstance(value, bool) or not isinstance(value, NUMBER) or not 0 < value < float("inf"):
        raise ValueError(f"dispersion must be 'auto' or a positive number; got {value!r}.")
    return float(value)


def warn_of_idle_arguments(prior: Prior, choice: Choice, names_criterion: bool) -> None:
    """Say so if an argument was set, and the others leave it nothing to do."""
    default_cv = choice.cv is None or (isinstance(choice.cv, INTEGER) and choice.cv == 5)
    if choice.criterion != "cv" and not default_cv:
        warn(
            f"cv has no effect with criterion={choice.criterion!r}. To choose the prior's scale "
            "by cross-validation, pass criterion='cv' too.",
            UserWarning,
        )
    elif names_criterion:
        warn_of_idle_criterion(prior, choice)


def _require_prior_of_estimate(prior: Any) -> None:
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a Prior such as HAL(a=2, b=0.1); got {prior!r}.")
    for _, function in prior._targets():
        if not (function is None or callable(function)):
            raise TypeError(
                "In an estimator, on takes a function of the estimate, such as cp.diff or "
                f"lambda beta: D @ beta; got {type(function).__name__}."
            )


def require_prior(prior: Any) -> None:
    """One that acts on the coefficients themselves."""
    _require_prior_of_estimate(prior)
    if is_on_expressions(prior):
        raise TypeError("This needs a prior on the coefficients. Pass the one inside the On.")


def require_bool(value: Any, name: str) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
