"""Categorical columns: learning their levels, and coding them as indicators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hal_cvx._data._frames import Column
from hal_cvx._data._values import first, refuse_disguised_text
from hal_cvx._model._common import Ints, Mask
from hal_cvx._model._memory import design_bytes, require_memory

Levels = dict[int, np.ndarray]  # of each categorical column by position, the reference level first


def learn_levels(columns: Sequence[Column], used: Sequence[Mask]) -> np.ndarray:
    """The levels that one column has in the used rows of any design."""
    seen = []
    for column, rows in zip(columns, used, strict=True):
        levels, codes = column.factorize()
        if column.categories is None and not column.is_numeric:
            refuse_disguised_text(levels, codes, column.place)
        seen.append(levels[np.unique(codes[rows])])
        # A few repeated rows do not turn an identifier into a category.
        n_levels, n_rows = len(seen[-1]), len(codes)
        most = 0.9 * n_rows if column.categories is None else n_rows - 1
        if n_levels > max(2, most):
            raise ValueError(
                f"{column.place.name} looks like an identifier: it has {n_levels} levels in "
                f"{n_rows} rows. Drop it, or merge its levels."
            )
    if len(columns) == 1:
        return seen[0]
    if any(c.is_numeric for c in columns) or len({isinstance(own[0], str) for own in seen}) > 1:
        raise ValueError(f"{columns[0].place.name} must be of the same kind in every design.")
    declared = [column.categories for column in columns if column.categories is not None]
    ordered = np.concatenate([*declared, *seen]) if declared else np.sort(np.concatenate(seen))
    firsts = ordered[~pd.Index(ordered, dtype=object).duplicated()]
    wanted = {level for levels in seen for level in levels.tolist()}
    return firsts[[level in wanted for level in firsts.tolist()]]


def never_seen(columns: Sequence[Column], levels: np.ndarray) -> np.ndarray:
    """The levels that one column declares in any design, beyond those that were learned."""
    declared = (
        level for c in columns if c.categories is not None for level in c.categories.tolist()
    )
    seen = set(levels.tolist())
    return np.fromiter(dict.fromkeys(level for level in declared if level not in seen), object)


def owners(n_features: int, levels: Levels, drop_first: bool) -> Ints:
    """For each coded column, the input column that it comes from."""
    widths = np.ones(n_features, dtype=np.intp)
    for j, own in levels.items():
        widths[j] = _width(own, drop_first)
    return np.arange(n_features, dtype=np.intp).repeat(widths)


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
        raise column.place.error(what, row, f"Its levels in fit were {shown}.")
    return positions
