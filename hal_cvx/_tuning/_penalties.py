"""A prior at every strength, indexed by glmnet's lambda."""

from typing import Any

import numpy as np

from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._posterior import FixedWeights, Posterior, PriorTerm
from hal_cvx._em._starts import noise_weights
from hal_cvx._model._common import Floats, InfeasibleError, Mask
from hal_cvx._model._loss import State
from hal_cvx._priors._term import AppliedPrior

LOOSE = Limits(max_iter=20, tol=1e-3, rough=True)  # all that a point on the path needs
_NOISE_ROUNDS = 4
_SHARED_TOP = 3.0  # beside a part that selects, a stronger ridge only lets every column in
_RIDGE_TOP = 30.0  # a prior without a kink starts where it shrinks about this many times


class Penalties:
    """The posteriors that differ from one, whose prior has the scale 1, only in that scale.

    The lasso with weights ``lam * penalty_factor`` is as strong as the prior at ``scale(lam)``.
    The factor is the size of each cell's gradient under pure noise, so ``lam`` is roughly a
    z-score. An estimated noise scale is held at its value for ``reference``. Left free it would
    feed back: more variables, less noise, more variables, in one jump from empty to saturated.

    ``free`` and ``held`` are the posterior with the noise scale estimated and held. The cells
    that may be zero are ``optional``, and the ``candidates`` are those with a column that varies.

    In a sum, one part is tuned and the others are held. A held part with a kink has a say in the
    support. One without only shrinks, so its cells are neither optional nor candidates.
    """

    def __init__(self, posterior: Posterior, reference: Floats | None = None) -> None:
        terms: Any = posterior.priors
        (term,), cells, loss = (t for t in terms if not t.held), posterior.cells, posterior.loss
        assert isinstance(term, AppliedPrior) and loss.measures_noise
        self.reference = loss.origin if reference is None else reference
        self.free, self.held = posterior, posterior.with_fixed_scale(self.reference)
        self._q, layout = term.blocks.q, term.blocks.layout
        self.concave, self.sparse = not all(t.convex for t in terms), self._q <= 1
        counts = [each.cells.count for each in terms]
        self.tuned: Mask = np.repeat([each is term for each in terms], counts)
        self._ends, self.smooth = np.cumsum(counts), ~self.tuned & (cells.powers > 1)
        informative = np.ones(len(loss.origin))
        if layout.informative is not None:
            informative[layout.index] = layout.informative
        self.sizes = cells.sum(informative[cells.index])
        # The diagonal of a precision matrix may have a penalty, but is never zero.
        self.optional: Mask = (posterior.weights_at_zero > 0) & (cells.lengths(loss.origin) == 0)
        self.optional &= ~self.smooth
        self.candidates: Mask = self.optional & (self.sizes > 0)
        self.overlap = (cells.subset(~self.smooth) if self.smooth.any() else cells).overlap
        self.shared = bool((self.candidates & ~self.tuned).any())  # whether a held part selects

        state = loss.at(self.reference)
        noise, sizes = loss.noise(state) * informative, np.maximum(self.sizes, 1)
        self.faintness = 1.0 if state.majoriser is None else state.majoriser.faintness
        self.noise = np.where(self.sizes > 0, cells.lengths(noise), 1) / sizes**0.5
        self.relative, at_zero = np.zeros((2, cells.count))
        self.relative[self.tuned], self.power, at_zero[self.tuned] = _read_prior(term)
        # The prior's slope at one standard error, taking each block to be at zero.
        slopes = at_zero * self._q * self.noise ** (1 - self._q)
        factor = slopes if term.convex else self.noise * self.relative
        self.penalty_factor, self._unit = np.where(self.optional, factor, 0.0), 1.0
        if (some := self.candidates & self.tuned).any():
            self.penalty_factor /= np.min(factor[some] / (self.noise * self.relative)[some])
            self._unit = float(np.min(slopes[some] / self.penalty_factor[some]))
        self._exponent = 2 - self._q if self.sparse else 2.0

    def scale(self, lam: float) -> float:
        return float((self._unit / lam**self._exponent) ** (1 / self.power))

    def lam(self, scale: float) -> float:
        return float((self._unit / scale**self.power) ** (1 / self._exponent))

    def support(self, x: Floats) -> Mask:
        return (self.free.cells.lengths(x) > 0) & self.candidates

    def count(self, support: Mask) -> int:
        """How many cells of the tuned part are in."""
        return int(np.count_nonzero(support & self.tuned))

    def allows_exchange(self, state: State) -> bool:
        """Whether single cells can be exchanged here, as judged by the loss's quadratic model.

        A kink has no such model, and an active cone would bend it.
        """
        cells, constraints = self.free.cells, self.free.constraints
        if not (self.concave and self.sparse and cells.single) or self.overlap:
            return False
        bent = bool(constraints.others) and constraints.slack(state.x) < 1e-3
        return state.majoriser is not None and not state.majoriser.kinked and not bent

    def convex(self, posterior: Posterior, lam: float, kept: Mask | None = None) -> Posterior:
        """With the lasso for the tuned part, or the ridge if it has no kink, on the cells kept.

        Held parts without a kink stay. Those with one go if cells are named, and otherwise stay,
        or if concave become a lasso no stronger than the noise.
        """
        weights = lam * self.penalty_factor
        if not self.sparse:
            weights = weights * self.noise ** (self._q - 1) / self._q * (lam if kept is None else 1)
        if kept is not None:
            weights = np.where(self.optional & ~kept, np.inf, weights)
        elif self.shared:
            light = np.minimum(self.held.weights_at_zero, noise_weights(self.held, self.reference))
            weights = np.where(self.tuned, weights, light)

        def part(term: Any, end: int) -> PriorTerm:
            stays = term.held and (term.blocks.q > 1 or (term.convex and kept is None))
            return (
                term if stays else FixedWeights(term.cells, weights[end - term.cells.count : end])
            )

        return posterior.with_priors(list(map(part, posterior.priors, self._ends)))

    def scaled_lasso(self) -> Floats:
        """A rough fit that shows the noise: a lasso on the held parts' cells, at its own noise."""
        x, cells = self.reference, self.optional & ~self.tuned
        for _ in range(_NOISE_ROUNDS):
            held = self.free.with_fixed_scale(x)
            x = run_em(held.with_weights(noise_weights(held, x) * cells), x, LOOSE).x
        return x

    def next_entry(self, run: Run, count: int = 1) -> float:
        """The ``lam`` at which so many of the cells that a run left at zero would have entered."""
        waiting = self.candidates & self.tuned & ~self.support(run.x)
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
        loss = self.held.loss
        try:
            run = run_em(self.convex(self.held, 0.0, ~self.tuned), loss.origin, LOOSE)
            least = loss.n_samples**0.5 if self.misleads(run.x) else 1.0
            lam = max(self.next_entry(run), least) * 1.02
        except InfeasibleError:
            lam = 4 * loss.n_samples**0.5  # more than any z-score
            run = run_em(self.convex(self.held, lam), loss.origin, LOOSE)
        if not self.sparse and self.shared:
            lam = _SHARED_TOP
        elif not self.sparse:
            lam = max(lam, np.sqrt(_RIDGE_TOP * lam ** (2 - self._q) * 2))
        return run, lam


def _read_prior(term: AppliedPrior) -> tuple[Floats, float, Floats]:
    """By cell, ``relative_scale`` as a factor on the weight; the power of the scale that divides
    the weight; and by cell, the weight of a block at zero."""
    zero, of_cell = np.zeros(term.blocks.count), term.blocks.of_cell
    weights = term.block_weights_at(zero)
    with np.errstate(invalid="ignore", divide="ignore"):
        powers = np.log2(weights / term.rescaled(2.0).block_weights_at(zero))
    powers = powers[np.isfinite(powers) & (np.abs(powers) > 1e-6)]
    power = float(np.median(powers)) if len(powers) else 1.0
    relative = np.zeros(len(zero))
    relative[term.penalised] = getattr(term.per_block, term.prior.scale_name) ** -power
    # A pole at zero says nothing of the scale, which is then taken to be that of a magnitude.
    at_zero = weights if len(powers) and not term.improper else relative
    return relative[of_cell], power, at_zero[of_cell]
