"""One view of arrays, and of the frames that narwhals reads: pandas, polars and Arrow."""

import sys
from collections import Counter
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import scipy.sparse as sp

from hal_cvx._data._values import Place, as_floats, plain_values, refuse_disguised_text
from hal_cvx._model._common import Floats, Ints, Mask


class Column(NamedTuple):
    """A column without missing values: numbers, strings, or codes into declared categories."""

    values: Any  # an ndarray, or a pandas SparseArray of numbers that leaves out zeros
    place: Place
    categories: np.ndarray | None = None

    @property
    def is_numeric(self) -> bool:
        return self.categories is None and self.values.dtype.kind != "U"

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.values, pd.arrays.SparseArray)

    def factorize(self) -> tuple[np.ndarray, Ints]:
        """The observed levels, in declared order or else sorted, and each row's level."""
        levels, codes = np.unique(np.asarray(self.values), return_inverse=True)
        return (levels if self.categories is None else self.categories[levels]), codes

    def numbers(self, reason: str) -> Floats:
        """The values as floats. `reason` says why anything else is an error."""
        if self.is_numeric:
            return as_floats(np.asarray(self.values))
        if self.categories is not None and (own := numeric_levels(self.categories)) is not None:
            return plain_values(own[self.values], self.place)
        levels, codes = self.factorize()
        if self.categories is None:
            refuse_disguised_text(levels, codes, self.place, categories_allowed=False)
        what = f"text or categories, such as {levels.tolist()[codes[0]]!r}"
        raise self.place.error(what, 0, reason)


def numeric_levels(levels: Any) -> Floats | None:
    """Declared levels as floats, if they are all numbers."""
    numeric = all(isinstance(level, Real | Decimal | np.bool_) for level in levels)
    return np.array(levels, float) if numeric else None


def is_dask(data: Any) -> bool:
    """Whether this is a Dask array, frame or series."""
    return _is(data, "dask.array", "Array") or _is(data, "dask.dataframe", "DataFrame", "Series")


def _is(data: Any, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(data, tuple(getattr(module, c) for c in classes))


class Source:
    """User input of any shape, to be read as a matrix of numbers or column by column."""

    def __init__(self, data: Any, name: str, first_row: int = 0) -> None:
        self.name, self.first_row = name, first_row
        data = data if type(data) is np.ndarray else _open(data, name)
        self.data: Any = data
        self.shape: tuple[int, ...] = data.shape
        self.index = data.index if isinstance(data, pd.DataFrame | pd.Series) else None
        self.labels = list(data.columns) if isinstance(data, pd.DataFrame | nw.DataFrame) else None
        if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
            self.labels = list(data.dtype.names)
            self.shape = (len(data), len(self.labels))

    def names(self) -> list[str] | None:
        """The column names, if they are strings."""
        if self.labels is None:
            return None
        if len(set(self.labels)) < len(self.labels):
            repeated = [label for label, count in Counter(self.labels).items() if count > 1]
            raise ValueError(f"{self.name} has duplicate column names: {repeated}. Rename them.")
        others = [label for label in self.labels if not isinstance(label, str)]
        if 0 < len(others) < len(self.labels):
            raise ValueError(
                f"{self.name} has column names that are strings and others that are not, such as "
                f"{others[0]!r}. Use {self.name}.columns = {self.name}.columns.astype(str)."
            )
        return None if others else [str(label) for label in self.labels]

    def place(self, position: int) -> Place:
        """How errors name the column at this position."""
        if len(self.shape) < 2:
            return Place(self.name, self.index, self.first_row)
        label = position if self.labels is None else self.labels[position]
        return Place(f"Column {label!r} of {self.name}", self.index, self.first_row)

    def as_matrix(self) -> Floats | None:
        """Everything as unchecked floats, if the dtypes alone show it to be numbers."""
        data = self.data
        if type(data) is np.ndarray:
            return as_floats(data) if data.dtype.kind in "biuf" else None
        if isinstance(data, pd.DataFrame) and all(
            dtype.kind in "biuf" and not isinstance(dtype, pd.SparseDtype)
            for dtype in set(data.dtypes)
        ):
            return data.to_numpy(dtype=np.float64, na_value=np.nan)
        if isinstance(data, nw.DataFrame) and all(_fits_numpy(each.dtype) for each in self.series):
            return np.array([each.to_numpy() for each in self.series], np.float64).T
        return None

    def as_sparse(self) -> Any:
        """A sparse input as unchecked floats, by column and without repeated entries."""
        if self.data.dtype.kind == "c":
            raise ValueError("X has complex numbers. Complex data not supported.")
        matrix = sp.csc_array(self.data)
        matrix.data = as_floats(matrix.data)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()  # the next step works in place, on what may be the user's arrays
            matrix.sum_duplicates()
        return matrix

    @cached_property
    def series(self) -> list[Any]:
        """The columns of a frame. Taking them together is far quicker than one at a time."""
        if isinstance(self.data, pd.DataFrame):
            return [series for _, series in self.data.items()]
        return list(self.data.iter_columns())

    def column(self, position: int) -> Column:
        """The checked column at this position. One-dimensional input has only column 0."""
        return _read_column(self._cells(position), self.place(position))

    def observed(self, position: int) -> tuple[Column | None, Mask]:
        """The checked cells of a column that are not missing, if any, and which ones are."""
        cells, place = self._cells(position), self.place(position)
        missing = _missing(cells)
        if missing.all():
            return None, missing
        if missing.any():
            kept = np.flatnonzero(~missing)
            cells = cells.iloc[kept] if isinstance(cells, pd.Series) else cells[kept]
            place = place._replace(kept=kept)
        return _read_column(cells, place), missing

    def _cells(self, position: int) -> Any:
        data = self.data
        if isinstance(data, pd.DataFrame | nw.DataFrame):
            return self.series[position]
        if self.labels is not None:
            data = data[self.labels[position]]
        elif len(self.shape) == 2:
            data = data[:, position]
        return data.reshape(self.shape[:1] or 1) if isinstance(data, np.ndarray) else data


class SourceWithGaps(Source):
    """Numeric input in which a missing value of any kind is read as NaN."""

    def column(self, position: int) -> Column:
        seen, missing = self.observed(position)
        values = np.full(len(missing), np.nan)
        if seen is not None:
            values[~missing] = self.numbers(seen, position)
        return Column(values, self.place(position))

    def numbers(self, column: Column, position: int) -> Floats:
        return column.numbers("This model takes only numeric columns.")


def numeric_matrix(source: Source) -> Any:
    """The whole input at once, or None if it has to be read column by column."""
    return source.as_sparse() if sp.issparse(source.data) else source.as_matrix()


def _missing(cells: Any) -> Mask:
    if isinstance(cells, nw.Series):
        nulls = cells.is_null().to_numpy()
        return nulls | (cells.dtype.is_float() and np.isnan(cells.to_numpy()))
    if isinstance(cells, np.ndarray):
        return np.ma.getmaskarray(cells) | pd.isna(np.asarray(cells))
    if cells.dtype.kind == "f":  # an Arrow column can hold NaN beside its nulls
        return np.isnan(cells.to_numpy(dtype=float, na_value=np.nan))
    return np.asarray(cells.isna())


def _read_column(cells: Any, place: Place) -> Column:
    if isinstance(cells, np.ndarray):
        return Column(plain_values(cells, place), place)
    return _read_series(cells, place)


def _open(data: Any, name: str) -> Any:
    """The input as an array, a sparse matrix, or a frame or series of pandas or narwhals."""
    # pandas stays itself: narwhals has no sparse columns, and refuses repeated names even in y.
    if sp.issparse(data) or isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data)
    if is_dask(data):
        raise ValueError(
            f"{name} is a Dask {type(data).__name__.lower()}, which this would load into memory. "
            "Rows are read in partitions only if X is in Dask, and by MultiTaskHAL only under a "
            f"Gaussian likelihood. If {name} fits in memory, pass {name}.compute()."
        )
    # narwhals reads only Arrow's chunked containers.
    if _is(data, "pyarrow", "RecordBatch"):
        data = sys.modules["pyarrow"].table(data)
    elif _is(data, "pyarrow", "Array"):
        data = sys.modules["pyarrow"].chunked_array([data])
    data = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(data, nw.LazyFrame):
        raise ValueError(f"{name} is a LazyFrame. Call .collect() on it first.")
    return data if isinstance(data, nw.DataFrame | nw.Series) else _as_array(data, name)


def _as_array(data: Any, name: str) -> np.ndarray:
    if np.ma.isMaskedArray(data):
        return np.ma.array(np.asarray(data), mask=np.ma.getmask(data))
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length.") from error
    if array.dtype.kind in "US" and isinstance(data, list | tuple):
        # NumPy turns every number, NaN included, into text once it meets one string.
        return np.array(data, dtype=object)
    return array


def _fits_numpy(dtype: Any) -> bool:
    """Whether a narwhals dtype is one of NumPy's kinds of number."""
    is_number = dtype.is_float() or dtype.is_integer() or dtype == nw.Boolean
    return is_number and dtype not in (nw.Int128, nw.UInt128)


def _read_series(data: Any, place: Place) -> Column:
    if isinstance(data.dtype, np.dtype) and data.dtype.kind in "biuf":
        return Column(plain_values(data.to_numpy(), place), place)  # for speed in wide frames
    if isinstance(data.dtype, pd.SparseDtype) and data.dtype.kind in "biuf":
        array, fill = data.array, data.dtype.fill_value
        if pd.notna(fill) and fill == 0 and np.isfinite(array.sp_values).all():
            return Column(array, place)
    if isinstance(data.dtype, pd.ArrowDtype):
        data = data.array.__arrow_array__()  # pandas cannot list the levels of a dictionary
    series = nw.from_native(data, series_only=True)
    dtype = series.dtype
    if dtype.is_temporal():
        raise place.time_error()
    if series.null_count():
        place.refuse_missing(series.is_null().to_numpy())
    if dtype in (nw.Categorical, nw.Enum):
        return _read_categories(series, place)
    if _fits_numpy(dtype) or series.implementation.is_pandas():
        return Column(plain_values(series.to_numpy(), place), place)
    return Column(plain_values(np.fromiter(series.to_list(), dtype=object), place), place)


def _read_categories(series: Any, place: Place) -> Column:
    if series.implementation.is_pandas():
        coded = series.to_native().array
    elif series.dtype == nw.Enum:
        coded = pd.Categorical(series.to_numpy(), series.dtype.categories)
    elif series.implementation.is_pyarrow():
        order = series.cat.get_categories().drop_nulls()
        order = order if nw.is_ordered_categorical(series) else order.sort()
        coded = pd.Categorical(series.to_numpy(), order.to_numpy())
    else:
        # Sorted, because the stored order is that of first appearance, which changes with the rows.
        coded = pd.Categorical(series.to_numpy())
    place.refuse_missing(coded.isna())  # an Arrow dictionary can hold a null as a level
    declared = coded.categories
    categories = declared.to_numpy(dtype=object if declared.dtype.kind in "mM" else None)
    types = set(map(type, categories))
    if types in [{str}, {bool}, {int}]:
        categories = categories.astype(*types)
    return Column(coded.codes, place, categories)
