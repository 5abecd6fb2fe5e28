"""Cross-validation of the scales on a path."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.model_selection import StratifiedKFold, check_cv

from hal_cvx._data._dataset import Dataset, Scaled
from hal_cvx._model._common import INTEGER, Floats, Ints, Mask
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._tuning._criteria import Criteria
from hal_cvx._tuning._modes import modes_along_path
from hal_cvx._tuning._penalties import Penalties
from hal_cvx._tuning._progress import in_parallel
from hal_cvx._tuning._search import FittedPath, largest_df

Prepare = Callable[[Dataset], Any]  # to the scaled data and their posterior
Split = tuple[Ints, Ints]


def read_splits(data: Dataset, cv: Any) -> list[Split]:
    """The training and test rows of each fold, without the rows of weight zero."""
    if (weight := data.weight) is None:
        raise ValueError(
            "criterion='cv' needs the rows, but only their covariance was given. Call fit(X), or "
            "use criterion='ebic', 'bic' or 'aic'."
        )
    target, strata = data.target, data.strata is not None
    rows = np.arange(len(weight))
    if hasattr(cv, "split") or not (cv is None or isinstance(cv, INTEGER)):
        splits = check_cv(cv).split(rows[:, None], target)
    else:
        rows = rows[weight > 0]
        splitter = StratifiedKFold(cv or 5) if strata else check_cv(cv)
        splits = splitter.split(rows[:, None], target[rows] if strata else None)
    try:
        listed = [(rows[np.asarray(train)], rows[np.asarray(test)]) for train, test in splits]
    except IndexError as error:
        raise ValueError(f"cv must give indices of the {len(weight)} rows: {error}") from None
    except ValueError as error:
        raise ValueError(
            f"cv={cv!r} cannot split these rows: {error} Use fewer folds, or for a splitter that "
            "needs groups pass list(splitter.split(X, y, groups))."
        ) from None
    listed = [(train[weight[train] > 0], test[weight[test] > 0]) for train, test in listed]
    listed = [(train, test) for train, test in listed if len(train) and len(test)]
    if not listed:
        raise ValueError(
            "cv gave no split with both training and test rows. A generator is used up by one "
            "fit: pass a list of its splits."
        )
    return listed


def cross_validate(
    data: Dataset,
    scaled: Scaled,
    path: FittedPath,
    splits: list[Split],
    prepare: Prepare,
    n_jobs: int | None,
    yardstick: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The held-out loss for each row and its standard error, at the scales that any fold reaches.

    A fold whose path ends early, having few rows, keeps its last fit from there on.
    """
    reference, scales = path.penalties.reference, [point.scale for point in path.points]
    # One noise scale measures all folds and fits, as the mean squared error does. Paths that are
    # to be compared take it from the same ``yardstick``.
    likelihoods = scaled.in_user_units(reference if yardstick is None else yardstick).likelihoods
    shared = (prepare, scales, path.penalties.support(reference), likelihoods)
    jobs = [(data, split, *shared) for split in splits]
    try:
        totals, counts = zip(*in_parallel(_held_out, jobs, n_jobs, "folds"), strict=True)
    except ValueError as error:
        raise ValueError(
            f"The training rows of a fold cannot be fitted, though all rows can. {error} "
            "Choose other folds with cv, or use criterion='ebic'."
        ) from error
    for own in counts:
        path.penalties.free.counts.add(own)
    sizes = np.array([data.weight[test].sum() for _, test in splits])
    longest = max(map(len, totals))
    losses = np.array([np.pad(fold, (0, longest - len(fold)), "edge") for fold in totals])
    losses /= sizes[:, None]
    with np.errstate(invalid="ignore", over="ignore"):
        means = np.average(losses, axis=0, weights=sizes)
        variances = np.average((losses - means) ** 2, axis=0, weights=sizes)
    errors = np.sqrt(variances / max(len(splits) - 1, 1))
    return np.where(np.isnan(means), np.inf, means), np.where(np.isnan(errors), np.inf, errors)


def _held_out(
    data: Dataset,
    split: Split,
    prepare: Prepare,
    scales: list[float],
    support: Mask,
    likelihoods: list[Any],
) -> tuple[list[float], SolveCounts]:
    # Coupled rows have no loss of their own, so a fold counts what it adds to the training rows'.
    coupled = data.couples_rows
    train = data.resampled(split[0])
    test = data.resampled(np.union1d(*split) if coupled else split[1])
    scaled, posterior, _ = prepare(train)
    penalties = Penalties(posterior.pilot)
    criteria = Criteria(penalties)
    # A scale means the same here as on all rows only if the noise is measured on the same support.
    if posterior.loss.estimates_scale and penalties.sparse:
        penalties = Penalties(posterior.pilot, criteria.refit(support, posterior.loss.origin).x)
    most, totals = largest_df(penalties, "cv"), list[float]()
    for point in modes_along_path(penalties, criteria, None, scales):
        if totals and point.refit.df > most:
            break
        estimate = replace(scaled.in_user_units(point.x), likelihoods=likelihoods)
        totals.append(test.total_loss(estimate) - (train.total_loss(estimate) if coupled else 0))
    return totals, posterior.counts
