"""The oracle scaling of HAL against a fixed b, on the paper's linear model.

Both priors have ``a = n**0.25``. One keeps ``b = 0.1`` and the other shrinks it as ``1/sqrt(n)``.
Run with ``python examples/oracle.py``.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

import hal_cvx as hal

TRUTH = np.array([3, 1.5, 0, 0, 2, 0, 0, 0])
CORRELATION = 0.5 ** np.abs(np.subtract.outer(range(8), range(8)))


class Score(NamedTuple):
    exact: float  # the share of fits with exactly the true support
    false_positives: float  # the share of true zeros that were kept
    error: float  # relative to least squares on the true support


def simulate(n: int, replications: int = 200) -> dict[str, Score]:
    rng, true = np.random.default_rng(0), TRUTH != 0
    priors = {"fixed b": hal.HAL(a=n**0.25, b=0.1), "oracle": hal.HAL.oracle(n)}
    fits, best_errors = {name: [] for name in priors}, []
    for _ in range(replications):
        # With a known variance, n rows act only through X'X and X'y. These 8 rows have both in
        # the right distribution, so a million rows cost no more than a hundred.
        X = np.linalg.cholesky(stats.wishart(n, CORRELATION).rvs(random_state=rng)).T
        y = X @ TRUTH + rng.standard_normal(8)
        best_errors.append(np.linalg.norm(np.linalg.lstsq(X[:, true], y)[0] - TRUTH[true]))
        for name, prior in priors.items():
            model = hal.HALRegressor(
                prior, likelihood=hal.Gaussian(1.0), fit_intercept=False, standardize=False
            )
            fits[name].append(model.set_params(start="mle").fit(X, y).coef_)
    return {
        name: Score(
            np.mean(np.all((np.array(coefs) != 0) == true, axis=1)),
            np.mean(np.array(coefs)[:, ~true] != 0),
            np.linalg.norm(coefs - TRUTH, axis=1).mean() / np.mean(best_errors),
        )
        for name, coefs in fits.items()
    }


if __name__ == "__main__":
    print(f"{'n':>9}  {'prior':8}  exact support  false positives  error / oracle's")
    for n in (10**2, 10**4, 10**6):
        for name, (exact, false, error) in simulate(n).items():
            print(f"{n:9,}  {name:8}  {exact:13.1%}  {false:15.1%}  {error:16.2f}")
