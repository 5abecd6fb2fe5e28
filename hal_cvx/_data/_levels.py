"""Categorical columns: learning their levels, and coding them as indicators."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hal_cvx._data._frames import Column
from hal_cvx._data._values import Place, first, refuse_disguised_text, warn_of_spellings
from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._model._memory import design_bytes, require_memory

Levels = dict[int, np.ndarray]  # of each categorical column by position, the reference level first

GAP = "<missing>"  # the level of a missing value
_MOST_DISTINCT = 0.9  # of the rows; a few repeats do not turn an identifier into a category


class LevelCounts(NamedTuple):
    """What some rows show of one categorical column. Designs and partitions merge alike."""

    weights: dict[Any, float]  # of each level that has any
    declared: tuple[tuple[Any, ...], ...]  # the distinct lists of categories; none for text
    n_rows: int

    @classmethod
    def of(cls, column: Column, weight: Floats, declares: bool = True) -> "LevelCounts":
        """``declares`` is False for text that was made categorical only to be read sooner."""
        levels, codes = column.factorize()
        totals = zip(levels.tolist(), np.bincount(codes, weight, len(levels)), strict=True)
        categories = column.categories if declares else None
        declared = () if categories is None else (tuple(categories.tolist()),)
        return cls({level: total for level, total in totals if total}, declared, len(codes))

    def merged(self, other: "LevelCounts") -> "LevelCounts":
        weights = dict(self.weights)
        for level, total in other.weights.items():
            weights[level] = weights.get(level, 0.0) + total
        declared = tuple(dict.fromkeys(self.declared + other.declared))
        return LevelCounts(weights, declared, self.n_rows + other.n_rows)

    def refuse_identifier(self, place: Place) -> None:
        most = self.n_rows - 1 if self.declared else _MOST_DISTINCT * self.n_rows
        if len(self.weights) > max(2, most):
            raise ValueError(
                f"{place.name} looks like an identifier: it has {len(self.weights)} levels in "
                f"{self.n_rows} rows. Drop it, or merge its levels."
            )

    def learned(self, place: Place, first_order: bool) -> tuple[np.ndarray, np.ndarray]:
        """The levels that occur, the reference first; and those that are only declared.

        Where lists of categories disagree, the levels are sorted, unless the ``first_order`` wins.
        """
        declared = dict.fromkeys(level for levels in self.declared for level in levels)
        if declared and (first_order or len(self.declared) == 1):
            order = [level for level in declared | self.weights if level in self.weights]
        else:
            order = sorted_values(self.weights, place.name)
        plain = set(map(type, order)) in [{str}, {bool}, {int}, {float}]
        levels = np.array(order) if plain else np.fromiter(order, object)
        warn_of_spellings(levels, place)
        return levels, np.fromiter((each for each in declared if each not in self.weights), object)


def learn_levels(columns: Sequence[Column], used: Sequence[Mask]) -> tuple[np.ndarray, np.ndarray]:
    """`LevelCounts.learned`, for one column in the used rows of all the designs."""
    counts, place = [], columns[0].place
    for column, rows in zip(columns, used, strict=True):
        if column.categories is None and not column.is_numeric:
            refuse_disguised_text(*column.factorize(), column.place)
        counts.append(LevelCounts.of(column, rows * 1.0))
        counts[-1].refuse_identifier(column.place)
    are_text = {isinstance(next(iter(each.weights)), str) for each in counts}
    if any(column.is_numeric for column in columns) or len(are_text) > 1:
        raise ValueError(f"{place.name} must be of the same kind in every design.")
    return reduce(LevelCounts.merged, counts).learned(place, first_order=True)


def sorted_values(values: Iterable[Any], name: str) -> list[Any]:
    try:
        return sorted(values)
    except TypeError:
        raise ValueError(
            f"{name} mixes values of different types, such as text and numbers."
        ) from None


def owners(n_features: int, levels: Levels, drop_first: bool) -> Ints:
    """For each coded column, the input column that it comes from."""
    widths = np.ones(n_features, dtype=np.intp)
    for j, own in levels.items():
        widths[j] = _width(own, drop_first)
    return np.arange(n_features, dtype=np.intp).repeat(widths)


def with_indicator_names(names: Sequence[str], indicated: Ints) -> list[str]:
    return [*names, *(f"{names[j]}={GAP}" for j in indicated)]


def encode(
    columns: list[Column],
    levels: Levels,
    drop_first: bool,
    used: Mask,
    why: str,
    sparse: bool,
    unseen: Levels | None = None,
) -> Any:
    """Numbers and indicators side by side, sparse if that is allowed and most columns are.

    A row that is not used may have an unknown level, and one of the `unseen` levels counts as the
    reference level. `why` explains an error for other text.
    """
    coded, width = [], len(owners(len(columns), levels, drop_first))
    dense = not sparse or sum(column.is_sparse for column in columns) <= len(columns) / 2
    if levels:
        widest = max(levels, key=lambda j: len(levels[j]))
        require_memory(
            design_bytes(len(used), width) if dense else len(used) * sum(map(len, levels.values())),
            f"X has {len(used):,} rows, and {width:,} columns once its levels are coded. "
            f"{columns[widest].place.name} has {len(levels[widest]):,} levels. Merge the rare "
            "ones, or pass a sparse matrix from OneHotEncoder with a group prior",
        )
    for j, column in enumerate(columns):
        if j in levels:
            codes = _codes(column, levels[j], (unseen or {}).get(j, ()), used)
            coded += [codes == k for k in range(len(levels[j]))[-_width(levels[j], drop_first) :]]
        else:
            coded.append(column.values if column.is_sparse else column.numbers(why))
    if dense:
        return np.array(coded, dtype=np.float64).T
    values, rows = zip(*map(_nonzeros, coded), strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    entries = np.concatenate(values, dtype=np.float64), np.concatenate(rows), starts
    return sp.csc_array(entries, shape=(len(used), len(coded)))


def _nonzeros(vector: Any) -> tuple[np.ndarray, Ints]:
    if isinstance(vector, np.ndarray):
        return vector[vector != 0], np.flatnonzero(vector)
    return vector.sp_values, vector.sp_index.indices


def _width(levels: np.ndarray, drop_first: bool) -> int:
    return max(len(levels) - drop_first, 1)


def _codes(column: Column, levels: np.ndarray, declared: Any, used: Mask) -> Ints:
    """Each row's position in `levels`, matched by value whatever the column's dtype."""
    observed, codes = column.factorize()
    known = dict.fromkeys(declared, 0) | {level: k for k, level in enumerate(levels.tolist())}
    positions = np.array([known.get(level, -1) for level in observed.tolist()])[codes]
    if (unseen := (positions < 0) & used).any():
        row = first(unseen)
        what = f"the level {observed.tolist()[codes[row]]!r}, unseen in fit"
        shown = ", ".join(map(repr, levels[:10].tolist())) + ", ..." * (len(levels) > 10)
        advice = (
            f"Its levels in fit were {shown}. To predict such a level as the reference level, "
            'declare it before the rows are split: use astype("category") on the whole column in '
            "pandas, or an Enum in polars."
        )
        raise column.place.error(what, row, advice)
    return positions
