"""Information criteria: the loss of a refitted support, and a charge for its size."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hal_cvx._losses._multinomial import MultinomialLoss
from hal_cvx._model._common import Floats, Mask, SolverError, UnboundedError
from hal_cvx._tuning._freedom import effective_freedom
from hal_cvx._tuning._ladder import Ladder, solve

# A refit keeps a trace of penalty, so that it exists even if its columns separate the classes.
REFIT_LEVEL = 1e-4
SAME_SCORE = 1e-3  # two scores closer than this are a tie


@dataclass(frozen=True)
class Assessment:
    """What the criteria need to know of a fit."""

    support: Mask
    refit: Floats
    loss: float
    freedom: float  # the degrees of freedom of the penalised cells
    picked: float  # how many cells the data picked out


class Judge:
    """Scores the fits of one dataset, and refits each support only once."""

    def __init__(self, ladder: Ladder) -> None:
        self._ladder, self._loss = ladder, ladder.posterior.loss
        self._known: dict[bytes, Assessment] = {}
        self._log_n = np.log(max(self._loss.n_samples, 2.0))
        self._log_p = np.log(max(ladder.candidates.sum(), 1))
        self._share = 1.0
        if isinstance(self._loss, MultinomialLoss):  # one class's coefficients are redundant
            self._share -= self._loss.n_samples / self._loss.n_observations

    def score(self, fit: Assessment, criterion: str) -> float:
        charge = (2.0 if criterion == "aic" else self._log_n) * fit.freedom
        search = 2 * self._log_p * fit.picked if criterion == "ebic" else 0.0
        return float(2 * fit.loss + charge + search)

    def charge(self, criterion: str) -> float:
        """What one more coefficient adds to the score."""
        return self.score(Assessment(self._ladder.candidates, np.empty(0), 0, 1, 1), criterion)

    def support(self, x: Floats) -> Mask:
        return (self._ladder.posterior.cells.lengths(x) > 0) & self._ladder.candidates

    def assess(self, x: Floats, scale: float, ladder: Ladder) -> Assessment:
        """Assess a mode at this scale. The loss is left with its noise scale released."""
        support = self.support(x)
        if not ladder.sparse:
            freedom = effective_freedom(ladder.at(scale), x, ladder.candidates)
            self._loss.hold_scale(None)
            return Assessment(support, x, self._value(x), freedom, freedom * ladder.concave)
        return self.refit(support, x)

    def refit(self, support: Mask, x: Floats) -> Assessment:
        """Assess a support, from a point near its refit."""
        if (key := support.tobytes()) not in self._known:
            self._loss.hold_scale(None)
            with suppress(UnboundedError, SolverError):
                x = solve(self._ladder.restricted(support, REFIT_LEVEL), x)
            freedom = self._share * self._entries(support)
            self._known[key] = Assessment(support, x, self._value(x), freedom, support.sum())
        return self._known[key]

    def _entries(self, support: Mask) -> float:
        cells = self._ladder.posterior.cells
        if not cells.overlap:
            return float(self._ladder.sizes[support].sum())
        return float(len(np.setdiff1d(cells.subset(support).index, cells.subset(~support).index)))

    def _value(self, x: Floats) -> float:
        self._loss.update(x)
        return self._loss.value(x)
