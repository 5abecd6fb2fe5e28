"""Each test fails without one heuristic of the EM loop or of its starts."""

from dataclasses import replace

import numpy as np
import pytest

import hal_cvx as hal
from examples.benchmarks.selection_cases import Design, simulate
from hal_cvx._em import _acceleration, _loop, _search
from tests.helpers import assert_same, log_threshold, plain, regression

WIDE = Design("linear", 100, 500, 8)
CORRELATED = Design("linear", 60, 30, 6, rho=0.9)


def data(design, seed):
    return simulate(design, np.random.default_rng((7, seed)))


def creeping(z=3.4, **options):
    """Just above the ``z`` at which its mode vanishes, EM's steps shrink by only a quarter."""
    return plain(hal.HAL(2, 0.1), start="mle", **options).fit([[1.0]], [z])


@pytest.fixture
def fitted(monkeypatch):
    """The posterior of `creeping`, and its run."""
    seen = []
    monkeypatch.setattr(_search, "ranked", lambda *given: seen.append(given) or given[1])
    creeping()
    monkeypatch.undo()
    ((posterior, (run,)),) = seen
    return posterior, run


def test_extrapolation_saves_iterations(monkeypatch):
    fast = creeping()
    monkeypatch.setattr(_loop, "extrapolated", lambda *_: None)
    assert fast.result_.n_iter < creeping().result_.n_iter / 2
    assert_same(fast.coef_, [log_threshold(3.4, 1, 2, 0.1)])


@pytest.mark.parametrize(
    "prior", [hal.HAL(2, 0.1), hal.HAR(2, 0.1), hal.GroupHAL(np.arange(30) // 2, 2, 0.2)], ids=repr
)
def test_newton_steps_on_the_true_objective_save_iterations(prior, monkeypatch):
    X, y, _ = data(CORRELATED, 0)
    fast = plain(prior, start="mle").fit(X, y)
    monkeypatch.setattr(_acceleration, "_newton", lambda *_: None)
    slow = plain(prior, start="mle").fit(X, y)
    assert fast.result_.n_iter < 0.8 * slow.result_.n_iter
    assert_same(fast.coef_, slow.coef_, atol=1e-5)


@pytest.mark.parametrize(
    ("trail", "expected"),
    [
        ([10, 9, 8.5], 8.0),  # the limit of the steps
        ([100, 99, 98], 68.0),  # steps that do not shrink have no limit
        ([10, 9, 8], 4.0),  # only the M-step may make a zero
        ([8, 9, 9.5], None),  # uphill
        ([10, 9, 9], None),
    ],
)
def test_extrapolation_is_bounded_and_goes_downhill(fitted, trail, expected):
    posterior, trail = fitted[0], [np.array([x], float) for x in trail]
    ahead = _loop.extrapolated(posterior, trail, posterior.e_step(trail[-1]), None)
    assert (ahead and ahead.loss.x[0]) == pytest.approx(expected)


def test_an_extrapolation_that_misleads_is_taken_back(monkeypatch):
    def mislead(posterior, trail, *_):
        return posterior.e_step(100 * trail[-1]) if len(trail) == 3 else None

    monkeypatch.setattr(_loop, "extrapolated", mislead)
    assert_same(creeping().coef_, [log_threshold(3.4, 1, 2, 0.1)])


def test_early_m_steps_are_solved_roughly(monkeypatch):
    X, y = regression(n=200, p=20)
    model = hal.HALClassifier(hal.GroupHAL(np.arange(20) // 4, 2, 0.5))

    evaluations, derivatives = [], hal.Logistic.derivatives
    monkeypatch.setattr(
        hal.Logistic, "derivatives", lambda *given: evaluations.append(1) or derivatives(*given)
    )
    coef, rough = model.fit(X, y > 0).coef_, len(evaluations)
    evaluations.clear()
    monkeypatch.setattr(_loop, "_m_step_tolerance", lambda *_: 1e-9)
    assert_same(model.fit(X, y > 0).coef_, coef)
    assert rough < 0.9 * len(evaluations)


def test_the_last_m_step_is_solved_in_full():
    X, y = regression(n=200)
    one_step = hal.HALClassifier(hal.HAL(0, 0), max_iter=1, start=np.full(6, 0.5))
    lasso = hal.HALClassifier(hal.Laplace(0.5))
    one_step, lasso = (m.set_params(standardize=False).fit(X, y > 0) for m in (one_step, lasso))
    assert_same(one_step.coef_, lasso.coef_, atol=1e-8)


def test_a_run_stops_at_the_accuracy_of_its_solver():
    result = plain(hal.HAL(2, 0.1), solver="CLARABEL", tol=0).fit(*regression()).result_
    assert result.converged and result.kkt_residual > 0


def test_a_run_whose_objective_rose_ranks_last(fitted):
    posterior, run = fitted
    broken = replace(run, end=run.end._replace(objective=run.objective - 1), rose=True)
    assert _search.ranked(posterior, [broken, run])[0] is run


@pytest.mark.filterwarnings("error")
def test_a_mode_that_interpolates_ranks_last():
    X, y, _ = data(WIDE, 2)
    modes = hal.HALRegressor(hal.HAL(2, 0.1)).fit(X, y).result_.modes
    assert modes[0].support[0].sum() < 50 and modes[-1].objective < modes[0].objective


def test_tempering_keeps_the_effects_that_the_lasso_shrank():
    X, y, truth = data(WIDE, 0)
    tempered = hal.HALRegressor(hal.HAL(2, 0.1), start="tempered").fit(X, y)
    assert tempered.support_[truth != 0].all()


def test_the_automatic_starts_include_the_unpenalised_fit():
    X, y, _ = data(CORRELATED, 0)
    auto, *others = (
        hal.HALRegressor(hal.HAL(2, 0.1), start=start).fit(X, y).result_.objective
        for start in ("auto", "zero", "tempered")
    )
    assert auto < min(others) - 1


def test_the_light_fit_holds_every_effect_and_does_not_interpolate():
    X, y, truth = data(WIDE, 0)
    first_weights = hal.HALRegressor(hal.HAL(0, 0)).fit(X, y).result_.weights[0][0]
    in_start = np.isfinite(first_weights)  # this prior's weight at zero is infinite
    assert in_start[truth != 0].all() and 50 < in_start.sum() < 85


def test_a_tie_between_identical_columns_is_left():
    found = plain(hal.HAR(2, 0.1), start=[6.0, 6.0], tol=1e-4).fit([[1.0, 1.0]], [12.0]).coef_
    assert found.min() < 0.1 and found.max() > 11
