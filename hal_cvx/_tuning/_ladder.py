"""A prior at every scale, indexed by how hard the data must pull to move a cell off zero."""

import numpy as np

from hal_cvx._em._loop import run_em
from hal_cvx._em._terms import Posterior
from hal_cvx._model._common import Floats, InfeasibleError, Mask
from hal_cvx._priors._term import BoundPrior

_LOOSE_TOL, _LOOSE_ITER = 1e-3, 50
_STRONG_SIGNAL = 100.0  # the size of a fit, in standard errors
_RIDGE_TOP = 30.0  # a prior without a kink starts where it shrinks about this many times


class Ladder:
    """The posteriors that differ from one, bound at scale 1, only in the prior's scale.

    A *level* is the weight of a lasso that is as strong as the prior, as a multiple of ``shape``,
    the size of each cell's gradient under pure noise. So a level is roughly a z-score. Both are
    measured at ``reference``, under the noise scale that the loss holds when the ladder is made.
    """

    def __init__(self, posterior: Posterior, reference: Floats) -> None:
        (term,) = posterior.priors
        assert isinstance(term, BoundPrior)
        self.posterior, self._term = posterior, term
        cells, blocks, loss = posterior.cells, term.blocks, posterior.loss
        informative = np.ones(len(reference))
        if blocks.layout.informative is not None:
            informative[blocks.layout.index] = blocks.layout.informative
        self.sizes = cells.sum(informative[cells.index])
        # The diagonal of a precision matrix may have a penalty, but is never zero.
        self.optional: Mask = (posterior.weights_at_zero > 0) & (cells.lengths(loss.origin) == 0)
        self.candidates: Mask = self.optional & (self.sizes > 0)
        self.concave, self.sparse = not term.convex, blocks.q <= 1
        self.absorbing = bool(np.isinf(posterior.weights_at_zero).any())

        loss.update(reference)
        noise = loss.noise(reference)
        noise = 1 / loss.units if noise is None else noise
        sizes = np.maximum(self.sizes, 1)
        self.noise = np.where(self.sizes > 0, cells.lengths(noise * informative), 1) / sizes**0.5
        relative, self.power, strength = self._read_prior()
        # A criterion knows nothing of favoured cells, so only the ordinary ones may be exchanged.
        values, counts = np.unique(relative[self.optional], return_counts=True)
        self.exchangeable = self.candidates & np.isin(relative, values[counts.argsort()[-1:]])
        margin = np.sqrt(2 * np.log(self.candidates.sum() + 1)) + 1
        shape = self.noise * (1 + (np.sqrt(sizes) - 1) / margin) * relative
        # The prior's slope at one standard error, taking each block to be at zero.
        slopes = strength * blocks.q * self.noise ** (1 - blocks.q)
        self.shape = np.where(self.optional, shape if self.concave else slopes, 0.0)
        if (some := self.candidates).any():
            self.shape /= np.min(self.shape[some] / (self.noise * relative)[some])
            self._unit = float(np.min(slopes[some] / self.shape[some]))
        else:
            self._unit = 1.0
        self._exponent = 2 - blocks.q if self.sparse else 2.0

    def scale(self, level: float) -> float:
        return float((self._unit / level**self._exponent) ** (1 / self.power))

    def level(self, scale: float) -> float:
        return float((self._unit / scale**self.power) ** (1 / self._exponent))

    def at(self, scale: float) -> Posterior:
        return self.posterior.with_priors([self._term.rescaled(scale)])

    def lasso(self, level: float) -> Posterior:
        """The convex penalty of this level, whose fit is a start that no earlier choice binds."""
        return self.posterior.with_weights(self._convex(level**self._exponent, level))

    def restricted(self, kept: Mask, level: float) -> Posterior:
        """Only these of the optional cells, under a convex penalty of this level."""
        weights = self._convex(level, level)
        return self.posterior.with_weights(np.where(self.optional & ~kept, np.inf, weights))

    def entry(self, x: Floats, waiting: Mask) -> float:
        """The level at which the first of these cells leaves zero, if ``x`` was solved last."""
        pulls = self.posterior.mstep.pull(x)[waiting] / self.shape[waiting]
        return float(pulls.max(initial=0.0))

    def top(self) -> tuple[Floats, float]:
        """The emptiest fit, and the least level that keeps it so."""
        origin = self.posterior.loss.origin
        try:
            x = solve(self.restricted(np.zeros_like(self.optional), 0.0), origin)
            level = max(self.entry(x, self.candidates), 1.0) * 1.02
        except InfeasibleError:
            level = 4 * self.posterior.loss.n_samples**0.5  # more than any z-score
            x = solve(self.lasso(level), origin)
        if not self.sparse:
            level = max(level, np.sqrt(_RIDGE_TOP * level ** (2 - self._term.blocks.q) * 2))
        return x, level

    def _convex(self, ridge: float, level: float) -> Floats:
        if self.sparse:
            return level * self.shape
        q = self._term.blocks.q
        return ridge * self.shape * self.noise ** (q - 1) / q

    def _read_prior(self) -> tuple[Floats, float, Floats]:
        """By cell, ``relative_scale`` as a factor on the weight; the power of the scale that
        divides the weight; and by cell, the weight of a block at zero."""
        term, blocks = self._term, self._term.blocks
        zero = np.zeros(blocks.count)
        weights = term.block_weights_at(zero)
        with np.errstate(invalid="ignore", divide="ignore"):
            powers = np.log2(weights / term.rescaled(2.0).block_weights_at(zero))
        powers = powers[np.isfinite(powers) & (np.abs(powers) > 1e-6)]
        power = float(np.median(powers)) if len(powers) else 1.0
        relative = np.zeros(blocks.count)
        relative[term.penalised] = getattr(term.spread, term.prior.scale_name) ** -power
        # A pole at zero says nothing of the scale, which is then taken to be that of a magnitude.
        strength = weights if len(powers) and not term.improper else relative
        return relative[blocks.of_cell], power, strength[blocks.of_cell]


def solve(posterior: Posterior, start: Floats) -> Floats:
    """A mode, to the accuracy that a point on the path needs."""
    x, loss = run_em(posterior, start, _LOOSE_ITER, _LOOSE_TOL).x, posterior.loss
    # The tolerance is relative to the whole fit, beside which a real effect may be tiny.
    if loss.smooth and (noise := loss.noise(x)) is not None:
        signal = np.linalg.norm(noise * (x - loss.origin)) / _STRONG_SIGNAL
        if signal > 1:
            return run_em(posterior, x, _LOOSE_ITER, max(_LOOSE_TOL / signal / 3, 1e-10)).x
    return x
