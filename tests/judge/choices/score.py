"""The documented information criteria."""

from functools import cache

import numpy as np

GAMMAS = {"ebic": 1.0, "bic": 0.0, "aic": 0.0}


class Score:
    """``2 loss / dispersion + k log n + 2 gamma g log p`` of a support, or with AIC's ``2 k``."""

    def __init__(self, model, criterion, dispersion=1.0):
        gamma = GAMMAS[criterion] if isinstance(criterion, str) else criterion.gamma
        self.model, self._dispersion, self._refit = model, dispersion, cache(model.refit)
        self._per_coefficient = 2.0 if criterion == "aic" else np.log(model.observations)
        self._per_cell = 2 * gamma * np.log(model.cells)

    def __call__(self, support):
        selected = getattr(self.model, "selected", len)(support)
        return self.deviance(support) + self.charge(self._refit(support)[1], selected)

    def deviance(self, support):
        return 2 * self._refit(support)[0] / self._dispersion

    def charge(self, k, g):
        return self._per_coefficient * k + self._per_cell * g

    def allows(self, support):
        """Whether it is small enough to be a rival."""
        return self.model.size(support) <= self.model.cap
