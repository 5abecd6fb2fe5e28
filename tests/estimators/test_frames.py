import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hal_cvx as hal

RNG = np.random.default_rng(0)
COLUMNS = {
    "age": RNG.integers(20, 70, 90).tolist(),
    "city": RNG.choice(["Lima", "Oslo", "Rome"], 90).tolist(),
    "member": (RNG.random(90) < 0.5).tolist(),
    "colour": RNG.choice(["blue", "green", "red"], 90).tolist(),
}
PEOPLE = pd.DataFrame(COLUMNS)
Y = (0.1 * PEOPLE.age + 3 * (PEOPLE.city == "Oslo")).to_numpy() + RNG.standard_normal(90)
PRIOR = hal.HAL(a=2, b=0.3)
CODED = ["age", "city=Oslo", "city=Rome", "member", "colour=green", "colour=red"]
SUPERVISED = {
    "regressor": (hal.HALRegressor, Y),
    "classifier": (hal.HALClassifier, Y > 5.5),
    "tasks": (hal.MultiTaskHAL, np.column_stack([Y, RNG.standard_normal(90) - Y])),
}
supervised = pytest.mark.parametrize(("estimator", "y"), SUPERVISED.values(), ids=SUPERVISED)
frames = pytest.mark.parametrize(
    "frame", [pd.DataFrame, pl.DataFrame, pa.table], ids=["pandas", "polars", "arrow"]
)


@supervised
@frames
@pytest.mark.parametrize("intercept", [True, False])
def test_a_categorical_column_is_a_group_of_indicators(estimator, y, frame, intercept):
    dummies = pd.get_dummies(PEOPLE, prefix_sep="=", drop_first=intercept, dtype=float)
    model = estimator(PRIOR, fit_intercept=intercept).fit(frame(COLUMNS), y)
    dummies = dummies[model.coef_names_]
    groups = [name.split("=")[0] for name in dummies]
    expected = estimator(hal.GroupHAL(groups, 2, 0.3), fit_intercept=intercept).fit(dummies, y)
    assert len(groups) == (6 if intercept else 8) and model.support_[1]
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    # One row shows one level of each column, and a later set_params must not change the coding.
    row = frame({name: values[:1] for name, values in COLUMNS.items()})
    model.set_params(fit_intercept=not intercept)
    assert_allclose(model.predict(row), expected.predict(dummies[:1]), atol=1e-5)


@pytest.mark.parametrize(("estimator", "y"), [*SUPERVISED.values(), (hal.GraphicalHAL, None)])
def test_dtypes_do_not_matter(estimator, y):
    numbers = {"age": COLUMNS["age"], "member": COLUMNS["member"], "level": np.round(Y * 4) / 4}
    clean = pd.DataFrame(numbers, dtype=float)
    name = "precision_" if y is None else "coef_"
    expected = getattr(estimator(PRIOR).fit(clean, y), name)
    for frame in [
        pd.DataFrame(numbers).convert_dtypes(),
        pd.DataFrame(numbers).astype(object),
        clean.astype({"age": "uint8", "member": bool, "level": "float32"}),
        pl.DataFrame(numbers).cast({"age": pl.Int8, "level": pl.Float32}),
    ]:
        assert_allclose(getattr(estimator(PRIOR).fit(frame, y), name), expected, rtol=1e-9)


@frames
def test_names_reach_priors_and_attributes(frame):
    model = hal.HALRegressor(hal.HAL(2, 0.1, relative_scale={"colour": np.inf}))
    model.fit(frame(COLUMNS), Y)
    assert model.feature_names_in_.tolist() == list(COLUMNS)
    assert model.coef_names_.tolist() == CODED
    assert model.coef_names_[~model.support_].tolist() == ["member"]
    groups = {"signal": ["member", "age", "city"], "noise": ["colour"]}
    model = hal.HALRegressor(hal.GroupHAL(groups, 2, 0.1)).fit(frame(COLUMNS), Y)
    assert model.coef_names_[model.support_].tolist() == CODED[:4]
    assert not hasattr(model.set_params(prior=PRIOR).fit(Y[:, None], -Y), "feature_names_in_")


@frames
def test_names_reach_edges(frame):
    columns = {"age": COLUMNS["age"], "member": COLUMNS["member"], "pay": Y}
    edges = hal.GraphicalHAL(hal.HAL(2, 0.1)).fit(frame(columns)).edges_
    assert edges[["source", "target"]].to_numpy().tolist() == [["age", "pay"]]
    with pytest.raises(ValueError, match="Column 'city' of X has text"):
        hal.GraphicalHAL(PRIOR).fit(frame(COLUMNS))


@supervised
@pytest.mark.parametrize("level", ["Aden", "Paris"], ids=["reference", "other"])
def test_a_level_of_weight_zero_does_not_exist(estimator, y, level):
    junk, weight = PEOPLE.copy(), np.arange(90) >= 10
    junk.loc[:9, "city"] = level
    model, expected = estimator(PRIOR).fit(junk, y, weight), estimator(PRIOR)
    assert_allclose(model.coef_, expected.fit(PEOPLE[10:], y[10:]).coef_, atol=1e-9)
    assert model.score(junk, y, weight) == pytest.approx(expected.score(PEOPLE[10:], y[10:]))
    with pytest.raises(ValueError, match=f"level '{level}', unseen in fit"):
        model.predict(junk)


@pytest.mark.parametrize("order", [None, ["Rome", "Paris", "Lima", "Oslo"]])
def test_tasks_pool_their_levels(order):
    people = PEOPLE if order is None else PEOPLE.astype({"city": pd.CategoricalDtype(order)})
    rows = [people.city != "Oslo", people.city != "Rome"]
    designs, targets = [people[own] for own in rows], [Y[own] for own in rows]
    model = hal.MultiTaskHAL(PRIOR).fit(designs, targets)
    assert model.levels_[1].tolist() == (
        ["Rome", "Lima", "Oslo"] if order else ["Lima", "Oslo", "Rome"]
    )
    dummies = pd.get_dummies(people, prefix_sep="=", dtype=float)[model.coef_names_]
    expected = hal.MultiTaskHAL(hal.GroupHAL([0, 1, 1, 2, 3, 3], 2, 0.3))
    expected.fit([dummies[own] for own in rows], targets)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert_array_equal(model.predict(designs)[1].round(9), model.predict(designs[1])[:, 1].round(9))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (PEOPLE.iloc[:, ::-1], r"column 0 is 'colour' in X\[1\] and 'age' in X\[0\]"),
        (PEOPLE.iloc[:, :3], r"X\[1\] has 3 and X\[0\] has 4"),
        (PEOPLE.assign(city=1.5), "'city' .* same kind in every design"),
        (PEOPLE.assign(city=1, colour=2), "'city' .* same kind in every design"),
        (PEOPLE.assign(age=np.nan), r"Column 'age' of X\[1\] has a missing value"),
    ],
)
def test_designs_must_agree(second, message):
    with pytest.raises(ValueError, match=message):
        hal.MultiTaskHAL(PRIOR).fit([PEOPLE, second], [Y, Y])


def test_a_rare_level_may_be_missing_from_a_fold():
    people = PEOPLE.copy()
    people.loc[0, "city"] = "Aden"
    model = hal.HALRegressor(criterion="cv", cv=3).fit(people, Y)
    assert model.support_[:4].all() and np.isfinite(model.path_.scores).all()


@supervised
@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (PEOPLE.assign(dose=["1,5", "2,5"] * 45), "'dose' .* numbers stored as text"),
        (PEOPLE.assign(day=pd.date_range("2020", periods=90)), "'day' .* dates"),
        (PEOPLE.assign(key=[f"id{k}" for k in range(90)]), "'key' .* identifier"),
        (PEOPLE.rename(columns={"member": "age"}), r"duplicate column names: \['age'\]"),
        (PEOPLE[::-1], "index of y does not match"),
    ],
)
def test_ambiguous_input_is_refused(estimator, y, frame, message):
    with pytest.raises(ValueError, match=message):
        estimator(PRIOR).fit(frame, pd.DataFrame(y).squeeze())


@supervised
def test_new_data_must_be_like_the_old(estimator, y):
    model = estimator(PRIOR).fit(PEOPLE, y)
    for frame, message in [
        (PEOPLE.assign(city="Paris"), "'city' .* level 'Paris', unseen in fit"),
        (PEOPLE.assign(height=1.0), "unseen at fit time:\n- height"),
        (PEOPLE.iloc[:, ::-1], "Column 0 is 'colour', but was 'age'"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(frame)


@pytest.mark.parametrize(
    ("one", "other", "shown"),
    [
        ("White", "white", "'White' and 'white'"),
        ("White", "White ", "'White' and 'White '"),
        ("cafe\u0301", "caf\xe9", r"'cafe\u0301' and 'caf\xe9'"),
        ("New  York", "New York", "'New  York' and 'New York'"),
        ("New York", "New\xa0York", r"'New York' and 'New\xa0York'"),
        ("STRASSE", "Straße", "'STRASSE' and 'Straße'"),
    ],
)
def test_two_spellings_stay_apart_with_a_warning(one, other, shown):
    typed = PEOPLE.city.map({"Lima": "Lima", "Oslo": one, "Rome": other})
    with pytest.warns(UserWarning, match=f"Column 'city' of X has both {re.escape(shown)}"):
        model = hal.HALRegressor(PRIOR).fit(PEOPLE.assign(city=typed), Y)
    assert_array_equal(model.coef_, hal.HALRegressor(PRIOR).fit(PEOPLE, Y).coef_)
    with pytest.warns(UserWarning, match=f"y has both {re.escape(shown)}"):
        model = hal.HALClassifier(PRIOR).fit(Y[:, None], np.where(PEOPLE.member, one, other))
    assert model.classes_.tolist() == [one, other]


def test_spellings_are_compared_across_tasks():
    shouted = PEOPLE.assign(city=PEOPLE.city.str.upper().astype("category"))
    with pytest.warns(UserWarning, match="'city' .* both 'LIMA' and 'Lima'"):
        hal.MultiTaskHAL(PRIOR).fit([PEOPLE, shouted], [Y, Y])


@pytest.mark.filterwarnings("error")
def test_accents_and_rows_of_weight_zero_are_not_other_spellings():
    people = PEOPLE.replace({"Lima": "Romé"})
    people.loc[0, "city"] = "oslo"
    model = hal.HALRegressor(PRIOR).fit(people, Y, np.arange(90) > 0)
    assert model.levels_[1].tolist() == ["Oslo", "Rome", "Romé"]


@supervised
def test_a_mostly_sparse_frame_fits_as_its_dense_copy(estimator, y):
    dense = pd.get_dummies(PEOPLE, columns=["colour"], drop_first=True, dtype=float)
    sparse = ["age", "colour_green", "colour_red"]
    X = dense.astype(dict.fromkeys(sparse, pd.SparseDtype(float, 0)))
    model, expected = estimator(PRIOR).fit(X, y), estimator(PRIOR).fit(dense, y)
    assert model.support_[1]
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert model.score(X, y) == pytest.approx(expected.score(dense, y))
