"""A short run of the paper's study."""

import cvxpy as cp
import numpy as np
import pytest

from examples.paper.__main__ import main
from examples.paper.experiments import BETA, GROUPED_BETA, OMEGA, replicate
from examples.paper.rows import extra_rows, published_rows
from examples.paper.study import run

REPLICATIONS = 60
ROWS = [row for row in published_rows() if row.model != "graphical"]
GRAPHS = [row for row in published_rows() if row.model == "graphical"]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.setting)
def test_a_row_is_within_monte_carlo_error_of_the_papers(row):
    errors, correct = run([row], REPLICATIONS, progress=False)[0, :, :2].T
    error, share = row.published[0], row.published[1] / 100
    # Both studies have sampling error. At 4 standard errors, 62 comparisons rarely fail by chance.
    allowed = 4 * np.sqrt(1 / REPLICATIONS + 1 / 1000)
    assert abs(errors.mean() - error) <= allowed * errors.std(ddof=1)
    pooled = (correct.sum() / 100 + 1000 * share) / (REPLICATIONS + 1000)
    assert abs(correct.mean() / 100 - share) <= allowed * np.sqrt(pooled * (1 - pooled))


@pytest.mark.parametrize("row", GRAPHS, ids=lambda row: row.setting)
def test_a_graphical_row_is_the_papers_algorithm(row):
    """Its published figures do not follow from its experiment, so run its EM here instead."""
    X = np.random.default_rng(0).standard_normal((40, 8))
    X = X @ np.linalg.cholesky(np.linalg.inv(OMEGA)).T
    scatter, upper = 39 * np.cov(X.T), np.triu_indices(8)
    omega, weights = cp.Variable((8, 8), symmetric=True), cp.Parameter(36, nonneg=True)
    loss = (cp.trace(scatter @ omega) - (40 - 8 - 1) * cp.log_det(omega)) / 2
    problem = cp.Problem(cp.Minimize(loss + weights @ cp.abs(omega[upper])))
    entries = (40 - 8 - 1) * np.linalg.inv(scatter)[upper]
    for _ in range(30 if row.a else 1):
        lasso = np.full(36, 1 / row.scale)
        weights.value = (row.a + 1) / (row.scale + np.abs(entries)) if row.a else lasso
        problem.solve(solver="SCS", eps=1e-9)  # an interior-point solver blurs the zeros
        entries = omega.value[upper]
    kept, real = np.abs(entries) > 1e-9, OMEGA[upper] != 0
    error, _, positives, negatives = replicate(row, np.random.default_rng(0))
    assert error == pytest.approx(np.linalg.norm(entries - OMEGA[upper]), abs=1e-5)
    assert (positives, negatives) == (np.sum(kept & ~real), np.sum(real & ~kept))


@pytest.mark.slow
def test_the_default_start_escapes_the_logistic_trap():
    (row,) = (row for row in extra_rows() if row.start == "auto")
    assert run([row], 200, progress=False)[0, :, 1].mean() >= 90


def test_one_command_prints_all_35_rows_beside_the_papers(capsys):
    main(["--replications", "2", "--jobs", "1"])
    printed = capsys.readouterr().out
    assert len(published_rows()) == 35
    assert all(f"{row.published[0]:.3f}" in printed for row in published_rows())
    effects = {"group": GROUPED_BETA, "graphical": np.triu(OMEGA)}
    for row, line in zip(published_rows(), printed.splitlines()[2:37], strict=True):
        table, setting, *cells = (cell.strip() for cell in line.strip("|").split("|"))
        assert (table, setting) == (row.table, row.setting)
        assert [float(cell) for cell in cells[1::2]] == [round(x, 3) for x in row.published]
        error, _, _, missed = (float(cell.split()[0]) for cell in cells[::2])
        truth = effects.get(row.model, BETA)
        # Two replications can show only that each fit does better than no fit.
        assert 0 < error < np.linalg.norm(truth) and missed < np.count_nonzero(truth)
