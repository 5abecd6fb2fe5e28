"""Densities integrate to one, draws follow them, and beliefs come true."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import cumulative_simpson

import hal_cvx as hal

LOG_R = np.linspace(-40, 25, 2601)
R = np.exp(LOG_R)
SCALAR = [
    hal.HAL(2, 0.3),
    hal.HAR(1.5, 0.3),
    hal.ExponentialPower(3, 0.7, 0.5),
    hal.ExponentialPower(1, 0.7, 3),
    hal.Laplace(0.4),
    hal.Bridge(0.4, 0.6),
    hal.Normal(0.4),
]


def assert_draws_follow(lengths, density):
    """``density`` is that of the length, on the grid ``R``."""
    cdf = cumulative_simpson(density * R, x=LOG_R, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-6)
    assert stats.kstest(np.log(lengths), lambda t: np.interp(t, LOG_R, cdf)).pvalue > 1e-3


@pytest.mark.parametrize("prior", SCALAR, ids=repr)
def test_one_coefficient(prior):
    draws = prior.sample(20_000, random_state=0)[:, 0]
    assert_draws_follow(np.abs(draws), 2 * np.exp(prior.logpdf(R[:, None])))
    assert abs(np.sign(draws).mean()) < 0.03


@pytest.mark.parametrize("prior", [hal.GroupHAL([0] * 3, 2, 0.3), hal.GroupLaplace([0] * 3, 0.4)])
def test_a_group_is_spherical(prior):
    draws = prior.sample(20_000, random_state=0)
    lengths = np.linalg.norm(draws, axis=1)
    density = np.exp(prior.logpdf(np.outer(R, [0.6, 0, -0.8])))
    assert_draws_follow(lengths, 4 * np.pi * R**2 * density)
    assert stats.kstest(draws[:, 0] / lengths, stats.uniform(-1, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("q", "perimeter"), [(1, 4.0), (2, 2 * np.pi)])
def test_a_shared_scale(q, perimeter):
    prior = hal.HierarchicalLasso(2, 0.3, q)
    lengths = np.linalg.norm(prior.sample(20_000, n_features=2, random_state=0), q, axis=1)
    assert_draws_follow(lengths, perimeter * R * np.exp(prior.logpdf(np.outer(R, [1, 0]))))


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (hal.Laplace(0.4), stats.laplace(scale=0.4)),
        (hal.Normal(0.4), stats.norm(scale=0.4)),
        (hal.Bridge(0.4, 0.5), stats.gennorm(0.5, scale=0.4**2)),
        (hal.HAR(3, 0.7), stats.t(6, scale=np.sqrt(0.7 / 6))),  # sqrt(b / 2a), not sqrt(b / a)
    ],
)
def test_known_laws(prior, law):
    x = np.linspace(-3, 3, 12).reshape(4, 3)
    np.testing.assert_allclose(prior.logpdf(x), law.logpdf(x).sum(axis=1))


def test_interleaved_groups_draw_with_their_own_scales():
    draws = hal.GroupLaplace(["z", "a", "z"], {"z": 10, "a": 0.1}).sample(20_000, random_state=0)
    assert np.linalg.norm(draws[:, [0, 2]], axis=1).mean() == pytest.approx(20, rel=0.03)
    assert np.abs(draws[:, 1]).mean() == pytest.approx(0.1, rel=0.03)


def test_integer_keys_are_positions_in_any_order():
    sizes = np.abs(hal.Laplace({1: 10.0, 0: 0.1}).sample(20_000, random_state=0)).mean(axis=0)
    np.testing.assert_allclose(sizes, [0.1, 10], rtol=0.03)


@pytest.mark.parametrize(
    "prior",
    [
        hal.HAL(0, 1),
        hal.HAL(1, 0),
        hal.Laplace([1, np.inf, 1]),
        hal.GroupHAL({"p": [0, 1], "q": [1, 2]}, 1, 1),
    ],
)
def test_no_density_without_a_proper_prior(prior):
    for call in (lambda: prior.logpdf(np.ones(3)), prior.sample):
        with pytest.raises(ValueError, match=r"improper|overlapping"):
            call()


@pytest.mark.parametrize(
    ("kind", "arguments", "d"),
    [
        (hal.HAL, {}, 1),
        (hal.HAR, {}, 0.5),
        (hal.ExponentialPower, {"q": 0.5}, 2),
        (hal.GroupHAL, {"groups": [0, 0, 0]}, 3),
        (hal.HierarchicalLasso, {"n_features": 4}, 4),
    ],
)
def test_beliefs_give_the_moments_of_the_magnitude(kind, arguments, d):
    both, mean = kind.from_beliefs(0.5, 2, **arguments), kind.from_beliefs(0.5, **arguments)
    np.testing.assert_allclose(stats.betaprime(d, both.a, scale=both.b).stats(), [0.5, 2])
    assert stats.betaprime(d, mean.a, scale=mean.b).mean() == pytest.approx(0.5)


@pytest.mark.parametrize("kind", [hal.Laplace, hal.Normal, hal.HAL])
def test_draws_have_the_believed_mean(kind):
    prior = kind.from_beliefs([0.5, 3], **({"a": 6} if kind is hal.HAL else {}))
    magnitudes = np.abs(prior.sample(50_000, random_state=0)) ** prior.q
    np.testing.assert_allclose(magnitudes.mean(axis=0), [0.5, 3], rtol=0.03)


def test_beliefs_keep_their_form():
    for mean in ({"y": 1, "x": 2}, pd.Series({"y": 1, "x": 2})):
        assert hal.HAL.from_beliefs(mean, a=3).b == {"y": 2, "x": 4}
    np.testing.assert_allclose(hal.HAL.from_beliefs(1, a=[2, 3]).b, [1, 2])
    np.testing.assert_allclose(hal.HAL.from_beliefs([[1, 2], [2, 1]]).b, [[1, 2], [2, 1]])
    np.testing.assert_allclose(hal.GroupHAL.from_beliefs(6, groups=[5, 1, 5]).b, [6, 3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mean": -1}, "mean must be positive"),
        ({"mean": 1, "variance": 0.5}, "variance must be"),
        ({"mean": 1, "a": 1}, "only if a > 1"),
        ({"mean": 1, "b": 1}, "leave them out"),
    ],
)
def test_impossible_beliefs(arguments, message):
    with pytest.raises(ValueError, match=message):
        hal.HAL.from_beliefs(**arguments)
