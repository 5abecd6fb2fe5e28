"""Sums of priors that leave scales out, and what is done with their fits."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import KFold

import hal_cvx as hal
from tests.helpers import LABELS, assert_same, plain, regression

X, Y = regression()
TRUE = [True, True, False, False, False, False]


@pytest.mark.parametrize("criterion", ["ebic", "bic", "aic"])
def test_a_score_is_that_of_a_ridge_on_the_support(criterion):
    path = plain(hal.Laplace() + hal.Normal(0.3), criterion=criterion).fit(X, Y).path_
    expected = []
    for coef in path.coefs:
        kept = X[:, coef != 0]
        hat = kept @ np.linalg.solve(kept.T @ kept + np.eye(kept.shape[1]) / 0.09, kept.T)
        charge = 2 if criterion == "aic" else np.log(60)
        search = 2 * np.log(6) * kept.shape[1] * (criterion == "ebic")
        expected.append(np.sum((Y - hat @ Y) ** 2) + charge * np.trace(hat) + search)
    gaps = np.delete(path.scores - expected, path.best)  # that one is solved again once scored
    assert np.ptp(gaps) < 0.02


def test_a_ridge_beside_a_given_lasso_counts_the_non_zeros_only():
    model = plain(hal.Laplace(0.1) + hal.Normal(), criterion="aic").fit(X, Y)
    path, expected = model.path_, []
    for sigma, coef in zip(path.scales, path.coefs, strict=True):
        values = np.linalg.svd(X[:, coef != 0], compute_uv=False) ** 2
        expected.append(np.sum((Y - X @ coef) ** 2) + 2 * np.sum(values / (values + sigma**-2)))
    assert_allclose(path.scores - path.scores[0], np.subtract(expected, expected[0]), atol=0.02)
    assert path.scale_name == "second__sigma" and model.prior_.first.tau == 0.1
    assert path.n_nonzero.max() < 6


def test_a_sparse_group_is_charged_for_its_entries_and_the_tuned_parts_blocks():
    path = plain(hal.GroupLaplace(LABELS) + hal.Laplace(0.2)).fit(X, Y).path_
    expected = []
    for kept in path.coefs != 0:
        residual = Y - X[:, kept] @ np.linalg.lstsq(X[:, kept], Y)[0]
        groups = len(set(np.compress(kept, LABELS)))
        expected.append(residual @ residual + np.log(60) * kept.sum() + 2 * np.log(3) * groups)
    assert_allclose(path.scores - path.scores[0], np.subtract(expected, expected[0]), atol=0.02)


def test_cross_validation_scores_each_ridge_as_scikit_learn_would():
    model = plain(hal.Laplace() + hal.Normal(), criterion="cv", cv=3).fit(X, Y)
    path, ridge, errors = model.path_, model.prior_.second.sigma**-2, []
    for l1 in 1 / path.scales:
        peer = ElasticNet((l1 + ridge) / 40, l1_ratio=l1 / (l1 + ridge), fit_intercept=False)
        folds = [Y[b] - peer.fit(X[a], Y[a]).predict(X[b]) for a, b in KFold(3).split(X)]
        errors.append(np.mean(np.square(folds)) / 2)
    assert_allclose(path.scores - path.scores[0], np.subtract(errors, errors[0]), atol=2e-3)
    sigmas, scores = path.grids["second__sigma"].T
    assert len(sigmas) > 2 and sigmas[scores.argmin()] == model.prior_.second.sigma
    assert scores.min() == path.scores[path.best]


def test_the_grid_finds_a_ridge_where_columns_share_an_effect():
    rng = np.random.default_rng(0)
    factor = rng.standard_normal(50)
    design, y = factor[:, None] + rng.standard_normal((50, 40)), factor + rng.standard_normal(50)
    model = hal.HALRegressor(hal.Laplace() + hal.Normal(), criterion="cv", cv=3).fit(design, y)
    assert model.path_.grids["second__sigma"][:, 1].argmin() >= 2


def test_a_ridge_on_the_path_does_not_take_strong_effects_for_noise():
    design, y = regression(n=40, p=60)
    y += 10 * design[:, 2]
    given = hal.HALRegressor().fit(design, y).prior_
    model = hal.HALRegressor(given + hal.Normal()).fit(design, y)
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2]


def test_the_part_that_selects_takes_the_path_in_either_order():
    design, y = regression(n=40, p=60)
    one = hal.HALRegressor(hal.Normal() + hal.Laplace()).fit(design, y)
    assert one.path_.scale_name == "second__tau"
    assert_same(one.coef_, hal.HALRegressor(hal.Laplace() + hal.Normal()).fit(design, y).coef_)


def test_a_negligible_part_changes_nothing():
    design, y = regression(n=40, p=60)
    alone = hal.HALRegressor().fit(design, y)
    for prior in (hal.HAL() + hal.Normal(1e6), hal.Normal(1e6) + hal.HAL()):
        assert_same(hal.HALRegressor(prior).fit(design, y).coef_, alone.coef_)


def test_three_scales_are_chosen_whatever_the_units():
    model = hal.HALRegressor(hal.Laplace() + hal.GroupLaplace(LABELS) + hal.Normal())
    one, other = clone(model).fit(X, Y), model.fit(X, 1e3 * Y)
    assert_same(other.coef_ / 1e3, one.coef_, atol=1e-5)
    assert list(one.path_.grids) == ["first__second__tau", "second__sigma"]
    assert one.support_.tolist() == TRUE and model.prior.second.sigma is None
    again = hal.HALRegressor(one.prior_, start=one.coef_).fit(X, Y)
    assert_same(again.coef_, one.coef_)


def test_a_prior_added_to_itself_has_two_scales():
    part = hal.Laplace()
    fitted = hal.HALRegressor(part + part).fit(X, Y).prior_
    assert fitted.first.tau != fitted.second.tau and part.tau is None


def test_a_named_solver_makes_the_same_choice():
    for prior in (hal.Laplace() + hal.Normal(1.0), hal.Laplace() + hal.GroupLaplace(LABELS, 0.5)):
        fast, named = (plain(prior, solver=each).fit(X, Y) for each in ("auto", "CLARABEL"))
        assert_same(named.coef_, fast.coef_, atol=1e-4)


def test_every_estimator_tunes():
    prior = hal.HAL() + hal.Normal()
    design, y = regression(n=200)
    tasks = np.c_[y, design[:, 0] + design[:, 1] + np.random.default_rng(1).standard_normal(200)]
    assert hal.HALClassifier(prior).fit(design, y > 0).support_.tolist() == TRUE
    assert hal.MultiTaskHAL(prior).fit(design, tasks).support_.tolist() == TRUE
    graph = hal.GraphicalHAL(prior).fit(np.column_stack([design, y]))
    assert np.argwhere(np.triu(graph.precision_, 1)).tolist() == [[0, 1], [0, 6], [1, 6]]


def test_resampling():
    model = hal.HALRegressor(hal.HAL() + hal.Normal(2.0)).fit(X, Y)
    model.bootstrap(X, Y, n_resamples=4, level=0.5, random_state=0)
    assert (model.selection_frequency_[:2] == 1).all()
    for prior in (hal.Normal() + hal.HAL(), hal.HAL(b=1.0) + hal.GroupLaplace(LABELS, 2.0)):
        model.set_params(prior=prior).stability_selection(
            X, Y, max_false=1.5, n_resamples=10, random_state=0
        )
        assert model.stable_support_.tolist() == TRUE
    # A ridge does not select, so the groups stay the candidates.
    model.set_params(prior=hal.GroupHAL(LABELS) + hal.Normal(2.0))
    model.stability_selection(X, Y, n_resamples=2, random_state=0)
    assert model.false_selection_bound_ == pytest.approx(1 / (0.5 * 3))
    with pytest.raises(ValueError, match="HAR has q = 2 and Normal has q = 2"):
        model.set_params(prior=hal.HAR() + hal.Normal()).stability_selection(X, Y)


def test_the_plots():
    model = hal.HALRegressor(hal.HAL() + hal.GroupLaplace(LABELS, 2.0)).fit(X, Y)
    assert "first__b" in hal.plots.path(model).get_xlabel()
    assert "group 7" in hal.plots.weight_trace(model, prior=1).get_legend_handles_labels()[1]
    assert len(hal.plots.hierarchy(model.prior_).child_axes) == 2
    assert "+ GroupLaplace(tau=2)" in hal.plots.penalty_contours(model.prior_).get_title()
    assert "+ GroupLaplace(tau=2)" in model._repr_html_()
    net = hal.Laplace(1.0, relative_scale={"age": 0.5}) + hal.Normal(1.0)
    z, beta = hal.plots.threshold_curve(net).lines[1].get_data()
    assert_allclose(beta, np.sign(z) * np.maximum(np.abs(z) - 2, 0) / 2, atol=2e-3)
    plt.close("all")
