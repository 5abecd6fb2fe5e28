"""Dask arrays and frames as partitions of rows. Dask is imported only once one is given."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hal_cvx._data._alignment import (
    Mismatch,
    merged,
    mismatches,
    refuse_reordered,
    refuse_unsorted,
    warn_of_shuffles,
    with_columns,
)
from hal_cvx._data._dask_internals import partitions, shuffles
from hal_cvx._data._frames import Source, is_dask
from hal_cvx._data._vectors import read_numbers, read_offset, refuse_negative
from hal_cvx._model._common import Floats, lazy

_FAN_IN = 8  # results merged by one task


class Partition:
    """The same rows of ``X`` and of what goes with it. Errors count rows from the very top."""

    def __init__(self, cells: dict[str, Any], number: int, first_row: int, coding: Any) -> None:
        self.cells, self.number, self.first_row, self._coding = cells, number, first_row, coding
        for name, values in cells.items():
            if sparse.issparse(values):
                raise ValueError(f"The partitions of the Dask array {name} must be dense.")
            if not np.isscalar(values) and len(values) != len(cells["X"]):
                raise ValueError(
                    f"Partition {number} has {len(cells['X'])} rows in X and {len(values)} in "
                    f"{name}. Take X and {name} from one Dask frame, so that they are cut alike."
                )
        self.shape, self.index = cells["X"].shape, None

    def source(self, name: str, arrange: Any = None) -> Source:
        values = self.cells[name]
        if np.isscalar(values):
            values = np.full(self.shape[0], values)
        elif isinstance(getattr(values, "dtype", None), pd.StringDtype):
            values = values.astype("category")  # which is read far sooner than text
        elif isinstance(values, pd.DataFrame):
            text = [j for j, dtype in enumerate(values.dtypes) if isinstance(dtype, pd.StringDtype)]
            values = values.copy(deep=False) if text else values
            for j in text:
                values.isetitem(j, values.iloc[:, j].astype("category"))
        source = Source(values if arrange is None else arrange(values), name, self.first_row)
        source.index = None  # labels often start again in each partition
        return source

    def numbers(self, name: str, arrange: Any = None) -> Floats | None:
        """As a checked matrix, if it was given."""
        given = name in self.cells
        return read_numbers(self.source(name, arrange), allow_tiny=True) if given else None

    @lazy
    def weight(self) -> Floats:
        if (weight := self.numbers("sample_weight")) is None:
            return np.ones(self.shape[0])
        refuse_negative(weight[:, 0], self.source("sample_weight"))
        return weight[:, 0]

    def matrix(self) -> Any:
        if self._coding is None:
            return self.numbers("X")
        matrix = self._coding(self.source("X"), self.weight > 0).matrix
        return matrix.toarray() if sparse.issparse(matrix) else matrix


class _Cut(NamedTuple):
    """One input in consecutive pieces, each delayed or in memory."""

    pieces: list[Any]
    sizes: tuple[int, ...] | None
    columns: tuple[int, ...]
    labels: Any = None  # of the columns of a Dask frame
    shuffles: frozenset[str] = frozenset()

    @classmethod
    def of(cls, values: Any, name: str) -> "_Cut":
        if not is_dask(values):
            source = Source(values, name)
            if sparse.issparse(source.data) or not source.shape:
                raise ValueError(f"{name} must be dense, with a value or a row per sample.")
            return cls([source.data], source.shape[:1], source.shape[1:])
        if not hasattr(values, "chunks"):
            pieces, labels = partitions(values), values.columns if values.ndim == 2 else None
            columns = () if labels is None else (len(labels),)
            return cls(pieces, None, columns, labels, shuffles(pieces[0]))
        if np.isnan(values.shape[1:]).any():
            raise ValueError(f"{name} has columns of unknown number. Call compute_chunk_sizes().")
        values = values.rechunk(dict.fromkeys(range(1, values.ndim), -1))
        sizes = None if np.isnan(values.shape[0]) else values.chunks[0]
        pieces = list(values.to_delayed(optimize_graph=False).ravel())
        return cls(pieces, sizes, values.shape[1:], None, shuffles(values))

    def recut(self, sizes: tuple[int, ...]) -> list[Any]:
        from dask import delayed, is_dask_collection

        assert self.sizes is not None
        starts, pieces = np.cumsum([0, *self.sizes]), []
        for top, end in pairwise(np.cumsum([0, *sizes])):
            first = min(np.searchsorted(starts, top, "right") - 1, len(self.pieces) - 1)
            parts = []
            for k in range(first, max(np.searchsorted(starts, end), first + 1)):
                piece, rows = self.pieces[k], (int(max(top - starts[k], 0)), int(end - starts[k]))
                held = not is_dask_collection(piece)
                parts.append(
                    delayed(_take(piece, *rows), traverse=False)
                    if held
                    else delayed(_take)(piece, *rows)
                )
            pieces.append(delayed(_join)(parts) if parts[1:] else parts[0])
        return pieces


@dataclass
class Tall:
    """A Dask design in partitions of whole rows, and what goes with it. Rows match by position.

    Inputs in equally many pieces of unknown length are taken to be cut alike, until a partition
    shows otherwise. Only then, or to number the row of an error, are the pieces measured.
    """

    inputs: dict[str, _Cut]
    header: Any  # X without its rows
    constants: dict[str, Any] = field(default_factory=dict)
    coding: Any = None  # from a source of X and its used rows to a table, unless X is numbers
    divisions: tuple[Any, ...] | None = None  # of the index of X, if Dask knows it to be sorted

    @classmethod
    def of(cls, X: Any) -> "Tall":
        if not is_dask(X):
            raise ValueError("Either every design must be a Dask array or frame, or none.")
        if X.ndim != 2 or 0 in (cut := _Cut.of(X, "X")).columns or cut.sizes == (0,):
            raise ValueError("X must be 2D and not empty.")
        if hasattr(X, "chunks"):
            return cls({"X": cut}, np.zeros((0, *cut.columns)))
        from dask.dataframe.utils import make_meta

        return cls({"X": cut}, make_meta(X), divisions=X.divisions if X.known_divisions else None)

    @property
    def n_features(self) -> int:
        return self.header.shape[1]

    @property
    def n_targets(self) -> int:
        return int(np.prod(self.inputs["y"].columns))

    @property
    def sizes(self) -> tuple[int, ...] | None:
        return self.inputs["X"].sizes

    def example(self, levels: dict[int, np.ndarray]) -> Any:
        """One row with the columns of ``X``."""
        row = [levels[j][0] if j in levels else 0.0 for j in range(self.n_features)]
        if isinstance(self.header, pd.DataFrame):
            frame = pd.DataFrame([row], columns=self.header.columns)
            return frame.astype({frame.columns[j]: "category" for j in levels if j < len(row)})
        return np.array([row], object if levels else float)

    def with_target(self, y: Any) -> "Tall":
        if y is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        return self.with_input("y", y)

    def with_weights(self, weight: Any) -> "Tall":
        return self.with_input("sample_weight", weight).require_width("sample_weight", None)

    def with_offset(self, offset: Any, width: int | None = None) -> "Tall":
        return self.with_input("offset", offset).require_width("offset", width)

    def with_input(self, name: str, values: Any) -> "Tall":
        if values is None:
            return self
        if np.isscalar(values) and name != "y":
            return replace(self, constants={**self.constants, name: values})
        tall = replace(self, inputs={**self.inputs, name: (cut := _Cut.of(values, name))})
        tall.require_width(name, cut.columns[-1] if cut.columns else None)
        if isinstance(values, pd.Series | pd.DataFrame):
            refuse_unsorted(values.index, self.divisions, name)
        warn_of_shuffles(cut.shuffles, self.inputs["X"].shuffles, name)
        return tall

    def require_width(self, name: str, width: int | None) -> "Tall":
        """Raise unless the input, if given, has so many columns, and the rows of ``X``."""
        if name in self.constants and width is not None:
            read_offset(self.constants[name], self.header, width)  # which asks for columns
        if (cut := self.inputs.get(name)) is None:
            return self
        rows, own = ("n" if sizes is None else sum(sizes) for sizes in (self.sizes, cut.sizes))
        if (cut.columns or (1,)) != (width or 1,) or (rows != own and "n" not in (rows, own)):
            wanted, got = (rows, width) if width else (rows,), (own, *cut.columns)
            message = f"{name} must have shape {wanted} to match X; got {got}."
            raise ValueError(message.replace("'", ""))
        return self

    def tasks(self, function: Callable[[Partition], Any], guard: Any = None) -> list[Any]:
        """A delayed ``function(partition)`` for each partition of rows."""
        from dask import delayed

        count = len(self.inputs["X"].pieces)
        held = (cut.sizes is not None for cut in self.inputs.values())
        if any(len(cut.pieces) != count for cut in self.inputs.values()) or any(held):
            self._measure()
        sizes = self.sizes
        pieces = {
            name: cut.pieces if sizes is None or cut.sizes == sizes else cut.recut(sizes)
            for name, cut in self.inputs.items()
        }
        starts = np.cumsum([0, *(sizes or [0] * count)]).tolist()
        labels = {name: cut.labels for name, cut in self.inputs.items()}
        job = partial(_on_partition, function, self.constants, self.coding, labels)
        shared = delayed(job if guard is None else partial(guard, job), traverse=False)
        return [
            delayed(_call)(shared, {name: own[k] for name, own in pieces.items()}, k, starts[k])
            for k in range(count)
        ]

    def _measure(self) -> None:
        from dask import compute, delayed

        unknown = {name: cut for name, cut in self.inputs.items() if cut.sizes is None}
        if not unknown:
            return
        (found,) = compute({k: list(map(delayed(len), cut.pieces)) for k, cut in unknown.items()})
        self.inputs |= {k: cut._replace(sizes=tuple(found[k])) for k, cut in unknown.items()}
        for name, cut in self.inputs.items():
            self.require_width(name, cut.columns[-1] if cut.columns else None)


def reduce_partitions(designs: Any, function: Callable[[Partition], Any]) -> list[Any]:
    """In one pass, each design's results merged in order by their method ``merged``.

    The function is not called on an empty partition, and may return None for nothing.
    """
    from dask import compute, delayed

    roots = []
    for design in designs:
        level = design.tasks(partial(_unless_empty, function), _errors_as_values)
        while len(level) > 1:
            level = [
                delayed(_errors_as_values)(_merge, level[k : k + _FAN_IN])
                for k in range(0, len(level), _FAN_IN)
            ]
        roots.append(level[0])
    results = list(compute(*roots))
    for design, result in zip(designs, results, strict=True):
        if isinstance(result, Exception):
            if design.sizes is not None or isinstance(result, MemoryError):
                raise result
            design._measure()
            return reduce_partitions(designs, function)
        refuse_reordered(result.mismatches)
    return [result.value for result in results]


class _Reduced(NamedTuple):
    """What some partitions gave, and how their row labels differed between the inputs."""

    value: Any
    mismatches: dict[str, Mismatch]


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _on_partition(
    function: Any, constants: Any, coding: Any, labels: Any, cells: Any, number: int, top: int
) -> Any:
    cells = {name: with_columns(each, labels[name], name, number) for name, each in cells.items()}
    return function(Partition(cells | constants, number, top, coding))


def _unless_empty(function: Callable[[Partition], Any], partition: Partition) -> _Reduced:
    if not partition.shape[0]:
        return _Reduced(None, {})
    return _Reduced(function(partition), mismatches(partition.cells, partition.number))


def _errors_as_values(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that the first bad row is reported, whichever partition ends first."""
    try:
        return function(*arguments)
    except (TypeError, ValueError) as error:
        return error


def _merge(parts: list[Any]) -> Any:
    value, found = None, dict[str, Mismatch]()
    for part in parts:
        if isinstance(part, Exception):
            return part
        if part.value is not None:
            value = part.value if value is None else value.merged(part.value)
        found = merged(found, part.mismatches)
    return _Reduced(value, found)


def _take(values: Any, top: int, end: int) -> Any:
    return getattr(values, "iloc", values)[top:end]


def _join(parts: list[Any]) -> Any:
    parts = [part for part in parts if len(part)] or parts[:1]
    if isinstance(parts[0], pd.DataFrame | pd.Series):
        return pd.concat(parts)
    return (np.ma.concatenate if np.ma.isMaskedArray(parts[0]) else np.concatenate)(parts)
