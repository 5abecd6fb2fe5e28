"""Choosing a point on the path, by an information criterion or by cross-validation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hal_cvx._data._dataset import Dataset, Scaled, Shown
from hal_cvx._em._loop import Limits, Run
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._result import warn
from hal_cvx._em._search import Start
from hal_cvx._model._common import INTEGER, Floats
from hal_cvx._priors._base import Prior, needs_tuning
from hal_cvx._priors._scales import left_out, under, with_scales
from hal_cvx._tuning._advice import advise
from hal_cvx._tuning._chosen import solve_chosen
from hal_cvx._tuning._clusters import settled_design_effects
from hal_cvx._tuning._criteria import EBIC, check_criterion, name_of
from hal_cvx._tuning._dispersion import estimate_dispersion, warn_if_overdispersed
from hal_cvx._tuning._folds import FoldError, cross_validate, interleaved_splits, read_splits
from hal_cvx._tuning._grid import Trial, search_grids, weakest
from hal_cvx._tuning._method import Guide, emptiest, fit_paths, searched
from hal_cvx._tuning._path import Path
from hal_cvx._tuning._penalties import Penalties
from hal_cvx._tuning._predictors import has_predictors, in_units_of_predictors
from hal_cvx._tuning._walk import Walk


@dataclass(frozen=True)
class Choice:
    """How to choose a scale that the prior leaves out."""

    criterion: str | EBIC = "ebic"
    cv: Any = 5
    one_standard_error: bool = False
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        check_criterion(self.criterion)
        cv, n_jobs = self.cv, self.n_jobs
        splits = not isinstance(cv, str) and (hasattr(cv, "split") or isinstance(cv, Iterable))
        if not (splits or cv is None or (isinstance(cv, INTEGER) and cv >= 2)):
            raise ValueError(
                "cv must be a number of folds of at least 2, a scikit-learn splitter, or an "
                f"iterable of (train, test) indices; got {cv!r}."
            )
        if n_jobs is not None and (not isinstance(n_jobs, INTEGER) or n_jobs == 0):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
        if self.one_standard_error and self.criterion != "cv":
            raise ValueError(
                f"one_standard_error=True needs criterion='cv'; got criterion={self.criterion!r}."
            )


def warn_of_idle_criterion(prior: Prior, choice: Choice) -> None:
    if choice.criterion != "ebic" and not needs_tuning(prior):
        warn(
            f"criterion={choice.criterion!r} has no effect, because the prior's scale is given. "
            "To have it chosen, leave it out, as in HAL() or Laplace().",
            UserWarning,
        )


def choose_dispersion(
    data: Dataset, prior: Prior, posterior: Posterior, divided: Callable[[float], Posterior]
) -> tuple[float, Guide | None]:
    """What ``dispersion="auto"`` comes to in a tuned fit, and the guide if that has been found."""

    if data.estimates_dispersion:
        weights = np.asarray(data.class_weight)
        factors = weights[data.weight > 0] if weights.ndim else None
        return estimate_dispersion(
            _first(posterior, prior), lambda each: _first(divided(each), prior), factors
        )
    if data.overdispersion_advice is None:
        return 1.0, None
    guide = searched(emptiest(_first(posterior, prior)), "ebic")
    warn_if_overdispersed(guide, data.overdispersion_advice)
    return 1.0, guide


def _first(posterior: Posterior, prior: Prior) -> Posterior:
    """That of the first path, in which any further scale has its weakest value."""
    return under(posterior, with_scales(prior, weakest(posterior, prior))).pilot


def tune(
    data: Dataset,
    scaled: Scaled,
    prior: Prior,
    posterior: Posterior,
    start: Start,
    limits: Limits,
    choice: Choice,
    prepare: Callable[..., Any],
    shown: Callable[[Floats], Shown],
    guide: Guide | None = None,
) -> tuple[Prior, Path, list[Run]]:
    """The prior with the scales that it left out, the path of the first, and the runs there.

    `fit_paths` finds the best support, and a mode at each scale. A criterion or the folds choose a
    point, and `solve_chosen` solves it in full. ``prepare`` makes the posterior of a fold's rows.
    ``shown`` gives a point as the user sees it. The first path starts from any ``guide``.
    """
    splits = read_splits(data, choice.cv) if choice.criterion == "cv" else None
    effects = None
    if data.groups is not None and splits is None:
        groups = data.groups[data.weight > 0]
        guide, effects = None, settled_design_effects(_first(posterior, prior), groups)
    if has_predictors(posterior):
        guide = searched(emptiest(_first(posterior, prior), effects), "ebic")
        prior = in_units_of_predictors(posterior, prior, guide.fit.x)
        guide = guide._replace(penalties=Penalties(_first(posterior, prior), guide.fit.x))

    def attempt(prior: Prior, yardstick: Floats | None) -> Trial:
        own = under(posterior, prior)
        start = guide if guide and yardstick is None else emptiest(own.pilot, effects)
        walks = fit_paths(start, choice.criterion)
        trials = (scored(prior, own, walk, yardstick) for walk in walks)
        return min(trials, key=lambda trial: trial.scores.min())

    def scored(prior: Prior, own: Posterior, walk: Walk, yardstick: Floats | None) -> Trial:
        if splits is None:
            return Trial(prior, own, walk, walk.scores, None)
        for_folds = partial(prepare, prior=prior)
        score = partial(cross_validate, data, scaled, walk, for_folds, choice.n_jobs, yardstick)
        try:
            return Trial(prior, own, walk, *score(splits))
        except FoldError:
            if (others := interleaved_splits(data, choice.cv)) is None:
                raise
            return Trial(prior, own, walk, *score(others))

    trial, grids = search_grids(posterior, prior, attempt)
    points, scores, best, runs = solve_chosen(trial, choice.one_standard_error, start, limits)
    advise(data, trial.walk, choice.criterion, points[best], is_last=best == len(points) - 1)
    coefs, intercepts, counts = map(np.array, zip(*(shown(each.x) for each in points), strict=True))
    scales, (name,) = np.array([point.scale for point in points]), left_out(trial.prior)
    verdict = scores, trial.errors, name_of(choice.criterion), best
    path = Path(scales, coefs, intercepts, counts, *verdict, name, grids or None)
    return with_scales(trial.prior, {name: float(scales[best])}), path, runs
