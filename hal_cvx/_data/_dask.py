"""Summaries of Dask designs, and lazy functions of their rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hal_cvx._data._alignment import mismatches, refuse_reordered
from hal_cvx._data._tall import Partition, Tall, reduce_partitions
from hal_cvx._data._values import out_of_range, sums_of_squares
from hal_cvx._data._vectors import NO_WEIGHT
from hal_cvx._model._memory import require_memory, summary_bytes
from hal_cvx._model._moments import Moments


def summarise(designs: Sequence[Tall], names: Any) -> list[Moments]:
    """In one pass over them all, summarise the columns of each ``X`` and then of ``y - offset``.

    ``names`` are those of the columns once they are coded.
    """
    reason = f"a summary of {len(names):,} columns is a square matrix. Select fewer columns"
    require_memory(summary_bytes(len(names)), reason)
    summaries = reduce_partitions(designs, _summarise_partition)
    for summary in summaries:
        if summary is None or not summary.n_samples:
            raise ValueError(f"X has no rows, or {NO_WEIGHT}")
        _require_range(summary, names)
    return summaries


def map_rows(design: Tall, transform: Any, example: np.ndarray) -> Any:
    """``transform(X, offset)`` as a lazy Dask array, whose rows are like those of the example."""
    import dask.array as da

    tasks = design.tasks(partial(_map_partition, transform, example[:0]))
    return da.concatenate(
        [
            da.from_delayed(task, (size, *example.shape[1:]), meta=example[:0])
            for task, size in zip(tasks, design.sizes or [np.nan] * len(tasks), strict=True)
        ]
    )


def _summarise_partition(partition: Partition) -> Moments:
    matrix, y, offset = partition.matrix(), partition.numbers("y"), partition.numbers("offset")
    columns = [matrix] if y is None else [matrix, y if offset is None else y - offset]
    return Moments.side_by_side(columns, partition.weight)


def _map_partition(transform: Any, empty: np.ndarray, partition: Partition) -> Any:
    refuse_reordered(mismatches(partition.cells, partition.number))
    return (
        transform(partition.matrix(), partition.numbers("offset")) if partition.shape[0] else empty
    )


def _require_range(summary: Moments, names: Sequence[Any]) -> None:
    """Raise unless squares can be summed. No single partition can tell."""
    uncentred = np.vstack([summary.factor, np.sqrt(summary.n_samples) * summary.mean])
    for k in out_of_range(sums_of_squares(uncentred)):
        if largest := np.abs(uncentred[:, k]).max():
            name = f"Column {names[k]!r} of X" if k < len(names) else "y"
            what = (
                "small that their squares underflow" if largest < 1 else "large that they overflow"
            )
            raise ValueError(f"{name} has values so {what}. Rescale it.")
