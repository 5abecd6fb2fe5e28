"""A whole fit, from checked data to an estimate in the user's units, for every estimator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hal_cvx._data._dataset import Dataset, Estimate, Scaled
from hal_cvx._data._outliers import fit_despite_outliers
from hal_cvx._em._certificate import certified, is_mode
from hal_cvx._em._loop import Limits
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._result import Result, report
from hal_cvx._em._search import check_start, find_modes
from hal_cvx._model._common import Expression
from hal_cvx._model._constraints import Constraints
from hal_cvx._priors._base import Prior, needs_tuning
from hal_cvx._priors._scales import terms_of
from hal_cvx._tuning._choice import Choice, tune
from hal_cvx._tuning._path import Path


@dataclass(frozen=True)
class Settings:
    """How to fit, apart from the data and the prior. It can be sent to other processes."""

    standardize: bool
    constraints: Callable[[Expression], Any] | None
    start: Any
    solver: str
    limits: Limits
    choice: Choice


@dataclass(frozen=True)
class Fit:
    estimate: Estimate
    prior: Prior
    result: Result
    path: Path | None


def fit_model(data: Dataset, prior: Prior, settings: Settings) -> Fit:
    fit_once = partial(_fit_once, prior=prior, settings=settings)
    return fit_despite_outliers(data, fit_once, partial(_holds_for, data, settings))


def _fit_once(data: Dataset, prior: Prior, settings: Settings) -> Fit:
    scaled, posterior = prepare(data, prior, settings)
    start, limits, path = check_start(settings.start, scaled.point), settings.limits, None
    if needs_tuning(prior):  # its scale was left out, so choose one along a path
        for_folds = partial(prepare, settings=settings)
        prior, path, runs = tune(
            data, scaled, prior, posterior, start, limits, settings.choice, for_folds
        )
    else:
        runs = find_modes(posterior, start, limits)  # EM from each start, best first
        runs[0] = certified(posterior, runs[0], limits)
    result = report(posterior, runs, lambda x: [scaled.standardised(x)], limits)
    return Fit(scaled.in_user_units(posterior.identified(runs[0].x)), prior, result, path)


def _holds_for(data: Dataset, settings: Settings, fit: Fit) -> bool:
    """Whether a converged fit is also a mode for these data, at the noise scale that it found."""
    if not fit.result.converged:
        return True
    scaled, posterior = prepare(data, fit.prior, replace(settings, solver="auto"))
    loss = posterior.loss.with_fitted(fit.estimate.likelihoods)  # type: ignore[attr-defined]
    held = replace(posterior, loss=loss)
    return is_mode(held, scaled.located(fit.estimate), settings.limits)


def prepare(data: Dataset, prior: Prior, settings: Settings) -> tuple[Scaled, Posterior]:
    """Standardise the data, and join their loss to the prior. A scale left out is taken as 1."""
    scaled, users = data.scaled(settings.standardize), settings.constraints
    terms = terms_of(prior, scaled.layout)
    on_x = None if users is None else lambda x: users(scaled.expression(x))
    constraints = Constraints(on_x, scaled.loss.units)
    return scaled, Posterior.build(scaled.loss, terms, constraints, settings.solver)
