"""Read `X` into a checked float matrix, with categorical columns encoded as indicators."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hal_cvx._common import Floats, Ints
from hal_cvx._data._cells import (
    as_floats,
    check_magnitude,
    first,
    out_of_range,
    refuse_disguised_text,
    sums_of_squares,
)
from hal_cvx._data._frames import Column, Source


@dataclass(frozen=True)
class Table:
    """A checked design matrix, and how its columns map to the user's.

    Attributes
    ----------
    matrix : ndarray or csc_array of float64
        May share memory with the input, so nobody writes to it.
    names : list of str or None
        Names of the input columns, if they are strings.
    n_features : int
        Number of input columns.
    levels : dict
        The levels of each categorical input column, by position, the reference level first.
    owner : ndarray of int
        For each matrix column, the input column that it comes from.
    index : pandas.Index or None
        The row labels.
    """

    matrix: Any
    names: list[str] | None
    n_features: int
    levels: dict[int, np.ndarray]
    owner: Ints
    index: Any

    @cached_property
    def coef_names(self) -> list[str]:
        """One name per matrix column, such as "age", "city=Oslo" or "x0"."""
        names = self.names or [f"x{j}" for j in range(self.n_features)]
        widths = np.bincount(self.owner)
        result = []
        for j, name in enumerate(names):
            if j in self.levels:
                result += [f"{name}={level}" for level in self.levels[j][-widths[j] :].tolist()]
            else:
                result.append(name)
        return result


def read_table(
    X: Any, *, drop_first: bool = True, categorical: bool = True, sparse: bool = True
) -> Table:
    """Read `X` for `fit`, learning the levels of its categorical columns.

    `drop_first=False` gives every level a column, for models with no intercept.
    `categorical=False` and `sparse=False` refuse such input.
    """
    source = open_matrix(X, "X")
    names, n_features = source.names(), source.shape[1]
    if not sparse and sp.issparse(X):
        raise ValueError("Sparse input is not supported by this model. Pass X.toarray().")
    levels = {}
    matrix = _numeric_matrix(source, sparse=sparse)
    if matrix is None:
        columns = [source.column(j) for j in range(n_features)]
        if categorical:
            levels = {j: _learn_levels(c) for j, c in enumerate(columns) if not c.is_numeric}
        matrix = _encode(columns, levels, drop_first, "This model takes only numeric columns.")
    owner = _owners(n_features, levels, drop_first)
    check_matrix(matrix, source, owner, allow_tiny=False)
    table = Table(matrix, names, n_features, levels, owner, source.index)
    if levels and len(set(table.coef_names)) < len(owner):
        repeated = next(name for name in table.coef_names if table.coef_names.count(name) > 1)
        raise ValueError(f"Encoding X gives duplicate columns named {repeated!r}. Rename one.")
    return table


def read_table_like(
    X: Any,
    *,
    names: Any,
    n_features: int,
    levels: dict[int, np.ndarray],
    drop_first: bool,
    estimator: str,
) -> Table:
    """Read `X` for `predict` or `score`, encoded as the table that `estimator` was fitted on."""
    source = open_matrix(X, "X")
    names = None if names is None else list(names)
    _compare_names(source.names(), names, estimator)
    if source.shape[1] != n_features:
        raise ValueError(
            f"X has {source.shape[1]} features, but {estimator} is expecting {n_features} "
            "features as input."
        )
    if source.labels is not None and _is_shuffled_range(source.labels):
        warnings.warn(
            "The columns of X are numbered out of order, but are matched to those in fit by "
            "position. Give them string names to have their order checked.",
            UserWarning,
            stacklevel=3,
        )
    if levels and sp.issparse(X):
        raise ValueError(f"X is sparse, but {estimator} was fitted with categorical columns.")
    matrix = None if levels else _numeric_matrix(source, sparse=True)
    if matrix is None:
        columns = [source.column(j) for j in range(n_features)]
        matrix = _encode(columns, levels, drop_first, "It was numeric in fit.")
    owner = _owners(n_features, levels, drop_first)
    check_matrix(matrix, source, owner, allow_tiny=True)
    return Table(matrix, names, n_features, levels, owner, source.index)


def open_matrix(data: Any, name: str) -> Source:
    """Wrap input that must be two-dimensional and not empty."""
    source = Source(data, name)
    shape = source.shape
    if not shape:
        raise ValueError(
            f"{name} must be a 2D array or a data frame, not {type(data).__name__}. "
            "Reshape your data into rows and columns."
        )
    if len(shape) != 2:
        raise ValueError(
            f"{name} must be 2D, but has shape {shape}. Reshape your data: reshape(-1, 1) or "
            "to_frame() makes one column, and reshape(1, -1) makes one row."
        )
    if 0 in shape:
        what = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise ValueError(f"{name} has 0 {what} (shape={shape}) while a minimum of 1 is required.")
    return source


def check_matrix(matrix: Any, source: Source, owner: Any, *, allow_tiny: bool) -> None:
    """Raise unless the squares of every column can be summed in floating point."""
    if isinstance(matrix, np.ndarray):
        for k in out_of_range(sums_of_squares(matrix)):
            if matrix[:, k].any():
                check_magnitude(matrix[:, k], source.place(int(owner[k])), allow_tiny=allow_tiny)
        return
    filled = np.diff(matrix.indptr).nonzero()[0]
    with np.errstate(all="ignore"):
        squares = np.add.reduceat(matrix.data[: matrix.nnz] ** 2, matrix.indptr[filled])
    for k in filled[out_of_range(squares)]:
        if matrix.data[matrix.indptr[k] : matrix.indptr[k + 1]].any():
            values = matrix[:, [k]].toarray().ravel()
            check_magnitude(values, source.place(int(k)), allow_tiny=allow_tiny)


def _numeric_matrix(source: Source, *, sparse: bool) -> Any:
    """The whole input at once, or None if it has to be read column by column."""
    if not sp.issparse(source.data):
        block = source.block()
        return source.sparse_frame() if block is None and sparse else block
    if source.data.dtype.kind == "c":
        raise ValueError("X has complex numbers. Complex data not supported.")
    given = sp.csc_array(source.data)
    matrix = sp.csc_array((as_floats(given.data), given.indices, given.indptr), shape=given.shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # the next step works in place, on arrays that may be the user's
        matrix.sum_duplicates()
    return matrix


def _learn_levels(column: Column) -> np.ndarray:
    levels, codes = column.factorize()
    n_levels, n_rows = len(levels), len(codes)
    undeclared = column.categories is None
    if undeclared:
        refuse_disguised_text(levels, codes, column.place)
    # A few repeated rows do not turn an identifier into a category.
    if n_levels > 2 and (n_levels == n_rows or (undeclared and n_levels > 0.9 * n_rows)):
        raise ValueError(
            f"{column.place.name} looks like an identifier: it has {n_levels} levels in {n_rows} "
            "rows. Drop it, or merge its levels."
        )
    return levels


def _width(levels: np.ndarray, drop_first: bool) -> int:
    return max(len(levels) - drop_first, 1)


def _owners(n_features: int, levels: dict[int, np.ndarray], drop_first: bool) -> Ints:
    positions = np.arange(n_features, dtype=np.intp)
    if not levels:
        return positions
    widths = [_width(levels[j], drop_first) if j in levels else 1 for j in range(n_features)]
    return np.repeat(positions, widths)


def _encode(
    columns: list[Column], levels: dict[int, np.ndarray], drop_first: bool, why_numeric: str
) -> Floats:
    blocks: list[np.ndarray] = []
    for j, column in enumerate(columns):
        if j in levels:
            kept = np.arange(len(levels[j]))[-_width(levels[j], drop_first) :]
            blocks.append(kept[:, None] == _codes(column, levels[j]))
        else:
            blocks.append(column.numbers(why_numeric)[None, :])
    return np.concatenate(blocks, dtype=np.float64).T


def _codes(column: Column, levels: np.ndarray) -> Ints:
    """Each row's position in `levels`, matched by value whatever the column's dtype."""
    observed, codes = column.factorize()
    known = {level: k for k, level in enumerate(levels.tolist())}
    positions = np.array([known.get(level, -1) for level in observed.tolist()])[codes]
    if positions.min() < 0:
        row = first(positions < 0)
        what = f"the level {observed.tolist()[codes[row]]!r}, unseen in fit"
        shown = ", ".join(map(repr, levels[:10].tolist())) + ", ..." * (len(levels) > 10)
        raise column.place.error(what, row, f"Its levels in fit were {shown}.")
    return positions


def _is_shuffled_range(labels: list[Any]) -> bool:
    positions = list(range(len(labels)))
    return set(labels) == set(positions) and labels != positions


def _compare_names(given: list[str] | None, fitted: list[str] | None, estimator: str) -> None:
    """Warn and raise in scikit-learn's words, which its checks and users' filters match."""
    if given == fitted:
        return
    if given is None or fitted is None:
        message = (
            f"X does not have valid feature names, but {estimator} was fitted with feature names"
            if given is None
            else f"X has feature names, but {estimator} was fitted without feature names"
        )
        warnings.warn(message, UserWarning, stacklevel=4)
        return
    lines = []
    for heading, names in [
        ("Feature names unseen at fit time:", sorted(set(given) - set(fitted))),
        ("Feature names seen at fit time, yet now missing:", sorted(set(fitted) - set(given))),
    ]:
        if names:
            lines += [heading, *(f"- {name}" for name in names[:5]), *["- ..."] * (len(names) > 5)]
    if not lines:
        j = first(np.array(given) != np.array(fitted))
        lines = [
            "Feature names must be in the same order as they were in fit.",
            f"Column {j} is {given[j]!r}, but was {fitted[j]!r}.",
        ]
    heading = "The feature names should match those that were passed during fit."
    raise ValueError("\n".join([heading, *lines, ""]))
