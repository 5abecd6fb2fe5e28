"""A likelihood's slopes and curvature by differences, where derivatives are missing or mislead."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._likelihoods._base import evaluate_loss
from hal_cvx._likelihoods._overrides import true_objective
from hal_cvx._losses._row_terms import RowMajoriser
from hal_cvx._model._common import Floats

_NUDGE = 1e-4  # for a slope by differences, as a share of the spread


class Probe(NamedTuple):
    """The loss near one point."""

    majoriser: RowMajoriser
    eta: Floats
    variables: Mapping[str, Any]
    dispersion: float

    def by_rows(self, shift: Floats | float = 0.0) -> Floats:
        """Each row's weighted loss, after a shift in eta."""
        likelihood, latents, y, weight, *_ = self.majoriser
        values = evaluate_loss(likelihood, self.eta + shift, y, **self.variables, **latents)
        return weight * values / self.dispersion

    def slopes(self) -> Floats:
        """Each row's weighted slope in each predictor, in the shape of eta."""
        spreads = np.ravel(self.majoriser.spread)
        steps = _NUDGE * np.diag(spreads)
        rises = np.transpose([self.by_rows(step) - self.by_rows(-step) for step in steps])
        return (rises / (2 * _NUDGE * spreads)).reshape(self.eta.shape)

    def second_difference(self, step: Floats | float) -> float:
        likelihood, latents, y, weight, *_ = self.majoriser
        low, middle, high = (
            true_objective(likelihood, self.eta + k * step, y, weight, **self.variables, **latents)
            for k in (-1, 0, 1)
        )
        return float(low - 2 * middle + high) / self.dispersion

    def chord_curvatures(self) -> Floats:
        """The mean curvature of a row in each predictor."""
        weight, spreads = self.majoriser.weight, np.ravel(self.majoriser.spread)
        steps = [wave(self.majoriser) / 2 * alone for alone in np.eye(len(spreads))]
        found = np.array([self.second_difference(s) / np.sum(weight @ s**2) for s in steps])
        return np.where((found > 0) & (found < np.inf), found, spreads**-2.0)


def wave(majoriser: RowMajoriser) -> Floats:
    """A change in eta of about one spread, which differs from row to row."""
    offset = majoriser.offset
    return majoriser.spread * np.cos(np.arange(offset.size)).reshape(offset.shape)


def moved_latents(majoriser: RowMajoriser, variables: Mapping[str, Any]) -> dict[str, Any] | None:
    """The latents at some other point, or None if they are those at the offset everywhere."""
    likelihood, first, y, weight, offset, _ = majoriser
    if not first:
        return None
    moved = likelihood.latents(offset + wave(majoriser), y, weight, **variables)
    return None if all(np.array_equal(moved[name], first[name]) for name in first) else moved
