"""The search for the support with the best score. A quadratic model proposes, and refits decide."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, Mask
from hal_cvx._model._local import falling_direction, made_definite
from hal_cvx._tuning._axes import LARGEST_SUPPORT, entry_axes
from hal_cvx._tuning._criteria import SAME_SCORE, Charges
from hal_cvx._tuning._proposals import MOST_TRIES, Model, Proposal
from hal_cvx._tuning._refits import Refit, Refits
from hal_cvx._tuning._row_axes import row_axes
from hal_cvx._tuning._row_refits import RowRefits
from hal_cvx._tuning._stepwise import Stepwise
from hal_cvx._tuning._sweep import Sweep

_WAITING = 200  # coefficients outside the support that a model takes in, the steepest first
_DENSE_END = 500  # and the same when it looks at the dense end
_SMALL = 64  # coefficients, all of which cost little to fit
_FEW = 32  # cells; beside more, a look at only some of the others is not worth its cost
_MOST_STEPS = 100  # each of which may flip many cells
_MOST_PAIRS = 4  # of cells, from each of which a wide problem is searched again
_LEAST_NOISE = 1e-12  # of the present noise variance; a model cannot see further down


@dataclass(frozen=True)
class Search:
    """``movable`` marks the cells that may be added or dropped. By default all may."""

    refits: Refits
    charges: Charges
    movable: Mask | None = None
    # A loss and the dispersion there, if a dispersion is to be estimated with each support.
    dispersion_at: tuple[float, float] | None = None
    thorough: bool = True  # whether to try the moves that the model finds only nearly good enough
    ends: set[bytes] = field(default_factory=set)  # supports that no move improves

    def score(self, fit: Refit) -> float:
        if self.dispersion_at is None:
            return fit.score(self.charges)
        loss, dispersion = self.dispersion_at
        deviance = _with_free_noise(2 * (fit.loss - loss) / dispersion, self.refits.loss.n_samples)
        return float(deviance + self.charges.for_support(fit.support, fit.df, fit.selected))

    def best_from(self, fit: Refit) -> Refit:
        """Descend from this fit, and from the dense end for effects that show only together."""
        dense = self._significant(fit)
        # A model that is made at a sparse fit shows the dense end well only if that is near.
        best = self.descend(fit, look_far=dense is None or self.refits.widths.sum() <= _SMALL)
        starts = self._best_pairs(fit) if dense is None else [dense]
        best = min([best, *map(self.descend, starts)], key=self.score)
        if dense is None or not self.refits.loss.indefinite:
            return best
        return self.descend(min([best, *self._with_one_more(best, dense)], key=self.score))

    def shaken(self, fit: Refit) -> Refit:
        """Let in the cells that are worth half their charge, and then drop again.

        Among many correlated effects, the better supports are often several moves away.
        """
        if self.refits.constraints.others:  # under a cone, refits are too costly
            return fit
        lenient = replace(self, charges=self.charges.halved, thorough=False, ends=set())
        if (larger := lenient.descend(fit)) is fit:
            return fit
        small = bool(self.refits.widths.sum() <= _WAITING)
        other = replace(self, thorough=small, ends={*self.ends}).descend(larger)
        return self.descend(other) if self.score(other) < self.score(fit) - SAME_SCORE else fit

    def descend(self, fit: Refit, look_far: bool = False) -> Refit:
        """Move to the first proposal whose refit scores better, until there is none."""
        for _ in range(_MOST_STEPS):
            if fit.support.tobytes() in self.ends:
                break
            ceiling, proposals = self.score(fit) - SAME_SCORE, self._proposals(fit, look_far)
            rivals = (self._refit(each, fit) for each in proposals if self._floor(each) < ceiling)
            better = next((each for each in rivals if self.score(each) < ceiling), None)
            better = better or self._off_a_saddle(fit)
            if better is None:
                self.ends.add(fit.support.tobytes())
                break
            fit = better
        return fit

    def _with_one_more(self, fit: Refit, dense: Refit) -> Iterator[Refit]:
        """Each with one cell of the dense fit, from there. No model foresees another basin."""
        for cell in np.flatnonzero(dense.support & ~fit.support):
            support, start = fit.support.copy(), dense.x.copy()
            support[cell] = True
            start[self.refits.cells.subset(~support).index] = 0.0
            yield self.refits.of(support, start)

    def _off_a_saddle(self, fit: Refit) -> Refit | None:
        """A better support, from adding cells that bend the loss downwards and then pruning."""
        if not (self.thorough and self.refits.loss.indefinite):
            return None
        if fit.df > LARGEST_SUPPORT or (model := self._model(fit, _DENSE_END)) is None:
            return None
        pruning = replace(self, thorough=False, ends=set())
        roomy = (
            each
            for each in model.off_saddles()
            if self.refits.size(each.support) <= self.refits.largest()
        )
        rivals = (pruning.descend(self._refit(each, fit)) for each in roomy)
        return next(
            (each for each in rivals if self.score(each) < self.score(fit) - SAME_SCORE), None
        )

    def _floor(self, proposal: Proposal) -> float:
        """The score of a perfect fit. It spares slow refits that separate the classes."""
        refits = self.refits
        if refits.shrinks or self.dispersion_at is not None:
            return -np.inf
        return 2 * refits.loss.floor + self.charges(refits.size(proposal.support), 0)

    def _proposals(self, fit: Refit, look_far: bool) -> Iterator[Proposal]:
        if fit.df > LARGEST_SUPPORT or (model := self._model(fit, _WAITING)) is None:
            return
        yield from model.downhill()
        if isinstance(self.refits, RowRefits):
            # A constraint on a tied row hides in its multiplier, and may forbid what was proposed.
            yield from model.only_dropping().downhill()
            for view in self.refits.views:
                if (other := self._model(fit, _WAITING, view)) is not None:
                    yield from other.downhill()
        if not self.thorough:
            return
        if not model.exact:
            # Under a cone, refits are costly and the model has little to say.
            yield from islice(model.near_misses(), 2 if self.refits.constraints.others else None)
        if look_far and (model.axes.complete or fit.selected <= _FEW):
            wide = model if model.axes.complete else self._model(fit, _DENSE_END) or model
            yield from wide.from_dense_end()
        if fit.support.any() and not (self.refits.quadratic or self.refits.constraints.others):
            yield from islice(model.pinned().near_misses(), MOST_TRIES // 2)
            if look_far and model.axes.complete:
                yield from model.pinned().from_dense_end()

    def _refit(self, proposal: Proposal, origin: Refit) -> Refit:
        refits, start = self.refits, origin.x
        if not refits.is_known(proposal.support):
            start = proposal.x()
            # Far from its centre, the model may point somewhere worse than to start from there.
            stayed = np.where(start == 0, 0.0, origin.x)
            with np.errstate(all="ignore"):
                foreseen, plain = (refits.loss.at(x).value for x in (start, stayed))
            if not foreseen < plain:
                start = origin.x
        fit = refits.of(proposal.support, start)
        # Constraints may hold some of its cells at zero, and then they need not be paid for.
        return refits.of(refits.support(fit.x), fit.x) if fit.loss < np.inf else fit

    def _best_pairs(self, fit: Refit) -> list[Refit]:
        """More starts, where there is no dense end. In few rows, chance makes many local bests."""
        refits = self.refits
        wide = refits.largest() < np.inf and refits.widths.sum() <= _WAITING
        if not (wide and self.thorough) or (model := self._model(fit, _WAITING)) is None:
            return []
        pairs = model.stepwise.disjoint_pairs(_MOST_PAIRS)
        return [self._refit(model.flipped(pair), fit) for pair in pairs]

    def worth_a_look(self, fit: Refit) -> Mask | None:
        """The cells that are each worth half their charge when all are in, if they can all be."""
        refits = self.refits
        if (full := self._full_fit(fit)) is None:
            return None
        if (key := full.support.tobytes()) not in refits.costs:
            if (model := self._model(full, 0)) is None:
                return None
            refits.costs[key] = np.full(len(full.support), np.inf)
            refits.costs[key][model.axes.cells] = model.stepwise.worth() * model.stepwise.charges
        charges = self.charges.for_each(refits.loss.identified_share * refits.widths)
        return full.support & (refits.costs[key] >= charges / 2)

    def _significant(self, fit: Refit) -> Refit | None:
        if isinstance(self.refits, RowRefits):
            return self.refits.thinned(self.charges) if self.movable is None else None
        if (support := self.worth_a_look(fit)) is None or (full := self._full_fit(fit)) is None:
            return None
        start = full.x.copy()
        start[self.refits.cells.subset(~support).index] = 0.0
        return self._refit(Proposal(support, lambda: start), fit)

    def _full_fit(self, best: Refit) -> Refit | None:
        """The refit of every cell, where a model that is made elsewhere would not do as well."""
        refits = self.refits
        if refits.largest() < np.inf or refits.widths.sum() > _DENSE_END:
            return None
        if isinstance(refits, RowRefits):  # whose rows have no cost of their own
            return None
        start, small = refits.loss.maximum_likelihood(), refits.widths.sum() <= _SMALL
        if start is None and not (refits.constraints.present or (small and not refits.quadratic)):
            return None
        support = best.support | self._movable
        return self._refit(Proposal(support, lambda: best.x if start is None else start), best)

    @property
    def _movable(self) -> Mask:
        candidates = self.refits.candidates
        return candidates if self.movable is None else candidates & self.movable

    def _model(self, fit: Refit, most_waiting: int, view: Mask | None = None) -> Model | None:
        """Around a refit, on its cells and the most promising others."""
        refits = self.refits
        if not self._movable.any() or (run := refits.run_at(fit)) is None:
            return None
        if isinstance(refits, RowRefits):
            axes = row_axes(refits, fit, run, self._movable, most_waiting, view)
        else:
            axes = entry_axes(refits, fit, run, self._movable, most_waiting)
        hessian, falling = axes.hessian, np.zeros(len(axes.centre))
        if refits.loss.indefinite:
            falling = falling_direction(hessian, axes.noise)
            hessian = made_definite(hessian, axes.noise)
        hessian = hessian + axes.added
        if not (
            axes.cells.any() and np.isfinite(hessian).all() and np.isfinite(axes.gradient).all()
        ):
            return None
        sweep = Sweep(hessian, axes.gradient, axes.centre, axes.sizes, fit.support[axes.cells])
        room = refits.largest() - axes.others
        charges = self.charges.for_each(axes.widths, axes.cells)
        stepwise = Stepwise(sweep, charges, axes.widths, room, self._link(fit, axes.others))
        by_cell = Cells(np.arange(axes.sizes.sum()), axes.sizes).lengths(falling)
        return Model(stepwise, axes, refits.quadratic and room == np.inf, by_cell)

    def _link(self, fit: Refit, unmoved: float) -> Any:
        """From a change in the model's deviance to one in twice the loss."""
        loss, dispersion = self.refits.loss, 1.0
        if self.dispersion_at is not None:
            at, dispersion = self.dispersion_at
            dispersion = max(
                dispersion + 2 * (fit.loss - at) / loss.n_samples, _LEAST_NOISE * dispersion
            )
        elif not loss.estimates_scale:
            return lambda deviance, size: deviance
        roomy = self.refits.largest() == np.inf

        def link(deviance: Floats, size: Floats) -> Floats:
            found = _with_free_noise(deviance / dispersion, loss.n_samples)
            # Near saturation pure noise would win, so a gain counts only for the rows left over.
            return (
                found
                if roomy
                else found * (1 - np.maximum(size + unmoved, fit.df) / loss.n_observations)
            )

        return link


def _with_free_noise(deviance: Any, n_samples: float) -> Any:
    """A change in deviance at a held noise variance, once that variance is estimated again."""
    return n_samples * np.log(np.maximum(1 + deviance / n_samples, _LEAST_NOISE))
