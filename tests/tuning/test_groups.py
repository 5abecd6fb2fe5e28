"""A criterion allows for rows that belong together."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

import hal_cvx as hal

GROUPS = np.arange(60).repeat(10)


def panel(seed):
    """Column 0 matters within groups and 1 between them. 2 to 11 are noise, constant in a group."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.standard_normal(600), rng.standard_normal((60, 11))[GROUPS]])
    return rng, X, 0.4 * X[:, 0] + X[:, 1] + rng.standard_normal(60)[GROUPS]


OUTCOMES = {
    "linear": (hal.HALRegressor(), lambda rng, eta: rng.normal(eta)),
    "logistic": (hal.HALClassifier(), lambda rng, eta: rng.random(600) < expit(2 * eta)),
    "tasks": (hal.MultiTaskHAL(), lambda rng, eta: rng.normal(eta, size=(2, 600)).T),
    "lasso": (hal.HALRegressor(hal.Laplace()), lambda rng, eta: rng.normal(eta)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTCOMES)
def test_noise_that_is_constant_in_groups_is_kept_as_rarely_as_other_noise(name):
    model, draw = OUTCOMES[name]
    allowing, ignoring = [], []
    for seed in range(10):
        rng, X, eta = panel(seed)
        y = draw(rng, eta)
        allowing.append(model.fit(X, y, groups=GROUPS).support_)
        ignoring.append(model.fit(X, y).support_)
    # Among independent rows the rate is under 0.1%, so 100 chances should give at most one.
    assert np.sum(allowing, axis=0)[2:].sum() <= 1 < 5 <= np.sum(ignoring, axis=0)[2:].sum()
    assert np.mean(allowing, axis=0)[1] >= 0.9


def test_the_charge_is_the_usual_one_times_the_design_effect():
    rng, X, eta = panel(0)
    y = rng.normal(eta)
    model = hal.HALRegressor().fit(X, y, groups=GROUPS)
    assert np.flatnonzero(model.support_).tolist() == [0, 1]
    fits = [sm.OLS(y, sm.add_constant(X[:, :2])[:, : k + 1]).fit() for k in (0, 2)]
    charges = model.path_.scores[model.path_.best] - model.path_.scores[0]
    charges += 2 * (fits[1].llf - fits[0].llf)
    means = fits[1].resid.reshape(60, 10).mean(axis=1)
    design_effect = 10 * np.mean(means**2) / np.mean(fits[1].resid ** 2)
    assert charges / (np.log(600) + 2 * np.log(12)) == pytest.approx(1 + design_effect, rel=0.05)


def test_groups_of_one_row_change_nothing():
    rng, X, eta = panel(1)
    y = rng.normal(eta)
    alone = hal.HALRegressor().fit(X, y, groups=np.arange(600))
    np.testing.assert_array_equal(alone.support_, hal.HALRegressor().fit(X, y).support_)


@pytest.mark.slow
def test_noise_that_drifts_with_the_errors_is_not_kept():
    """Each group's mean is removed, so rows are not all alike, and only the sandwich sees it."""
    kept = []
    for seed in range(10):
        walks = np.random.default_rng(seed).standard_normal((60, 10, 11)).cumsum(axis=1)
        walks = (walks - walks.mean(axis=1, keepdims=True)).reshape(600, 11)
        model = hal.HALRegressor(criterion="bic")
        kept.append(
            [model.fit(walks[:, 1:], walks[:, 0], groups=g).support_ for g in (GROUPS, None)]
        )
    allowing, ignoring = np.sum(kept, axis=(0, 2))
    assert allowing <= 4 < 10 <= ignoring  # BIC keeps 1.1% of independent noise
