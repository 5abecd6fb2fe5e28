import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hal_cvx as hal
from tests.judge.graphs import GraphProblem
from tests.judge.verdicts import ALLOWED

CHAIN = np.eye(8) + 0.4 * (np.eye(8, k=1) + np.eye(8, k=-1))
X = stats.multivariate_t(np.arange(8), np.linalg.inv(CHAIN), df=3).rvs(800, random_state=0)
PRIOR, STUDENT = hal.HAL(1, 0.05), hal.StudentT(4)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
@pytest.mark.parametrize("quirk", ["none", "gaps", "ceiling"])
def test_a_fit_is_a_mode_of_the_model_in_plain_cvxpy(quirk, solver):
    rows, weight = X[:200, :5].copy(), 1 + np.arange(200) % 3 / 2
    if quirk == "gaps":
        rows[::7, 1] = rows[::5, 3] = np.nan
    problem = GraphProblem("plain", [quirk, "tails"], rows, 0 * weight, weight, [PRIOR], solver)
    assert problem.gain(problem.fit()) < ALLOWED


def test_the_score_is_scipys_density():
    model = hal.GraphicalHAL(PRIOR, likelihood=STUDENT).fit(X)
    law = stats.multivariate_t(model.location_, model.covariance_, df=4)
    assert model.score(X) == pytest.approx(law.logpdf(X).mean())


def test_many_degrees_of_freedom_give_the_gaussian_fit():
    nearly = hal.GraphicalHAL(PRIOR, likelihood=hal.StudentT(1e9)).fit(X)
    assert_allclose(nearly.precision_, hal.GraphicalHAL(PRIOR).fit(X).precision_, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("wildest", [1.0, 1e3])
def test_wild_rows_invent_no_edges(wildest):
    rows = X * np.where(np.arange(800), 1, wildest)[:, None]
    assert_array_equal(hal.GraphicalHAL(likelihood=STUDENT).fit(rows).precision_ != 0, CHAIN != 0)
    assert ((hal.GraphicalHAL().fit(rows).precision_ != 0) != (CHAIN != 0)).any()


def test_what_needs_the_rows_says_so():
    with pytest.raises(ValueError, match="rows"):
        hal.GraphicalHAL(likelihood=STUDENT).fit_covariance(np.eye(3), 50)
    with pytest.raises((TypeError, ValueError), match="StudentT"):
        hal.GraphicalHAL(likelihood=hal.Poisson()).fit(X)
