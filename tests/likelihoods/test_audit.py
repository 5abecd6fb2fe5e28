"""Mistakes in a user's likelihood that would give a wrong answer, or misleading advice."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hal_cvx as hal
from hal_cvx._losses import _shortcuts
from tests.helpers import regression

X, Y = regression()
PRIOR, SCALES = hal.Laplace(0.3), 1.0 + np.arange(60) % 3
SURVIVAL = np.c_[np.ceil(2 * np.exp(-Y / 2)), np.arange(60) % 4 > 0]  # with many ties


def fit(likelihood, y=Y, weight=None, **options):
    return hal.HALRegressor(PRIOR, likelihood=likelihood, **options).fit(X, y, weight)


class Coupled(hal.Likelihood):
    """Half the squares. Each factor that is not 1 spoils one shortcut."""

    couples_rows = True

    def __init__(self, total=1.0, value=1.0, slope=1.0, power=1):
        self.total, self.value, self.slope, self.power = total, value, slope, power

    def loss(self, eta, y, weight):
        return weight @ cp.square(y - eta) / 2

    def objective(self, eta, y, weight):
        return self.total * weight**self.power @ (y - eta) ** 2 / 2 + 7  # a constant is allowed

    def derivatives(self, eta, y, weight):
        weight = weight**self.power
        value, slopes = weight @ (y - eta) ** 2 / 2, weight * (eta - y)
        return self.value * value, self.slope * slopes, lambda v: weight[:, None] * v


class Helped(Coupled):
    def loss(self, eta, y, weight):
        bound = cp.Variable(len(y))
        return weight @ bound / 2, [cp.square(y - eta) <= bound]

    def objective(self, eta, y, weight):
        return super().objective(eta, y, weight)

    def derivatives(self, eta, y, weight):
        return super().derivatives(eta, y, weight)


@pytest.mark.parametrize("kind", [Coupled, Helped])
@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_shortcuts_of_coupled_rows_must_be_those_of_the_loss(kind, solver):
    expected = fit(hal.Gaussian(1.0), weight=SCALES).coef_
    assert_allclose(fit(kind(), weight=SCALES, solver=solver).coef_, expected, atol=1e-5)
    for factors, name in [((2, 2, 2), "objective"), ((1, 2), "deriv"), ((1, 1, 2), "deriv")]:
        with pytest.raises(ValueError, match=rf"{kind.__name__}\.{name}.* does not match"):
            fit(kind(*factors), solver=solver)


def test_shortcuts_that_are_right_only_without_weights():
    model = fit(Coupled(power=0))
    with pytest.raises(ValueError, match="objective does not match"):
        model.fit(X, Y, SCALES)


class OwnCox(hal.Cox):
    """A subclass is checked in full, which ours is not in a fit."""


class MixedTies(hal.Cox):
    def loss(self, eta, y, weight):
        return hal.Cox("breslow").loss(eta, y, weight)

    def objective(self, eta, y, weight):
        return super().objective(eta, y, weight)

    def derivatives(self, eta, y, weight):
        return super().derivatives(eta, y, weight)


def test_helper_constraints_are_solved_only_for_a_users_class_and_only_once(monkeypatch):
    solves, solved = [], _shortcuts._solved
    monkeypatch.setattr(_shortcuts, "_solved", lambda *a: solves.append(solved(*a)) or solves[-1])
    for ties in ("efron", "breslow"):
        expected = fit(hal.Cox(ties), SURVIVAL, SCALES).coef_
        assert not solves
        for _ in range(2):
            assert_allclose(fit(OwnCox(ties), SURVIVAL, SCALES).coef_, expected)
        assert len(solves) == 3 and np.isfinite(solves).all()
        solves.clear()


@pytest.mark.parametrize("copies", [1, 5])
def test_a_loss_under_one_rule_for_ties_with_shortcuts_under_another(copies):
    with pytest.raises(ValueError, match=r"MixedTies\.objective does not match its loss"):
        model = hal.HALRegressor(PRIOR, likelihood=MixedTies())
        model.fit(np.tile(X, (copies, 1)), np.tile(SURVIVAL, (copies, 1)))


@pytest.mark.parametrize(
    ("kind", "y"),
    [(kind, Y) for kind in (hal.Gaussian, hal.Huber, hal.Quantile, hal.StudentT)]
    + [(kind, Y > 1) for kind in (hal.Logistic, hal.Probit)]
    + [(kind, np.ceil(np.exp(Y / 2))) for kind in (hal.Poisson, hal.Gamma, hal.NegativeBinomial)],
)
def test_our_likelihoods_pass_the_checks_of_a_users(kind, y):
    own = type("Own", (kind,), {"__module__": __name__})
    assert_allclose(fit(own(), y, SCALES).coef_, fit(kind(), y, SCALES).coef_)


def test_an_objective_of_separate_rows_is_checked_too():
    class Halved(hal.Likelihood):
        def loss(self, eta, y):
            return cp.square(y - eta)

        def objective(self, eta, y, weight):
            return weight @ (y - eta) ** 2 / 2

    with pytest.raises(ValueError, match=r"Halved\.objective does not match its loss"):
        fit(Halved())

    class Negated(hal.StudentT):
        def objective(self, *arguments, **extras):
            return -super().objective(*arguments, **extras)

    with pytest.raises(ValueError, match=r"Negated\.objective .* must touch"):
        fit(Negated())


@pytest.mark.parametrize(
    "loss",
    [
        lambda eta, y: cp.square(y.reshape(-1, 1) - eta),
        lambda eta, y: cp.sum_squares(y.reshape(-1, 1) - eta),
        lambda eta, y: cp.sum(cp.abs(y - eta[:, None])) / len(y),
        lambda eta, y: cp.norm(y[:, None] - eta, "fro"),
        lambda eta, y: cp.sum(cp.exp(eta)) - cp.sum(cp.multiply(y[:, None], eta)),
        lambda eta, y: cp.sum(cp.multiply(SCALES, cp.huber(y[:, None] - eta))),
    ],
)
def test_a_slip_of_shape(loss):
    with pytest.raises(ValueError, match=r"one value for each of the 60 rows.* \(60, 60\)"):
        fit(loss)


@pytest.mark.parametrize(
    "loss",
    [
        lambda eta, y: cp.sum_squares((y - eta)[:, None] - (y - eta)[None, :]) / 120,
        lambda eta, y: cp.sum_squares(y[:, None] - eta[:, None] - y + eta) / 120,
        lambda eta, y: cp.sum_squares(cp.multiply(np.eye(60), y[:, None] - eta)),
    ],
)
def test_a_loss_over_pairs_is_no_slip(loss):
    assert_allclose(fit(loss).coef_, fit(hal.Gaussian(0.5)).coef_, atol=1e-5)


class Holding(hal.Likelihood):
    def __init__(self, scales):
        self.scales = scales

    def loss(self, eta, y):
        return cp.square(y - eta) / self.scales


class WithDerivatives(hal.Likelihood):
    def loss(self, eta, y):
        return cp.multiply(SCALES, cp.square(y - eta)) / 2

    def derivatives(self, eta, y):
        return SCALES * (y - eta) ** 2 / 2, SCALES * (eta - y), SCALES


class InLatents(hal.Gaussian):
    def latents(self, eta, y, weight):
        return super().latents(eta, y, weight * (SCALES > 0))


def weighted(eta, y, scales):
    return cp.multiply(scales, cp.square(y - eta))


OUTSIDE = {
    "global": (lambda eta, y: cp.multiply(SCALES, cp.square(y - eta)), "SCALES"),
    "closure": ((lambda own: lambda eta, y: cp.square(y / own - eta))(SCALES), "own"),
    "partial": (partial(weighted, scales=SCALES.tolist()), "scales"),
    "attribute": (Holding(SCALES), "self.scales"),
    "derivatives": (WithDerivatives(), "SCALES"),
    "latents": (InLatents(), "SCALES"),
    "total": (lambda eta, y: SCALES @ cp.square(y - eta), "SCALES"),
}


@pytest.mark.parametrize(("likelihood", "name"), OUTSIDE.values(), ids=OUTSIDE)
def test_an_array_that_a_loss_closes_over(likelihood, name):
    model, words = fit(likelihood), f"uses {name}, which has 60 rows.* as a column of y"
    with pytest.raises(ValueError, match=words):
        hal.HALRegressor(likelihood=likelihood, criterion="cv").fit(X, Y)
    with pytest.raises(ValueError, match=f"^The likelihood {words}"):
        model.stability_selection(X, Y, n_resamples=2)
    with pytest.raises(ValueError, match=words):
        model.fit(X, Y, np.arange(60) > 4)


def test_redrawn_rows_do_not_meet_such_an_array_in_its_old_order():
    with pytest.raises(ValueError, match="as a column of y"):
        fit(OUTSIDE["total"][0]).bootstrap(X, Y)


def test_the_column_of_y_that_is_advised_works():
    model = hal.HALRegressor(likelihood=lambda e, y: weighted(e, y[:, 0], y[:, 1]), criterion="cv")
    assert model.fit(X, np.column_stack([Y, SCALES])).support_[:2].all()


class Unweighted(hal.Likelihood):
    couples_rows = True

    def loss(self, eta, y, weight):
        return cp.sum_squares(y - eta) / 2


def test_a_coupled_loss_that_ignores_its_weights():
    model, words = fit(Unweighted()), "^Unweighted .* ignores the argument weight"
    tasks = hal.MultiTaskHAL(PRIOR, likelihood=Unweighted()).fit(X, np.c_[Y, -Y])
    for call in (
        lambda: model.bootstrap(X, Y),
        lambda: tasks.bootstrap(X, np.c_[Y, -Y]),
        lambda: model.fit(X, Y, SCALES),
        lambda: model.fit(X, Y, 2.0),
    ):
        with pytest.raises(ValueError, match=words):
            call()
    options = {"n_resamples": 3, "level": 0.5, "random_state": 0}
    found, expected = (fit(e).bootstrap(X, Y, **options) for e in (Coupled(), hal.Gaussian(1.0)))
    assert_allclose(found.interval_, expected.interval_, atol=1e-7)
