"""A lifted model's penalty and linear constraints, as rows of one matrix on the unknowns."""

from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._model._affine import Affine
from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, Mask, NoRule, lazy
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Loss
from hal_cvx._mstep._generalised._model import RowPenalty
from hal_cvx._mstep._generalised._systems import RowMatrix
from hal_cvx._mstep._penalty import PINNED, Groups, Penalty, PenaltyLayout

_ROUNDING = 1e-14  # of a row's terms; a smaller value is a zero that was rounded


class PenalisedRows:
    """A row for each entry of ``x`` with a kink, a ridge or a sign of its own.

    Then come the members of each group in turn, and last the constraints.
    """

    def __init__(self, loss: Loss, cells: Cells, users: Constraints) -> None:
        assert loss.images is not None
        inner, self._images, self._length = loss.unlifted, loss.images, len(loss.origin)
        self._grouped: Mask = (cells.powers == 1) & (cells.sizes > 1)
        self._groups, others = cells.subset(self._grouped), cells.subset(~self._grouped)
        self._layout, self.size = PenaltyLayout(others, self._length), len(inner.origin)
        constraints = users
        if inner.constrained:
            constraints = Constraints(
                lambda x: [*users(x), *inner.constraints(x[: self.size])], loss.units
            )
        if constraints.others:
            raise NoRule("no rule for a constraint that is not linear")
        listed, self._signs = np.zeros(self._length, bool), constraints.signs
        listed[others.index] = True
        if self._signs is not None:
            listed |= self._signs.nonnegative | self._signs.nonpositive
        self._last: tuple[Floats, RowPenalty] | None = None
        self._singles = np.flatnonzero(listed)
        self.entries = np.append(self._singles, self._groups.index)
        parts, self._equality = [loss.entries(self.entries)], np.zeros(0, bool)
        if (rows := constraints.rows) is not None:
            parts.append(Affine(rows.matrix[:, : self.size], -rows.limit))
            self._equality = rows.equality
        matrix, self._constant = Affine.stack(parts)
        self.matrix, self._sizes = RowMatrix(sparse.csr_array(matrix).sorted_indices()), abs(matrix)

    def penalty(self, weights: Floats) -> RowPenalty:
        """The weights that judge one answer are those of the next M-step, so the last is kept."""
        if self._last is None or not np.array_equal(self._last[0], weights):
            self._last = weights.copy(), self._penalty(weights)
        return self._last[1]

    def _penalty(self, weights: Floats) -> RowPenalty:
        by_entry = self._layout.penalty(weights[~self._grouped], None, self._length)
        singles, (low, high, ridge) = self._singles, np.zeros((3, self.matrix.count))
        own, members = slice(len(singles)), slice(len(singles), len(self.entries))
        high[own], groups = by_entry.l1[singles], None
        if by_entry.ridge is not None:
            ridge[own] = by_entry.ridge[singles]
        if self._groups.count:
            radii, opens = np.zeros(len(high)), np.ones(len(high), bool)
            radii[members] = weights[self._grouped][self._groups.owner]
            opens[members] = np.diff(self._groups.owner, prepend=-1) > 0
            high[radii >= PINNED] = np.inf
            groups = Groups(np.cumsum(opens) - 1, np.where(radii >= PINNED, 0.0, radii))
        high[high >= PINNED] = np.inf
        low -= high
        if self._signs is not None:
            low[own][self._signs.nonnegative[singles]] = -np.inf
            high[own][self._signs.nonpositive[singles]] = np.inf
        low[members.stop :], high[members.stop :] = np.where(self._equality, -np.inf, 0.0), np.inf
        return RowPenalty(low, high, ridge, groups)

    def values(self, x: Floats) -> Floats:
        """From the unknowns. The rest of ``x`` counts only where it differs by mere rounding."""
        unknowns, stated = x[: self.size], self.stated(x)
        z = self.matrix.matrix @ unknowns + self._constant
        terms = self._sizes @ np.abs(unknowns) + np.abs(self._constant)
        return np.where(np.abs(z - stated) <= _ROUNDING * terms, stated, z)

    def stated(self, x: Floats) -> Floats:
        """The values that ``x`` holds, and zeros for the constraints."""
        return np.append(x[self.entries], np.zeros(len(self._equality)))

    def point(self, unknowns: Floats, z: Floats) -> Floats:
        """``x``, with the exact zeros of the rows."""
        x = np.append(unknowns, self._images.matrix @ unknowns + self._images.constant)
        own = z[: len(self.entries)]
        x[self.entries] = own
        x[self.entries[own == 0]] = 0.0  # whatever another row of the same entry says
        return x

    def move(self, step: Floats) -> Floats:
        """That of ``x`` in a step of the unknowns."""
        return np.append(step, self._images.matrix @ step)

    def force(self, on_x: Floats) -> Floats:
        """The transpose of `move`."""
        return on_x[: self.size] + self._transpose @ on_x[self.size :]

    @lazy
    def _transpose(self) -> Any:
        return sparse.csr_array(self._images.matrix.T)

    def unblocked(self, gradient: Floats, x: Floats) -> Floats:
        """Less the parts that a sign takes up."""
        return Penalty(x, signs=self._signs).unblocked(gradient, x)
