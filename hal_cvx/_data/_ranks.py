"""Ordered levels that are not numbers, which a graph counts by their rank."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from hal_cvx._data._frames import Column, Source, SourceWithGaps, numeric_levels
from hal_cvx._data._table import Table
from hal_cvx._data._values import first
from hal_cvx._data._vectors import read_numbers
from hal_cvx._model._common import Floats

Ranks = dict[int, list[str]]  # by the column's position, its levels as text, from the lowest

_NOT_ORDERED = (
    "This model takes only numeric columns, and ordered categories, which count by their rank."
)


def declared_ranks(source: Source) -> Ranks:
    if source.labels is None or isinstance(source.data, np.ndarray):
        return {}
    if isinstance(source.data, pd.DataFrame) and all(d.kind in "biuf" for d in source.data.dtypes):
        return {}
    orders = {j: _order(series) for j, series in enumerate(source.series)}
    return {
        j: [str(level) for level in order]
        for j, order in orders.items()
        if len(order) > 1 and numeric_levels(order) is None
    }


class RankedSource(SourceWithGaps):
    """By default the ranks are those that the columns declare. After a fit they are the fit's."""

    def __init__(self, data: Any, name: str, ranks: Ranks | None = None) -> None:
        super().__init__(data, name)
        self.ranks = declared_ranks(self) if ranks is None else ranks

    def numbers(self, column: Column, position: int) -> Floats:
        return _ranked(column, self.ranks.get(position))


def ranked_table(ranks: Ranks, source: Source, used: Any) -> Table:
    """The coding of a partition, which may have no gaps."""
    columns = [_ranked(source.column(j), ranks.get(j)) for j in range(source.shape[1])]
    return Table.of(read_numbers(Source(np.transpose(columns), "X"), allow_tiny=True))


def _ranked(column: Column, order: list[str] | None) -> Floats:
    if order is None:
        return column.numbers(_NOT_ORDERED)
    levels, codes = column.factorize()
    known = {level: rank for rank, level in enumerate(order, 1)}
    ranks = np.array([known.get(str(level), 0) for level in levels.tolist()], float)[codes]
    if not ranks.all():
        row = first(ranks == 0)
        what = f"the level {levels.tolist()[codes[row]]!r}, which has no rank"
        raise column.place.error(what, row, f"Its ordered levels are {order[:10]}.")
    return ranks


def _order(series: Any) -> list[Any]:
    """The declared levels, if they are ordered."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.dtype.categories.tolist() if series.dtype.ordered else []
    if isinstance(series.dtype, pd.ArrowDtype):
        series = nw.from_native(series.array.__arrow_array__(), series_only=True)
    if not isinstance(series, nw.Series):
        return []
    if series.dtype == nw.Enum:
        return list(series.dtype.categories)  # type: ignore[attr-defined]
    if series.implementation.is_pyarrow() and nw.is_ordered_categorical(series):
        return series.cat.get_categories().drop_nulls().to_list()
    return []
