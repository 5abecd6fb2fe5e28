"""A likelihood of several predictors, against an optimiser and against the built-in softmax."""

import pickle

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import hal_cvx as hal
from tests.helpers import assert_same

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.standard_normal((400, 4)) * [1, 10, 1, 1], columns=list("abcd"))
ETA = np.column_stack([np.zeros(400), 1.5 * X.a, 0.5 - 0.15 * X.b])
Y = (ETA + RNG.gumbel(size=ETA.shape)).argmax(axis=1)
FREE = hal.Laplace(np.inf)


class Bivariate(hal.Likelihood):
    """The log odds of two classes against a third."""

    predictors, is_likelihood = ("one", "two"), True

    def loss(self, eta, y):
        everyone = cp.hstack([np.zeros((len(y), 1)), eta])
        observed = cp.sum(cp.multiply(y[:, None] == [1, 2], eta), axis=1)
        return cp.log_sum_exp(everyone, axis=1) - observed

    def inverse_link(self, eta):
        return softmax(np.column_stack([np.zeros(len(eta)), eta]), axis=1)


class BivariateByHand(Bivariate):
    def derivatives(self, eta, y):
        p = self.inverse_link(eta)
        values, p = -np.log(p[np.arange(len(y)), y.astype(int)]), p[:, 1:]
        return values, p - (y[:, None] == [1, 2]), p[:, :, None] * (np.eye(2) - p[:, None])


@pytest.mark.parametrize("kind", [Bivariate, BivariateByHand])
def test_an_unpenalised_fit_and_its_errors_are_statsmodels(kind, solver):
    peer = sm.MNLogit(Y, sm.add_constant(X)).fit(disp=0)
    model = hal.HALRegressor(FREE, likelihood=kind(), solver=solver).fit(X, Y)
    assert_allclose(np.c_[model.intercept_, model.coef_], peer.params.T, atol=1e-5)
    assert_allclose(model.predict(X), peer.predict(), atol=1e-5)
    assert model.score(X, Y) == pytest.approx(peer.llf / 400)
    assert_allclose(model.intervals(X, Y).std_error, peer.bse[1:].T.to_numpy().ravel(), rtol=1e-4)


def test_default_derivatives_are_the_hand_written_ones():
    for found, expected in zip(
        *(kind().derivatives(ETA[:9, 1:], Y[:9]) for kind in (Bivariate, BivariateByHand)),
        strict=True,
    ):
        assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("criterion", ["ebic", "cv"])
def test_each_predictor_keeps_its_own_columns(criterion):
    options = {"criterion": criterion, "one_standard_error": criterion == "cv"}
    model = hal.HALRegressor(likelihood=Bivariate(), **options).fit(X, Y)
    assert_array_equal(model.support_, np.eye(2, 4, dtype=bool))
    table = pickle.loads(pickle.dumps(model)).summary()
    assert table.index.names == ["predictor", "name"]
    assert table.estimate["two", "b"] == model.coef_[1, 1]
    assert model.path_.coefs.shape[1:] == (2, 4) and model.path_.intercepts.shape[1:] == (2,)


def test_a_column_or_a_group_spans_the_predictors_and_a_pair_names_one():
    def support(prior):
        return hal.HALRegressor(prior, likelihood=Bivariate()).fit(X, Y).support_.tolist()

    assert support(hal.GroupHAL([0, 1, 2, 2])) == [[1, 1, 0, 0]] * 2
    free = {"c": np.inf, ("two", "d"): np.inf}
    assert support(hal.HAL(relative_scale=free)) == [[1, 0, 1, 0], [0, 1, 1, 1]]
    with pytest.raises(ValueError, match="no predictor 'three'"):
        support(hal.HAL(relative_scale={("three", "a"): 2}))


def test_weights_an_offset_and_dask():
    weight, offset = np.arange(400) % 3, np.outer(X.c, [0.5, -1])
    model = hal.HALRegressor(hal.Laplace(0.1), likelihood=Bivariate())
    expected = model.fit(
        X.to_numpy().repeat(weight, 0), Y.repeat(weight), None, offset.repeat(weight, 0)
    ).coef_
    assert_same(model.fit(X, Y, weight, offset).coef_, expected)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hal_cvx._data._census.SAMPLE", 100)
        assert_same(model.fit(da.from_array(X.to_numpy(), 150), Y, weight, offset).coef_, expected)
    with pytest.raises(ValueError, match="a column for each of the 2"):
        model.fit(X, Y, offset=offset[:, 0])


def test_resampling_has_the_shape_of_the_estimate():
    model = hal.HALRegressor(hal.HAL(2, 0.05), likelihood=Bivariate()).fit(X, Y)
    model.bootstrap(X, Y, n_resamples=4, level=0.5, random_state=0)
    model.stability_selection(X, Y, n_resamples=4, random_state=0)
    assert (model.selection_frequency_.diagonal() == 1).all()
    assert_array_equal(model.stable_support_, np.eye(2, 4, dtype=bool))


def test_mistakes_are_named():
    class Wrong(BivariateByHand):
        def derivatives(self, eta, y):
            values, slopes, second = super().derivatives(eta, y)
            return values, slopes[:, ::-1], second

    class Unnamed(Bivariate):
        predictors = 2

    with pytest.raises(ValueError, match="derivatives does not match"):
        hal.HALRegressor(likelihood=Wrong()).fit(X, Y)
    with pytest.raises(ValueError, match="list of distinct names"):
        hal.HALRegressor(likelihood=Unnamed()).fit(X, Y)
    with pytest.raises(ValueError, match="one predictor"):
        hal.MultiTaskHAL(likelihood=Bivariate()).fit(X, np.c_[Y, Y])
    with pytest.raises(hal.UnboundedError, match="separation"):
        hal.HALRegressor(FREE, likelihood=Bivariate()).fit(X, np.where(X.a > 0, 1, Y // 2 * 2))
