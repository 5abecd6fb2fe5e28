"""A prior at every strength, indexed by glmnet's lambda."""

import numpy as np

from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import Floats, InfeasibleError, Mask
from hal_cvx._model._loss import HasNoise, State
from hal_cvx._priors._term import BoundPrior

LOOSE = Limits(max_iter=20, tol=1e-3, rough=True)  # all that a point on the path needs
_RIDGE_TOP = 30.0  # a prior without a kink starts where it shrinks about this many times


class Penalties:
    """The posteriors that differ from one, whose prior has the scale 1, only in that scale.

    The lasso with weights ``lam * penalty_factor`` is as strong as the prior at ``scale(lam)``.
    The factor is the size of each cell's gradient under pure noise, so ``lam`` is roughly a
    z-score. An estimated noise scale is held at its value for ``reference``. Left free it would
    feed back: more variables, less noise, more variables, in one jump from empty to saturated.
    """

    def __init__(self, posterior: Posterior, reference: Floats | None = None) -> None:
        (term,), cells, loss = posterior.priors, posterior.cells, posterior.loss
        assert isinstance(term, BoundPrior) and isinstance(loss, HasNoise)
        self.reference = loss.origin if reference is None else reference
        self.free, self.held = posterior, posterior.with_fixed_scale(self.reference)
        self._q, layout = term.blocks.q, term.blocks.layout
        self.concave, self.sparse = not term.convex, self._q <= 1
        informative = np.ones(len(loss.origin))
        if layout.informative is not None:
            informative[layout.index] = layout.informative
        self.sizes = cells.sum(informative[cells.index])
        # The diagonal of a precision matrix may have a penalty, but is never zero.
        self.optional: Mask = (posterior.weights_at_zero > 0) & (cells.lengths(loss.origin) == 0)
        self.candidates: Mask = self.optional & (self.sizes > 0)

        noise, sizes = loss.noise(loss.at(self.reference)) * informative, np.maximum(self.sizes, 1)
        self.noise = np.where(self.sizes > 0, cells.lengths(noise), 1) / sizes**0.5
        self.relative, self.power, at_zero = _read_prior(term)
        # The prior's slope at one standard error, taking each block to be at zero.
        slopes = at_zero * self._q * self.noise ** (1 - self._q)
        factor = self.noise * self.relative if self.concave else slopes
        self.penalty_factor, self._unit = np.where(self.optional, factor, 0.0), 1.0
        if (some := self.candidates).any():
            self.penalty_factor /= np.min(factor[some] / (self.noise * self.relative)[some])
            self._unit = float(np.min(slopes[some] / self.penalty_factor[some]))
        self._exponent = 2 - self._q if self.sparse else 2.0

    def scale(self, lam: float) -> float:
        return float((self._unit / lam**self._exponent) ** (1 / self.power))

    def lam(self, scale: float) -> float:
        return float((self._unit / scale**self.power) ** (1 / self._exponent))

    def support(self, x: Floats) -> Mask:
        return (self.free.cells.lengths(x) > 0) & self.candidates

    def allows_exchange(self, state: State) -> bool:
        """Whether single cells can be exchanged here, as judged by the loss's quadratic model.

        A kink has no such model, and an active cone would bend it.
        """
        cells, constraints = self.free.cells, self.free.constraints
        if not (self.concave and self.sparse and cells.single) or cells.overlap:
            return False
        bent = bool(constraints.others) and constraints.slack(state.x) < 1e-3
        return state.bound is not None and not state.bound.kinked and not bent

    def convex_weights(self, lam: float, kept: Mask | None = None) -> Floats:
        """Those of the lasso, or of the ridge for a prior without a kink, on the cells kept."""
        weights = lam * self.penalty_factor
        if not self.sparse:
            weights = weights * self.noise ** (self._q - 1) / self._q * (lam if kept is None else 1)
        return weights if kept is None else np.where(self.optional & ~kept, np.inf, weights)

    def next_entry(self, run: Run, count: int = 1) -> float:
        """The ``lam`` at which so many of the cells that a run left at zero would have entered."""
        waiting = self.candidates & ~self.support(run.x)
        norms = run.solution.gradient_norms(run.end.loss)
        entries = np.append(norms[waiting] / self.penalty_factor[waiting], np.zeros(count))
        return float(np.partition(entries, -count)[-count])

    def misleads(self, x: Floats) -> bool:
        """Whether slopes at ``x`` may hide effects that the reference has.

        With a small scale held, heavy tails take the rows of a poor fit for outliers.
        """
        if self.held.loss.convex or not (self.support(self.reference) & ~self.support(x)).any():
            return False
        loss = self.free.loss
        return loss.at(x).value - loss.at(self.reference).value > loss.n_samples / 2

    def lambda_max(self) -> tuple[Run, float]:
        """The emptiest fit, and the least ``lam`` that keeps it so."""
        loss, nothing = self.held.loss, np.zeros_like(self.optional)
        try:
            run = run_em(
                self.held.with_weights(self.convex_weights(0.0, nothing)), loss.origin, LOOSE
            )
            least = loss.n_samples**0.5 if self.misleads(run.x) else 1.0
            lam = max(self.next_entry(run), least) * 1.02
        except InfeasibleError:
            lam = 4 * loss.n_samples**0.5  # more than any z-score
            run = run_em(self.held.with_weights(self.convex_weights(lam)), loss.origin, LOOSE)
        if not self.sparse:
            lam = max(lam, np.sqrt(_RIDGE_TOP * lam ** (2 - self._q) * 2))
        return run, lam


def _read_prior(term: BoundPrior) -> tuple[Floats, float, Floats]:
    """By cell, ``relative_scale`` as a factor on the weight; the power of the scale that divides
    the weight; and by cell, the weight of a block at zero."""
    zero, of_cell = np.zeros(term.blocks.count), term.blocks.of_cell
    weights = term.block_weights_at(zero)
    with np.errstate(invalid="ignore", divide="ignore"):
        powers = np.log2(weights / term.rescaled(2.0).block_weights_at(zero))
    powers = powers[np.isfinite(powers) & (np.abs(powers) > 1e-6)]
    power = float(np.median(powers)) if len(powers) else 1.0
    relative = np.zeros(len(zero))
    relative[term.penalised] = getattr(term.spread, term.prior.scale_name) ** -power
    # A pole at zero says nothing of the scale, which is then taken to be that of a magnitude.
    at_zero = weights if len(powers) and not term.improper else relative
    return relative[of_cell], power, at_zero[of_cell]
