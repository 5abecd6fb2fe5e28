"""Intervals under linear equalities are those of the model in the space that is left.

The real data are the 1996 American National Election Study and Brownlee's stack loss.
"""

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import hal_cvx as hal
from tests.helpers import SEEDS, regression

FREE = hal.Laplace(np.inf)
X, Y = regression()


def intervals(constraints, X=X, y=Y, kind=hal.HALRegressor, prior=FREE, **given):
    return kind(prior, constraints=constraints).fit(X, y, **given).intervals(X, y, **given)


def test_votes_equal_statsmodels():
    data = sm.datasets.anes96.load_pandas().data
    X, y = data[["selfLR", "ClinLR", "DoleLR", "age", "income"]], data["vote"]
    frame = intervals(lambda b: [cp.sum(b[0, :3]) == 0, b[0, 3] == 0], X, y, hal.HALClassifier)
    peer = sm.GLM(y, X.assign(const=1), sm.families.Binomial())
    result = peer.fit_constrained("selfLR + ClinLR + DoleLR = 0, age = 0")
    assert_allclose(frame.iloc[:, :2], np.c_[result.params, result.bse][:5], rtol=1e-6, atol=1e-8)
    assert frame.loc["age"].tolist() == [0, 0, 0, 0, 1]


def test_a_reference_class_equals_statsmodels():
    data = sm.datasets.anes96.load_pandas().data
    X, y = data[["selfLR", "age"]], data["PID"] // 3
    frame = intervals(lambda b: [b[0] == 0], X, y, hal.HALClassifier)
    result = sm.MNLogit(y, X.assign(const=1)).fit(disp=0)
    expected = [np.ravel(each[:2].T) for each in (result.params, result.bse)]
    assert_allclose(frame.iloc[2:, :2].T, expected, rtol=1e-6)
    assert not frame.iloc[:2, :4].any(axis=None)


def test_stack_loss_equals_statsmodels():
    data = sm.datasets.stackloss.load_pandas()
    frame = intervals(lambda b: [cp.sum(b) == 2, b[0] >= 0], data.exog, data.endog)
    result = sm.GLM(data.endog, data.exog.assign(const=1)).fit_constrained(([1, 1, 1, 0], 2))
    assert_allclose(frame.iloc[:, :2], np.c_[result.params, result.bse][:3], rtol=1e-7)


@settings(max_examples=8)
@given(SEEDS)
def test_any_equalities_give_least_squares_in_what_is_left(seed):
    (X, y), rng = regression(seed), np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-2, 3, 6)
    A, point = rng.standard_normal((rng.integers(1, 5), 6)), rng.standard_normal(6)
    twice, groups = np.vstack([A, 2 * A[:1]]), np.arange(60) // 2 if seed % 2 else None
    frame = intervals(lambda b: [(twice * units) @ b == twice @ point], X * units, y, groups=groups)
    basis, options = null_space(A), {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    peer = sm.OLS(y - X @ point, np.c_[X @ basis, np.ones(60)])
    result = peer.fit(use_t=True, **options if seed % 2 else {}).t_test(np.c_[basis, np.zeros(6)])
    expected = (result.conf_int() + point[:, None]) / units[:, None]
    assert_allclose(frame[["lower", "upper"]], expected, rtol=1e-6)


def test_a_sum_to_zero_tells_collinear_levels_apart():
    levels = np.eye(3)[np.arange(60) % 3]
    frame = intervals(lambda b: [cp.sum(b) == 0], levels)
    means = levels.T @ Y / 20
    assert_allclose(frame["estimate"], means - means.mean())
    assert_allclose(frame["std_error"], np.sqrt(sm.OLS(Y, levels).fit().scale / 30))
    with pytest.warns(UserWarning, match="cannot be told apart"):
        frame = intervals(lambda b: [b[0] + b[1] == 1], X[:, [0, 0, 1]])
    assert frame["estimate"].isna().tolist() == [True, True, False]


def test_tied_columns_are_refitted_though_the_model_dropped_them():
    def tied(b):
        return [cp.sum(b[3:]) == 0, b[2] == 0.5]

    frame = intervals(tied, prior=hal.HAL(2, 0.05))
    assert_allclose(frame[2:], intervals(tied)[2:], rtol=1e-6)
    assert frame.loc["x2"].tolist() == pytest.approx([0.5, 0, 0.5, 0.5, 0])


def test_a_known_zero_is_as_if_its_column_were_not_there():
    design = np.column_stack([X, X[:, 3] + X[:, 4] / 9])
    frame = intervals(lambda b: [b[6] == 0], design, prior=hal.HAL(2, 0.05))
    assert_allclose(frame[:6], intervals(None, prior=hal.HAL(2, 0.05)), rtol=1e-6)


def test_a_sum_to_zero_over_more_columns_than_rows():
    X, y = regression(p=80)
    model = hal.HALRegressor(hal.HAL(2, 0.1), constraints=lambda b: [cp.sum(b) == 0])
    frame = model.fit(X, y - X[:, 1]).intervals(X, y - X[:, 1], 0.999, range(6))
    truth = np.array([2, -2, 0, 0, 0, 0])
    assert ((frame["lower"] < truth) & (truth < frame["upper"])).all()
    assert frame["std_error"].between(0.05, 0.25).all()  # about 1 / sqrt(60)
    model.set_params(prior=hal.Laplace(1e-6)).fit(X, y)
    with pytest.raises(ValueError, match="too many columns"):
        model.intervals(X, y, coefficients=5)


def test_tasks_and_dask():
    targets, expected = np.c_[-Y, Y], intervals(lambda b: [cp.sum(b) == 1])
    frame = intervals(lambda b: [cp.sum(b[1]) == 1], y=targets, kind=hal.MultiTaskHAL)
    assert_allclose(frame.loc[1], expected, rtol=1e-6)
    assert_allclose(frame.loc[0], intervals(None, y=-Y), rtol=1e-6)
    with pytest.raises(ValueError, match="several tasks"):
        intervals(lambda b: [b[0, 2] == b[1, 2]], y=targets, kind=hal.MultiTaskHAL)
    tall = da.from_array(X, 30)
    assert_allclose(intervals(lambda b: [cp.sum(b) == 1], tall), expected, rtol=1e-6)
    with pytest.raises(ValueError, match=r"Dask.* equalities"):
        intervals(lambda b: [b[0, 0] == 0], tall, Y > 0, hal.HALClassifier)


def test_a_refit_that_runs_away_within_the_space():
    with pytest.raises(ValueError, match="no finite estimate"):
        separated = X[:, 0] > X[:, 1]
        intervals(lambda b: [cp.sum(b) == 0], X, separated, hal.HALClassifier, hal.Normal(1.0))


def test_a_graph_takes_known_zeros():
    frame = intervals(lambda omega: [omega[1, 0] == 0], y=None, kind=hal.GraphicalHAL)
    assert frame.iloc[0].tolist() == [0, 0, 0, 0, 1]
    assert_allclose(frame[1:], intervals(None, y=None, kind=hal.GraphicalHAL)[1:])
    with pytest.raises(ValueError, match="no equality but a known zero"):
        intervals(lambda omega: [cp.trace(omega) == 6], y=None, kind=hal.GraphicalHAL)
