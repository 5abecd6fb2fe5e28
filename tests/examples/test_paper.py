"""A short run of the paper's study."""

import numpy as np
import pytest

from examples.paper.__main__ import main
from examples.paper.rows import extra_rows, published_rows
from examples.paper.study import run

REPLICATIONS = 60
ROWS = [row for row in published_rows() if row.model != "graphical"]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.setting)
def test_a_row_is_within_monte_carlo_error_of_the_papers(row):
    errors, correct = run([row], REPLICATIONS, progress=False)[0, :, :2].T
    error, share = row.published[0], row.published[1] / 100
    # Both studies have sampling error. At 4 standard errors, 62 comparisons rarely fail by chance.
    allowed = 4 * np.sqrt(1 / REPLICATIONS + 1 / 1000)
    assert abs(errors.mean() - error) <= allowed * errors.std(ddof=1)
    pooled = (correct.sum() / 100 + 1000 * share) / (REPLICATIONS + 1000)
    assert abs(correct.mean() / 100 - share) <= allowed * np.sqrt(pooled * (1 - pooled))


def test_the_default_start_escapes_the_logistic_trap():
    (row,) = (row for row in extra_rows() if row.start == "auto")
    assert run([row], 200, progress=False)[0, :, 1].mean() >= 90


def test_one_command_prints_all_35_rows_beside_the_papers(capsys):
    main(["--replications", "2", "--jobs", "1"])
    printed = capsys.readouterr().out
    assert len(published_rows()) == 35
    assert all(f"{row.published[0]:.3f}" in printed for row in published_rows())
