"""A progress bar for long work, shown only where a person is watching."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed

_PATIENCE = 2.0  # seconds of work before a bar appears

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Yield the items under a bar in a terminal or a notebook, and in silence elsewhere."""
    if (stream := _watched_stream()) is None:
        yield from items
        return
    from tqdm import tqdm

    yield from tqdm(items, desc=label, total=total, file=stream, delay=_PATIENCE, leave=False)


def in_parallel(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], n_jobs: int | None, label: str
) -> list[Any]:
    """``function(*job)`` for each job in order, on whichever joblib backend is active."""
    results = Parallel(n_jobs, return_as="generator")(delayed(function)(*job) for job in jobs)
    return list(progress(results, label, len(jobs)))


def _watched_stream() -> Any:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return sys.stdout  # a notebook paints the other stream red, even once it is empty
    return sys.stderr if sys.stderr and sys.stderr.isatty() else None
