"""Scores that are a share explained, whose null model must keep the offset."""

from typing import Any

import numpy as np
from sklearn.metrics import mean_poisson_deviance

from hal_cvx._likelihoods._base import Likelihood, overrides
from hal_cvx._likelihoods._gaussian import Gaussian
from hal_cvx._likelihoods._poisson import Poisson
from hal_cvx._likelihoods._quantile import Quantile
from hal_cvx._likelihoods._scale import ScaleFamily
from hal_cvx._model._common import Floats


def score_beside(
    offset: Floats | None,
    likelihood: Likelihood,
    eta: Floats,
    y: Floats,
    weight: Floats,
    variables: dict[str, Any],
) -> float:
    """The likelihood's score, with no credit for what the offset in ``eta`` explains."""
    score = type(likelihood).score
    if offset is not None and score is Poisson.score and y.any():
        null = np.exp(offset + Poisson().null_fit(y, weight, offset, True)[0])
        left, at_first = (
            mean_poisson_deviance(y, mean, sample_weight=weight)
            for mean in (likelihood.inverse_link(eta), null)
        )
        if at_first <= 1e-14 * np.average(y, weights=weight):  # as for a constant y in R squared
            return float(left <= 1e-14 * np.average(y, weights=weight))
        return float(1 - left / at_first)
    shifts = score in (Gaussian.score, ScaleFamily.score, Quantile.score)
    if offset is not None and shifts and not overrides(likelihood, "inverse_link"):
        eta, y = eta - offset, y - offset
    return likelihood.score(eta, y, weight, **variables)
