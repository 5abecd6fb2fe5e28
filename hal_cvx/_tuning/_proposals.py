"""The moves that a quadratic model of the loss proposes to a search."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._tuning._axes import Axes
from hal_cvx._tuning._criteria import SAME_SCORE
from hal_cvx._tuning._stepwise import Stepwise

MOST_TRIES = 8  # of the moves that the model finds only nearly good enough
_OFF_A_SADDLE = 2, 6, 18  # cells that are added together
_PROHIBITIVE = 1e100  # a charge; an infinite one would make the scores NaN
_MODEL_ERROR = 0.5  # of a move's charges; by so much a loss that is not quadratic may differ


class Proposal(NamedTuple):
    support: Mask
    x: Callable[[], Floats]  # where the model expects its refit


class Model(NamedTuple):
    """A quadratic model on some axes."""

    stepwise: Stepwise
    axes: Axes
    exact: bool  # whether its scores are the true ones
    falling: Floats  # each cell's part in the direction of most negative curvature, if there is one

    def flipped(self, cells: Ints) -> Proposal:
        def foreseen() -> Floats:
            sweep = self.stepwise.sweep.copy()
            sweep.flip(cells)
            return self.axes.point(sweep.x)

        kept = self.stepwise.sweep.kept.copy()
        kept[cells] ^= True
        return Proposal(self.axes.support(kept), foreseen)

    def moved_to(self, kept: Mask) -> Proposal:
        return self.flipped(np.flatnonzero(kept != self.stepwise.sweep.kept))

    def error(self, kept: Mask) -> float:
        """How far off its score of that support may be."""
        flipped = kept != self.stepwise.sweep.kept
        return 0.0 if self.exact else _MODEL_ERROR * float(self.stepwise.charges @ flipped)

    def pinned(self) -> "Model":
        """With nothing to gain by dropping a cell. A model often underrates the strong ones."""
        charges = np.where(self.stepwise.sweep.kept, SAME_SCORE, self.stepwise.charges)
        return self._replace(stepwise=replace(self.stepwise, charges=charges))

    def only_dropping(self) -> "Model":
        """With nothing to gain by adding a cell."""
        charges = np.where(self.stepwise.sweep.kept, self.stepwise.charges, _PROHIBITIVE)
        return self._replace(stepwise=replace(self.stepwise, charges=charges))

    def downhill(self) -> Iterator[Proposal]:
        """The model's own best support, and then ever nearer ones in case it has looked too far."""
        trail = self.stepwise.copy().descend()
        while trail:
            yield self.moved_to(trail[-1])
            trail = trail[: len(trail) // 2]

    def from_dense_end(self) -> Iterator[Proposal]:
        far = self.stepwise.copy()
        far.fill()
        far.eliminate()
        if (far.sweep.kept == self.stepwise.sweep.kept).all():
            return
        far.descend()
        if far.score < self.stepwise.score + self.error(far.sweep.kept):
            yield self.moved_to(far.sweep.kept)

    def off_saddles(self) -> Iterator[Proposal]:
        """Effects of opposite sign in a mixture's components have no slope, but bend the loss."""
        falling = np.where(self.stepwise.sweep.kept, 0.0, self.falling)
        order = np.argsort(-falling, kind="stable")[: np.count_nonzero(falling)]
        for count in _OFF_A_SADDLE if len(order) else ():
            yield self.flipped(order[:count])

    def near_misses(self) -> Iterator[Proposal]:
        """The moves that would be good if the model were a little wrong."""
        charges, score = self.stepwise.charges, self.stepwise.score
        moves = [
            move
            for move, found in self.stepwise.neighbours(MOST_TRIES)
            if found < score + _MODEL_ERROR * charges[move].sum()
        ]
        return map(self.flipped, moves[:MOST_TRIES])
