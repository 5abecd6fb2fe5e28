"""A quadratic loss under every support, by the sweep operator.

Sweeping a cell in or out of the support costs one update of a symmetric matrix, after which the
effect of any further change can be read off: Goodnight (1979), "A tutorial on the SWEEP operator".
"""

from copy import copy
from typing import Self

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dpstrf

from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._model._singular import unit_diagonal

ALIASED = 1e-9  # an entry of which the support leaves less than this share unexplained adds nothing


class Sweep:
    """``gradient @ d + d @ hessian @ d / 2``, where ``d = x - centre``, at its least on a support.

    The entries are listed cell by cell, and any that follow the cells are in every support. To
    *flip* a cell is to add it if it is out, and to drop it if it is in.
    """

    def __init__(
        self, hessian: Floats, gradient: Floats, centre: Floats, sizes: Ints, kept: Mask
    ) -> None:
        self._set_cells(sizes, kept.copy())
        # The last row holds slopes for entries that are out, and values for those that are in.
        self._matrix = np.zeros((len(centre) + 1,) * 2, order="F")
        self._matrix[:-1, :-1], self._units = unit_diagonal(hessian)
        self._swept = np.zeros(len(centre), bool)
        scaled = centre * self._units
        inside = np.append(kept.repeat(sizes), np.ones(len(centre) - sizes.sum(), bool))
        independent = self._independent(np.flatnonzero(inside))
        aliased = np.setdiff1d(np.flatnonzero(scaled), independent)
        slopes = self._matrix[:-1, aliased] @ scaled[aliased] - gradient / self._units
        self._matrix[-1, :-1] = self._matrix[:-1, -1] = slopes
        self._sweep(independent)
        self._matrix[-1, independent] += scaled[independent]
        self._matrix[independent, -1] += scaled[independent]
        self._matrix[-1, -1] = 0.0

    @property
    def deviance(self) -> float:
        """Twice the loss, less that of the first support."""
        return float(self._matrix[-1, -1])

    @property
    def x(self) -> Floats:
        return self._matrix[:-1, -1] * self._swept / self._units

    def copy(self) -> Self:
        other = copy(self)
        other._matrix, other._swept = self._matrix.copy(order="F"), self._swept.copy()
        other.kept = self.kept.copy()
        return other

    def restricted(self, cells: Ints) -> Self:
        """The same, if no other cell is ever flipped. It is quicker, and has no ``x``."""
        other, entries = copy(self), self._entries(cells)
        rows = np.append(entries, len(self._swept))
        other._matrix = np.asfortranarray(self._matrix[rows][:, rows])  # BLAS updates it in place
        other._swept = self._swept[entries]
        other._set_cells(self.sizes[cells], self.kept[cells])
        return other

    def flip(self, cells: Ints) -> None:
        leaving = self._entries(cells[self.kept[cells]])
        self._sweep(leaving[self._swept[leaving]])
        self.kept[cells] = ~self.kept[cells]
        # With the newcomers come any entries that were aliased with those that have left.
        waiting = self.kept[self._owner] & ~self._swept[: len(self._owner)]
        self._sweep(self._independent(waiting.nonzero()[0]))

    def changes(self) -> Floats:
        """What flipping each cell alone adds to the deviance."""
        slopes = self._matrix[: len(self._owner), -1]
        moves = self._moves()
        return -(slopes * moves if self._single else np.bincount(self._owner, slopes * moves))

    def pair_changes(self) -> Floats:
        """What flipping each two cells adds. It is exact for cells of one entry.

        A larger cell is taken to move only along the line on which it would move alone.
        """
        count = len(self._owner)
        matrix, slopes = self._matrix[:count, :count], self._matrix[:count, -1]
        if self._single:
            usable = self._usable()
            curvatures = np.where(usable, matrix.diagonal(), 1.0)
            cross = matrix if usable.all() else matrix * np.outer(usable, usable)
            slopes = slopes * usable
        else:
            lines = self._moves()
            lengths = np.sqrt(np.bincount(self._owner, lines * lines))[self._owner]
            lines = lines / np.where(lengths > 0, lengths, 1.0)
            cross = np.add.reduceat(matrix * np.outer(lines, lines), self._starts, axis=0)
            cross = np.add.reduceat(cross, self._starts, axis=1)
            slopes = np.add.reduceat(slopes * lines, self._starts)
            curvatures = np.where(cross.diagonal() != 0, cross.diagonal(), 1.0)
        # The row's cell is flipped first, and then the column's, on what that leaves.
        ratios = cross / curvatures[:, None]
        left = ratios * cross
        left -= curvatures
        left[np.abs(left) < ALIASED] = np.inf
        ratios *= slopes[:, None]  # in place from here on, as these are most of a search's time
        ratios -= slopes
        changes = np.divide(np.square(ratios, out=ratios), left, out=ratios)
        changes -= (slopes * slopes / curvatures)[:, None]
        np.fill_diagonal(changes, np.inf)
        return changes

    def subset_changes(self, cells: Ints) -> Floats:
        """What flipping each subset of these cells adds. Bit ``k`` of its number is cell ``k``."""
        small = self.restricted(cells)
        idle = np.append(small.kept[small._owner] & ~small._swept, False)
        stack = (small._matrix * np.outer(~idle, ~idle))[None]
        for size in small.sizes:  # the cell is left as it is in one half, and flipped in the other
            flipped = stack
            for _ in range(size):
                pivots = flipped[:, :1, :1]
                pivots = np.where(np.abs(pivots) > ALIASED, pivots, np.inf)
                flipped = flipped[:, 1:, 1:] - flipped[:, 1:, :1] * (flipped[:, :1, 1:] / pivots)
            stack = np.concatenate([stack[:, size:, size:], flipped])
        return stack[:, 0, 0] - self.deviance

    def _set_cells(self, sizes: Ints, kept: Mask) -> None:
        self.sizes, self.kept, self._starts = sizes, kept, np.cumsum(sizes) - sizes
        self._owner = np.arange(len(sizes)).repeat(sizes)
        self._single = len(self._owner) == len(sizes)

    def _entries(self, cells: Ints) -> Ints:
        if self._single:
            return cells
        sizes = self.sizes[cells]
        return (self._starts[cells] - np.cumsum(sizes) + sizes).repeat(sizes) + np.arange(
            sizes.sum()
        )

    def _usable(self) -> Mask:
        """The entries that a flip of their cell would sweep."""
        count = len(self._owner)
        can_enter = self._matrix.diagonal()[:count] > ALIASED
        return np.where(self.kept[self._owner], self._swept[:count], can_enter)

    def _moves(self) -> Floats:
        """By entry, the inverse of its cell's part of the matrix times the last row."""
        usable, count = self._usable(), len(self._owner)
        slopes = self._matrix[:count, -1] * usable
        if self._single:
            return slopes / np.where(usable, self._matrix.diagonal()[:count], 1.0)
        moves = np.zeros(count)
        for size in np.unique(self.sizes):
            cells = np.flatnonzero(self.sizes == size)
            entries = self._starts[cells, None] + np.arange(size)
            parts = self._matrix[entries[:, :, None], entries[:, None, :]]
            parts *= usable[entries][:, :, None] & usable[entries][:, None, :]
            parts += np.where(self.kept[cells], -ALIASED, ALIASED)[:, None, None] * np.eye(size)
            moves[entries] = np.linalg.solve(parts, slopes[entries][..., None])[..., 0]
        return moves

    def _independent(self, entries: Ints) -> Ints:
        """As many of these as can be swept in."""
        entries = entries[self._matrix[entries, entries] > ALIASED]
        if len(entries) < 2:
            return entries
        _, order, rank, _ = dpstrf(self._matrix[entries][:, entries], tol=ALIASED)
        return entries[order[:rank] - 1]

    def _sweep(self, entries: Ints) -> None:
        """They must be all in, or all out."""
        if not len(entries):
            return
        matrix, sign = self._matrix, -1.0 if self._swept[entries[0]] else 1.0
        columns = matrix[:, entries]
        if len(entries) == 1:
            inverse = 1 / columns[entries]
            solved = columns * inverse
            dger(-1.0, solved[:, 0], columns[:, 0], a=matrix, overwrite_a=True)
        else:
            inverse = np.linalg.inv(columns[entries]).astype(float)
            inverse = (inverse + inverse.T) / 2
            solved = columns @ inverse
            matrix -= (solved @ columns.T).T
        solved *= sign
        solved[entries] = -inverse
        matrix[:, entries], matrix[entries] = solved, solved.T
        self._swept[entries] = sign > 0
