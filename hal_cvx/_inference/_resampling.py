"""Running many seeded refits, and accounting for those that go wrong."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hal_cvx._data._dataset import Dataset
from hal_cvx._em._modes import spawn_seeds
from hal_cvx._em._result import HELD_WARNINGS, warn
from hal_cvx._fit import Settings
from hal_cvx._losses._outside_rows import OutsideRowsError
from hal_cvx._losses._shortcuts import IgnoredWeightError
from hal_cvx._model._common import INTEGER, NUMBER, Floats, Ints, SolverError
from hal_cvx._model._memory import refits_bytes, require_memory
from hal_cvx._tuning._progress import in_parallel

_BATCHES = 50  # the data are sent to a worker once for each


@dataclass(frozen=True)
class Outcome:
    """What a refit returned, or None and why. A refit that returned may still have warned."""

    value: Any
    trouble: str | None


def refit_all(
    refit: Callable[[Dataset], Any],
    draw: Callable[[np.random.Generator], list[Dataset]],
    n_draws: int,
    random_state: Any,
    n_jobs: int | None,
    label: str,
) -> list[Outcome]:
    """Refit every dataset of every draw. Each draw has its own seed, so workers change nothing."""
    seeds, size = spawn_seeds(random_state, n_draws), -(-n_draws // _BATCHES)
    jobs = [(refit, draw, seeds[start : start + size]) for start in range(0, n_draws, size)]
    return [outcome for batch in in_parallel(_batch, jobs, n_jobs, label) for outcome in batch]


def successes(outcomes: list[Outcome], consequence: str) -> list[Any]:
    """The values that were returned, after telling the user of all that went wrong."""
    failed = [each.trouble for each in outcomes if each.value is None]
    doubtful = [each.trouble for each in outcomes if each.value is not None and each.trouble]
    if len(failed) == len(outcomes):
        raise ValueError(f"All {len(outcomes)} resamples failed. The first: {failed[0]}")
    if failed:
        warn(
            f"{len(failed)} of {len(outcomes)} resamples failed. {consequence} "
            f"The first: {failed[0]}",
            UserWarning,
        )
    if doubtful:
        warn(
            f"{len(doubtful)} of {len(outcomes)} resamples gave a warning, and were kept. "
            f"The first: {doubtful[0]}",
            UserWarning,
        )
    return [each.value for each in outcomes if each.value is not None]


def quiet(settings: Settings) -> Settings:
    """The settings for one refit of many, which neither prints nor starts workers."""
    limits, choice = replace(settings.limits, verbose=False), replace(settings.choice, n_jobs=1)
    return replace(settings, limits=limits, choice=choice)


def strata(data: Dataset) -> list[Ints]:
    """The rows of positive weight, by class or by design, so that a resample can keep them all."""
    assert data.weight is not None
    labels = np.zeros(len(data.weight)) if (own := data.strata) is None else own
    present = data.weight > 0
    return [np.flatnonzero(present & (labels == label)) for label in np.unique(labels[present])]


def frequencies(data: Dataset) -> tuple[Floats, Floats | float]:
    """How many observations each row stands for, and the class weight that multiplies that."""
    assert data.weight is not None
    factors = data.class_weight
    if not np.ndim(factors):
        return data.weight, factors
    counts = data.weight / factors
    return np.where(np.isclose(counts, counts.round(), 1e-14, 0), counts.round(), counts), factors


def require_resamples(n_resamples: Any) -> None:
    if not isinstance(n_resamples, INTEGER) or n_resamples < 2:
        raise ValueError(f"n_resamples must be an integer of at least 2; got {n_resamples!r}.")
    reason = f"n_resamples={n_resamples:,} keeps as many fits. A few thousand are enough"
    require_memory(refits_bytes(int(n_resamples), 0), reason)


def require_level(level: Any) -> None:
    if not isinstance(level, NUMBER) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")


def _batch(refit: Any, draw: Any, seeds: list[np.random.SeedSequence]) -> list[Outcome]:
    return [_attempt(refit, data) for seed in seeds for data in draw(np.random.default_rng(seed))]


def _attempt(refit: Callable[[Dataset], Any], data: Dataset) -> Outcome:
    held: list[str] = []
    token = HELD_WARNINGS.set(held)
    try:
        value = refit(data)
    except (OutsideRowsError, IgnoredWeightError):
        raise  # every other resample would fail alike
    except (ValueError, SolverError) as failure:
        return Outcome(None, str(failure))
    finally:
        HELD_WARNINGS.reset(token)
    return Outcome(value, held[0] if held else None)
