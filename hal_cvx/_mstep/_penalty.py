"""A convex penalty listed by entry, and its optimality conditions."""

from dataclasses import dataclass

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, Ints, Mask, NoRule
from hal_cvx._model._constraints import Signs

PINNED = 1e100  # stands in for an infinite weight, whose product with zero would be NaN


@dataclass(frozen=True)
class Groups:
    """Disjoint groups. A group's weight and length repeat for each member."""

    labels: Ints
    weights: Floats

    def total(self, entries: Floats) -> Floats:
        return np.bincount(self.labels, entries)[self.labels]

    def lengths(self, x: Floats) -> Floats:
        return np.sqrt(self.total(x * x))

    def directions(self, x: Floats) -> Floats:
        lengths = self.lengths(x)
        return x / np.where(lengths > 0, lengths, 1.0)


@dataclass(frozen=True)
class Penalty:
    """``l1 @ abs(x) + sum(weight * norm(x[group])) + ridge @ x**2 / 2``, under signs.

    A sign is a kink at zero, which an active set handles as cheaply as the l1 penalty itself.
    """

    l1: Floats
    groups: Groups | None = None
    ridge: Floats | None = None
    signs: Signs | None = None

    def kinks_on(self, index: Ints) -> "Penalty":
        """The part on these entries, without the ridge, which is smooth."""
        groups = self.groups
        if groups is not None:
            labels = np.unique(groups.labels[index], return_inverse=True)[1]
            groups = Groups(labels, groups.weights[index])
        return Penalty(self.l1[index], groups, None, self.signs and self.signs[index])

    def change(self, x: Floats, moved: Floats) -> float:
        """Of the kinks alone, and term by term, so that a small one is not lost to rounding."""
        change = self.l1 @ (np.abs(moved) - np.abs(x))
        groups = self.groups
        if groups is not None:
            both = groups.lengths(x) + groups.lengths(moved)
            change += groups.weights @ ((moved - x) * (moved + x) / np.where(both > 0, both, 1.0))
        return float(change)

    def stops_at_zero(self) -> Mask:
        """Entries with a kink of their own, which a step must not pass through."""
        if self.signs is None:
            return self.l1 > 0
        return (self.l1 > 0) | self.signs.nonnegative | self.signs.nonpositive

    def unblocked(self, gradient: Floats, x: Floats) -> Floats:
        """The gradient, less the parts that push an entry at zero against its sign."""
        if self.signs is None:
            return gradient
        return np.where((x == 0) & self.signs.blocked(-gradient), 0.0, gradient)

    def steepest(self, gradient: Floats, x: Floats) -> Floats:
        """The shortest subgradient of a smooth part plus the kinks. It is zero at a minimiser."""
        groups, slope = self.groups, gradient + self.l1 * np.sign(x)
        if groups is not None:
            slope += groups.weights * groups.directions(x)
        slope = self.unblocked(slope, x)
        # At a zero, a kink takes up as much of the slope as its weight: soft thresholding.
        slope = np.where(x == 0, slope - np.minimum(np.maximum(slope, -self.l1), self.l1), slope)
        if groups is None:
            return slope
        beyond = np.maximum(groups.lengths(slope) - groups.weights, 0.0)
        return np.where(groups.lengths(x) == 0, beyond * groups.directions(slope), slope)

    def holds_at_zero(self, ceiling: Floats, x: Floats) -> Mask:
        """The zeros that stay so under any gradient no larger than this."""
        if self.groups is None:
            return (x == 0) & (ceiling < self.l1)
        excess = self.groups.lengths(np.maximum(ceiling - self.l1, 0.0))
        return (self.groups.lengths(x) == 0) & (excess < self.groups.weights)


class PenaltyLayout:
    """How a weight for each cell becomes a `Penalty` on ``size`` entries.

    A group that overlaps an earlier one acts on copies of its entries, which follow all the others
    and are tied to the entries ``copied`` by equalities.
    """

    def __init__(self, cells: Cells, size: int) -> None:
        other = (cells.powers != 1) & (cells.powers != 2)
        if other.any():
            raise NoRule(f"no rule for a prior with q = {cells.powers[other][0]:g}")
        self._size, owner = size, cells.owner
        squared, grouped = cells.powers == 2, (cells.powers == 1) & (cells.sizes > 1)
        self._squares = _members(cells, squared)
        self._singles = _members(cells, ~squared & ~grouped)
        self._groups, self.copied = _members(cells, grouped), owner[:0]
        if self._groups is not None:
            index, owner = self._groups
            first = np.full(size, cells.count)
            np.minimum.at(first, index, owner)
            later = np.isin(owner, owner[first[index] != owner])
            self.copied, self._size = index[later], size + int(later.sum())
            index = np.where(later, size + np.cumsum(later) - 1, index)
            self._groups, self._labels = (index, owner), cells.count + np.arange(self._size)
            self._labels[index] = owner

    def penalty(self, weights: Floats, signs: Signs | None, size: int) -> Penalty:
        """On ``size`` entries: with the copies and any helper variables, or else without."""
        weights = np.minimum(weights, PINNED)
        l1, groups, ridge = _by_entry(self._singles, weights, size), None, None
        if self._groups is not None:
            by_entry = _by_entry(self._groups, weights, max(size, self._size))
            l1[by_entry[:size] == PINNED] = PINNED
            # Holding the original at zero as well saves the multipliers the trouble.
            on_copies = by_entry[self._size - len(self.copied) : self._size]
            l1[self.copied[on_copies == PINNED]] = PINNED
            labels = np.append(self._labels, len(weights) + np.arange(self._size, size))[:size]
            groups = Groups(labels, np.where(by_entry == PINNED, 0.0, by_entry)[:size])
        if self._squares is not None:
            by_entry = _by_entry(self._squares, weights, size)
            pinned = by_entry >= PINNED
            l1[pinned] = PINNED
            ridge = np.where(pinned, 0.0, 2 * by_entry)
        return Penalty(l1, groups, ridge, signs and signs.padded(size))


def _by_entry(members: tuple[Ints, Ints] | None, weights: Floats, size: int) -> Floats:
    if members is None:
        return np.zeros(size)
    index, owner = members
    return np.bincount(index, weights[owner], size)


def _members(cells: Cells, chosen: Mask) -> tuple[Ints, Ints] | None:
    """The entries of the chosen cells, and the cell of each."""
    if not chosen.any():
        return None
    listed = chosen[cells.owner]
    return cells.index[listed], cells.owner[listed]
