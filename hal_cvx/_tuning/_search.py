"""The search for the support with the best score. A quadratic model proposes, and refits decide."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._tuning._criteria import SAME_SCORE, Charges
from hal_cvx._tuning._freedom import bends
from hal_cvx._tuning._refits import Refit, Refits
from hal_cvx._tuning._stepwise import Stepwise
from hal_cvx._tuning._sweep import Sweep

_WAITING = 200  # coefficients outside the support that a model takes in, the steepest first
_DENSE_END = 500  # and the same when it looks at the dense end
_SMALL = 64  # coefficients, all of which cost little to fit
_FEW = 32  # cells; beside more, a look at only some of the others is not worth its cost
_LARGEST_SUPPORT = 2500  # coefficients; beyond this, a model's matrix is too costly
_MOST_STEPS = 100  # each of which may flip many cells
_MOST_TRIES = 8  # of the moves that the model finds only nearly good enough
_MODEL_ERROR = 0.5  # of a move's charges; by so much a loss that is not quadratic may differ
_LEAST_NOISE = 1e-12  # of the present noise variance; a model cannot see further down


class Proposal(NamedTuple):
    support: Mask
    x: Callable[[], Floats]  # where the model expects its refit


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
        deviance = 2 * fit.loss
        if self.dispersion_at is not None:
            loss, dispersion = self.dispersion_at
            deviance = _with_free_noise(
                2 * (fit.loss - loss) / dispersion, self.refits.loss.n_samples
            )
        return float(deviance + self.charges(fit.df, fit.selected))

    def best_from(self, fit: Refit) -> Refit:
        """Descend from this fit, and from the dense end for effects that show only together."""
        dense = self._significant(fit)
        # A model that is made at a sparse fit shows the dense end well only if that is near.
        best = self.descend(fit, look_far=dense is None or self.refits.widths.sum() <= _SMALL)
        return best if dense is None else min(best, self.descend(dense), key=self.score)

    def descend(self, fit: Refit, look_far: bool = False) -> Refit:
        """Move to the first proposal whose refit scores better, until there is none."""
        for _ in range(_MOST_STEPS):
            if fit.support.tobytes() in self.ends:
                break
            ceiling, proposals = self.score(fit) - SAME_SCORE, self._proposals(fit, look_far)
            rivals = (self._refit(each, fit) for each in proposals if self._floor(each) < ceiling)
            better = next((each for each in rivals if self.score(each) < ceiling), None)
            if better is None:
                self.ends.add(fit.support.tobytes())
                break
            fit = better
        return fit

    def _floor(self, proposal: Proposal) -> float:
        """The score of a perfect fit. It spares slow refits that separate the classes."""
        refits = self.refits
        if refits.shrinks or self.dispersion_at is not None:
            return -np.inf
        return 2 * refits.loss.floor + self.charges(refits.size(proposal.support), 0)

    def _proposals(self, fit: Refit, look_far: bool) -> Iterator[Proposal]:
        if fit.df > _LARGEST_SUPPORT or (model := self._model(fit, _WAITING)) is None:
            return
        # The model's own best support, and then ever nearer ones in case it has looked too far.
        trail = model.stepwise.copy().descend()
        while trail:
            yield model.moved_to(trail[-1])
            trail = trail[: len(trail) // 2]
        if not self.thorough:
            return
        if not model.exact:
            # Under a cone, refits are costly and the model has little to say.
            yield from islice(model.near_misses(), 2 if self.refits.constraints.others else None)
        if look_far and (model.complete or fit.selected <= _FEW):
            wide = model if model.complete else self._model(fit, _DENSE_END) or model
            yield from wide.from_dense_end()
        if fit.support.any() and not (self.refits.quadratic or self.refits.constraints.others):
            yield from islice(model.pinned().near_misses(), _MOST_TRIES // 2)
            if look_far and model.complete:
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

    def _significant(self, fit: Refit) -> Refit | None:
        """The refit of the cells that are each worth half their charge when all are in."""
        refits = self.refits
        if (full := self._full_fit(fit)) is None:
            return None
        if (key := full.support.tobytes()) not in refits.costs:
            if (model := self._model(full, 0)) is None:
                return None
            refits.costs[key] = np.full(len(full.support), np.inf)
            refits.costs[key][model.cells] = model.stepwise.worth() * model.stepwise.charges
        charges = self.charges(refits.loss.identified_share * refits.widths)
        support = full.support & (refits.costs[key] >= charges / 2)
        start = full.x.copy()
        start[refits.cells.subset(~support).index] = 0.0
        return self._refit(Proposal(support, lambda: start), fit)

    def _full_fit(self, best: Refit) -> Refit | None:
        """The refit of every cell, where a model that is made elsewhere would not do as well."""
        refits = self.refits
        if refits.largest() < np.inf or refits.widths.sum() > _DENSE_END:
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

    def _model(self, fit: Refit, most_waiting: int) -> "_Model | None":
        """Around a refit, on its cells and the most promising others."""
        refits, cells = self.refits, self.refits.cells
        if not self._movable.any() or (run := refits.run_at(fit)) is None:
            return None
        state, loss = run.end.loss, refits.loss
        gradient = run.solution.gradient(state)
        z_scores = cells.lengths(gradient / loss.noise(state)) / np.sqrt(cells.sizes)
        waiting = np.flatnonzero(self._movable & ~fit.support)
        waiting = waiting[np.argsort(-z_scores[waiting], kind="stable")]
        fitting = np.cumsum(cells.sizes[waiting]) - cells.sizes[waiting] < most_waiting
        chosen = self._movable & fit.support
        chosen[waiting[fitting & (cells.sizes[waiting] <= _LARGEST_SUPPORT)]] = True
        always = np.ones(len(state.x), bool)
        always[cells.index[(chosen | ~fit.support)[cells.owner]]] = False
        index = np.append(cells.subset(chosen).index, np.flatnonzero(always))

        order = np.argsort(index)
        places = np.argsort(order)
        hessian = loss.information(state, index[order])[places][:, places]
        gradient = gradient[index]
        if refits.shrinks:
            added = bends(refits.shrinking, state.x, loss.units)[index]
            hessian, gradient = hessian + np.diag(added), gradient + added * state.x[index]
        if not (chosen.any() and np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            return None
        sweep = Sweep(hessian, gradient, state.x[index], cells.sizes[chosen], fit.support[chosen])
        widths = loss.identified_share * refits.widths[chosen]
        unmoved = refits.size(fit.support & ~chosen)
        room = refits.largest() - unmoved
        stepwise = Stepwise(sweep, self.charges(widths), widths, room, self._link(fit, unmoved))
        exact = refits.quadratic and room == np.inf
        return _Model(stepwise, fit, chosen, index, exact, bool(fitting.all()))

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


class _Model(NamedTuple):
    """A quadratic model, and the way from its cells and entries to those of the fit."""

    stepwise: Stepwise
    fit: Refit
    cells: Mask
    entries: Ints
    exact: bool  # whether its scores are the true ones
    complete: bool  # whether it has every cell that may move

    def flipped(self, cells: Ints) -> Proposal:
        def foreseen() -> Floats:
            sweep, x = self.stepwise.sweep.copy(), np.zeros(len(self.fit.x))
            sweep.flip(cells)
            x[self.entries] = sweep.x
            return x

        support = self.fit.support.copy()
        support[np.flatnonzero(self.cells)[cells]] ^= True
        return Proposal(support, foreseen)

    def moved_to(self, kept: Mask) -> Proposal:
        return self.flipped(np.flatnonzero(kept != self.stepwise.sweep.kept))

    def error(self, kept: Mask) -> float:
        """How far off its score of that support may be."""
        flipped = kept != self.stepwise.sweep.kept
        return 0.0 if self.exact else _MODEL_ERROR * float(self.stepwise.charges @ flipped)

    def pinned(self) -> "_Model":
        """With nothing to gain by dropping a cell. A model often underrates the strong ones."""
        charges = np.where(self.stepwise.sweep.kept, SAME_SCORE, self.stepwise.charges)
        return self._replace(stepwise=replace(self.stepwise, charges=charges))

    def from_dense_end(self) -> Iterator[Proposal]:
        far = self.stepwise.copy()
        far.fill()
        far.eliminate()
        if (far.sweep.kept == self.stepwise.sweep.kept).all():
            return
        far.descend()
        if far.score < self.stepwise.score + self.error(far.sweep.kept):
            yield self.moved_to(far.sweep.kept)

    def near_misses(self) -> Iterator[Proposal]:
        """The moves that would be good if the model were a little wrong."""
        charges, score = self.stepwise.charges, self.stepwise.score
        moves = [
            move
            for move, found in self.stepwise.neighbours(_MOST_TRIES)
            if found < score + _MODEL_ERROR * charges[move].sum()
        ]
        return map(self.flipped, moves[:_MOST_TRIES])
