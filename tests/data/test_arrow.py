import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from hal_cvx._data._table import read_table
from hal_cvx._data._vectors import read_labels, read_offset, read_target, read_weights

TABLE = read_table(np.ones((4, 1)))


def dictionary(codes, levels, ordered=False):
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int8()), levels, ordered=ordered)


def in_chunks(array):
    return pa.chunked_array([array[:1], array[1:]])


def in_pandas(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


def pandas_frame(columns):
    return pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)


frames = pytest.mark.parametrize("frame", [pa.table, pa.record_batch, pandas_frame])
vectors = pytest.mark.parametrize("vector", [lambda array: array, in_chunks, in_pandas])
numbers = pytest.mark.parametrize(
    "array",
    [
        *(pa.array([1, 0, 1, 1], t) for t in [pa.uint8(), pa.int64(), pa.float32()]),
        *(pa.array(map(Decimal, "1011"), t(5, 2)) for t in [pa.decimal128, pa.decimal256]),
        pa.array([True, False, True, True]),
    ],
    ids=lambda array: str(array.type),
)
bad = pytest.mark.parametrize(
    ("array", "message"),
    [
        (pa.array([1, 2, None, 3]), "missing value.*row 2"),
        (pa.array([1, 2, np.nan, 3]), "missing value.*row 2"),
        (pa.array([1, np.inf, 2, 3]), "infinity.*row 1"),
        (pa.array([True, None, False, True]), "missing value.*row 1"),
        (pa.array(["a", "b", "a", None]), "missing value.*row 3"),
        (pa.array([Decimal(1), None, None, None]), "missing value.*row 1"),
        (pa.nulls(4), "missing value.*row 0"),
        (dictionary([0, 1, None, 0], [5, 7]), "missing value.*row 2"),
        (dictionary([0, 0, 0, 1], ["a", None]), "missing value.*row 3"),
        (dictionary([0, 0, 0, 1], [5, None], ordered=True), "missing value.*row 3"),
        (pa.array([1, 2, 3, 4], pa.timestamp("ns", "UTC")), "dates"),
        (pa.array([1, 2, 3, 4], pa.duration("s")), "durations"),
        (pa.array([1, 2, 3, 4], pa.date64()), "dates"),
        (pa.array([datetime.time(1)] * 4), "times"),
    ],
)


@frames
@numbers
def test_numbers_keep_their_names_and_values(frame, array):
    table = read_table(frame({"a": array, "b": [2**60, 2, 3, 4]}))
    assert table.names == ["a", "b"]
    assert_array_equal(table.matrix.T, np.array([[1.0, 0, 1, 1], [2**60, 2, 3, 4]]), strict=True)


@frames
@pytest.mark.parametrize(
    ("array", "levels"),
    [
        *(
            (pa.array(list("cabc"), t), ["a", "b", "c"])
            for t in [pa.string(), pa.large_string(), pa.string_view()]
        ),
        (dictionary([0, 2, 3, 0], ["c", "unused", "a", "b"]), ["a", "b", "c"]),
        (dictionary([0, 1, 2, 0], [30, 4, 10]), [4, 10, 30]),
        (dictionary([3, 0, 2, 3], ["low", "unused", "mid", "high"], True), ["low", "mid", "high"]),
        (dictionary([2, 0, 1, 2], [30, 4, 10], True), [30, 4, 10]),
    ],
)
def test_text_and_dictionaries_are_categories(frame, array, levels):
    table = read_table(frame({"g": array}))
    assert table.levels[0].tolist() == levels
    assert table.coef_names == [f"g={level}" for level in levels[1:]]
    assert_array_equal(table.matrix.T, [[0, 0, 1, 0], [1, 0, 0, 1]])


@pytest.mark.parametrize("frame", [pa.table, pandas_frame])
@pytest.mark.parametrize(("ordered", "levels"), [(False, [3, 5, 7]), (True, [7, 5, 3])])
def test_chunks_may_have_different_dictionaries(frame, ordered, levels):
    chunks = [dictionary([1, 0], [7, 5], ordered), dictionary([0, 1, 1], [5, 3], ordered)]
    table = read_table(frame({"g": pa.chunked_array(chunks)}), drop_first=False)
    assert table.levels[0].tolist() == levels
    assert_array_equal(table.matrix @ levels, [5, 7, 5, 3, 3])


@frames
@bad
def test_bad_column_is_named(frame, array, message):
    with pytest.raises(ValueError, match=f"Column 'bad' of X .*{message}"):
        read_table(frame({"ok": [1, 2, 3, 4], "bad": array}))


def test_repeated_names_are_refused():
    with pytest.raises(ValueError, match="'a'"):
        read_table(pa.table([[1, 2], [3, 4]], names=["a", "a"]))


@vectors
@numbers
@pytest.mark.parametrize("read", [read_target, read_weights, read_offset])
def test_vectors_of_numbers(vector, array, read):
    assert_array_equal(read(vector(array), TABLE), np.array([1.0, 0, 1, 1]), strict=True)


@vectors
@bad
@pytest.mark.parametrize("read", [read_weights, read_labels])
def test_bad_vector_is_refused(vector, array, message, read):
    with pytest.raises(ValueError, match=message):
        read(vector(array), TABLE)


@vectors
def test_a_dictionary_of_integers_is_a_target_by_its_values(vector):
    assert read_target(vector(dictionary([0, 1, 0, 0], [5, 7])), TABLE).tolist() == [5, 7, 5, 5]


@vectors
@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (pa.array(["yes", "no", "yes", "yes"]), ["no", "yes"]),
        (pa.array([True, False, True, True]), [False, True]),
        (pa.array([2**60 + 1, 2**60, 2**60 + 1, 2**60 + 1]), [2**60, 2**60 + 1]),
        (dictionary([0, 1, 0, 0], [7, 5]), [5, 7]),
        (dictionary([0, 1, 0, 0], ["yes", "no"], ordered=True), ["no", "yes"]),
    ],
)
def test_labels_keep_their_values(vector, array, expected):
    classes, codes = read_labels(vector(array), TABLE)
    assert_array_equal(classes, np.array(expected), strict=True)
    assert codes.tolist() == [1, 0, 1, 1]


@frames
def test_several_targets_and_offsets(frame):
    y, expected = frame({"t": [1, 2, 3, 4], "e": [True, False] * 2}), [[1, 2, 3, 4], [1, 0, 1, 0]]
    assert read_target(y, TABLE, ndim=2).T.tolist() == expected
    assert read_offset(y, TABLE, width=2).T.tolist() == expected
