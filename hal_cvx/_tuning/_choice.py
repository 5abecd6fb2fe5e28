"""Choosing a point on the path, by an information criterion or by cross-validation."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hal_cvx._data._dataset import Dataset, Scaled
from hal_cvx._em._certificate import certified
from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._modes import same_mode
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._search import Start, automatic_starts, find_modes
from hal_cvx._model._common import INTEGER, Floats, SolverError, UnboundedError
from hal_cvx._priors._base import Prior
from hal_cvx._priors._scales import left_out, under, with_scales
from hal_cvx._tuning._advice import advise
from hal_cvx._tuning._criteria import EBIC, check_criterion, name_of
from hal_cvx._tuning._folds import FoldError, cross_validate, interleaved_splits, read_splits
from hal_cvx._tuning._grid import Trial, search_grids
from hal_cvx._tuning._method import fit_path
from hal_cvx._tuning._path import Path
from hal_cvx._tuning._release import release_noise

_POLISH_ITERATIONS = 20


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


def tune(
    data: Dataset,
    scaled: Scaled,
    prior: Prior,
    posterior: Posterior,
    start: Start,
    limits: Limits,
    choice: Choice,
    prepare: Callable[..., Any],
) -> tuple[Prior, Path, list[Run]]:
    """The prior with the scales that it left out, the path of the first, and the runs there.

    `fit_path` finds the best support, and a mode at each scale. A criterion or the folds choose a
    point. `release_noise` solves it in full, and `_runs` tries the user's
    starts at that scale. ``prepare`` makes the posterior of other rows, for the folds.
    """
    splits = read_splits(data, choice.cv) if choice.criterion == "cv" else None

    def attempt(prior: Prior, yardstick: Floats | None) -> Trial:
        own = under(posterior, prior)
        path = fit_path(own.pilot, choice.criterion)
        if splits is None:
            return Trial(prior, own, path, path.scores, None)
        for_folds = partial(prepare, prior=prior)
        try:
            found = cross_validate(data, scaled, path, splits, for_folds, choice.n_jobs, yardstick)
        except FoldError:
            if (others := interleaved_splits(data, choice.cv)) is None:
                raise
            found = cross_validate(data, scaled, path, others, for_folds, choice.n_jobs, yardstick)
        return Trial(prior, own, path, *found)

    def counted(prior: Prior, yardstick: Floats | None) -> Trial:
        trial = attempt(prior, yardstick)
        posterior.counts.add(trial.path.refits.counts)
        return trial

    trial, grids = search_grids(posterior, prior, counted)
    path, scores, errors = trial.path, trial.scores, trial.errors
    if errors is None:
        best = int(np.flatnonzero(scores == scores.min())[-1])
    else:
        best = int(scores.argmin())
        if choice.one_standard_error:
            best = int(np.argmax(scores <= scores[best] + errors[best]))
    points = path.points[: len(scores)]
    advise(data, path, choice.criterion, points[best], is_last=best == len(points) - 1)
    # A loose solve misses cells that are tiny beside the rest, as in a nearly exact fit. If the
    # full solve lets in any that were not scored, go back among the points with the same score.
    tried = _retreat(scores, best)
    for best in tried:
        point, scale, x = release_noise(path.penalties, points[best], limits)
        runs = _runs(trial.posterior.rescaled(scale), x, start, limits)
        if not (path.penalties.support(runs[0].x) & ~path.penalties.support(point.x)).any():
            break
    points[best] = point
    modes = [runs[0].x if k == best else point.x for k, point in enumerate(points)]
    shown = [scaled.shown(scaled.in_user_units(posterior.identified(x))) for x in modes]
    scales = np.array([point.scale / points[best].scale for point in points]) * scale
    coefs, intercepts, counts = map(np.array, zip(*shown, strict=True))
    (name,) = left_out(trial.prior)
    record = Path(
        scales,
        coefs,
        intercepts,
        counts,
        scores,
        errors,
        name_of(choice.criterion),
        best,
        name,
        grids or None,
    )
    return with_scales(trial.prior, {name: float(scales[best])}), record, runs


def _retreat(scores: Floats, best: int) -> list[int]:
    """The best point, then those that tie with it under stronger priors, in doubling steps."""
    tied = np.flatnonzero(scores[: best + 1] == scores[best])[::-1]
    steps = np.minimum(2 ** np.arange(len(tied).bit_length() + 1) - 1, len(tied) - 1)
    return tied[np.unique(steps)].tolist()


def _runs(posterior: Posterior, x: Floats | Run, start: Start, limits: Limits) -> list[Run]:
    """The mode that was chosen, then the others that the user's starts reach at its scale."""
    (own,), others, units = find_modes(posterior, x, limits), [], posterior.loss.units
    if posterior.pilot is posterior:
        with suppress(UnboundedError, SolverError):
            automatic = isinstance(start, str) and start == "auto"
            others = find_modes(
                posterior, automatic_starts(posterior)[0] if automatic else start, limits
            )
    # A run that began at the chosen mode has no history to show, so prefer one that went there.
    twins = (run for run in others if run.converged and same_mode(run.x / units, own.x / units))
    kept = next(twins, own)
    best = certified(posterior, _polished(posterior, kept, limits), limits)
    return [best, *(run for run in others if run is not kept)]


def _polished(posterior: Posterior, run: Run, limits: Limits) -> Run:
    """Equivalent data may reach a mode by other paths. Going past ``tol`` lets them agree to it."""
    tol, spare = limits.tol / 100, min(_POLISH_ITERATIONS, limits.max_iter - len(run.history))
    if not (spare and run.converged and tol < run.residual and run.solution.majoriser is not None):
        return run
    more = run_em(posterior, run, Limits(spare, tol))
    if more.rose or more.residual >= run.residual:
        return run
    history, weights = run.history + more.history, run.weights + more.weights
    return replace(more, history=history, weights=weights, converged=True)
