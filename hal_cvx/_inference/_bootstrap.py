"""The weighted bootstrap: how estimates and supports vary when the rows are reweighted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._data._dataset import Dataset
from hal_cvx._data._groups import groups_by_stratum
from hal_cvx._em._result import warn
from hal_cvx._fit import Fit, Settings
from hal_cvx._inference._resampling import (
    frequencies,
    quiet,
    refit_all,
    require_level,
    require_resamples,
    strata,
    successes,
)
from hal_cvx._losses._outside_rows import OutsideRowsError
from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Prior, needs_tuning


@dataclass(frozen=True)
class Bootstrap:
    """Draws of the flattened estimate, and what they say of each entry."""

    draws: Any  # sparse, with a row for each resample that did not fail
    rank: int  # of the draw at each end of an interval; below 1 if failures leave it unbounded
    n_failed: int

    @property
    def frequency(self) -> Floats:
        return np.diff(self.draws.indptr) / self.draws.shape[0]

    @property
    def interval(self) -> Floats:
        interval = np.zeros((self.draws.shape[1], 2))
        if self.rank < 1:
            return interval + np.array([-np.inf, np.inf])
        used = np.flatnonzero(self.frequency)
        ordered = np.sort(self.draws[:, used].toarray(), axis=0)
        interval[used] = ordered[[self.rank - 1, -self.rank]].T
        return interval

    def as_partial_correlations(self, order: int) -> "Bootstrap":
        """For draws of one or more precision matrices. The diagonal comes out as -1."""
        entries = self.draws.tocoo()
        first = entries.col // order**2 * order**2
        ends = np.divmod(entries.col - first, order)
        one, other = (self.draws[entries.row, first + end * (order + 1)] for end in ends)
        entries.data = -entries.data / np.sqrt(one * other)
        return replace(self, draws=entries.tocsc())


def bootstrap(
    fit: Callable[[Any, Any, Settings], Fit],
    data: Dataset,
    prior: Prior,
    settings: Settings,
    n_resamples: int,
    level: float,
    random_state: Any,
    n_jobs: int | None,
) -> Bootstrap:
    require_resamples(n_resamples)
    require_level(level)
    by_weight = data.takes_weights()
    if not by_weight and needs_tuning(prior) and settings.choice.criterion == "cv":
        raise ValueError(
            "This likelihood is not a sum over separate rows, so the bootstrap repeats rows, and "
            "cross-validation would test on copies of its training rows. Pass retune=False."
        )
    if not by_weight:
        _require_own_rows(data)
    rank = int((n_resamples + 1) * (1 - level) / 2 + 1e-9)
    if rank < 1:
        warn(
            f"{n_resamples} resamples are too few for level={level:g}, so the intervals span all "
            f"of them and are too short. Use at least {np.ceil(2 / (1 - level) - 1 - 1e-9):.0f}.",
            UserWarning,
        )
    refit = partial(_estimate, fit, prior, quiet(settings))
    draw = partial(_reweighted if by_weight else _redrawn, data)
    estimates = successes(
        refit_all(refit, draw, n_resamples, random_state, n_jobs, "bootstrap"),
        "They count as lying beyond both ends of every interval, and are left out of frequencies.",
    )
    n_failed = n_resamples - len(estimates)
    # A failure is often an estimate that ran away, so dropping it would flatter the interval.
    return Bootstrap(sparse.vstack(estimates, format="csc"), max(rank, 1) - n_failed, n_failed)


def _require_own_rows(data: Dataset) -> None:
    """Redrawn rows are as many as before, so an array in the likelihood would fit them wrongly."""
    try:
        data.resampled(np.flatnonzero(data.weight)[:-1]).scaled(False)
    except OutsideRowsError:
        raise
    except ValueError:
        pass  # the row that was left out was needed, which says nothing of a resample


def _estimate(fit: Callable[..., Fit], prior: Prior, settings: Settings, data: Dataset) -> Any:
    return sparse.csr_array(fit(data, prior, settings).estimate.coef.reshape(1, -1))


def _reweighted(data: Dataset, rng: np.random.Generator) -> list[Dataset]:
    """Dirichlet weights. No row vanishes, so neither does a rare class or level."""
    assert data.weight is not None
    # A row of frequency k gets the sum of the exponential weights of its k copies.
    counts, factors = frequencies(data)
    if (groups := data.groups) is None:
        weight = rng.gamma(counts) * factors
    else:
        weight = data.weight * rng.exponential(size=groups.max() + 1)[groups]
    return [data.resampled(np.arange(len(weight)), weight * data.weight.sum() / weight.sum())]


def _redrawn(data: Dataset, rng: np.random.Generator) -> list[Dataset]:
    """Rows or groups drawn with replacement, in their first order, on which a loss may rely."""
    assert data.weight is not None
    if (data.weight[data.weight > 0] != 1).any():
        raise ValueError(
            "The bootstrap cannot combine sample_weight with a likelihood whose rows depend on "
            "each other. Repeat the rows instead."
        )
    if (groups := data.groups) is not None:
        drawn = np.concatenate([rng.choice(each, len(each)) for each in groups_by_stratum(data)])
        copies = np.bincount(drawn, minlength=groups.max() + 1)[groups] * (data.weight > 0)
        return [data.resampled(np.arange(len(groups)).repeat(copies))]
    rows = [rng.choice(stratum, len(stratum)) for stratum in strata(data)]
    return [data.resampled(np.sort(np.concatenate(rows)))]
