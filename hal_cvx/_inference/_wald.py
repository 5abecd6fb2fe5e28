"""What a refit says of one quantity, and running many refits."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._tuning._progress import in_parallel

_BATCHES = 50  # the data are sent to a worker once for each


class Wald(NamedTuple):
    """An estimate that has a t distribution about the truth; or the reason why there is none."""

    estimate: float = np.nan
    std_error: float = np.inf
    df: float = np.inf
    trouble: str | None = None


def for_each(
    refit: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> list[Any]:
    """``refit(*job)`` for each job, under a progress bar."""
    size = max(-(-len(jobs) // _BATCHES), 1)
    batches = [(refit, jobs[start : start + size]) for start in range(0, len(jobs), size)]
    return [each for batch in in_parallel(_batch, batches, n_jobs, "intervals") for each in batch]


def _batch(refit: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    with np.errstate(over="ignore", invalid="ignore"):  # a line search may look far out
        return [refit(*job) for job in jobs]


def too_few_rows(count: int, n_samples: float) -> str:
    return (
        f"Its refit has {count} unknowns and only {n_samples:g} observations, which leaves none "
        "to measure the noise. Use a prior that keeps fewer columns. sample_weight counts rows, "
        "so it should not sum to less than their number."
    )
