"""Read what comes with `X` (target, labels, weights, offset) or replaces it (a covariance)."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import DataConversionWarning

from hal_cvx._data._frames import Source
from hal_cvx._data._labels import as_text
from hal_cvx._data._table import Table, check_matrix, open_matrix
from hal_cvx._data._values import first, warn_of_spellings
from hal_cvx._em._result import warn
from hal_cvx._model._common import Floats, Ints

NO_WEIGHT = "sample_weight is zero in every row. At least one must be positive."


class HasRows(Protocol):
    """What a vector must line up with: `X`, read or not."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def index(self) -> Any: ...


def read_target(y: Any, table: HasRows, *, ndim: int | None = 1, infinite: bool = False) -> Floats:
    """Read a numeric `y`.

    `ndim=1` gives a vector, `ndim=2` a matrix, and None a vector unless `y` has several columns.
    `infinite` lets infinities through, for a likelihood that may give them a meaning.
    """
    source = _open_target(y, table)
    if is_vector := ndim == 1 or (ndim is None and source.shape[1:] in [(), (1,)]):
        _require_one_target(source)
    bounds = _with_infinities(source) if infinite else None
    if bounds is None:
        numbers = read_numbers(source, allow_tiny=False)
    else:
        finite = Source(np.where(np.isinf(bounds), 0.0, bounds), source.name)
        numbers = bounds.reshape(read_numbers(finite, allow_tiny=False).shape)
    return numbers[:, 0] if is_vector else numbers


def _with_infinities(source: Source) -> Floats | None:
    numbers = source.as_matrix()
    if numbers is None and hasattr(source.data, "to_numpy"):
        numbers = source.data.to_numpy()
    is_float = numbers is not None and numbers.dtype.kind == "f"
    return numbers if is_float and np.isinf(numbers).any() else None  # type: ignore[arg-type]


def read_labels(y: Any, table: HasRows) -> tuple[np.ndarray, Ints]:
    """Read class labels: the sorted classes, and each row's position among them."""
    source = _open_target(y, table)
    _require_one_target(source)
    column = source.column(0)
    if column.values.dtype.kind == "f" and (fractional := np.asarray(column.values) % 1 != 0).any():
        row = first(fractional)
        raise ValueError(
            f"Unknown label type: continuous. y has {column.values[row]} in "
            f"{column.place.row(row)}, but a classifier needs discrete classes."
        )
    classes, codes = column.factorize()
    # scikit-learn's metrics assume sorted classes, whatever order the categories declare.
    try:
        classes, ranks = np.unique(classes, return_inverse=True)
    except TypeError as error:
        raise ValueError(f"y mixes labels of different types: {classes.tolist()}.") from error
    warn_of_spellings(classes, column.place)
    return classes, ranks[codes]


def read_row_labels(source: Source, table: HasRows) -> tuple[np.ndarray, Ints]:
    """Read a label for each row: the distinct labels, and each row's position among them."""
    if not source.shape or source.shape[1:] not in [(), (1,)]:
        raise ValueError(
            f"{source.name} must have one label for each row, but has shape {source.shape}. Pass "
            "the column itself and not its name, and join several columns into one."
        )
    _check_rows(source, table)
    column = source.column(0)
    labels, codes = column.factorize()
    warn_of_spellings(labels, column.place)
    return labels, codes


def read_weights(sample_weight: Any, table: HasRows) -> Floats:
    """Read non-negative sample weights, which default to one."""
    if sample_weight is None:
        return np.ones(table.shape[0])
    source = Source(sample_weight, "sample_weight")
    weights = _number_per_row(source, table, allow_tiny=False)
    refuse_negative(weights, source)
    if not weights.any():
        raise ValueError(NO_WEIGHT)
    return weights


def refuse_negative(weights: Floats, source: Source) -> None:
    if (negative := weights < 0).any():
        row = first(negative)
        what = f"a negative value ({weights[row]:g})"
        raise source.place(0).error(what, row, "Weights must be zero or more.")


def read_offset(offset: Any, table: HasRows, width: int | None = None) -> Floats | None:
    """Read a known term of the linear predictor, which has `width` columns if that is given."""
    if offset is None:
        return None
    source = Source(offset, "offset")
    if width is None:
        return _number_per_row(source, table, allow_tiny=True)
    if source.shape[1:] != (width,):
        raise ValueError(
            f"offset needs a column for each of the {width} classes, tasks or predictors, but has "
            f"shape {source.shape}."
        )
    _check_rows(source, table)
    return read_numbers(source, allow_tiny=True)


def read_times(times: Any) -> Floats:
    """Read the times at which to evaluate a curve."""
    source = Source(times, "times")
    if len(source.shape) > 1:
        raise ValueError(f"times must be a number or 1D, but has shape {source.shape}.")
    return read_numbers(source, allow_tiny=True)[:, 0]


def read_covariance(
    S: Any, n_samples: Any, usable: Callable[[Floats], bool] = lambda matrix: False
) -> Table:
    """Read a covariance matrix. The table holds an exactly symmetric copy.

    An indefinite one is refused, unless its diagonal is positive and `usable` accepts it.
    """
    is_number = isinstance(n_samples, Real) and not isinstance(n_samples, bool)
    if not is_number or not 0 < float(n_samples) < np.inf:
        raise ValueError(f"n_samples must be a positive number, not {n_samples!r}.")
    source = open_matrix(S.toarray() if sp.issparse(S) else S, "S")
    size = source.shape[1]
    if source.shape[0] != size:
        raise ValueError(f"A covariance must be square, but S has shape {source.shape}.")
    names = source.names()
    if source.index is not None and source.labels is not None:
        rows = source.index.tolist()
        # Rows that are merely numbered say nothing against named columns.
        if rows != source.labels and not (names and rows == list(range(size))):
            j = first(np.array([a != b for a, b in zip(rows, source.labels, strict=True)]))
            raise ValueError(
                f"The row labels of S must match its columns, but row {j} is {rows[j]!r} and "
                f"column {j} is {source.labels[j]!r}."
            )
    matrix = _symmetric_semidefinite(read_numbers(source, allow_tiny=True), source, usable)
    return replace(Table.of(matrix, names), labels=None if names else as_text(source.labels))


def warn_if_covariance(matrix: Floats) -> None:
    """Rows of data are almost never square and symmetric, with a positive diagonal."""
    if not (1 < len(matrix) == matrix.shape[1] and (matrix.diagonal() > 0).all()):
        return
    scaled = matrix / np.outer(*[np.sqrt(matrix.diagonal())] * 2)
    if np.allclose(scaled, scaled.T, atol=1e-5, equal_nan=True):
        warn(
            "X is square and symmetric, like a covariance or correlation matrix, but it is read "
            "as rows of data. To fit such a matrix, call fit_covariance(S, n_samples).",
            UserWarning,
        )


def _symmetric_semidefinite(S: Floats, source: Source, usable: Callable[[Floats], bool]) -> Floats:
    """Symmetrise `S`, judging it on the correlation scale so that units do not matter."""
    with np.errstate(over="ignore"):
        single_precision = np.array_equal(S, S.astype(np.float32))
    rounding = 1e-6 if single_precision else 1e-10
    deviations = np.sqrt(np.abs(np.diag(S)))
    scale = np.outer(deviations, deviations)

    asymmetric = np.abs(S - S.T) > 10 * rounding * np.maximum(scale, np.abs(S))
    if asymmetric.any():
        i, j = np.argwhere(asymmetric)[0].tolist()
        place = source.place(j)
        raise ValueError(
            f"A covariance must be symmetric. {place.name} has {S[i, j]:.10g} in {place.row(i)}, "
            f"but the entry across the diagonal is {S[j, i]:.10g}."
        )
    S = (S + S.T) / 2

    # This comes first because it also covers a covariance beside a variance of zero.
    if (np.abs(S) <= 2 * scale).all():
        spectrum = np.linalg.eigvalsh(S / np.where(scale > 0, scale, 1))
        if spectrum[0] >= -rounding * spectrum[-1]:
            return S
    if (S.diagonal() > 0).all():
        if usable(S):
            return S
        advice = (
            "Rounded entries or pairwise deletion of missing values can do this. Pass repair=True "
            "to fit the nearest valid matrix, or bound the precision's eigenvalues from above."
        )
    else:
        name = source.place(first(S.diagonal() <= 0)).name
        advice = f"{name} has a variance that is not positive, and repair=True keeps variances."
    # With the largest variances first, LAPACK resolves eigenvalues far below the largest.
    order = np.argsort(-deviations)
    smallest = np.linalg.eigvalsh(S[np.ix_(order, order)])[0]
    raise ValueError(
        f"S is not a covariance: it has the negative eigenvalue {smallest:.6g}, so it is not "
        f"positive semidefinite. {advice}"
    )


def _open_target(y: Any, table: HasRows) -> Source:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    source = y if isinstance(y, Source) else Source(y, "y")
    if len(source.shape) not in (1, 2) or source.shape[1:] == (0,):
        raise ValueError(f"y must have a value or a row per sample, but has shape {source.shape}.")
    _check_rows(source, table)
    return source


def _require_one_target(source: Source) -> None:
    if source.shape[1:] == (1,):
        warnings.warn(
            "A column-vector y was passed when a 1d array was expected. It is read as a vector; "
            "pass y with shape (n_samples,) to avoid this warning.",
            DataConversionWarning,
            stacklevel=4,
        )
    elif len(source.shape) != 1:
        raise ValueError(f"y should be a 1d array, but has shape {source.shape}.")


def _check_rows(source: Source, table: HasRows) -> None:
    """Raise unless the input is dense and its rows are those of the table."""
    name, n_rows = source.name, table.shape[0]
    if sp.issparse(source.data):
        raise ValueError(f"A sparse {name} is not supported. Pass {name}.toarray().")
    if source.shape[0] != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: {n_rows} and {source.shape[0]}."
        )
    if source.index is None or table.index is None or source.index.equals(table.index):
        return
    # Label by label, because equal labels may be stored in different dtypes.
    for row, (given, expected) in enumerate(
        zip(source.index.tolist(), table.index.tolist(), strict=True)
    ):
        if given is not expected and (given == expected) is not True:  # pd.NA equals nothing
            raise ValueError(
                f"The index of {name} does not match that of X: row {row} is {given!r} in "
                f"{name} and {expected!r} in X. Use {name}.loc[X.index] to pair rows by "
                f"label, or {name}.to_numpy() to pair them by position."
            )


def _number_per_row(source: Source, table: HasRows, *, allow_tiny: bool) -> Floats:
    if not source.shape:
        return np.full(table.shape[0], read_numbers(source, allow_tiny=allow_tiny)[0, 0])
    if source.shape[1:] not in [(), (1,)]:
        raise ValueError(f"{source.name} must be a number or 1D, but has shape {source.shape}.")
    _check_rows(source, table)
    return read_numbers(source, allow_tiny=allow_tiny)[:, 0]


def read_numbers(source: Source, *, allow_tiny: bool) -> Floats:
    """The input as a checked matrix, with one column if it has fewer than two dimensions."""
    width = source.shape[1] if len(source.shape) == 2 else 1
    numbers = source.as_matrix()
    if numbers is None:
        reason = f"{source.name} must be numeric."
        numbers = np.column_stack([source.column(j).numbers(reason) for j in range(width)])
    matrix = numbers.reshape(-1, width)
    check_matrix(matrix, source, range(width), allow_tiny=allow_tiny)
    return matrix
