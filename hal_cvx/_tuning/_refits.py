"""Supports fitted without shrinkage, as in the relaxed lasso. Their losses are what is scored."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpstrf

from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._posterior import FixedWeights, Posterior
from hal_cvx._em._saddles import past_saddles
from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, InfeasibleError, Mask, SolverError, UnboundedError
from hal_cvx._model._singular import unit_diagonal
from hal_cvx._mstep._routes import without_handing_back
from hal_cvx._mstep._step import Solution
from hal_cvx._tuning._criteria import EBIC, Charges
from hal_cvx._tuning._freedom import effective_freedom
from hal_cvx._tuning._penalties import LOOSE, Penalties
from hal_cvx._tuning._sweep import ALIASED

# A refit keeps this share of its curvature as a ridge, so that it exists even if its columns
# separate the classes.
_TRACE = 1e-10
_CLOSE = Limits(max_iter=30, tol=1e-5, rough=True)  # nearly collinear columns have tiny slopes
_MOST_RANKED = 3000  # coefficients, whose Hessian takes 72 MB
_ROOMY = 0.75  # unknowns for each observation; with fewer, no support can saturate


@dataclass(frozen=True)
class Refit:
    """A support at its best loss, with its own noise scale.

    In a sum, the parts that do not select stay, and lower the degrees of freedom.
    """

    support: Mask
    x: Floats
    loss: float
    df: float  # the degrees of freedom of the penalised cells
    selected: float  # how many cells the data picked out

    def score(self, charges: Charges) -> float:
        return float(2 * self.loss + charges.for_support(self.support, self.df, self.selected))


class Refits:
    """The refits of one dataset. Each support is fitted only once.

    A support is a mask over ``cells``, the sets of coefficients that are zero together. Those are
    the prior's own cells, cut into pieces where they overlap.
    """

    independent = True  # whether any cell can be zero or not, whatever the others are

    def __init__(self, penalties: Penalties) -> None:
        self._penalties, posterior = penalties, penalties.free
        self.loss, self.constraints = posterior.loss, posterior.constraints
        optional = posterior.cells.subset(penalties.optional)
        self.cells = _disjoint(optional, len(self.loss.origin))
        self.widths = self.cells.sum(penalties.informative[self.cells.index])
        self.candidates: Mask = self.widths > 0
        # Parts on the same entries choose among the same features, which count only once.
        tuned = penalties.entries(penalties.tuned)
        alike = tuned[optional.index].all()
        self._counted = (
            penalties.tuned if alike and self.loss.images is None else penalties.optional
        )
        self.n_cells = int(np.count_nonzero(penalties.candidates & self._counted))
        self.shrinks = bool(penalties.smooth.any())
        # Whether a second-order expansion gives the loss of every refit.
        self.quadratic = penalties.exact and not (
            self.constraints.present or self.shrinks or self.loss.task_spreads
        )
        self._entries = Cells(self.cells.index, np.ones(len(self.cells.index), np.intp), 2.0)
        self._trace = _TRACE * (penalties.faintness * penalties.entry_noise[self.cells.index]) ** 2
        # The parts of the prior that stay in a refit.
        self.shrinking = [term for term in penalties.terms if term.held and term.blocks.q > 1]
        priors = [*self.shrinking, FixedWeights(self._entries, self._trace)]
        reason = posterior.counts.reason  # for the user's own route, which a refit need not take
        self._relaxed = Posterior.build(
            self.loss, priors, self.constraints, "auto", posterior.counts
        )
        posterior.counts.reason = reason
        self._design_effects: Floats | None = None
        self._known: dict[bytes, Refit] = {}
        self.costs: dict[bytes, Floats] = {}  # by support: twice the loss of dropping each cell
        self._last: Solution | None = None  # its multipliers start the next refit
        self.latest: tuple[Refit, Run] | None = None

    @property
    def n_free(self) -> int:
        """The unknowns that are in every support."""
        return len(self.loss.origin) - len(self.cells.index)

    @property
    def n_coefficients(self) -> float:
        """Those of the largest support."""
        return float(self.widths.sum())

    def largest(self, share: float = 0.5) -> float:
        """The size beyond which a fit counts as saturated, like glmnet's ``dfmax``."""
        if self.n_free + self.n_coefficients <= _ROOMY * self.loss.n_observations:
            return np.inf
        return share * (self.loss.n_observations - self.n_free)

    @property
    def ordinary(self) -> Mask:
        """The cells with the most common ``relative_scale``."""
        penalties = self._penalties
        tuned = penalties.tuned & penalties.candidates
        values, counts = np.unique(penalties.relative[tuned], return_counts=True)
        singled_out = tuned & ~np.isin(penalties.relative, values[counts.argsort()[-1:]])
        return self.cells.sum(penalties.entries(singled_out)[self.cells.index]) == 0

    def allow_for(self, design_effects: Floats | None) -> None:
        """From now on, charge each cell as many times as the mean of these over its entries."""
        if design_effects is not None:
            self._design_effects = (
                self.cells.sum(design_effects[self.cells.index]) / self.cells.sizes
            )

    def charges(self, criterion: str | EBIC) -> Charges:
        return Charges.of(criterion, self.loss.n_samples, self.n_cells, self._design_effects)

    def emptiest(self) -> Refit:
        run, _ = self._penalties.emptiest
        support = self.support(run.x)
        if self.saturates(run.x, 0.5):  # the other parts of a sum were left free
            bare = self.of(np.zeros_like(support), run.x)
            if bare.loss < np.inf:
                return bare
        return self.of(support, run)

    def saturates(self, x: Floats, share: float) -> bool:
        """Copies of a column share its coefficient in a convex fit, but count only once here."""
        support, most = self.support(x), self.largest(share)
        index = np.sort(self.cells.subset(support).index)
        if self.size(support) <= most or len(index) > _MOST_RANKED:
            return self.size(support) > most
        information = self.loss.information(self.loss.at(self.loss.origin), index)
        return bool(dpstrf(unit_diagonal(information)[0], tol=ALIASED)[2] > most)

    def support(self, x: Floats) -> Mask:
        return (self.cells.lengths(x) > 0) & self.candidates

    def size(self, support: Mask) -> float:
        """The number of coefficients in a support that the data can tell apart."""
        return self.loss.identified_share * float(self.widths[support].sum())

    def of(self, support: Mask, start: Floats | Run) -> Refit:
        known = self._known.get(key := support.tobytes())
        if known is None or (known.loss == np.inf and isinstance(start, Run)):
            self._known[key] = self._fitted(support, start)
        return self._known[key]

    def is_known(self, support: Mask) -> bool:
        return support.tobytes() in self._known

    def run_at(self, fit: Refit) -> Run | None:
        """The run that ends at a refit, which has its slopes. Only the latest is kept."""
        if self.latest is None or self.latest[0] is not fit:
            self._fitted(fit.support, fit.x)
            self.latest = self.latest and (fit, self.latest[1])
        return self.latest and self.latest[1]

    def relaxed(self, support: Mask) -> Posterior:
        weights = np.where(support[self.cells.owner], self._trace, np.inf)
        return self._relaxed.with_priors([*self.shrinking, FixedWeights(self._entries, weights)])

    def _fitted(self, support: Mask, start: Floats | Run) -> Refit:
        from_a_mode, relaxed = isinstance(start, Run), self.relaxed(support)
        x = start.x if isinstance(start, Run) else start
        members = np.zeros(len(x))
        members[self.cells.index] = support[self.cells.owner]
        selected = self._selected(support, members)
        fit, self.latest = Refit(support, x, np.inf, self.size(support), selected), None
        try:
            run = self._solved(relaxed, x, from_a_mode)
        except InfeasibleError:  # the constraints need a cell that this support leaves out
            return replace(fit, loss=self.loss.at(x).value) if from_a_mode else fit
        except (UnboundedError, SolverError):
            inside = not x[self.cells.index[~support[self.cells.owner]]].any()
            return replace(fit, loss=self.loss.at(x).value) if from_a_mode and inside else fit
        if fit.df and self.shrinks:
            fit = replace(fit, df=min(fit.df, effective_freedom(relaxed, run.x, members > 0)))
        fit = replace(fit, x=run.x, loss=run.end.loss.value)
        self._last, self.latest = run.solution, (fit, run)
        return fit

    def _selected(self, support: Mask, members: Floats) -> float:
        """``members`` marks the entries of the support."""
        return int(np.count_nonzero(self._penalties.support(members) & self._counted))

    def _solved(self, relaxed: Posterior, x: Floats, needed: bool) -> Run:
        # Multipliers make each further digit costly.
        limits = LOOSE if self._penalties.kinked or self.constraints.others else _CLOSE
        try:
            quick = replace(relaxed, mstep=without_handing_back(relaxed.mstep))
            return past_saddles(quick, run_em(quick, x, limits, self._last), limits)
        except SolverError:
            if not needed:
                raise
        return run_em(relaxed, x, LOOSE, self._last)


def _disjoint(cells: Cells, size: int) -> Cells:
    """The sets of entries that lie in just the same cells."""
    if not cells.overlap:
        return cells
    signatures = np.bincount(cells.index, np.sin(1.0 + cells.owner) + 2, size)
    entries = np.flatnonzero(signatures)
    _, labels, sizes = np.unique(signatures[entries], return_inverse=True, return_counts=True)
    return Cells(entries[np.argsort(labels, kind="stable")], sizes)
