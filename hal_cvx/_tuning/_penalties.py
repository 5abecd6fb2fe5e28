"""A prior at every strength, indexed by glmnet's lambda."""

from typing import Any

import numpy as np

from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._posterior import FixedWeights, Posterior, PriorTerm
from hal_cvx._em._starts import noise_weights
from hal_cvx._model._common import Floats, InfeasibleError, Mask, lazy
from hal_cvx._priors._term import AppliedPrior

LOOSE = Limits(max_iter=20, tol=1e-3, rough=True)  # all that a point on the path needs
_JUST_ABOVE = 1.02  # the first lambda over the one at which a cell enters
_BEYOND_ANY = 4.0  # times the root of n, more than any z-score
_FAINTEST = 1e-8  # a z-score; less is rounding error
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
        self.terms = terms
        (term,), cells, loss = (t for t in terms if not t.held), posterior.cells, posterior.loss
        assert isinstance(term, AppliedPrior) and loss.measures_noise
        self.reference = loss.origin if reference is None else reference
        self.free, self.held = posterior, posterior.with_fixed_scale(self.reference)
        self._q, layout = term.blocks.q, term.blocks.layout
        self.concave, self.sparse = not all(t.convex for t in terms), self._q <= 1
        counts = [each.cells.count for each in terms]
        self.tuned: Mask = np.repeat([each is term for each in terms], counts)
        self._ends, self.smooth = np.cumsum(counts), ~self.tuned & (cells.powers > 1)
        self.informative = informative = np.ones(len(loss.origin))
        # A constant column can still be tied to others.
        if layout.informative is not None and loss.images is None:
            informative[layout.index] = layout.informative
        informative[np.concatenate([each.zeros for each in terms])] = 0.0
        self.sizes = cells.sum(informative[cells.index])
        # The diagonal of a precision matrix may have a penalty, but is never zero.
        self.optional: Mask = (posterior.weights_at_zero > 0) & (cells.lengths(loss.origin) == 0)
        self.optional &= ~self.smooth
        if loss.images is not None:  # an expression may have entries that are constants
            self.optional &= cells.sum(np.diff(loss.entries(cells.index).matrix.indptr)) > 0
        self.candidates: Mask = self.optional & (self.sizes > 0)
        self.shared = bool((self.candidates & ~self.tuned).any())  # whether a held part selects

        state = loss.at(self.reference)
        self.entry_noise, self.kinked = (
            loss.noise(state),
            bool(state.majoriser and state.majoriser.kinked),
        )
        noise, sizes = self.entry_noise * informative, np.maximum(self.sizes, 1)
        self.absorbing = bool(np.isinf(posterior.weights_at_zero[self.candidates]).any())
        self.exact = bool(state.majoriser and state.majoriser.exact)
        self.quadratic = self.exact and _is_ridge(self.held) and bool(self.tuned.all())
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

    def entries(self, cells: Mask) -> Mask:
        chosen = np.zeros(len(self.reference), bool)
        chosen[self.free.cells.subset(cells).index] = True
        return chosen

    def lam_unit(self, empty: Run) -> float:
        """1, unless the loss is so faint that even the first cell enters at a smaller ``lam``."""
        first = self.entry(empty.solution.gradient(empty.end.loss), self.support(empty.x))
        return self.faintness * float(np.clip(first, _FAINTEST, 1.0)) if first else self.faintness

    def lasso(self, posterior: Posterior, lam: float) -> Posterior:
        """With the lasso for the tuned part, or the ridge if it has no kink.

        A held part stays if it is convex or has no kink. Any other becomes a lasso no stronger
        than the noise.
        """
        weights = lam * self.penalty_factor
        if not self.sparse:
            weights = weights * lam * self.noise ** (self._q - 1) / self._q
        if self.shared:
            light = np.minimum(self.held.weights_at_zero, noise_weights(self.held, self.reference))
            weights = np.where(self.tuned, weights, light)
        return self.with_weights(posterior, weights, convex_stay=True)

    def entry(self, gradient: Floats, support: Mask, count: int = 1) -> float:
        """The ``lam`` at which so many of the cells outside a support would have entered."""
        waiting = self.candidates & self.tuned & ~support
        norms = self.free.cells.lengths(gradient)
        entries = np.append(norms[waiting] / self.penalty_factor[waiting], np.zeros(count))
        return float(np.partition(entries, -count)[-count])

    @lazy
    def emptiest(self) -> tuple[Run, float]:
        """The emptiest fit, and the least ``lam`` that keeps it so."""
        loss, weights = self.held.loss, np.where(self.optional & self.tuned, np.inf, 0.0)
        try:
            empty = self.with_weights(self.held, weights)
            run = run_em(empty, loss.origin, LOOSE)
            gradient = run.solution.gradient(run.end.loss)
            lam = _JUST_ABOVE * max(self.entry(gradient, self.support(run.x)), 1.0)
        except InfeasibleError:
            lam = _BEYOND_ANY * loss.n_samples**0.5
            run = run_em(self.lasso(self.held, lam), loss.origin, LOOSE)
        if not self.sparse and self.shared:
            lam = _SHARED_TOP
        elif not self.sparse:
            lam = max(lam, np.sqrt(_RIDGE_TOP * lam ** (2 - self._q) * 2))
        return run, lam

    def with_weights(
        self, posterior: Posterior, weights: Floats, convex_stay: bool = False
    ) -> Posterior:
        """With fixed weights, except in the held parts that have no kink, or perhaps are convex."""

        def part(term: Any, end: int) -> PriorTerm:
            own = weights[end - term.cells.count : end]
            stays = term.blocks.q > 1 or (convex_stay and term.convex)
            return term if term.held and stays else FixedWeights(term.cells, own)

        return posterior.with_priors(list(map(part, posterior.priors, self._ends)))


def _is_ridge(posterior: Posterior) -> bool:
    if posterior.constraints.present or posterior.loss.constrained:
        return False
    ridge = np.all(posterior.cells.powers == 2) and np.isfinite(posterior.weights_at_zero).all()
    return bool(ridge and posterior.convex)


def _read_prior(term: AppliedPrior) -> tuple[Floats, float, Floats]:
    """By cell, ``relative_scale`` as a factor on the weight; the power of the scale that divides
    the weight; and by cell, the weight of a block at zero."""
    zero, of_cell = np.zeros(term.blocks.count), term.blocks.of_cell
    weights = term.block_weights_at(zero)
    with np.errstate(invalid="ignore", divide="ignore"):
        powers = np.log2(weights / term.rescaled(2.0).block_weights_at(zero))
    powers = powers[np.isfinite(powers) & (np.abs(powers) > 1e-6)]
    power = float(np.median(powers)) if len(powers) else 1.0
    inverse = np.zeros(len(zero))
    inverse[term.penalised] = getattr(term.per_block, term.prior.scale_name) ** -power
    # A pole at zero says nothing of the scale, which is then taken to be that of a magnitude.
    at_zero = weights if len(powers) and not term.improper else inverse
    return (term.factors**-power)[of_cell], power, at_zero[of_cell]
