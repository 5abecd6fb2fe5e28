"""A whole fit, from checked data to an estimate in the user's units, for every kind of model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._data._dataset import Dataset, Estimate, Scaled, Shown
from hal_cvx._data._outliers import fit_despite_outliers
from hal_cvx._data._ties import with_exact_ties
from hal_cvx._em._certificate import certified, is_mode
from hal_cvx._em._images import with_images
from hal_cvx._em._loop import Limits
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._result import Result, report
from hal_cvx._em._search import check_start, find_modes
from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._convexity import require_convex_constraints
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._priors._base import Prior, needs_tuning
from hal_cvx._priors._functions import checked
from hal_cvx._priors._layout import Layout
from hal_cvx._priors._on import targets_by_part
from hal_cvx._priors._scales import by_scale, left_out, terms_of
from hal_cvx._tuning._choice import Choice, choose_dispersion, tune
from hal_cvx._tuning._method import Guide
from hal_cvx._tuning._path import Path


@dataclass(frozen=True)
class Settings:
    """How to fit, apart from the data and the prior. It can be sent to other processes."""

    standardize: bool = False
    constraints: Callable[[Expression], Any] | None = None
    start: Any = "auto"
    solver: str = "auto"
    limits: Limits = field(default_factory=Limits)
    choice: Choice = field(default_factory=Choice)
    dispersion: float | None = 1.0  # None is "auto"


class ValuesOfExpressions(NamedTuple):
    """A start that gives a value to each prior's expression, and not to the unknowns."""

    values: list[Any]


@dataclass(frozen=True)
class Fit:
    estimate: Estimate
    prior: Prior
    result: Result
    path: Path | None


class Prepared(NamedTuple):
    scaled: Scaled
    posterior: Posterior
    images: list[Ints | None]  # where each prior's expression stands in x, if it has one

    def estimates(self, x: Floats) -> list[Floats]:
        """What each prior acts on."""
        x = self.identified(x)
        return [self.scaled.standardised(x) if each is None else x[each] for each in self.images]

    def in_user_units(self, x: Floats) -> Estimate:
        x, images = self.identified(x), self.posterior.loss.images
        if images is None:
            return self.scaled.in_user_units(x[: len(self.scaled.loss.origin)])
        return with_exact_ties(self.scaled, images, x)

    def identified(self, x: Floats) -> Floats:
        """A prior on an expression may tell apart points that the loss cannot."""
        centred = self.posterior.identified(x)
        listed = [each for each in self.images if each is not None]
        return centred if all(np.array_equal(centred[k], x[k]) for k in listed) else x

    def shown(self, prior: Prior, x: Floats) -> Shown:
        """A point on the path. A user's own model has no estimate but the tuned expression."""
        if self.scaled.has_estimate:
            return self.scaled.shown(self.in_user_units(x))
        number, _ = targets_by_part(prior)[list(by_scale(prior)).index(left_out(prior)[0])]
        values = self.estimates(x)[number]
        return Shown(values, np.zeros(0), int(np.count_nonzero(values)))

    def point(self, start: Any) -> Floats:
        if not isinstance(start, ValuesOfExpressions):
            return self.posterior.loss.lifted(self.scaled.point(start))
        x = self.posterior.loss.origin.copy()
        for positions, value in zip(self.images, start.values, strict=True):
            x[positions] = np.asarray(value, dtype=float)
        return x


def fit_model(data: Dataset, prior: Prior, settings: Settings) -> Fit:
    data = data.for_tuning() if needs_tuning(prior) else data
    fit_once = partial(_fit_once, prior=prior, settings=settings, counts=SolveCounts())
    return fit_despite_outliers(data, fit_once, partial(_holds_for, data, settings))


def _fit_once(data: Dataset, prior: Prior, settings: Settings, counts: SolveCounts) -> Fit:
    scaled, posterior, _ = prepared = prepare(data, prior, settings, counts)
    guide, dispersion = None, settings.dispersion
    if needs_tuning(prior) and posterior.loss.images is None and posterior.loss is not scaled.loss:
        raise ValueError("To choose its scale, a prior's expression must have only usual atoms.")
    if needs_tuning(prior) and dispersion is None:
        dispersion, guide = dispersion_for(data, prior, settings, posterior)
        settings = replace(settings, dispersion=dispersion)
        if dispersion != 1:
            scaled, posterior, _ = prepared = prepare(data, prior, settings, counts)
    start, limits, path = check_start(settings.start, prepared.point), settings.limits, None
    if needs_tuning(prior):  # its scale was left out, so choose one along a path
        for_folds, shown = partial(prepare, settings=settings), partial(prepared.shown, prior)
        prior, path, runs = tune(
            data, scaled, prior, posterior, start, limits, settings.choice, for_folds, shown, guide
        )
        prior = prior._with_dispersion(dispersion or 1.0)
    else:
        runs = find_modes(posterior, start, limits)  # EM from each start, best first
        runs[0] = certified(posterior, runs[0], limits)
    result = report(posterior, runs, prepared.estimates, limits)
    return Fit(prepared.in_user_units(runs[0].x), prior, result, path)


def dispersion_for(
    data: Dataset, prior: Prior, settings: Settings, posterior: Posterior
) -> tuple[float, Guide | None]:
    def divided(dispersion: float) -> Posterior:
        own = replace(settings, dispersion=dispersion)
        return prepare(data, prior, own, posterior.counts).posterior

    return choose_dispersion(data, prior, posterior, divided)


def _holds_for(data: Dataset, settings: Settings, fit: Fit) -> bool:
    """Whether a converged fit is also a mode for these data, at the noise scale that it found."""
    if not fit.result.converged:
        return True
    scaled, posterior, _ = prepare(data, fit.prior, replace(settings, solver="auto"))
    held = replace(posterior, loss=posterior.loss.with_fitted(fit.estimate.likelihoods))
    return is_mode(held, held.loss.lifted(scaled.located(fit.estimate)), settings.limits)


def prepare(
    data: Dataset, prior: Prior, settings: Settings, counts: SolveCounts | None = None
) -> Prepared:
    """Standardise the data, and join their loss to the prior. A scale left out is taken as 1."""
    data = data.with_dispersion(settings.dispersion or prior._known_dispersion())
    scaled, targets = data.scaled(settings.standardize), prior._targets()

    def of_x(function: Callable[[Any], Any]) -> Callable[[Expression], Any]:
        return lambda x: function(scaled.expression(x))

    maps = {id(f): of_x(checked(f)) for _, f in targets if f is not None}
    loss, positions = with_images(scaled.loss, list(maps.values()))
    by_function = dict(zip(maps, positions, strict=True))
    images = [by_function.get(id(function)) for _, function in targets]
    layouts = [
        scaled.layout if image is None else Layout(image.ravel(), shape=image.shape)
        for (target, _), image in zip(targets, images, strict=True)
        for _ in target._parts()
    ]
    function = settings.constraints and of_x(settings.constraints)
    terms = terms_of(prior, layouts)
    zeros = np.concatenate([scaled.zeros, *(term.zeros for term in terms)])
    if loss.compiled is not None and len(zeros):  # which are compiled in, and may change
        loss.compiled = loss.compiled.setdefault(zeros.tobytes(), {})
    constraints = Constraints(_with_zeros(function, zeros), loss.units)
    posterior = Posterior.build(loss, terms, constraints, settings.solver, counts)
    return Prepared(scaled, posterior, images)


def _with_zeros(function: Callable[[Expression], Any] | None, zeros: Ints) -> Any:
    if not len(zeros):
        return function
    return lambda x: [*(require_convex_constraints(function(x)) if function else []), x[zeros] == 0]
