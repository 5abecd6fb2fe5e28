"""Choosing a support for a quadratic loss, which is cheap enough to be done thoroughly."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._tuning._criteria import SAME_SCORE
from hal_cvx._tuning._sweep import Sweep

_MOST_ENUMERATED = 12  # cells, all of whose subsets are tried
_ENUMERATION_WORK = 2**16  # subsets, times the cube of a cell's entries; about a millisecond
_MOST_MOVES = 400  # far more than one model can be trusted for
_ONE_AT_A_TIME = 24  # cells; backward elimination drops more than these in batches
_HOPELESS = 4.0  # in charges; elimination ends once it is this far above its best score
_REACH = 40  # cells that forward selection adds, however poor they look


@dataclass(frozen=True)
class Stepwise:
    """A sweep, and how its supports are scored."""

    sweep: Sweep
    charges: Floats  # for each cell
    widths: Floats  # its coefficients
    room: float  # the most coefficients that the cells may have
    link: Callable[[Any, Any], Floats]  # twice the loss, from a deviance and a size

    @property
    def score(self) -> float:
        return float(self._scores(0.0, 0.0, 0.0))

    def copy(self) -> "Stepwise":
        return replace(self, sweep=self.sweep.copy())

    def descend(self) -> list[Mask]:
        """Flip one cell, or else two, or else any of the most doubtful, while the score falls.

        Returns the supports on the way.
        """
        trail: list[Mask] = []
        for _ in range(_MOST_MOVES):
            score = self.score
            moves = (move for move, found in self._best_moves() if found < score - SAME_SCORE)
            if (move := next(moves, None)) is None:
                break
            self.sweep.flip(move)
            if not self.score < score:  # the forecast for a pair is only rough
                self.sweep.flip(move)
                break
            trail.append(self.sweep.kept.copy())
        return trail

    def worth(self) -> Floats:
        """For the cells that are kept: what dropping each adds to twice the loss, in charges."""
        return 1 + (self._singles() - self.score) / self.charges

    def neighbours(self, count: int) -> list[tuple[Ints, float]]:
        """The best few moves of every kind, each with the score that it leads to, best first."""
        singles, pairs = self._singles(), self._pairs()
        moves = {(cell,): singles[cell] for cell in _least(singles, count)}
        for first, second in zip(*np.divmod(_least(pairs.ravel(), count), len(pairs)), strict=True):
            moves[tuple(sorted((first, second)))] = pairs[first, second]
        cells, subsets = self._subsets(singles, pairs)
        for number in _least(subsets, count):
            moves[tuple(sorted(cells[_bits(len(cells))[number]]))] = subsets[number]
        ranked = sorted(moves.items(), key=lambda item: item[1])
        return [(np.array(move), score) for move, score in ranked if score < np.inf]

    def disjoint_pairs(self, count: int) -> list[Ints]:
        """The best few pairs to flip, no two of which share a cell."""
        scores, pairs = self._pairs(), list[Ints]()
        while len(pairs) < count and scores.min() < np.inf:
            pairs.append(pair := np.array(np.divmod(scores.argmin(), len(scores))))
            scores[pair] = scores[:, pair] = np.inf
        return pairs

    def fill(self) -> None:
        """Go to the dense end: every cell if there is room, or else far on by forward selection."""
        sweep = self.sweep
        if self.widths.sum() <= self.room:
            sweep.flip(np.flatnonzero(~sweep.kept))
            return
        for _ in range(max(_REACH, int(sweep.kept.sum()))):
            fits = ~sweep.kept & (self.widths <= self.room - self.widths @ sweep.kept)
            gains = np.where(fits, -sweep.changes() / self.charges, 0.0)
            if not gains.max() > 0:
                break
            sweep.flip(gains.argmax(axis=0, keepdims=True))

    def eliminate(self) -> None:
        """Backward elimination, to the best support on its way."""
        cells = np.flatnonzero(self.sweep.kept)
        sweep = self.sweep.restricted(cells)
        small = replace(self, sweep=sweep, charges=self.charges[cells], widths=self.widths[cells])
        best, least = sweep.kept.copy(), small.score
        while sweep.kept.any() and small.score < least + _HOPELESS * small.charges.max():
            small._drop_weakest()
            if small.score < least:
                best, least = sweep.kept.copy(), small.score
        self.sweep.flip(cells[~best])

    def _drop_weakest(self) -> None:
        sweep = self.sweep
        costs = np.where(sweep.kept, self.worth(), np.inf)
        count = int(np.count_nonzero(costs < 1)) // 2 if sweep.kept.sum() > _ONE_AT_A_TIME else 1
        while count > 1:
            # Cells that stand in for each other all look weak, so a batch is judged as a whole.
            batch, before = _least(costs, count), self.score
            sweep.flip(batch)
            rise = self.score - before + self.charges[batch].sum()
            if rise < self.charges[batch].min() + 2 * self.widths[batch].sum():
                return
            sweep.flip(batch)
            count //= 2
        sweep.flip(costs.argmin(axis=0, keepdims=True))

    def _best_moves(self) -> Iterator[tuple[Ints, float]]:
        """The best of each kind, the cheapest kind first."""
        singles = self._singles()
        yield singles.argmin(axis=0, keepdims=True), singles.min()
        pairs = self._pairs()
        yield np.array(np.divmod(pairs.argmin(), len(pairs))), pairs.min()
        cells, subsets = self._subsets(singles, pairs)
        yield cells[_bits(len(cells))[subsets.argmin()]], subsets.min()

    def _singles(self) -> Floats:
        charges, widths = self._signed()
        return self._scores(self.sweep.changes(), charges, widths)

    def _pairs(self) -> Floats:
        charges, widths = (np.add.outer(each, each) for each in self._signed())
        return self._scores(self.sweep.pair_changes(), charges, widths)

    def _subsets(self, singles: Floats, pairs: Floats) -> tuple[Ints, Floats]:
        """The cells whose place is least certain, and the score after flipping each subset."""
        regrets = np.minimum(singles, pairs.min(axis=0))
        cells = _least(regrets, _MOST_ENUMERATED)
        work = (
            2.0 ** np.arange(1, len(cells) + 1)
            * np.maximum.accumulate(self.sweep.sizes[cells]) ** 3
        )
        cells = cells[work <= _ENUMERATION_WORK]
        charges, widths = (_bits(len(cells)) @ each[cells] for each in self._signed())
        scores = self._scores(self.sweep.subset_changes(cells), charges, widths)
        scores[0] = np.inf  # which flips nothing
        return cells, scores

    def _signed(self) -> tuple[Floats, Floats]:
        """What flipping each cell adds to the charge, and to the size."""
        signs = np.where(self.sweep.kept, -1.0, 1.0)
        return signs * self.charges, signs * self.widths

    def _scores(
        self, deviances: Floats | float, charges: Floats | float, widths: Floats | float
    ) -> Floats:
        kept = self.sweep.kept
        sizes = self.widths @ kept + widths
        scores = self.link(self.sweep.deviance + deviances, sizes) + (self.charges @ kept + charges)
        if self.room == np.inf:
            return scores
        return np.where((sizes > self.room) & (widths > 0), np.inf, scores)


def _least(values: Floats, count: int) -> Ints:
    """The positions of the smallest values, in order."""
    few = np.argpartition(values, count)[:count] if len(values) > count else np.arange(len(values))
    return few[np.argsort(values[few], kind="stable")]


@cache
def _bits(count: int) -> Mask:
    """A row for each subset of so many cells."""
    return (np.arange(2**count)[:, None] >> np.arange(count)) % 2 == 1
