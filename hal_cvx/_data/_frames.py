"""One view of pandas, polars and NumPy containers. Neither frame library is imported."""

import sys
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hal_cvx._data._values import (
    Place,
    as_floats,
    plain_values,
    refuse_disguised_text,
    refuse_missing,
    time_error,
)
from hal_cvx._model._common import Floats, Ints


class Column(NamedTuple):
    """A column without missing values: numbers, strings, or codes into declared categories."""

    values: np.ndarray
    place: Place
    categories: np.ndarray | None = None

    @property
    def is_numeric(self) -> bool:
        return self.categories is None and self.values.dtype.kind != "U"

    def factorize(self) -> tuple[np.ndarray, Ints]:
        """The observed levels, in declared order or else sorted, and each row's level."""
        levels, codes = np.unique(self.values, return_inverse=True)
        return (levels if self.categories is None else self.categories[levels]), codes

    def numbers(self, reason: str) -> Floats:
        """The values as floats. `reason` says why anything else is an error."""
        if self.is_numeric:
            return as_floats(self.values)
        levels, codes = self.factorize()
        if self.categories is None:
            refuse_disguised_text(levels, codes, self.place, categories_allowed=False)
        what = f"text or categories, such as {levels.tolist()[codes[0]]!r}"
        raise self.place.error(what, 0, reason)


def is_dask(data: Any) -> bool:
    """Whether this is a Dask array."""
    return _is(data, "dask.array", "Array")


def _is(data: Any, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(data, tuple(getattr(module, c) for c in classes))


class Source:
    """User input of any shape, to be read as a block of numbers or column by column."""

    def __init__(self, data: Any, name: str, first_row: int = 0) -> None:
        self.name, self.first_row = name, first_row
        self.labels: list[Any] | None = None
        self.index: Any = None
        if type(data) is np.ndarray or sp.issparse(data):
            pass
        elif _is(data, "pandas", "DataFrame"):
            self.labels, self.index = data.columns.tolist(), data.index
        elif _is(data, "pandas", "Series"):
            self.index = data.index
        elif _is(data, "pandas", "Index") or _is(data, "pandas.api.extensions", "ExtensionArray"):
            data = sys.modules["pandas"].Series(data)
        elif _is(data, "polars", "DataFrame"):
            self.labels = data.columns
        elif _is(data, "polars", "LazyFrame"):
            raise ValueError(f"{name} is a polars LazyFrame. Call .collect() on it first.")
        elif is_dask(data):
            raise ValueError(
                f"{name} is a Dask array, which this would load into memory. Only a Gaussian "
                "likelihood and GraphicalHAL can fit or score in blocks, and only if X is a Dask "
                f"array. If {name} fits in memory, pass {name}.compute()."
            )
        elif _is(data, "dask.dataframe", "DataFrame", "Series"):
            raise ValueError(
                f"{name} is a Dask {type(data).__name__}. Pass {name}.to_dask_array(lengths=True), "
                f"or {name}.compute() if it fits in memory."
            )
        elif not _is(data, "polars", "Series"):
            data = _as_array(data, name)
        self.data = data
        self.shape: tuple[int, ...] = data.shape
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

    def block(self) -> Floats | None:
        """Everything as unchecked floats, if the dtypes alone show it to be numbers."""
        data = self.data
        if type(data) is np.ndarray:
            return as_floats(data) if data.dtype.kind in "biuf" else None
        if _is(data, "pandas", "DataFrame") and all(
            isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(data.dtypes)
        ):
            return data.to_numpy(dtype=np.float64)
        return None

    def sparse_frame(self) -> sp.csc_array | None:
        """A pandas frame of sparse columns that leave out zeros, as a sparse matrix."""
        if not _is(self.data, "pandas", "DataFrame") or not all(
            _is(dtype, "pandas", "SparseDtype")
            and dtype.kind in "biuf"
            and isinstance(dtype.fill_value, int | float | np.generic)
            and dtype.fill_value == 0
            for dtype in self.data.dtypes
        ):
            return None
        arrays = [series.array for _, series in self.data.items()]
        values = np.concatenate([as_floats(array.sp_values) for array in arrays])
        rows = np.concatenate([array.sp_index.indices for array in arrays])
        starts = np.cumsum([0, *(array.npoints for array in arrays)])
        return sp.csc_array((values, rows, starts), shape=self.shape)

    def column(self, position: int) -> Column:
        """The checked column at this position. One-dimensional input has only column 0."""
        data, place, flat = self.data, self.place(position), len(self.shape) < 2
        if _is(data, "pandas", "DataFrame", "Series"):
            return _from_pandas(data if flat else data.iloc[:, position], place)
        if _is(data, "polars", "DataFrame", "Series"):
            return _from_polars(data if flat else data.to_series(position), place)
        if self.labels is not None:
            data = data[self.labels[position]]
        elif not flat:
            data = data[:, position]
        return Column(plain_values(data.reshape(self.shape[:1] or 1), place), place)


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


def _from_pandas(series: Any, place: Place) -> Column:
    if series.dtype.kind in "mM":
        raise time_error(place)
    refuse_missing(np.asarray(series.isna()), place)
    if _is(series.dtype, "pandas", "CategoricalDtype"):
        declared = series.cat.categories
        categories = declared.to_numpy(dtype=object if declared.dtype.kind in "mM" else None)
        if categories.dtype == object and len(types := set(map(type, categories))) == 1:
            categories = categories.astype(*types) if types <= {str, bool, int} else categories
        return Column(series.cat.codes.to_numpy(), place, categories)
    return Column(plain_values(np.asarray(series), place), place)


def _from_polars(series: Any, place: Place) -> Column:
    polars, dtype = sys.modules["polars"], series.dtype
    if dtype.is_temporal():
        raise time_error(place)
    if series.null_count():
        refuse_missing(series.is_null().to_numpy(), place)
    if dtype == polars.Enum:
        return Column(series.to_physical().to_numpy(), place, np.array(dtype.categories.to_list()))
    if dtype == polars.Categorical:
        # Its own order is that of first appearance, which changes with the order of the rows.
        categories, codes = np.unique(np.array(series.to_list()), return_inverse=True)
        return Column(codes, place, categories)
    if (
        dtype == polars.Boolean
        or dtype.is_float()
        or (dtype.is_integer() and "128" not in str(dtype))
    ):
        values = series.to_numpy()
    else:
        values = np.fromiter(series.to_list(), dtype=object, count=len(series))
    return Column(plain_values(values, place), place)
