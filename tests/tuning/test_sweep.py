"""The sweep operator against least squares, solved afresh for every support."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hal_cvx._tuning._sweep import Sweep


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.booleans(), st.booleans())
def test_every_forecast_is_the_refit(seed, grouped, copied):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 4 if grouped else 2, 5)
    X, y = rng.standard_normal((30, sizes.sum() + 1)), rng.standard_normal(30)
    if copied:
        X[:, -2] = 3 * X[:, 0]

    def refit(kept):
        used, x = np.append(kept.repeat(sizes), True), np.zeros(X.shape[1])
        x[used] = np.linalg.lstsq(X[:, used], y)[0]
        return x, np.sum((y - X @ x) ** 2)

    def after(*cells):
        return refit(sweep.kept ^ np.isin(np.arange(5), cells))[1] - refit(sweep.kept)[1]

    centre, first = refit(kept := rng.random(5) < 0.5)
    sweep = Sweep(X.T @ X, X.T @ (X @ centre - y), centre, sizes, kept)
    small = sweep.restricted(np.arange(5))
    for cell in rng.integers(0, 5, (6, 1)):
        if not copied:  # a copy takes the place of a cell that leaves, which no forecast sees
            assert sweep.changes() == pytest.approx([after(k) for k in range(5)], abs=1e-6)
            assert sweep.subset_changes(np.array([1, 3]))[3] == pytest.approx(after(1, 3))
            assert grouped or sweep.pair_changes()[0, 2] == pytest.approx(after(0, 2))
        for each in (sweep, small):
            each.flip(cell)
            assert each.deviance == pytest.approx(refit(each.kept)[1] - first, abs=1e-8)
        assert X @ sweep.x == pytest.approx(X @ refit(sweep.kept)[0], abs=1e-8)
