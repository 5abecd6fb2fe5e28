"""Cross-validation of the scales on a path."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, StratifiedKFold, check_cv

from hal_cvx._data._dataset import Dataset, Scaled
from hal_cvx._data._groups import groups_by_stratum
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._result import warn
from hal_cvx._losses._outside_rows import OutsideRowsError
from hal_cvx._losses._shortcuts import IgnoredWeightError
from hal_cvx._model._common import INTEGER, Floats, Ints, Mask, SolverError, UnboundedError
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._tuning._modes import Starts, modes_at
from hal_cvx._tuning._penalties import Penalties
from hal_cvx._tuning._progress import in_parallel
from hal_cvx._tuning._ridge import RidgePath
from hal_cvx._tuning._row_refits import refits_of
from hal_cvx._tuning._search import Search
from hal_cvx._tuning._walk import End, Walk, saturating_share

_STRETCH = 6  # points that are added before the folds are asked again
_FEW_POINTS = 3  # past the best, so that one unlucky point does not end a path

Prepare = Callable[[Dataset], Any]  # to the scaled data and their posterior
Split = tuple[Ints, Ints]


def interleaved_splits(data: Dataset, cv: Any) -> list[Split] | None:
    """Folds that deal out rows or groups in turn, as sorted rows need. None for a user's folds."""
    if not (cv is None or isinstance(cv, INTEGER)):
        return None
    rows = np.flatnonzero(data.weight > 0)
    if data.strata is not None:
        rows = rows[np.argsort(data.strata[rows], kind="stable")]
    turn = np.arange(len(rows))
    if data.groups is not None:
        order = np.concatenate(groups_by_stratum(data))
        turn = np.argsort(order)[np.searchsorted(np.sort(order), data.groups[rows])]
    fold = turn % (cv or 5)
    return [(np.sort(rows[fold != k]), np.sort(rows[fold == k])) for k in np.unique(fold)]


def read_splits(data: Dataset, cv: Any) -> list[Split]:
    """The training and test rows of each fold, without the rows of weight zero."""
    if (weight := data.weight) is None:
        raise ValueError(
            "criterion='cv' needs the rows, but only their covariance was given. Call fit(X), or "
            "use criterion='ebic', 'bic' or 'aic'."
        )
    rows, groups = np.arange(len(weight)), data.groups
    if hasattr(cv, "split") or not (cv is None or isinstance(cv, INTEGER)):
        # A user's splitter need not take groups unless it is given some.
        splits = check_cv(cv).split(rows[:, None], data.target, *[groups] * (groups is not None))
    else:
        rows = rows[weight > 0]
        splits = _default_splits(data, rows, int(cv or 5))
    try:
        listed = [(rows[np.asarray(train)], rows[np.asarray(test)]) for train, test in splits]
    except IndexError as error:
        raise ValueError(f"cv must give indices of the {len(weight)} rows: {error}") from None
    except ValueError as error:
        raise ValueError(
            f"cv={cv!r} cannot split these rows: {error} Use fewer folds, or for a splitter that "
            "needs groups, pass groups to fit."
        ) from None
    listed = [(train[weight[train] > 0], test[weight[test] > 0]) for train, test in listed]
    listed = [(train, test) for train, test in listed if len(train) and len(test)]
    if not listed:
        raise ValueError(
            "cv gave no split with both training and test rows. A generator is used up by one "
            "fit: pass a list of its splits."
        )
    if groups is not None and any(np.isin(groups[b], groups[a]).any() for a, b in listed):
        warn(
            "cv tests on rows whose group it also trains on, which flatters large models. To keep "
            "each group whole, give cv as a number, or use a splitter such as GroupKFold.",
            UserWarning,
        )
    return listed


def _default_splits(data: Dataset, rows: Ints, count: int) -> Iterator[Split]:
    """Positions among the rows, in folds that balance the strata and keep each group whole."""
    strata = None if data.strata is None else data.strata[rows]
    if data.groups is None:
        splitter = check_cv(count) if strata is None else StratifiedKFold(count)
        return splitter.split(rows[:, None], strata)
    splitter = GroupKFold(count) if strata is None else StratifiedGroupKFold(count)
    return splitter.split(rows[:, None], strata, data.groups[rows])


def cross_validate(
    data: Dataset,
    scaled: Scaled,
    walk: Walk,
    prepare: Prepare,
    n_jobs: int | None,
    yardstick: Floats | None,
    splits: list[Split],
) -> tuple[Floats, Floats]:
    """The held-out loss for each row and its standard error, at the scales that any fold reaches.

    The walk goes on until the folds agree that it is past its best. A fold whose path ends early,
    having few rows, keeps its last fit from there on.
    """
    penalties = walk.penalties
    # One noise scale measures all folds and fits, as the mean squared error does. Paths that are
    # to be compared take it from the same ``yardstick``.
    likelihoods = scaled.in_user_units(
        penalties.reference if yardstick is None else yardstick
    ).likelihoods
    task = _Task(data, prepare, walk.refits.support(penalties.reference), likelihoods, walk.guided)
    folds, done = [_Fold(split) for split in splits], 0
    sizes = np.array([data.weight[test].sum() for _, test in splits])
    while True:
        scales = [point.scale for point in walk.points[done:]]
        folds = in_parallel(_continued, [(fold, task, scales) for fold in folds], n_jobs, "folds")
        for fold in folds:
            penalties.free.counts.add(fold.counts or SolveCounts())
        done, longest = len(walk.points), max(len(fold.totals) for fold in folds)
        padded = [np.pad(fold.totals, (0, longest - len(fold.totals)), "edge") for fold in folds]
        losses = np.array(padded) / sizes[:, None]
        means, errors = mean_and_error(losses, sizes)
        if walk.end is None and longest < done:
            walk.end = End.SATURATED
        if walk.end is not None or _is_past_best(losses, means, sizes):
            return means, errors
        while walk.end is None and len(walk.points) < done + _STRETCH:
            walk.step()


def mean_and_error(losses: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    with np.errstate(invalid="ignore", over="ignore"):
        means = np.average(losses, axis=0, weights=sizes)
        variances = np.average((losses - means) ** 2, axis=0, weights=sizes)
    errors = np.sqrt(variances / max(len(sizes) - 1, 1))
    return np.where(np.isnan(means), np.inf, means), np.where(np.isnan(errors), np.inf, errors)


def _is_past_best(losses: Floats, means: Floats, sizes: Floats) -> bool:
    """Whether the last few points lose to the best, the last by more than the folds differ."""
    best = means.argmin()
    if not np.isfinite(means[-1]):
        return True
    excess, error = mean_and_error(losses[:, -1:] - losses[:, [best]], sizes)
    return bool(len(means) - best > _FEW_POINTS and excess[0] > error[0])


class FoldError(ValueError):
    """The training rows of a fold cannot be fitted."""


class _Task(NamedTuple):
    """What all folds share."""

    data: Dataset
    prepare: Prepare
    support: Mask  # on which the noise scale is estimated
    likelihoods: list[Any]
    guided: bool


class _Fold(NamedTuple):
    """How far a fold has come."""

    split: Split
    totals: tuple[float, ...] = ()  # of the held-out loss
    starts: Starts | None = None
    ended: bool = False
    counts: SolveCounts | None = None  # of its last stretch


def _continued(fold: _Fold, task: _Task, scales: list[float]) -> _Fold:
    if fold.ended or not scales:
        return fold._replace(counts=None)
    # Coupled rows have no loss of their own, so a fold counts what it adds to the training rows'.
    coupled = task.data.couples_rows
    train = task.data.resampled(fold.split[0])
    test = task.data.held_out(np.union1d(*fold.split) if coupled else fold.split[1], train)
    try:
        scaled, posterior, _ = task.prepare(train)
        modes, starts = _modes(posterior.pilot, task, scales, fold.starts)
    except (OutsideRowsError, IgnoredWeightError):
        raise  # other folds would not help
    except ValueError as error:
        raise FoldError(
            f"The training rows of a fold cannot be fitted, though all rows can. {error} "
            "Choose other folds with cv, or use criterion='ebic'."
        ) from error
    totals = []
    for x in modes:
        estimate = replace(scaled.in_user_units(x), likelihoods=task.likelihoods)
        totals.append(test.total_loss(estimate) - (train.total_loss(estimate) if coupled else 0))
    ended = len(modes) < len(scales)
    return _Fold(fold.split, (*fold.totals, *totals), starts, ended, posterior.counts)


def _modes(
    posterior: Posterior, task: _Task, scales: list[float], starts: Starts | None
) -> tuple[list[Floats], Starts | None]:
    """At as many of the scales as these rows allow, and the starts for the next."""
    penalties, fresh = Penalties(posterior), starts is None
    if (ridge := RidgePath.of(penalties)) is not None:
        return [ridge.mode(scale) for scale in scales], None
    refits, modes = refits_of(penalties), list[Floats]()
    # A scale means the same here as on all rows only if the noise is measured on the same support.
    if posterior.loss.estimates_scale:
        penalties = Penalties(posterior, refits.of(task.support, posterior.loss.origin).x)
    if starts is None:
        empty, guide = penalties.emptiest[0], None
        if task.guided:  # by its own search, since that of all rows has seen the held-out ones
            guide = Search(refits, refits.charges("ebic")).best_from(refits.emptiest()).x
        starts = Starts(empty, empty if penalties.concave else None, guide)
    for scale in scales:
        first = fresh and not modes
        try:
            runs, moved = modes_at(
                penalties, scale, starts._replace(guide=None) if first else starts
            )
        except (UnboundedError, SolverError):
            if first:
                raise
            break
        run = min(runs, key=lambda run: run.objective)
        capped = not first and penalties.sparse and not refits.shrinks
        if capped and refits.saturates(run.x, saturating_share(penalties, by_folds=True)):
            break
        modes.append(run.x)
        starts = starts._replace(neighbour=run, lasso=moved.lasso)
    return modes, starts.as_arrays()
