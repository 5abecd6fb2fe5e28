"""Read `X` into a checked float matrix, with categorical columns encoded as indicators."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hal_cvx._data._frames import Source, SourceWithGaps, numeric_matrix
from hal_cvx._data._labels import as_text, require_same_order
from hal_cvx._data._levels import Levels, encode, learn_levels, owners, with_indicator_names
from hal_cvx._data._values import (
    check_magnitude,
    first,
    out_of_range,
    sums_of_squares,
)
from hal_cvx._data._weights import Tally
from hal_cvx._model._common import Floats, Ints, Mask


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
        For each matrix column, the input column that it comes from. Indicators of gaps are
        numbered after the input columns.
    index : pandas.Index or None
        The row labels.
    labels : list of str or None
        The column labels as text, if they are not strings.
    unseen_levels : dict
        The levels that a categorical column declares, and no row has.
    tally : Tally or None
        Of the sample weights that came with it.
    ranks : dict
        The ordered levels of each column that counts by rank, by position.
    means, indicated : ndarray or None
        If gaps are filled, each input column's mean, and the columns that have an indicator.
    """

    matrix: Any
    names: list[str] | None
    n_features: int
    levels: Levels
    owner: Ints
    index: Any
    labels: list[str] | None = None
    unseen_levels: Levels = field(default_factory=dict)
    tally: Tally | None = None
    ranks: dict[int, list[str]] = field(default_factory=dict)
    means: Floats | None = None
    indicated: Ints | None = None

    @classmethod
    def of(cls, matrix: Any, names: list[str] | None = None) -> "Table":
        """A table of numbers that are already checked."""
        width = matrix.shape[1]
        return cls(matrix, names, width, {}, np.arange(width, dtype=np.intp), None)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @cached_property
    def coef_names(self) -> list[str]:
        """One name per matrix column, such as "age", "city=Oslo" or "x0"."""
        names = self.names or [f"x{j}" for j in range(self.n_features)]
        names = names if self.indicated is None else with_indicator_names(names, self.indicated)
        widths = np.bincount(self.owner)
        result = []
        for j, name in enumerate(names):
            if j in self.levels:
                result += [f"{name}={level}" for level in self.levels[j][-widths[j] :].tolist()]
            else:
                result.append(name)
        return result


def read_table(X: Any, used: Mask | None = None, **options: bool) -> Table:
    """Read `X` for `fit`. The options are those of `read_tables`."""
    return read_tables([X], [used], **options)[0]


def read_tables(
    designs: Sequence[Any],
    used: Sequence[Mask | None],
    *,
    drop_first: bool = True,
    categorical: bool = True,
    sparse: bool = True,
) -> list[Table]:
    """Read designs with the same columns, learning levels from the `used` rows of them all.

    `drop_first=False` gives every level a column, for models with no intercept.
    `categorical=False` and `sparse=False` refuse such input.
    """
    sources = [open_matrix(X, "X") for X in designs]
    names, n_features = sources[0].names(), sources[0].shape[1]
    for source in sources[1:]:
        require_same_columns(source, sources[0])
    if not sparse and any(sp.issparse(source.data) for source in sources):
        raise ValueError("Sparse input is not supported by this model. Pass X.toarray().")
    masks = [_mask(rows, source) for rows, source in zip(used, sources, strict=True)]
    matrices = [numeric_matrix(source) for source in sources]
    levels, unseen = {}, {}
    if mixed := [k for k, matrix in enumerate(matrices) if matrix is None]:
        columns = [[sources[k].column(j) for j in range(n_features)] for k in mixed]
        for j, same in enumerate(zip(*columns, strict=True)):
            if categorical and not all(column.is_numeric for column in same):
                if len(mixed) < len(sources):
                    name = same[0].place.name
                    raise ValueError(f"{name} must be of the same kind in every design.")
                levels[j], unseen[j] = learn_levels(same, masks)
        for k, own in zip(mixed, columns, strict=True):
            why = "This model takes only numeric columns."
            matrices[k] = encode(own, levels, drop_first, masks[k], why, sparse)
    owner, tables = owners(n_features, levels, drop_first), []
    labels = None if names else as_text(sources[0].labels)
    for matrix, source in zip(matrices, sources, strict=True):
        check_matrix(matrix, source, owner, allow_tiny=False)
        tables.append(Table(matrix, names, n_features, levels, owner, source.index, labels, unseen))
    require_distinct_names(tables[0])
    return tables


def require_distinct_names(table: Table) -> None:
    is_coded = table.levels or table.indicated is not None
    if is_coded and len(set(coded := table.coef_names)) < len(coded):
        repeated = next(name for name in coded if coded.count(name) > 1)
        raise ValueError(f"Encoding X gives duplicate columns named {repeated!r}. Rename one.")


def read_table_like(
    X: Any,
    used: Mask | None = None,
    *,
    names: Any,
    n_features: int,
    levels: Levels,
    drop_first: bool,
    estimator: str,
    labels: list[str] | None = None,
    unseen_levels: Levels | None = None,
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
    require_same_order(labels and as_text(source.labels), labels, "X", "fit")
    given, positions = source.labels, list(range(len(source.labels or [])))
    if given and not labels and given != positions and set(given) == set(positions):
        warnings.warn(
            "The columns of X are numbered out of order, but are matched to those in fit by "
            "position. Give them string names to have their order checked.",
            UserWarning,
            stacklevel=3,
        )
    if levels and sp.issparse(source.data):
        raise ValueError(f"X is sparse, but {estimator} was fitted with categorical columns.")
    matrix = None if levels else numeric_matrix(source)
    if matrix is None:
        columns = [source.column(j) for j in range(n_features)]
        why, rows = "It was numeric in fit.", _mask(used, source)
        matrix = encode(columns, levels, drop_first, rows, why, sparse=True, unseen=unseen_levels)
    owner = owners(n_features, levels, drop_first)
    check_matrix(matrix, source, owner, allow_tiny=True)
    return Table(matrix, names, n_features, levels, owner, source.index)


def open_matrix(data: Any, name: str) -> Source:
    """Wrap input that must be two-dimensional and not empty."""
    source = data if isinstance(data, Source) else Source(data, name)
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
            values = matrix[:, k]
            if isinstance(source, SourceWithGaps):
                values = np.where(np.isnan(values), 0.0, values)
                if not len(out_of_range(sums_of_squares(values[:, None]))):
                    continue
            if values.any():
                check_magnitude(values, source.place(int(owner[k])), allow_tiny=allow_tiny)
        return
    filled = np.diff(matrix.indptr).nonzero()[0]
    with np.errstate(all="ignore"):
        squares = np.add.reduceat(matrix.data[: matrix.nnz] ** 2, matrix.indptr[filled])
    for k in filled[out_of_range(squares)]:
        if matrix.data[matrix.indptr[k] : matrix.indptr[k + 1]].any():
            values = matrix[:, [k]].toarray().ravel()
            check_magnitude(values, source.place(int(owner[k])), allow_tiny=allow_tiny)


def _mask(used: Mask | None, source: Source) -> Mask:
    return np.ones(source.shape[0], bool) if used is None else used


def require_same_columns(source: Source, model: Source) -> None:
    start = "Every design must have the same columns in the same order, but"
    if source.shape[1] != model.shape[1]:
        raise ValueError(
            f"{start} {source.name} has {source.shape[1]} and {model.name} has {model.shape[1]}."
        )
    if not (source.names() or model.names()):
        require_same_order(as_text(source.labels), as_text(model.labels), source.name, model.name)
    given, expected = (each.names() or range(model.shape[1]) for each in (source, model))
    for j, (label, wanted) in enumerate(zip(given, expected, strict=True)):
        if label != wanted:
            raise ValueError(
                f"{start} column {j} is {label!r} in {source.name} and {wanted!r} in {model.name}."
            )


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
