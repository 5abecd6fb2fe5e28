"""The first pass over a Dask design: its levels, classes and moments, and a few of its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hal_cvx._data._frames import Column, Source
from hal_cvx._data._labels import as_text
from hal_cvx._data._levels import LevelCounts, sorted_values
from hal_cvx._data._table import (
    Table,
    check_matrix,
    read_table_like,
    require_distinct_names,
    require_same_columns,
)
from hal_cvx._data._tall import Partition, Tall, reduce_partitions
from hal_cvx._data._values import Place, refuse_disguised_text
from hal_cvx._data._vectors import NO_WEIGHT
from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._memory import memory_limit, require_memory
from hal_cvx._model._moments import Moments

SAMPLE = 8000  # rows, shared equally among the strata
_COPIES = 16  # of a square matrix: those that one task merges, and those of a factorisation

# From a partition to its y, the names of its strata, and the stratum of each row.
Stratify = Callable[[Partition], tuple[np.ndarray, np.ndarray, Ints]]


def require_room(unknowns: int, cause: str = "Select fewer columns") -> None:
    reason = f"a fit from Dask keeps square matrices of order {unknowns:,}. {cause}"
    require_memory(8 * _COPIES * unknowns**2, reason)


class Spread(NamedTuple):
    """The weighted moments and the range of columns."""

    moments: Moments
    low: Floats
    high: Floats

    @classmethod
    def of(cls, matrix: Floats, weight: Floats) -> "Spread":
        return cls(Moments.of(matrix, weight, joint=False), matrix.min(0), matrix.max(0))

    def merged(self, other: "Spread") -> "Spread":
        ends = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Spread(self.moments.merged(other.moments), *ends)


class Stratum(NamedTuple):
    """The rows of positive weight in one class; or those where y is zero, or is not."""

    spread: Spread  # of the numeric columns
    levels: dict[int, LevelCounts]  # of the others
    sample: dict[str, Any]  # the rows with the lowest random keys

    @property
    def total(self) -> float:
        return self.spread.moments.n_samples

    def merged(self, other: "Stratum") -> "Stratum":
        levels = {j: own.merged(other.levels[j]) for j, own in self.levels.items()}
        return Stratum(self.spread.merged(other.spread), levels, stack([self.sample, other.sample]))

    def thinned(self, most: int) -> "Stratum":
        rows = _drawn(self.sample["key"], self.sample["y"], most)
        return self._replace(sample={k: v.take(rows, axis=0) for k, v in self.sample.items()})


@dataclass(frozen=True)
class Census:
    strata: dict[Any, Stratum]
    categorical: frozenset[int]  # the positions of such columns
    places: list[str]
    n_rows: int  # of positive weight
    whole: bool  # whether the weights are whole numbers
    stratum_type: Any
    limit: float  # the client's, on memory

    def merged(self, other: "Census") -> "Census":
        if odd := self.categorical ^ other.categorical:
            name = self.places[min(odd)]
            raise ValueError(f"{name} is numeric in some partitions, and not in others.")
        strata = dict(self.strata)
        for name, each in other.strata.items():
            strata[name] = strata[name].merged(each) if name in strata else each
        return replace(
            self,
            strata={k: each.thinned(_share(len(strata))) for k, each in strata.items()},
            n_rows=self.n_rows + other.n_rows,
            whole=self.whole and other.whole,
            stratum_type=np.promote_types(self.stratum_type, other.stratum_type),
        ).checked()

    def checked(self) -> "Census":
        _require_few(len(self.strata), self.limit, "y has", "classes")
        for j in self.categorical:
            _require_few(
                len(self._levels(j).weights), self.limit, f"{self.places[j]} has", "levels"
            )
        return self

    def _levels(self, j: int) -> LevelCounts:
        return reduce(LevelCounts.merged, (each.levels[j] for each in self.strata.values()))

    def table(self, design: Tall, drop_first: bool) -> Table:
        """The table of a few rows, with the levels of them all."""
        levels, unseen, few = {}, {}, stack([each.sample for each in self.strata.values()])["X"]
        for j in sorted(self.categorical):
            place, counts = Place(self.places[j]), self._levels(j)
            counts.refuse_identifier(place)
            if not counts.declared:
                column = Source(few, "a sample of X").column(j)
                refuse_disguised_text(*column.factorize(), column.place)
            # The fit must not depend on how the rows are cut, so no partition's order wins.
            levels[j], unseen[j] = counts.learned(place, first_order=False)
        table = coding(design, levels, drop_first)(few)
        require_distinct_names(table)
        return with_labels(replace(table, unseen_levels=unseen), design)

    def spread(self, table: Table, factors: dict[Any, float]) -> Spread:
        """Of the table's columns, with the weights of each stratum multiplied."""
        numeric, parts = ~np.isin(table.owner, list(table.levels)), []
        for name, factor in factors.items():
            own, columns = self.strata[name], np.zeros((4, len(numeric)))
            moments, low, high = own.spread
            columns[:, numeric] = moments.mean, moments.variance, low, high
            for j, levels in table.levels.items():
                weights, coded = own.levels[j].weights, table.owner == j
                totals = np.array([weights.get(level, 0.0) for level in levels.tolist()])
                shares = (totals / totals.sum())[-coded.sum() :]
                columns[:, coded] = shares, shares * (1 - shares), shares == 1, shares > 0
            parts.append(Spread(Moments.marginal(own.total * factor, *columns[:2]), *columns[2:]))
        return reduce(Spread.merged, parts)

    def names(self) -> np.ndarray:
        """Those of the strata, sorted."""
        return np.array(sorted_values(self.strata, "y"), self.stratum_type)


def take_census(designs: Sequence[Tall], stratify: Stratify | None = None) -> Census:
    require_room(designs[0].n_features)
    found = reduce_partitions(designs, partial(_count, stratify, memory_limit()))
    if any(each is None for each in found):
        raise ValueError(f"X has no rows, or {NO_WEIGHT}")
    return reduce(Census.merged, found)


def coding(design: Tall, levels: Any, drop_first: bool, unseen: Any = None) -> Callable[..., Table]:
    """What reads any rows of the design with these levels."""
    return partial(
        read_table_like,
        names=Source(design.header, "X").names(),
        n_features=design.n_features,
        levels=levels,
        drop_first=drop_first,
        estimator="the model",
        unseen_levels=unseen,
    )


def describe(designs: Sequence[Tall], drop_first: bool | None) -> Table:
    """The designs' table, without rows. Levels cost a pass, and None refuses them."""
    first = designs[0]
    for other in designs[1:]:
        require_same_columns(Source(other.header, "another"), Source(first.header, "one"))
    if drop_first is not None and any(Source(d.header, "X").as_matrix() is None for d in designs):
        return take_census(designs).table(first, drop_first)
    names = Source(first.header, "X").names()
    return with_labels(Table.of(np.zeros((0, first.n_features)), names), first)


def with_labels(table: Table, design: Tall) -> Table:
    labels = None if table.names else as_text(Source(design.header, "X").labels)
    return replace(table, labels=labels)


def stack(samples: Sequence[dict[str, Any]]) -> dict[str, Any]:
    def joined(parts: list[Any]) -> Any:
        framed = isinstance(parts[0], pd.DataFrame)
        return pd.concat(parts, ignore_index=True) if framed else np.concatenate(parts)

    return {name: joined([each[name] for each in samples]) for name in samples[0]}


def _count(stratify: Stratify | None, limit: float, partition: Partition) -> Census | None:
    source, weight, cells = partition.source("X"), partition.weight, partition.cells["X"]
    matrix, columns = source.as_matrix(), dict[int, Column]()
    positions = list(range(source.shape[1]))
    if matrix is None:
        read = [source.column(j) for j in positions]
        columns = {j: column for j, column in enumerate(read) if not column.is_numeric}
        positions = [j for j in positions if j not in columns]
        matrix = np.array([read[j].numbers("") for j in positions]).reshape(-1, len(weight)).T
    check_matrix(matrix, source, positions, allow_tiny=True)
    y, names, codes = stratify(partition) if stratify else (weight, np.zeros(1), 0 * weight)
    if not weight.any():
        return None
    _require_few(len(names), limit, "y has", "classes")
    keys = np.random.default_rng(partition.number).random(len(weight))
    parts = {
        "X": cells,
        "y": y,
        "weight": weight,
        "key": keys,
        "offset": partition.numbers("offset"),
    }
    declares, strata = {j: not _is_text(cells, j) for j in columns}, {}
    for k, name in enumerate(names.tolist()):
        if not len(rows := np.flatnonzero((codes == k) & (weight > 0))):
            continue
        levels = {
            j: LevelCounts.of(
                column._replace(values=column.values[rows]), weight[rows], declares[j]
            )
            for j, column in columns.items()
        }
        few = rows[_drawn(keys[rows], y[rows], _share(len(names)))]
        sample = {key: each.take(few, axis=0) for key, each in parts.items() if each is not None}
        strata[name] = Stratum(Spread.of(matrix[rows], weight[rows]), levels, sample)
    places, whole = [source.place(j).name for j in range(source.shape[1])], not (weight % 1).any()
    count = int(np.count_nonzero(weight))
    return Census(strata, frozenset(columns), places, count, whole, names.dtype, limit).checked()


def _is_text(cells: Any, j: int) -> bool:
    if not isinstance(cells, pd.DataFrame):
        return True
    return Source(cells.iloc[:1], "X").column(j).categories is None


def _drawn(keys: Floats, y: np.ndarray, most: int) -> Ints:
    """With the two ends of y, which tell a likelihood how many cut points it needs."""
    first = y.reshape(len(y), -1)[:, 0]
    return np.union1d(np.argsort(keys)[:most], [first.argmin(), first.argmax()])


def _share(count: int) -> int:
    return max(SAMPLE // count, 20)


def _require_few(count: int, limit: float, who: str, what: str) -> None:
    """Raised in a task, this ends the pass at once."""
    if 8 * _COPIES * count**2 > limit:
        raise MemoryError(
            f"{who} at least {count:,} {what}, and a fit from Dask keeps square matrices of that "
            "order. Merge the rare ones, or if it is an identifier, drop it."
        )
