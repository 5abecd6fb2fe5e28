"""Values by name, bad arguments, a user's own prior, and the display in a notebook."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.mathtext import MathTextParser

import hal_cvx as hal
from tests.helpers import LABELS, PRIORS, B, assert_same, plain, regression

X, y = regression()
NAMES = list("uvwxyz")
FRAME = pd.DataFrame(X, columns=NAMES)
BY_NAME = dict(zip(NAMES[::-1], B[::-1], strict=True))
GROUPS = {"c": ["u", "w", "z"], "a": ["v", "y"], "b": "x"}


@pytest.mark.parametrize(
    ("named", "positional"),
    [
        (hal.HAL(1, BY_NAME), hal.HAL(1, B)),
        (hal.HAL(1, pd.Series(BY_NAME)), hal.HAL(1, B)),
        (
            hal.Laplace(0.1, relative_scale={"w": np.inf, 1: 0.5}),
            hal.Laplace([0.1, 0.05, np.inf, 0.1, 0.1, 0.1]),
        ),
        (
            hal.GroupHAL(GROUPS, 1, {"c": 3, "a": 1, "b": 0.1}),
            hal.GroupHAL(LABELS, 1, [1, 0.1, 3]),
        ),
        (hal.GroupHAL(pd.Series(LABELS, NAMES)[::-1], 1, 0.2), hal.GroupHAL(LABELS, 1, 0.2)),
    ],
)
def test_names_mean_what_positions_do(named, positional):
    coef = plain(named).fit(FRAME, y).coef_
    assert_same(coef, plain(positional).fit(X, y).coef_)
    np.testing.assert_allclose(coef[:2], [2, -1], atol=0.5)
    np.testing.assert_allclose(named.penalty(FRAME), positional.penalty(X))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (hal.HAL(-1, 1), "a must be finite and above"),
        (hal.HAL(1, -1), "b must not be negative"),
        (hal.HAL(1, np.nan), "b contains NaN"),
        (hal.HAL(1, "big"), "b must be a number"),
        (hal.HAL(1, [1, 2]), r"one value for each feature \(6\)"),
        (hal.HAL(1, {"u": 1}), "b has no value for 'v'"),
        (hal.HAL(1, {"u": [1, 2]}), "must be one number"),
        (hal.HAL(1, 1, relative_scale={"t": 2}), "no column 't'"),
        (hal.HAL(1, 1, relative_scale={"u": -1}), "relative_scale must not be negative"),
        (hal.Laplace(0), "tau must be positive"),
        (hal.Bridge(1, 0), "q must be a positive"),
        (hal.GroupHAL([0, 1], 1, 1), "one label for each feature"),
        (hal.GroupHAL([0, 0, 1, 1, None, 1], 1, 1), "none missing"),
        (hal.GroupHAL({"g": ["u"]}, 1, 1), "leave out 'v'"),
        (hal.GroupHAL({"g": NAMES, "h": []}, 1, 1), "is empty"),
        (hal.GroupHAL(GROUPS, 1, {"d": 1}), "no group 'd'"),
    ],
)
def test_bad_arguments_are_named(prior, message):
    with pytest.raises(ValueError, match=message):
        plain(prior).fit(FRAME, y)


class Scad(hal.Prior):
    """Its weight is constant near zero, like a convex prior's."""

    hyperparameters = ("level",)

    def __init__(self, level):
        self.level = level

    def block_penalty(self, m, d):
        bent = np.clip(m - self.level, 0, 0.5 * self.level)
        return self.level * (np.minimum(m, self.level) + bent) - bent**2

    def block_weight(self, m, d):
        return np.clip(3 * self.level - 2 * m, 0, self.level)


class OwnHAL(hal.Prior):
    hyperparameters, scale_name = ("b",), "b"

    def __init__(self, b, groups=None):
        self.b, self.groups = b, groups

    def block_penalty(self, m, d):
        return (2 + d) * np.log1p(m / self.b)

    def block_weight(self, m, d):
        return (2 + d) / (self.b + m)


def test_an_own_prior_fits_and_normalises_itself():
    own, built_in = OwnHAL(0.2, LABELS), hal.GroupHAL(LABELS, 2, 0.2)
    coef = plain(own).fit(X, y).coef_
    assert_same(coef, plain(built_in).fit(X, y).coef_)
    np.testing.assert_allclose(coef[:2], [2, -1], atol=0.5)
    np.testing.assert_allclose(own.logpdf(X), built_in.logpdf(X))
    with pytest.raises(NotImplementedError, match="draw_scale"):
        own.sample()
    with pytest.raises(ValueError, match="improper"):
        Scad(1.0).logpdf(X)


def test_a_penalty_that_bends_late_is_not_taken_for_convex():
    # From zero, EM stops at 3.8 - 2 = 1.8, whose objective of 5.6 is above the 5 at 3.8.
    model = plain(Scad(2.0)).fit(np.eye(2), [3.8, 0.5])
    assert_same(model.coef_, [3.8, 0])


def test_weights_that_are_not_the_derivative_are_refused():
    class Wrong(OwnHAL):
        def block_weight(self, m, d):
            return 2 / (self.b + m)

    with pytest.raises(ValueError, match="not the derivative"):
        plain(Wrong(0.2)).fit(X, y)


@pytest.mark.parametrize("name", PRIORS)
def test_a_notebook_gets_valid_latex_and_no_diagram(name):
    prior = PRIORS[name][0]
    bundle = prior._repr_mimebundle_(include=None, exclude=None)
    assert bundle == {"text/plain": repr(prior), "text/latex": prior._repr_latex_()}
    assert prior._repr_html_() is None
    assert MathTextParser("path").parse(bundle["text/latex"]).width > 0


def test_the_formula_shows_scalar_values():
    assert hal.HAL(2, 1e-7)._repr_latex_() == (
        r"$\mathrm{HAL}:\ \sum_j (a + 1) \log(1 + |\beta_j| / b),"
        r"\quad a = 2,\quad b = 1 \times 10^{-7}$"
    )
    assert r"\tau = \infty,\quad q = 0.5" in hal.Bridge(np.inf, 0.5)._repr_latex_()
    assert "by block" in hal.HAL(1, B)._repr_latex_()
    assert "from the data" in hal.HAL()._repr_latex_()
    assert "HAL(a=2)" in hal.HALRegressor(hal.HAL(2))._repr_html_()


def test_an_own_prior_shows_its_repr():
    class Changed(hal.HAL):
        pass

    for prior in (OwnHAL(1.0), Changed(1, 1)):
        assert prior._repr_mimebundle_() == {"text/plain": repr(prior)}
