import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import DataConversionWarning

from hal_cvx._data._table import read_table
from hal_cvx._data._vectors import (
    read_covariance,
    read_labels,
    read_offset,
    read_target,
    read_weights,
)

TABLE = read_table(pd.DataFrame({"a": [1.0, 2, 3]}))
NUMERIC_READERS = [read_target, read_weights, read_offset]
NOT_A_COVARIANCE = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])


@pytest.mark.parametrize("read", NUMERIC_READERS)
@pytest.mark.parametrize(
    "values",
    [
        [1, 0, 1],
        (True, False, True),
        np.ma.array([1, 0, 1]),
        pd.array([1, 0, 1]),
        pd.Index([1, 0, 1]),
        pd.Series([1, 0, 1], index=pd.Index([0, 1, 2], dtype="Int64")),
        *(pd.Series([1, 0, 1]).astype(t) for t in ["f4", "Int64", "boolean", "O", "Sparse[int]"]),
        pl.Series([1, 0, 1]),
    ],
)
def test_any_container_gives_the_same_floats(read, values):
    assert_array_equal(read(values, TABLE), np.array([1.0, 0, 1]), strict=True)


@pytest.mark.parametrize("read", [*NUMERIC_READERS, read_labels])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, np.nan, 1], "NaN.*row 1"),
        ([1, 1, np.inf], "infinity.*row 2"),
        (["a", np.nan, "b"], "missing.*row 1"),
        (pd.Series([1, pd.NA, 1], dtype="Int64"), "missing.*row 1"),
        (pl.Series([1, None, 1]), "missing.*row 1"),
        (np.ma.array([1, 1, 1], mask=[0, 1, 0]), "missing.*row 1"),
        ([1, "a", 1], "mixes text"),
        ([1j, 1, 1], "Complex data not supported"),
        (np.arange(3).astype("M8[D]"), "dates"),
        ([1, 1], "inconsistent numbers of samples: 3 and 2"),
        (np.ones((3, 2)), r"shape \(3, 2\)"),
        (sp.csr_array(np.ones((3, 1))), "sparse"),
        (pd.Series([1, 1, 1], index=[0, 2, 1]), "index .* row 1 is 2 in"),
        (pd.Series([1, 1, 1], index=pd.Index([0, 1, None], dtype="Int64")), "index .* row 2"),
    ],
)
def test_bad_vector_is_refused(read, values, message):
    with pytest.raises(ValueError, match=message):
        read(values, TABLE)


@pytest.mark.parametrize(
    ("read", "values", "message"),
    [
        (read_target, None, "requires y to be passed, but the target y is None"),
        (read_target, 3.0, r"shape \(\)"),
        (read_target, ["1,5", "2", "3"], "numbers stored as text"),
        (read_target, pd.Series([*"aba"], dtype="category"), "y must be numeric"),
        (read_target, ["1", "2", "#N/A"], "row 2 has '#N/A'"),
        (read_weights, ["1", "-", "3"], "row 1 has '-'"),
        (read_target, [1, 1e200, 1], "overflow.*row 1"),
        (read_labels, [1, 0.5, 1], "Unknown label type: continuous.*row 1"),
        (read_labels, pd.Categorical([1, "a", 1]), "mixes labels"),
        (read_weights, [1, -2, 1], r"negative value \(-2\).*row 1"),
        (read_weights, [0, 0, 0], "weight is zero"),
        (read_weights, np.nan, "NaN"),
        (read_weights, "balanced", "sample_weight must be numeric"),
    ],
)
def test_each_reader_has_its_own_rules(read, values, message):
    with pytest.raises(ValueError, match=message):
        read(values, TABLE)


def test_scalars_and_defaults():
    assert read_weights(None, TABLE).tolist() == [1, 1, 1]
    assert read_weights(2, TABLE).tolist() == [2, 2, 2]
    assert read_offset(-0.5, TABLE).tolist() == [-0.5] * 3
    assert read_offset(None, TABLE) is None


def test_targets_may_share_a_name():
    y = pd.DataFrame([[1, 4], [2, 5], [3, 6]], columns=["t", "t"], dtype="Int64")
    assert read_target(y, TABLE, ndim=2).tolist() == [[1, 4], [2, 5], [3, 6]]


def test_target_shapes():
    column, wide = pd.DataFrame({"t": [1, 2, 3]}), {"t": [1, 2, 3], "e": [True, False, True]}
    for ndim in (None, 1):
        with pytest.warns(DataConversionWarning, match="A column-vector y was passed"):
            assert read_target(column, TABLE, ndim=ndim).tolist() == [1, 2, 3]
    assert read_target([1, 2, 3], TABLE, ndim=None).tolist() == [1, 2, 3]
    for y in (column, [1, 2, 3]):
        assert read_target(y, TABLE, ndim=2).tolist() == [[1], [2], [3]]
    for ndim, frame in [(0, pd.DataFrame), (2, pl.DataFrame)]:
        assert read_target(frame(wide), TABLE, ndim=ndim).tolist() == [[1, 1], [2, 0], [3, 1]]
    with pytest.raises(ValueError, match=r"Column 'e' of y.*row 2"):
        read_target(pd.DataFrame(wide | {"e": [1, 0, None]}), TABLE, ndim=2)


@pytest.mark.parametrize(
    ("y", "kind"),
    [
        (["yes", "no", "yes"], "U"),
        (["1", "0", "1"], "U"),
        ([True, False, True], "b"),
        ([1, -1, 1], "i"),
        ([1.0, 0.0, 1.0], "f"),
        (np.array([2**60 + 1, 2**60, 2**60 + 1], dtype=object), "i"),
        (pd.Series([1, 0, 1], dtype="Int64"), "i"),
        (pd.Series([True, False, True], dtype="boolean"), "b"),
        (pd.Series([True, False, True], dtype="category"), "b"),
        (pd.Series([5, 2, 5], dtype="category"), "i"),
        (pd.Series(["b", "a", "b"], dtype="string"), "U"),
        (pd.Categorical(["b", "a", "b"], categories=["c", "b", "a"]), "U"),
        (pl.Series(["b", "a", "b"], dtype=pl.Enum(["c", "b", "a"])), "U"),
        (pl.Series([True, False, True]), "b"),
    ],
)
def test_labels_keep_their_values(y, kind):
    classes, codes = read_labels(y, TABLE)
    assert codes.tolist() == [1, 0, 1]
    assert classes.dtype.kind == kind
    assert classes[codes].tolist() == list(y)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_singular_covariance_in_any_units_is_accepted(seed, dtype):
    X = (np.random.default_rng(seed).normal(size=(8, 25)) * np.logspace(-8, 8, 25)).astype(dtype)
    X[:, 3] = 0
    S = X.T @ X
    S[0, 1] = np.nextafter(S[0, 1], dtype(np.inf))
    S.setflags(write=False)
    matrix = read_covariance(S, 8).matrix
    assert_array_equal(matrix, matrix.T)
    assert_allclose(matrix, S, rtol=2 * np.finfo(dtype).eps)


def test_covariance_names():
    S = {"a": [4.0, 1.5], "b": [1.5, 1.0]}
    for frame in (pd.DataFrame(S), pd.DataFrame(S, index=["a", "b"]), pl.DataFrame(S)):
        assert read_covariance(frame, 10).names == ["a", "b"]
    with pytest.raises(ValueError, match="row 0 is 'b' and column 0 is 'a'"):
        read_covariance(pd.DataFrame(S, index=["b", "a"]), 10)


@pytest.mark.parametrize(
    ("S", "message"),
    [
        (NOT_A_COVARIANCE, r"negative eigenvalue -0\.8,"),
        (NOT_A_COVARIANCE * 1e-20, "negative eigenvalue -8e-21,"),
        (np.diag([1, -1e-30]), "negative eigenvalue -1e-30,"),
        ([[0, 1e-10], [1e-10, 1]], "negative eigenvalue -1e-20,"),
        (np.array([[1, 0.5], [0.4, 1]]) * 1e-20, "symmetric"),
        (np.ones((2, 3)), "square"),
        ([[1, np.nan], [np.nan, 1]], "Column 0 of S.*NaN.*row 1"),
    ],
)
def test_bad_covariance_is_refused(S, message):
    with pytest.raises(ValueError, match=message):
        read_covariance(S, 10)


@pytest.mark.parametrize("units", [[1e-8, 1, 1e8], [1e8, 1e-8, 1], [1, 1e8, 1e-8]])
def test_negative_eigenvalue_is_right_in_uneven_units(units):
    with pytest.raises(ValueError, match="negative eigenvalue") as error:
        read_covariance(NOT_A_COVARIANCE * np.outer(units, units), 10)
    # It tends to the Schur complement of the variable with the smallest units.
    expected = 1e-16 * np.linalg.det(NOT_A_COVARIANCE) / (1 - 0.9**2)
    assert_allclose(float(re.search(r"eigenvalue (\S+),", str(error.value))[1]), expected, 1e-5)


@pytest.mark.parametrize("n_samples", [0, -1, np.nan, np.inf, None, "10", True])
def test_bad_sample_size_is_refused(n_samples):
    with pytest.raises(ValueError, match="n_samples must be a positive number"):
        read_covariance(np.eye(2), n_samples)
