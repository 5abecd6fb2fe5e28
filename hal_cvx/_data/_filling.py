"""Reading predictors that have gaps: a number takes its column's mean, and a category a level."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hal_cvx._data._frames import Column, Source, numeric_matrix
from hal_cvx._data._levels import GAP, Levels, learn_levels
from hal_cvx._data._table import (
    Table,
    read_tables,
    require_distinct_names,
    require_same_columns,
)
from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._model._memory import design_bytes, require_memory


class FilledSource(Source):
    """The same input without gaps. ``means`` has an entry for each column, NaN for a category."""

    def __init__(self, source: Source, means: Floats, levels: Levels) -> None:
        vars(self).update(vars(source))
        self._source, self._means, self._levels = source, means, levels

    def as_sparse(self) -> Any:
        matrix = self._matrix.copy()
        gaps = np.isnan(matrix.data)
        matrix.data[gaps] = self._means.repeat(np.diff(matrix.indptr))[gaps]
        return matrix

    def as_matrix(self) -> Floats | None:
        if (matrix := self._matrix) is None or self._levels:
            return None
        return np.where(np.isnan(matrix), self._means, matrix)

    def column(self, position: int) -> Column:
        seen, gaps = self._source.observed(position)
        place, levels = self.place(position), self._levels.get(position)
        if levels is not None:
            known = {level: k for k, level in enumerate(levels.tolist())}
            codes = np.full(len(gaps), unknown := known.get(GAP, 0))
            if seen is not None:
                own, rows = seen.factorize()
                codes[~gaps] = np.array([known.get(each, unknown) for each in own.tolist()])[rows]
            return Column(codes, place, levels)
        if seen is not None and not gaps.any():
            return seen
        values = np.full(len(gaps), self._means[position])
        if seen is not None:
            values[~gaps] = seen.numbers("It was numeric in fit.")
        return Column(values, place)

    def with_indicators(self, table: Table, indicated: Ints) -> Table:
        """The table that was read from this source, and then where these columns had gaps."""
        table, matrix = replace(table, means=self._means, indicated=indicated), table.matrix
        if not len(indicated):
            return table
        if self._matrix is None:
            gaps = np.column_stack([self._source.observed(j)[1] for j in indicated.tolist()])
        else:
            gaps = _gaps_in(self._matrix[:, indicated])
        if sp.issparse(matrix):
            matrix = sp.hstack([matrix, sp.csc_array(gaps)], "csc", np.float64)
        else:
            rows, width = len(matrix), matrix.shape[1] + len(indicated)
            reason = f"X has {rows:,} rows, and {width:,} columns with those that indicate its gaps"
            require_memory(design_bytes(rows, width), reason)
            matrix = np.hstack([matrix, gaps])
        owner = np.append(table.owner, table.n_features + np.arange(len(indicated)))
        return replace(table, matrix=matrix, owner=owner)

    @cached_property
    def _matrix(self) -> Any:
        return numeric_matrix(self._source)


def read_filled_tables(
    sources: Sequence[Source], weights: Sequence[Floats], drop_first: bool
) -> list[Table]:
    """As `read_tables`. What fills the gaps is learned from all the designs together."""
    for source in sources[1:]:
        require_same_columns(source, sources[0])
    used, width = [weight > 0 for weight in weights], sources[0].shape[1]
    matrices, levels = [numeric_matrix(source) for source in sources], {}
    if all(matrix is not None for matrix in matrices):
        totals = np.sum(list(map(_totals, matrices, weights)), axis=0)
    else:
        totals = np.zeros((3, width))
        for j in range(width):
            columns = [source.observed(j) for source in sources]
            # An empty column counts as a category, which accepts whatever it holds later.
            if {seen.is_numeric for seen, _ in columns if seen} == {True}:
                totals[:, [j]] = sum(map(_totals, map(_with_nan, columns), weights))
            else:
                levels[j] = _levels_with_gap(columns, used)
    means = _means(totals, np.zeros(width))
    means[list(levels)] = np.nan
    filled = [FilledSource(source, means, levels) for source in sources]
    tables, indicated = read_tables(filled, used, drop_first=drop_first), totals[2].nonzero()[0]
    tables = [own.with_indicators(t, indicated) for own, t in zip(filled, tables, strict=True)]
    require_distinct_names(tables[0])
    return tables


def observed_means(blocks: list[tuple[Any, Any, Floats]], otherwise: Floats) -> Floats:
    """Of columns that are zero in their gaps, from each design's values, gaps and weights."""
    return _means(sum(_sums(*block) for block in blocks), otherwise)


def _means(totals: Any, otherwise: Floats) -> Floats:
    """A column that is never observed has no mean, and any value serves as well as another."""
    return np.divide(totals[0], totals[1], out=otherwise.copy(), where=totals[1] > 0)


def _totals(matrix: Any, weight: Floats) -> Floats:
    # An infinity is refused later, by an error that says where it is.
    if sp.issparse(values := matrix.copy()):
        values.data[~np.isfinite(values.data)] = 0.0
    else:
        values[~np.isfinite(values)] = 0.0
    return _sums(values, _gaps_in(matrix), weight)


def _sums(values: Any, gaps: Any, weight: Floats) -> Floats:
    """For each column, the sum of its values, their weight, and its number of gaps."""
    used = 1.0 * (weight > 0)
    count = used @ gaps
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.nan_to_num(weight @ values, posinf=0.0, neginf=0.0)
    return np.array([sums, (weight.sum() - weight @ gaps) * (count < used.sum()), count])


def _gaps_in(matrix: Any) -> Any:
    if not sp.issparse(matrix):
        return np.isnan(matrix)
    gaps = matrix.copy()
    gaps.data = 1.0 * np.isnan(gaps.data)
    gaps.eliminate_zeros()
    return gaps


def _with_nan(column: tuple[Column | None, Mask]) -> Floats:
    seen, gaps = column
    values = np.full((len(gaps), 1), np.nan)
    if seen is not None:
        values[~gaps, 0] = np.asarray(seen.values)
    return values


def _levels_with_gap(columns: list[tuple[Column | None, Mask]], used: list[Mask]) -> np.ndarray:
    """The levels of one column in all the designs. A gap comes last, so it is not the reference."""
    pairs = list(zip(columns, used, strict=True))
    present = [(seen, rows[~gaps]) for (seen, gaps), rows in pairs if seen and rows[~gaps].any()]
    levels = learn_levels(*zip(*present, strict=True))[0].tolist() if present else []
    if any((gaps & rows).any() for (_, gaps), rows in pairs):
        levels = [*(level for level in levels if level != GAP), GAP]
    return np.fromiter(levels, object)
