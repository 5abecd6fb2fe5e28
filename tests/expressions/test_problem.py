"""MAPProblem chooses the scales that its priors leave out."""

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.figure import Figure
from statsmodels.datasets import nile

import hal_cvx as hal
from tests.expressions.test_convex import grid_edges

NOISE = np.random.default_rng(0).standard_normal(2000)


def series(y, prior=None, order=1, sigma=1.0, constraints=lambda level: [], **options):
    level = cp.Variable(len(y))
    loss = cp.sum_squares(level - y) / (2 * sigma**2)
    priors = [(prior or hal.HAL()).on(cp.diff(level, order))]
    problem = hal.MAPProblem(loss, priors, constraints(level), n_samples=len(y))
    return problem.solve(**options), level.value


def changes(result, number=0):
    return np.flatnonzero(result.estimates[number]).tolist()


def best_partition(y, charge):
    """Its squared error plus a charge for each change, by dynamic programming."""
    sums, squares, best = np.cumsum([0, *y]), np.cumsum([0, *y**2]), [-charge]
    for end in range(1, len(y) + 1):
        errors = (
            squares[end] - squares[:end] - (sums[end] - sums[:end]) ** 2 / np.arange(end, 0, -1)
        )
        best.append(np.min(best + errors) + charge)
    return best[-1]


@pytest.mark.parametrize("unit", [1.0, 1e-8])
def test_the_nile_changes_once_after_1898(unit):
    data = nile.load().data
    flow = unit * data.volume.to_numpy()
    result, _ = series(flow, sigma=1.4826 * np.median(np.abs(np.diff(flow))) / 2**0.5)
    assert data.year[changes(result)].tolist() == [1898]
    assert result.converged and result.route == "newton"


@pytest.mark.parametrize("seed", range(4))
def test_change_points_are_those_of_the_best_partition(seed):
    rng, n = np.random.default_rng(seed), 400
    y = rng.normal(0, 2, 7)[np.sort(rng.integers(7, size=n))] + rng.standard_normal(n)
    result, _ = series(y)
    least = best_partition(y, np.log(n) + 2 * np.log(n - 1)) + np.log(n)
    assert result.path.scores[result.path.best] == pytest.approx(least, abs=1e-3)


def test_a_short_run_in_a_long_series_is_found():
    y = NOISE.copy()
    y[700:705] += 5
    assert changes(series(y)[0]) == [699, 704]


@pytest.mark.slow
def test_many_changes_in_a_long_series_are_the_best():
    y = np.tile([0.0, 3.0], 20).repeat(50) + NOISE
    path = series(y)[0].path
    least = best_partition(y, np.log(2000) + 2 * np.log(1999)) + np.log(2000)
    assert path.scores[path.best] == pytest.approx(least, abs=1e-3)


def test_the_chosen_priors_lead_back_to_the_fit():
    y, level = np.repeat([0.0, 4.0], 30) + NOISE[:60], cp.Variable(60)
    loss, prior = cp.sum_squares(level - y) / 2, hal.HAL()
    tuned = hal.MAPProblem(loss, [prior.on(cp.diff(level))], n_samples=60).solve(criterion="bic")
    path, first = tuned.path, level.value
    assert prior.b is None and tuned.priors[0].prior.b == path.scales[path.best]
    assert (path.criterion, path.scale_name) == ("bic", "b")
    assert path.n_nonzero[path.best] == len(changes(tuned))
    np.testing.assert_array_equal(path.coefs[path.best], tuned.estimates[0])
    again = hal.MAPProblem(loss, tuned.priors).solve(start=first)
    np.testing.assert_allclose(level.value, first, atol=1e-7)
    assert again.path is None

    ax = hal.plots.path(tuned, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), path.coefs[:, 29])
    ax = hal.plots.criterion(tuned, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), path.scores)


def test_an_image_is_charged_for_its_regions_and_not_its_edges():
    truth = np.zeros((12, 12))
    truth[3:9, 2:7] = 6.0
    y, level = truth.ravel() + NOISE[:144], cp.Variable(144)
    priors = [hal.HAL().on(grid_edges(level))]
    result = hal.MAPProblem(cp.sum_squares(level - y) / 2, priors, n_samples=144).solve()
    np.testing.assert_array_equal(result.estimates[0] != 0, grid_edges(truth.ravel()).value != 0)
    error = sum(np.var(y[truth.ravel() == k]) * (truth == k).sum() for k in (0, 6))
    assert result.path.scores.min() == pytest.approx(error + 2 * np.log(144) + 2 * np.log(264))


@pytest.mark.slow
def test_two_priors_part_steps_from_outliers():
    y = np.repeat([0.0, 4.0], 30) + NOISE[:60]
    y[10] += 9
    level, outliers = cp.Variable(60), cp.Variable(60)
    priors = [hal.HAL().on(cp.diff(level)), hal.HAL().on(outliers)]
    result = hal.MAPProblem(cp.sum_squares(level + outliers - y) / 2, priors, n_samples=60).solve()
    assert (changes(result), changes(result, 1)) == ([29], [10])
    assert (result.path.scale_name, list(result.path.grids)) == ("priors[0].b", ["priors[1].b"])


def test_a_smoother_has_the_degrees_of_freedom_of_its_hat_matrix():
    y = 3 * np.sin(np.arange(80) / 10) + NOISE[:80]
    result, level = series(y, hal.Normal(), order=2, criterion="aic")
    rows = np.diff(np.eye(80), 2, axis=0)
    hat = np.linalg.inv(np.eye(80) + rows.T @ rows / result.priors[0].prior.sigma ** 2)
    np.testing.assert_allclose(level, hat @ y, atol=1e-7)
    assert result.path.scores.min() == pytest.approx(np.sum((y - level) ** 2) + 2 * hat.trace())


@pytest.mark.slow
def test_a_constraint_on_the_steps_does_not_stop_the_search_from_dropping_one():
    y = np.repeat([0.0, 2, 2, 5], 500) + np.random.default_rng(0).standard_normal(2609)[609:]
    assert len(changes(series(y, constraints=lambda level: [cp.diff(level) >= 0])[0])) == 2


def test_a_loss_that_is_infinite_at_zero_is_tuned():
    rng, band = np.random.default_rng(0), np.eye(6, k=1) + np.eye(6, k=-1)
    rows = 100 * rng.multivariate_normal(np.zeros(6), np.linalg.inv(np.eye(6) + 0.4 * band), 400)
    omega, pairs = cp.Variable((6, 6), symmetric=True), np.triu_indices(6, 1)
    loss = 200 * (cp.trace(np.cov(rows.T) @ omega) - cp.log_det(omega))
    result = hal.MAPProblem(loss, [hal.HAL().on(omega[pairs])], n_samples=400).solve()
    np.testing.assert_array_equal(result.estimates[0] != 0, band[pairs] != 0)


def test_the_count_of_observations_leaves_a_given_prior_alone():
    level = cp.Variable(60)
    model = cp.sum_squares(level - 2 * NOISE[:60]) / 2, [hal.HAL(1, 0.3).on(cp.diff(level))]
    without, counted = (hal.MAPProblem(*model, n_samples=n).solve() for n in (None, 60))
    np.testing.assert_array_equal(without.history, counted.history)
    with pytest.warns(UserWarning, match="criterion='bic' has no effect"):
        hal.MAPProblem(*model).solve(criterion="bic")


@pytest.mark.slow
def test_a_long_trend_meets_its_optimality_conditions():
    """The normal equations of so long a line would keep no digit of the loss."""
    time = np.linspace(0, 1, 20_000)
    y, weight = 5 * np.abs(time - 0.4) + np.tile(NOISE, 10), 1e6
    result, level = series(y, hal.Laplace(1 / weight), order=2)
    multipliers, bends = np.cumsum(np.cumsum(y - level)), result.estimates[0]
    assert result.route == "newton" and 0 < np.count_nonzero(bends) < 10
    assert np.abs(multipliers).max() < weight * (1 + 1e-5) and np.abs(multipliers[-2:]).max() < 1
    kept = np.flatnonzero(bends)
    np.testing.assert_allclose(multipliers[kept], weight * np.sign(bends[kept]), rtol=1e-5)


@pytest.mark.slow
def test_counts_that_are_all_zero_have_no_finite_level():
    level = cp.Variable(200)
    with pytest.raises(hal.UnboundedError, match="no finite estimate"):
        hal.MAPProblem(cp.sum(cp.exp(level)), [hal.HAL(1, 0.1).on(cp.diff(level))]).solve()


def test_what_cannot_be_tuned_is_refused():
    x = cp.Variable(5)
    loss, priors = cp.sum_squares(x - 1), [hal.HAL().on(cp.diff(x))]
    with pytest.raises(ValueError, match="Give one, or pass n_samples"):
        hal.MAPProblem(loss, priors)
    for count in 0, True, np.nan, "5":
        with pytest.raises(ValueError, match="n_samples must be the number of observations"):
            hal.MAPProblem(loss, priors, n_samples=count)
    with pytest.raises(ValueError, match="criterion='cv' needs rows"):
        hal.MAPProblem(loss, priors, n_samples=5).solve(criterion="cv")
    with pytest.raises(ValueError, match=r"derivatives of the loss.*sum_largest"):
        hal.MAPProblem(loss + cp.sum_largest(x, 2), priors, n_samples=5).solve()
