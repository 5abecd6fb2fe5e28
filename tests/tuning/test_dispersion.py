"""A loss that is no likelihood is divided by its dispersion, and then chooses as one would."""

import pickle

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_diabetes

import hal_cvx as hal
from tests.helpers import regression

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def squares(eta, y):
    return cp.square(y - eta)


def gamma(eta, y):
    return cp.multiply(y, cp.exp(-eta)) + eta


def tweedie(eta, y):
    return 2 * cp.multiply(y, cp.exp(-eta / 2)) + 2 * cp.exp(eta / 2)


def poisson(eta, y):
    return cp.exp(eta) - cp.multiply(y, eta)


def logistic(eta, y):
    return cp.logistic(eta) - cp.multiply(y, eta)


def kept(model):
    return np.flatnonzero(model.support_).tolist()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([-6, -3, -1, 1, 3, 6]), st.sampled_from([12, 90]))
def test_squares_choose_as_the_gaussian_does_in_any_unit(seed, power, p):
    X, y = regression(seed, n=70, p=p)
    y = y * 10.0**power
    model, gaussian = hal.HALRegressor(likelihood=squares).fit(X, y), hal.HALRegressor().fit(X, y)
    assert_array_equal(model.support_, gaussian.support_)
    columns = np.column_stack([X[:, model.support_], np.ones(70)])
    assert model.dispersion_ == pytest.approx(2 * np.linalg.lstsq(columns, y)[1][0] / 70, rel=1e-3)


def test_a_gamma_function_keeps_what_the_likelihood_keeps():
    X, y = load_diabetes(return_X_y=True)
    built_in = hal.HALRegressor(likelihood=hal.Gamma()).fit(X, y)
    assert kept(hal.HALRegressor(likelihood=gamma).fit(X, y)) == kept(built_in)
    assert len(kept(built_in)) == 5 and built_in.dispersion_ == 1


@pytest.mark.parametrize("unit", [1e-3, 1, 3e3])
@pytest.mark.parametrize(
    "loss",
    [
        tweedie,
        pytest.param(lambda eta, y: cp.abs(y - eta), id="a kink"),
        pytest.param(lambda eta, y: cp.sum_squares(y - eta), id="a total"),
    ],
)
def test_other_losses_keep_the_real_effects_in_any_unit(loss, unit):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 12))
    y = unit * rng.gamma(8, np.exp(0.3 * X[:, 0] - 0.2 * X[:, 1]) / 8)
    assert kept(hal.HALRegressor(likelihood=loss).fit(X, y)) == [0, 1]


def test_the_dispersion_of_absolute_errors_is_the_scale_of_their_laplace_noise():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 2))
    model = hal.HALRegressor(likelihood=lambda eta, y: cp.abs(y - eta))
    # A bandwidth smooths the density's peak, which adds about a tenth.
    assert 40 < model.fit(X, 50 * X[:, 0] + rng.laplace(0, 40, 3000)).dispersion_ < 48


@pytest.mark.parametrize("effect", [0, 1, 50])
def test_a_true_likelihood_keeps_its_dispersion_of_one(effect):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 8))
    y = effect * X[:, 0] + rng.logistic(size=200) > 0
    assert hal.HALRegressor(likelihood=logistic).fit(X, y).dispersion_ == 1
    counts = rng.poisson(np.exp(min(effect, 2) * X[:, 0]))
    assert hal.HALRegressor(likelihood=poisson).fit(X, counts).dispersion_ == 1


def test_it_is_estimated_only_where_it_is_left_open():
    class Squares(hal.Likelihood):
        is_likelihood = True

        def loss(self, eta, y):
            return squares(eta, y)

    X, y = regression()
    for model in [
        hal.HALRegressor(likelihood=Squares()),
        hal.HALRegressor(likelihood=hal.Huber(scale=1.0)),
        hal.HALRegressor(hal.HAL(b=1), likelihood=squares),
        hal.HALRegressor(likelihood=squares, dispersion=1),
    ]:
        assert model.fit(X, 30 * y).dispersion_ == 1


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_a_number_divides_the_loss(solver):
    X, y = regression()
    prior = hal.HAL(b=0.1)
    model = hal.HALRegressor(prior, likelihood=squares, dispersion=6, solver=solver).fit(X, y)
    same = hal.HALRegressor(prior, likelihood=hal.Gaussian(3.0)).fit(X, y)
    assert_allclose(model.coef_, same.coef_, atol=1e-6)
    problem = model.subproblem(X, y)
    before = problem.objective.value
    assert problem.solve() == pytest.approx(before, rel=1e-6)


def test_a_number_divides_a_multinomial():
    X, y = regression()
    y, options = np.digitize(y, [-1, 1]), {"prior": hal.Laplace(1.0)}
    weighted = hal.HALClassifier(**options).fit(X, y, sample_weight=np.full(len(y), 0.25))
    assert_allclose(
        hal.HALClassifier(**options, dispersion=4).fit(X, y).coef_, weighted.coef_, atol=1e-7
    )


def test_a_tuned_prior_leads_back_to_its_fit():
    X, y = load_diabetes(return_X_y=True)
    model = hal.HALRegressor(likelihood=gamma).fit(X, y)
    prior = pickle.loads(pickle.dumps(model.prior_))
    again = clone(hal.HALRegressor(prior, likelihood=gamma, start=model.coef_)).fit(X, y)
    assert_allclose(again.coef_, model.coef_, rtol=1e-6)
    assert again.dispersion_ == model.dispersion_ < 0.5
    assert (
        model.bootstrap(X, y, n_resamples=5, level=0.5, retune=False, random_state=0)
        .summary()
        .frequency.sum()
        > 3
    )


def test_intervals_of_a_likelihood_widen_by_its_root():
    X, y = regression()
    y = np.random.default_rng(0).poisson(np.exp(y / 4))
    plain, quasi = (
        hal.HALRegressor(hal.Laplace(np.inf), likelihood=hal.Poisson(), dispersion=each).fit(X, y)
        for each in (1, 4)
    )
    assert_allclose(quasi.intervals(X, y).std_error, 2 * plain.intervals(X, y).std_error, rtol=1e-5)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("class_weight", ["balanced", {1: 30}])
@pytest.mark.parametrize("seed", range(3))
def test_class_weights_keep_no_noise(seed, class_weight, classes):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal((2000, 20)), rng.integers(0, classes - 1, 2000) * 2
    y[:40] = 1
    model = hal.HALClassifier(class_weight=class_weight)
    assert kept(model.fit(X, y)) == []
    X[:40, 3] += 1.5
    assert kept(model.fit(X, y)) == [3]


@pytest.mark.parametrize("size", [0.5, 2])
def test_overdispersed_counts_get_the_same_fit_and_a_warning(size):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 15))
    y = rng.negative_binomial(size, size / (size + np.exp(2 + 0.5 * X[:, 0])))
    with pytest.warns(UserWarning, match="NegativeBinomial.*dispersion"):
        model = hal.HALRegressor(likelihood=hal.Poisson()).fit(X, y)
    assert_allclose(model.coef_, clone(model).set_params(dispersion=1).fit(X, y).coef_)
    assert kept(hal.HALRegressor(likelihood=poisson).fit(X, y)) == [0]


def test_partitions_agree_with_memory():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30_000, 6))
    tall = da.from_array(X, (10_000, 6))
    for model, y in [
        (hal.HALRegressor(likelihood=tweedie), 1e3 * rng.gamma(2, np.exp(0.2 * X[:, 0]))),
        (hal.HALClassifier(class_weight="balanced"), X[:, 0] + rng.logistic(size=30_000) > 5),
    ]:
        whole, parts = clone(model).fit(X, y), clone(model).fit(tall, da.from_array(y, 10_000))
        assert kept(parts) == kept(whole) == [0]
        assert parts.dispersion_ == pytest.approx(whole.dispersion_, rel=0.15)
        given = clone(model).set_params(prior=parts.prior_).fit(X, y)
        assert_allclose(given.coef_, parts.coef_, rtol=1e-5)


@pytest.mark.parametrize("dispersion", [0, -1, np.inf, np.nan, None, "estimate", True])
def test_a_bad_dispersion_is_named(dispersion):
    with pytest.raises(ValueError, match="dispersion must be"):
        hal.HALRegressor(dispersion=dispersion).fit(*regression())
