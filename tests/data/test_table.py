import datetime
import enum
import pickle
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.preprocessing import OneHotEncoder

from hal_cvx._data._table import read_table, read_table_like

BITS = np.array([[1.0, 0], [0, 1], [1, 1], [0, 0]])
PEOPLE = {"age": [30, 40, 50, 60, 70], "city": ["Rome", "Oslo", "Lima", "Oslo", "Rome"]}
frames = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])


def like(X, table, drop_first=True):
    fitted = {key: getattr(table, key) for key in ("names", "n_features", "levels")}
    fitted = pickle.loads(pickle.dumps(fitted))
    return read_table_like(X, **fitted, drop_first=drop_first, estimator="Model")


@pytest.mark.parametrize(
    "X",
    [
        BITS.tolist(),
        [[Decimal(int(v)) for v in row] for row in BITS],
        np.ma.array(BITS),
        BITS.view(np.matrix),
        np.rec.fromarrays(BITS.T),
        *(BITS.astype(t) for t in [bool, "u1", "i8", "f2", "f4", ">f8", np.longdouble, object]),
        *(pd.DataFrame(BITS).astype(t) for t in [bool, "f4", "Int64", "Float32", "boolean", "O"]),
        pd.DataFrame(BITS).astype(pd.SparseDtype(float, 1.0)),
        *(
            pl.DataFrame(BITS).cast(t)
            for t in [pl.Boolean, pl.UInt8, pl.Int128, pl.Float32, pl.Decimal(5, 2)]
        ),
    ],
)
def test_any_container_of_numbers_gives_the_same_floats(X):
    table = read_table(X)
    assert type(table.matrix) is np.ndarray
    assert_array_equal(table.matrix, BITS, strict=True)
    assert table.levels == {}
    assert_array_equal(table.owner, [0, 1])


@pytest.mark.parametrize("view", [lambda X: X, np.transpose, lambda X: X[::2, ::2]])
def test_clean_floats_are_read_without_a_copy_or_temporary(view):
    X = view(np.random.default_rng(0).normal(size=(2000, 2000)))
    X.setflags(write=False)
    tracemalloc.start()
    table = read_table(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.matrix is X
    assert peak < X.size / 2


def test_memory_map(tmp_path):
    np.save(tmp_path / "X.npy", BITS)
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    matrix = read_table(X).matrix
    assert type(matrix) is np.ndarray
    assert np.shares_memory(matrix, X)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("container", [sp.csr_array, sp.csr_matrix])
def test_sparse_stays_sparse(layout, container):
    matrix = read_table(container(BITS.astype(int)).asformat(layout)).matrix
    assert isinstance(matrix, sp.csc_array)
    assert_array_equal(matrix.toarray(), BITS, strict=True)


def test_sparse_duplicates_are_summed_in_a_copy():
    X = sp.csc_array(([1.0, 2, 4], [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    assert_array_equal(read_table(X).matrix.data, [2, 5])
    assert_array_equal(X.data, [1, 2, 4])
    assert_array_equal(X.indices, [1, 0, 1])
    assert_array_equal(X.indptr, [0, 3, 3])


@pytest.mark.parametrize("dtype", [pd.SparseDtype(float, 0), pd.SparseDtype(bool, False)])
def test_sparse_frame(dtype):
    X = pd.DataFrame(BITS, columns=["a", "b"]).astype(dtype.subtype).astype(dtype)
    assert_array_equal(read_table(X).matrix.toarray(), BITS)
    assert_array_equal(read_table(X, sparse=False).matrix, BITS)


def test_names():
    assert read_table(BITS).coef_names == ["x0", "x1"]
    assert read_table(pd.DataFrame(BITS)).names is None
    table = read_table(pd.DataFrame(BITS, columns=["a", "b"], index=list("wxyz")))
    assert table.names == table.coef_names == ["a", "b"]
    assert list(table.index) == list("wxyz")


@pytest.mark.parametrize(
    "X",
    [
        *(pd.DataFrame(PEOPLE).astype({"city": t}) for t in ["O", "string", "category"]),
        *(pl.DataFrame(PEOPLE).cast({"city": t}) for t in [pl.String, pl.Categorical]),
    ],
)
def test_categories_are_sorted_indicators(X):
    table = read_table(X)
    assert table.coef_names == ["age", "city=Oslo", "city=Rome"]
    assert_array_equal(table.levels[1], np.array(["Lima", "Oslo", "Rome"]), strict=True)
    assert_array_equal(table.owner, [0, 1, 1])
    assert_array_equal(table.matrix.T, [PEOPLE["age"], [0, 1, 0, 1, 0], [1, 0, 0, 0, 1]])
    assert_array_equal(like(X[3:], table).matrix, table.matrix[3:])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("drop_first", [True, False])
def test_encoding_agrees_with_scikit_learn(seed, drop_first):
    X = np.random.default_rng(seed).choice(list("abcde"), size=(20, 3))
    encoder = OneHotEncoder(drop="first" if drop_first else None, sparse_output=False)
    table = read_table(X, drop_first=drop_first)
    assert_array_equal(table.matrix, encoder.fit_transform(X))
    assert [n.replace("=", "_") for n in table.coef_names] == list(encoder.get_feature_names_out())
    assert_array_equal(like(X[:2], table, drop_first).matrix, encoder.transform(X[:2]))


def test_declared_order_is_kept_without_unused_levels():
    order = ["Rome", "Bern", "Oslo", "Lima"]
    for X in [
        pd.DataFrame(PEOPLE).astype({"city": pd.CategoricalDtype(order)}),
        pl.DataFrame(PEOPLE).cast({"city": pl.Enum(order)}),
    ]:
        table = read_table(X)
        assert table.coef_names == ["age", "city=Oslo", "city=Lima"]
        assert_array_equal(like(pd.DataFrame(PEOPLE), table).matrix, table.matrix)


def test_declared_categories_may_be_numbers_or_intervals():
    X = pd.DataFrame({"zip": ["01", "02", "01"], "id": [2**60, 2**60 + 1, 2**60]})
    X["bin"] = pd.cut([1, 3, 3], [0, 2, 4])
    table = read_table(X.astype("category"))
    assert table.coef_names == ["zip=02", f"id={2**60 + 1}", "bin=(2, 4]"]
    assert_array_equal(like(X, table).matrix, [[0, 0, 0], [1, 1, 1], [0, 0, 1]])


def test_one_level_owns_a_constant_column():
    table = read_table([[1.5, "a"], [2.5, "a"]])
    assert table.coef_names == ["x0", "x1=a"]
    assert_array_equal(table.matrix, [[1.5, 1], [2.5, 1]])


def test_string_enum_members_are_their_values():
    class Size(str, enum.Enum):  # noqa: UP042
        SMALL = "s"
        LARGE = "l"

    assert read_table([[Size.SMALL], [Size.LARGE]]).coef_names == ["x0=s"]


@frames
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1.0, 2.0, np.nan, np.nan], "missing value.*row 2"),
        ([1.0, np.inf, 2.0, 0.0], "infinity.*row 1"),
        ([1, 2, None, 3], "missing value.*row 2"),
        ([True, None, False, True], "missing value.*row 1"),
        (["a", "b", "a", None], "missing value.*row 3"),
        ([None] * 4, "missing value.*row 0"),
        (["1,5", "2,5", "1,5", "3"], "numbers stored as text, such as '1,5'"),
        (["n/a", "$1 200", "15%", "-1e3"], "numbers stored as text.*row 1"),
        (["2020-01-31", "2020-01-31", "1/2/2020", "1/2/2020"], "dates or times stored as text"),
        ([datetime.date(2020, 1, 1)] * 4, "dates"),
        ([datetime.datetime(2020, 1, 1)] * 4, "dates"),
        ([datetime.timedelta(1)] * 4, "durations"),
        (["ann", "bo", "cy", "di"], "identifier"),
        ([1.0, 1e200, 1.0, 1.0], "overflow.*row 1"),
        ([0.0, 1e-200, 0.0, 0.0], "underflow.*row 1"),
    ],
)
@pytest.mark.parametrize("other", [[4, 3, 2, 1], list("abcb")], ids=["numbers", "text"])
def test_bad_column_is_named(frame, values, message, other):
    X = frame({"ok": other, "bad": values})
    with pytest.raises(ValueError, match=f"Column 'bad' of X .*{message}"):
        read_table(X)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ma.array(BITS, mask=[[0, 0], [0, 0], [0, 1], [0, 0]]), "Column 1 .*missing.*row 2"),
        (sp.csr_array([[0, 0, 1], [0, 0, np.nan]]), "Column 2 .*NaN.*row 1"),
        (sp.csr_array([[0, 1e200]]), "Column 1 .*overflow"),
        ([[1, "a"], [np.nan, "a"]], "Column 0 .*missing.*row 1"),
        ([[1], [pd.NA]], "missing.*row 1"),
        ([[1], [Decimal("NaN")]], "missing.*row 1"),
        ([[1], [10**400]], "infinity.*row 1"),
        (pd.DataFrame({"a": [1, None]}, index=[7, 9], dtype="Int64"), r"row 1 \(index 9\)"),
        (pd.DataFrame({"a": ["u", None]}, dtype="category"), "missing.*row 1"),
        (pd.DataFrame({"a": pd.arrays.SparseArray([1, np.nan])}), "missing.*row 1"),
        (pd.DataFrame({"a": [1, "?"]}), r"mixes text \('\?' in row 1\)"),
        (pd.DataFrame({"a": pd.period_range("2020", periods=2, freq="M")}), "dates"),
        (pd.DataFrame({"a": [f"u{i}" for i in [0, *range(30)]]}), "identifier"),
        (pd.DataFrame({"a": [1, 2, 3]}, dtype="category"), "identifier"),
        (pd.DataFrame(BITS, columns=["a", "a"]), r"duplicate column names: \['a'\]"),
        (pd.DataFrame(BITS, columns=["a", 0]), "names that are strings and others"),
        (pd.DataFrame({"a": ["u", "v"], "a=v": [1, 2]}), "duplicate columns named 'a=v'"),
        (BITS.astype("m8[s]"), "durations"),
        (BITS + 1j, "Complex data not supported"),
        (pd.DataFrame(BITS + 1j), "Complex data not supported"),
        (sp.csr_array(BITS + 1j), "Complex data not supported"),
        (pl.LazyFrame(PEOPLE), "collect"),
        (np.ones(3), "Reshape your data"),
        (pl.Series([1, 2]), "Reshape your data"),
        (np.ones((2, 2, 2)), "must be 2D"),
        (PEOPLE, "not dict"),
        (None, "not NoneType"),
        ([[1, 2], [3]], "not rectangular"),
        (np.ones((0, 2)), r"0 sample\(s\)"),
        (pd.DataFrame(index=[0, 1]), r"0 feature\(s\)"),
    ],
)
def test_bad_input_is_refused(X, message):
    with pytest.raises(ValueError, match=message):
        read_table(X)


@frames
def test_nested_values_are_refused(frame):
    with pytest.raises(TypeError, match="Column 'a' of X has a list in row 0"):
        read_table(frame({"a": [[1, 2], [3, 4]]}))


def test_models_can_refuse_categories_and_sparse_input():
    with pytest.raises(ValueError, match=r"'city'.*only numeric columns"):
        read_table(pd.DataFrame(PEOPLE), categorical=False)
    with pytest.raises(ValueError, match="Sparse input is not supported"):
        read_table(sp.csr_array(BITS), sparse=False)


@frames
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"age": [1, 2], "city": ["Oslo", "Bern"]}, "'city'.*'Bern', unseen in fit.*row 1"),
        ({"age": [1], "city": [0]}, "'city'.*level 0, unseen"),
        ({"age": ["old"], "city": ["Oslo"]}, "'age'.*numeric in fit"),
        ({"age": [np.nan], "city": ["Oslo"]}, "'age'.*NaN"),
        ({"age": [1e200], "city": ["Oslo"]}, "'age'.*overflow"),
        ({"city": ["Oslo"], "age": [1]}, "same order.*\nColumn 0 is 'city', but was 'age'"),
        ({"age": [1]}, "now missing:\n- city"),
        ({"age": [1], "city": ["Oslo"], "z": [1]}, "unseen at fit time:\n- z"),
    ],
)
def test_new_data_must_match_the_fit(frame, columns, message):
    with pytest.raises(ValueError, match=message):
        like(frame(columns), read_table(frame(PEOPLE)))


def test_a_name_is_never_a_pattern():
    table = read_table(pl.DataFrame({"^a.*$": ["u", "v", "u"], "*": [1, 2, 3]}))
    assert table.coef_names == ["^a.*$=v", "*"]
    assert_array_equal(table.matrix.T, [[0, 1, 0], [1, 2, 3]])


def test_names_on_one_side_only_warn():
    with pytest.warns(UserWarning, match="X does not have valid feature names"):
        table = like([[1e-200, "Rome"]], read_table(pd.DataFrame(PEOPLE)))
    assert_array_equal(table.matrix, [[1e-200, 0, 1]])
    with pytest.warns(UserWarning, match="fitted without feature names"):
        like(pl.DataFrame(BITS), read_table(BITS))


def test_shuffled_integer_names_warn():
    X = pd.DataFrame(BITS)
    with pytest.warns(UserWarning, match="numbered out of order"):
        like(X[[1, 0]], read_table(X))


@frames
@pytest.mark.parametrize(
    ("form", "cell", "row"),
    [
        ("{}.5", "#DIV/0!", 40),
        ("{}.5", "", 0),
        ("{}.5", "1.2.3", 59),
        ("${},50", "n/a", 7),
        ("19{:02}-01-31", "unknown", 12),
    ],
)
def test_the_stray_cell_in_text_is_quoted(frame, form, cell, row):
    cells = [form.format(k) for k in range(60)]
    with pytest.raises(ValueError, match=r"first in row 0\. Convert"):
        read_table(frame({"a": cells}))
    cells[row] = cell
    with pytest.raises(ValueError, match=f"stored as text.* row {row} has '{cell}'"):
        read_table(frame({"a": cells}))


def sparse_beside(**columns):
    sparse = pd.DataFrame(np.eye(4)[:, :3], columns=list("abc")).astype(pd.SparseDtype(float, 0))
    return pd.concat([pd.DataFrame(columns), sparse], axis=1)


@pytest.mark.parametrize(
    ("values", "coded"),
    [
        ([1.5, 0, 2, 3], [[1.5, 0, 2, 3]]),
        (pd.array([True, False, True, True]), [[1, 0, 1, 1]]),
        (pd.arrays.SparseArray([1, 0, 1, 2], fill_value=1), [[1, 0, 1, 2]]),
        (list("uvwv"), [[0, 1, 0, 1], [0, 0, 1, 0]]),
    ],
)
def test_a_mostly_sparse_frame_stays_sparse(values, coded):
    X = sparse_beside(other=values)
    table = read_table(X)
    for matrix in (table.matrix, like(X, table).matrix):
        assert isinstance(matrix, sp.csc_array)
        assert_array_equal(matrix.toarray().T, np.vstack([coded, np.eye(4)[:3]]), strict=True)


def test_a_half_sparse_frame_is_dense():
    X = sparse_beside(d=[1, 2, 3, 4], e=[0, 1, 0, 1], f=[2, 2, 2, 0])
    assert_array_equal(read_table(X).matrix, X.to_numpy(float), strict=True)


def test_sparse_columns_are_never_all_dense_at_once():
    column = pd.arrays.SparseArray(np.eye(1, 20_000)[0], fill_value=0)
    X = pd.DataFrame(dict.fromkeys(range(300), column) | {300: 1.5})
    tracemalloc.start()
    read_table(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.size


@pytest.mark.parametrize(("value", "message"), [(np.nan, "missing"), (1e200, "overflow")])
def test_a_bad_sparse_column_is_named_after_indicators(value, message):
    X = sparse_beside(g=list("uvwv"), bad=pd.arrays.SparseArray([0, 0, value, 0], fill_value=0))
    with pytest.raises(ValueError, match=f"Column 'bad' .*{message}.*row 2"):
        read_table(X)
