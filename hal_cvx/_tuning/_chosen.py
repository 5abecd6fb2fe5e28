"""Solving the chosen point in full, and making sure that it is still the one to choose."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hal_cvx._em._certificate import certified
from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._modes import same_mode
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._search import Start, automatic_starts, find_modes
from hal_cvx._model._common import Floats, SolverError, UnboundedError
from hal_cvx._tuning._grid import Trial
from hal_cvx._tuning._modes import Point
from hal_cvx._tuning._release import release_noise

_POLISH_ITERATIONS = 20
_MOST_CHOICES = 4


class Chosen(NamedTuple):
    points: list[Point]
    scores: Floats
    best: int
    runs: list[Run]


def solve_chosen(trial: Trial, one_standard_error: bool, start: Start, limits: Limits) -> Chosen:
    """A full solve may end on another support than the loose one did. Then that is scored."""
    walk, scores = trial.walk, trial.scores.copy()
    points, refits = walk.points[: len(scores)], walk.refits
    for _ in range(_MOST_CHOICES):
        # A loose solve misses cells that are tiny beside the rest, as in a nearly exact fit. If
        # any come in, go back among the points with the same score.
        for best in _retreat(scores, _chosen(scores, trial.errors, one_standard_error)):
            point, scale, x = release_noise(walk.penalties, points[best], limits)
            posterior = trial.posterior.rescaled(scale)
            (run,) = find_modes(posterior, x, limits)
            support = refits.support(run.x)
            if not (support & ~point.refit.support).any():
                break
        points[best] = replace(point, x=run.x)
        if walk.by_folds or not walk.penalties.sparse or (support == point.refit.support).all():
            break
        points[best] = replace(points[best], refit=refits.of(support, run.x))
        scores[best] = walk.score(points[best].refit)
        if scores[best] == scores.min():
            break
    if isinstance(start, str) and start == "auto":  # the search has done the work of all but one
        start = run.x if walk.penalties.quadratic else automatic_starts(posterior)[0]
    runs = _with_other_starts(posterior, run, start, limits)
    points[best] = replace(points[best], x=runs[0].x)
    points = [replace(each, scale=each.scale / point.scale * scale) for each in points]
    return Chosen(points, scores, best, runs)


def _chosen(scores: Floats, errors: Floats | None, one_standard_error: bool) -> int:
    if errors is None:  # of the points with one support, the last shrinks least
        return int(np.flatnonzero(scores == scores.min())[-1])
    best = int(scores.argmin())
    return int(np.argmax(scores <= scores[best] + errors[best])) if one_standard_error else best


def _retreat(scores: Floats, best: int) -> list[int]:
    """The best point, then those that tie with it under stronger priors, in doubling steps."""
    tied = np.flatnonzero(scores[: best + 1] == scores[best])[::-1]
    steps = np.minimum(2 ** np.arange(len(tied).bit_length() + 1) - 1, len(tied) - 1)
    return tied[np.unique(steps)].tolist()


def _with_other_starts(posterior: Posterior, own: Run, start: Start, limits: Limits) -> list[Run]:
    """The mode that was chosen, then the others that the user's starts reach at its scale."""
    others, units = [], posterior.loss.units
    if posterior.pilot is posterior:
        with suppress(UnboundedError, SolverError):
            others = find_modes(posterior, start, limits)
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
