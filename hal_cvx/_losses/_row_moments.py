"""The two sides of the identity that a likelihood obeys: squared slopes, and curvature."""

from typing import Any

import numpy as np

from hal_cvx._losses._rows import RowLoss
from hal_cvx._model._common import Floats

_BANDWIDTH_ROUNDS, _BANDWIDTH_STEP = 12, 20.0  # enough to come from any units of y


def slopes_and_curvature(loss: RowLoss, state: Any) -> tuple[Floats, float] | None:
    """Each row's squared slope in eta, and the true curvature summed over the rows.

    Of several predictors, it is that with the largest ratio. None if the rows are coupled, or the
    likelihood has unknowns that may be a scale.
    """
    majoriser = state.majoriser
    if loss.constrained or loss.estimates_scale:
        return None
    if majoriser is None:
        if not loss.by_row:
            return None
        slopes = loss.probe(state.x, state.latents).slopes()
    elif majoriser.terms.curvature is None:
        return None
    else:
        slopes = majoriser.terms.slopes
        if (loss.convex or loss.indefinite or slopes.ndim > 1) and not majoriser.kinked:
            squares = slopes.reshape(len(slopes), -1) ** 2
            totals = majoriser.terms.curvature.diagonal.reshape(squares.shape).sum(axis=0)
            worst = np.argmax(squares.sum(axis=0) / np.maximum(totals, np.finfo(float).tiny))
            return squares[:, worst], float(totals[worst])
    return slopes**2, _smoothed_curvature(loss, state, slopes)


def _smoothed_curvature(loss: RowLoss, state: Any, slopes: Floats) -> float:
    """A kink's curvature is a density, so the step is a bandwidth, in the residuals' spread."""
    weight, step, probe = loss.design.weight, loss.spread, loss.probe(state.x, state.latents)
    size = np.sqrt(weight.sum() * (slopes**2 @ (1 / weight)))
    for _ in range(_BANDWIDTH_ROUNDS):
        total = probe.second_difference(step) / step**2
        wanted = weight.sum() ** -0.2 * size / total if total > 0 else np.inf
        step = float(np.clip(wanted, step / _BANDWIDTH_STEP, step * _BANDWIDTH_STEP))
    return total
