import io

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz
from sklearn.base import clone
from sklearn.linear_model import Lasso
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

import hal_cvx as hal
from hal_cvx._tuning._progress import progress
from tests.helpers import LABELS, assert_same, regression

X, Y = regression(n=150)
TRUE = np.arange(6) < 2
COUNTS = np.random.default_rng(1).poisson(np.exp(1 + X[:, 0] / 2 - X[:, 1] / 2))


def log_rss(X, y, support):
    columns = np.column_stack([X[:, support], np.ones(len(y))])
    return np.log(np.sum((y - columns @ np.linalg.lstsq(columns, y)[0]) ** 2))


@pytest.mark.parametrize(
    ("criterion", "charge"), [("ebic", np.log(150 * 36)), ("bic", np.log(150)), ("aic", 2)]
)
def test_scores_are_those_of_the_refitted_supports(criterion, charge):
    model = hal.HALRegressor(criterion=criterion).fit(X, Y)
    path = model.path_
    expected = np.array([150 * log_rss(X, Y, c != 0) + charge * (c != 0).sum() for c in path.coefs])
    assert_allclose(path.scores - path.scores[0], expected - expected[0], atol=1e-3)
    assert path.n_nonzero[0] == 0 and (np.diff(path.scales) > 0).all()
    assert path.scores[path.best] == path.scores.min()
    assert_array_equal(path.coefs[path.best], model.coef_)
    assert path.scales[path.best] == pytest.approx(model.prior_.b) and model.prior is None


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (hal.HALRegressor(), Y),
        (hal.HALRegressor(solver="CLARABEL"), Y),
        (hal.HALRegressor(hal.Laplace()), Y),
        (hal.HALRegressor(hal.ExponentialPower(q=0.5)), Y),
        (hal.HALRegressor(hal.Bridge(q=0.5)), Y),
        (hal.HALRegressor(hal.HierarchicalLasso(a=100)), Y),
        (hal.HALRegressor(hal.GroupHAL([0, 0, 1, 1, 2, 2])), Y),
        (hal.HALRegressor(likelihood=hal.Huber()), Y),
        (hal.HALRegressor(likelihood=hal.Quantile()), Y),
        (hal.HALRegressor(likelihood=hal.StudentT()), Y),
        (hal.HALRegressor(likelihood=hal.Poisson()), COUNTS),
        (hal.HALRegressor(likelihood=lambda eta, y: cp.exp(eta) - cp.multiply(y, eta)), COUNTS),
        (hal.HALRegressor(constraints=lambda beta: [beta[0] + 2 * beta[1] == 0]), Y),
        (hal.HALClassifier(), Y > 0),
        (hal.HALClassifier(jeffreys="prior"), Y > 0),
        (hal.HALClassifier(jeffreys="invariant"), Y > 0),
        (hal.HALClassifier(), np.digitize(Y, [-1, 1])),
        (hal.MultiTaskHAL(), np.column_stack([Y, COUNTS])),
    ],
    ids=lambda value: (
        " ".join(repr(value).split(" at 0x")[0].split())[:60] if hasattr(value, "fit") else ""
    ),
)
def test_every_model_finds_the_support_at_a_mode_of_the_prior_it_reports(model, y):
    assert_array_equal(model.fit(X, y).support_, TRUE)
    again = clone(model).set_params(prior=model.prior_, start=model.coef_).fit(X, y)
    assert_same(again.coef_, model.coef_, atol=1e-4)
    assert np.atleast_2d(model.coef_)[-1, 0] > 0 > np.atleast_2d(model.coef_)[-1, 1]


@pytest.mark.parametrize("criterion", ["ebic", "cv"])
@pytest.mark.parametrize("prior", [hal.Normal(), hal.HAR(), hal.Bridge(q=1.5)], ids=repr)
@pytest.mark.filterwarnings("error")
def test_priors_that_only_shrink_are_tuned_too(prior, criterion):
    model = hal.HALRegressor(prior, criterion=criterion).fit(X, Y)
    assert_allclose(model.coef_, [2, -1, 0, 0, 0, 0], atol=0.25)


@pytest.mark.parametrize("criterion", ["ebic", "cv"])
def test_a_chain_graph_is_found(criterion):
    rows = np.random.default_rng(0).multivariate_normal(
        np.zeros(8), toeplitz(0.6 ** np.arange(8)), 500
    )
    model = hal.GraphicalHAL(criterion=criterion, one_standard_error=criterion == "cv").fit(rows)
    assert_array_equal(model.support_, toeplitz(np.arange(8) < 2))


def test_correlated_neighbours_are_exchanged_for_the_real_effects():
    root, beta = np.linalg.cholesky(toeplitz(0.9 ** np.arange(100))).T, np.zeros(100)
    beta[::12] = 1.5, -1, 1, 1, -2, 0.8, -1, 1, 2
    for seed in range(10):
        rng = np.random.default_rng(seed)
        design = rng.standard_normal((150, 100)) @ root
        y = design @ beta + rng.standard_normal(150)
        ours, truth = (
            150 * log_rss(design, y, support) + np.log(150 * 100**2) * support.sum()
            for support in (hal.HALRegressor().fit(design, y).support_, beta != 0)
        )
        assert ours <= truth + 1e-9


def test_many_effects_are_found_though_a_few_of_them_look_like_noise():
    for seed in range(5):
        design, beta = regression(seed, n=100, p=50)[0], np.repeat([3.0, 0], [30, 20])
        y = design @ beta + np.random.default_rng([seed, 1]).standard_normal(100)
        assert_allclose(hal.HALRegressor().fit(design, y).coef_, beta, atol=0.7)


@pytest.mark.parametrize("variance", [None, 1.0])
@pytest.mark.parametrize("p", [10, 300])
def test_a_huge_effect_hides_no_small_one_and_lets_in_no_noise(p, variance):
    design, y = regression(n=100, p=p)
    model = hal.HALRegressor(likelihood=hal.Gaussian(variance))
    ordinary, huge = (model.fit(design, y + size * design[:, 2]).support_ for size in (3, 3e3))
    assert huge[:3].all()
    assert_array_equal(huge, ordinary)


def test_tasks_may_share_any_unit_and_are_warned_if_they_do_not():
    tasks = np.column_stack([Y, COUNTS])
    expected = hal.MultiTaskHAL().fit(X, tasks).coef_
    assert_same(hal.MultiTaskHAL().fit(X, tasks * 1e5).coef_ / 1e5, expected)
    least_squares = np.linalg.lstsq(np.column_stack([X[:, :2], np.ones(150)]), tasks)[0]
    assert_allclose(expected[:, :2], least_squares[:2].T, rtol=0.1)
    with pytest.warns(UserWarning, match="Divide each target"):
        hal.MultiTaskHAL().fit(X, tasks * [1, 1e3])


def test_the_path_stops_before_it_saturates_and_warns_at_its_end():
    wide, y = regression(n=40, p=200)
    assert hal.HALRegressor().fit(wide, y).support_.nonzero()[0].tolist() == [0, 1]
    with pytest.warns(UserWarning, match="densest fit on the path"):
        path = hal.HALRegressor(criterion="aic").fit(wide, y).path_
    assert path.n_nonzero.max() <= 20


@pytest.mark.parametrize("criterion", ["ebic", "cv"])
@pytest.mark.parametrize(
    "model",
    [hal.HALRegressor(), hal.HALRegressor(hal.GroupLaplace(LABELS), likelihood=hal.Huber())],
)
def test_units_do_not_matter(model, criterion):
    units, model = np.logspace(-5, 5, 6), clone(model).set_params(criterion=criterion)
    assert_same(model.fit(X * units, Y * 1e7).coef_ * units / 1e7, model.fit(X, Y).coef_, atol=1e-5)
    assert_allclose(model.coef_, [2, -1, 0, 0, 0, 0], atol=0.35)  # four standard errors


def test_prior_knowledge_survives():
    frame, weak = pd.DataFrame(X, columns=list("abcdef")), Y + 0.2 * X[:, 2]
    assert_array_equal(hal.HALRegressor().fit(frame, Y).support_, TRUE)
    free = hal.HALRegressor(hal.HAL(relative_scale={"f": np.inf})).fit(frame, Y)
    assert free.support_.tolist() == [1, 1, 0, 0, 0, 1]
    assert X[:, 5] @ (Y - free.predict(frame)) == pytest.approx(0, abs=1e-5)
    assert free.prior_.relative_scale == {"f": np.inf}
    favoured = hal.HALRegressor(hal.HAL(relative_scale={"c": 10})).fit(frame, weak)
    assert favoured.support_.tolist() == [1, 1, 1, 0, 0, 0]
    assert not hal.HALRegressor().fit(frame, weak).support_[2]


@pytest.mark.parametrize(
    "cv",
    [3, TimeSeriesSplit(3), list(GroupKFold(3).split(X, groups=np.arange(150) % 7))],
    ids=["3", "time", "groups"],
)
def test_folds_equal_lassos_that_scale_their_own_rows(cv):
    design = X * np.linspace(0.5, 3, 150)[:, None]  # so that scaling on all rows would show
    model = hal.HALRegressor(hal.Laplace(), likelihood=hal.Gaussian(1.0), criterion="cv", cv=cv)
    path = model.fit(design, Y).path_
    splits = cv if isinstance(cv, list) else list((KFold(3) if cv == 3 else cv).split(X))
    for tau, score, error in zip(path.scales, path.scores, path.score_errors, strict=True):
        errors, means = [], []
        for train, test in splits:
            scaled = design / design[train].std(axis=0)
            lasso = Lasso(1 / (tau * len(train)), tol=1e-12).fit(scaled[train], Y[train])
            errors += list(lasso.predict(scaled[test]) - Y[test])
            means.append(np.mean(np.square(errors[-len(test) :])) / 2)
        assert score == pytest.approx(np.mean(np.square(errors)) / 2, rel=1e-3)
        # As in glmnet, each fold counts by its size.
        variance = np.cov(means, aweights=[len(test) for _, test in splits], ddof=0)
        assert error == pytest.approx(np.sqrt(variance / (3 - 1)), abs=1e-3 * score)


def test_one_standard_error_takes_the_sparsest_fit_within_it():
    model = hal.HALRegressor(hal.Laplace(), criterion="cv", one_standard_error=True)
    path = model.fit(X, Y).path_
    least = path.scores.argmin()
    within = path.scores <= path.scores[least] + path.score_errors[least]
    assert path.best < least and within[path.best] and not within[: path.best].any()


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"cv": 200}, Y, "cv=200 cannot split"),
        ({"cv": GroupKFold()}, Y, "needs groups"),
        ({"cv": iter([])}, Y, "no split"),
        ({"cv": [([0, 1], [500])]}, Y, "indices of the 150 rows"),
        (
            {"likelihood": hal.Poisson(), "cv": KFold()},
            np.arange(150) < 3,
            "fold cannot.*Every count",
        ),
    ],
)
def test_bad_folds_are_named(options, y, message):
    with pytest.raises(ValueError, match=message):
        hal.HALRegressor(criterion="cv", **options).fit(X, y)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_in_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("hal_cvx._tuning._progress._PATIENCE", 0)
    assert list(progress(range(3), "folds")) == [0, 1, 2]
    assert ("folds" in stream.getvalue()) == terminal
