"""Dask arrays, read a block of rows at a time. Dask is imported only once one is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._data._frames import Source, is_dask
from hal_cvx._data._summary import Summary
from hal_cvx._data._values import out_of_range, sums_of_squares
from hal_cvx._data._vectors import (
    NO_WEIGHT,
    read_numbers,
    read_offset,
    read_target,
    read_weights,
    refuse_negative,
)
from hal_cvx._model._common import Floats
from hal_cvx._model._memory import require_memory, summary_bytes

_FAN_IN = 8  # summaries merged by one task


@dataclass(frozen=True)
class Tall:
    """A Dask design in blocks of whole rows, and the arrays that go with it, cut alike."""

    arrays: dict[str, Any]
    index: None = None

    @classmethod
    def of(cls, X: Any) -> "Tall":
        if not is_dask(X):
            raise ValueError("Either every design must be a Dask array, or none.")
        _require_known_shape(X, "X")
        if X.ndim != 2 or 0 in X.shape:
            raise ValueError(f"X must be 2D and not empty, but has shape {X.shape}.")
        return cls({"X": X.rechunk({1: -1})})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.arrays["X"].shape

    @property
    def n_targets(self) -> int:
        return self.arrays["y"].size // self.shape[0]

    def with_target(self, y: Any, *, several: bool = False) -> "Tall":
        if not is_dask(y):
            y = read_target(y, self, ndim=2 if several else 1)
        return self._with("y", y, y.shape[-1] if several and y.ndim > 1 else 1)

    def with_weights(self, weight: Any) -> "Tall":
        return self._with_optional("sample_weight", weight, read_weights)

    def with_offset(self, offset: Any, width: int | None = None) -> "Tall":
        return self._with_optional("offset", offset, lambda o, at: read_offset(o, at, width), width)

    def _with_optional(
        self, name: str, values: Any, read: Callable[[Any, Any], Any], width: int | None = None
    ) -> "Tall":
        import dask.array as da

        if values is None:
            return self
        if np.isscalar(values):  # read as one row, and repeated only inside each block
            number = read(values, Source(np.zeros(1), "X"))[0]
            values = da.full(self.shape[0], number, chunks=self.arrays["X"].chunks[:1])
        return self._with(name, values if is_dask(values) else read(values, self), width or 1)

    def _with(self, name: str, values: Any, width: int) -> "Tall":
        import dask.array as da

        _require_known_shape(values, name)
        n_rows = self.shape[0]
        if values.shape != (n_rows, width) and (values.shape, width) != ((n_rows,), 1):
            expected = (n_rows,) if width == 1 else (n_rows, width)
            raise ValueError(f"{name} must have shape {expected} to match X; got {values.shape}.")
        chunks = (self.arrays["X"].chunks[0], -1)[: values.ndim]
        cut = values.rechunk(chunks) if is_dask(values) else da.from_array(values, chunks)
        return Tall({**self.arrays, name: cut})

    def tasks(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """A delayed ``function(blocks, first_row, *arguments)`` for each block of rows."""
        from dask import delayed

        # Optimised apart, a y that is derived from X would make each block of X a second time.
        blocks = {k: v.to_delayed(optimize_graph=False).ravel() for k, v in self.arrays.items()}
        starts = np.cumsum([0, *self.arrays["X"].chunks[0][:-1]]).tolist()
        return [
            delayed(function)({name: each[k] for name, each in blocks.items()}, start, *arguments)
            for k, start in enumerate(starts)
        ]


def summarise(designs: Sequence[Tall], transform: Any = None) -> list[Summary]:
    """In one pass over them all, summarise the columns of each ``X`` and then of ``y - offset``.

    A ``transform(X, offset)`` takes the place of ``X``, and the offset comes off it too.
    """
    from dask import compute, delayed

    roots = []
    for design in designs:
        if transform is None:
            width = design.shape[1]
            reason = f"a summary of {width:,} columns is a square matrix. Select fewer columns"
            require_memory(summary_bytes(width), reason)
        level = design.tasks(_summarise_block, delayed(transform, traverse=False))
        while len(level) > 1:
            level = [delayed(_merge)(level[k : k + _FAN_IN]) for k in range(0, len(level), _FAN_IN)]
        roots.append(level[0])
    summaries = compute(*roots)
    for design, summary in zip(designs, summaries, strict=True):
        if isinstance(summary, Exception):
            raise summary
        if not summary.n_samples:
            raise ValueError(NO_WEIGHT)
        if transform is None:
            _require_range(summary, design.shape[1])
    return list(summaries)


def map_rows(design: Tall, transform: Any, example: np.ndarray) -> Any:
    """``transform(X, offset)`` as a lazy Dask array, whose rows are like those of the example."""
    import dask.array as da
    from dask import delayed

    tasks = design.tasks(_map_block, delayed(transform, traverse=False), example[:0])
    return da.concatenate(
        [
            da.from_delayed(task, (size, *example.shape[1:]), meta=example[:0])
            for task, size in zip(tasks, design.arrays["X"].chunks[0], strict=True)
        ]
    )


def _read_blocks(blocks: dict[str, Any], first_row: int) -> dict[str, Floats]:
    """Each block as a checked matrix. Errors count rows from the top of the whole array."""
    read = {}
    for name, block in blocks.items():
        if sparse.issparse(block):
            raise ValueError(f"The blocks of the Dask array {name} must be dense.")
        source = Source(block, name, first_row)
        read[name] = read_numbers(source, allow_tiny=True)
        if name == "sample_weight":
            refuse_negative(read[name][:, 0], source)
    return read


def _summarise_block(blocks: dict[str, Any], first_row: int, transform: Any) -> Summary | Exception:
    try:
        read = _read_blocks(blocks, first_row)
    except (TypeError, ValueError) as error:
        return error  # as a value, so that the first bad row is reported whichever block ends first
    columns, offset = [read["X"]], read.get("offset")
    if transform is not None and len(read["X"]):
        predicted = transform(read["X"], offset).reshape(len(read["X"]), -1)
        columns = [predicted if offset is None else predicted - offset]
    if "y" in read:
        columns.append(read["y"] if offset is None else read["y"] - offset)
    return Summary.of(columns, read.get("sample_weight", np.ones((len(read["X"]), 1)))[:, 0])


def _merge(parts: list[Any]) -> Summary | Exception:
    merged = parts[0]
    for part in parts:
        if isinstance(part, Exception):
            return part
    for part in parts[1:]:
        merged = merged.merged(part)
    return merged


def _map_block(blocks: dict[str, Any], first_row: int, transform: Any, empty: np.ndarray) -> Any:
    read = _read_blocks(blocks, first_row)
    return transform(read["X"], read.get("offset")) if len(read["X"]) else empty


def _require_known_shape(array: Any, name: str) -> None:
    if np.isnan(array.shape).any():
        raise ValueError(
            f"The Dask array {name} has blocks of unknown size. Call {name}.compute_chunk_sizes()."
        )


def _require_range(summary: Summary, n_features: int) -> None:
    """Raise unless squares can be summed. No single block can tell."""
    uncentred = np.vstack([summary.factor, np.sqrt(summary.n_samples) * summary.mean])
    for k in out_of_range(sums_of_squares(uncentred)):
        if largest := np.abs(uncentred[:, k]).max():
            name = f"Column {k} of X" if k < n_features else "y"
            what = (
                "small that their squares underflow" if largest < 1 else "large that they overflow"
            )
            raise ValueError(f"{name} has values so {what}. Rescale it.")
