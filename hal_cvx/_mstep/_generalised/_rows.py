"""A lifted model's penalty and linear constraints, as rows of one matrix on the unknowns."""

import numpy as np
from scipy import sparse

from hal_cvx._model._affine import Affine
from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, NoRule
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Loss
from hal_cvx._mstep._generalised._model import RowPenalty
from hal_cvx._mstep._generalised._systems import RowMatrix
from hal_cvx._mstep._penalty import PINNED, Penalty, PenaltyLayout

_ROUNDING = 1e-14  # of a row's terms; a smaller value is a zero that was rounded


class PenalisedRows:
    """A row for each entry of ``x`` that has a prior or a sign, and then the constraints."""

    def __init__(self, loss: Loss, cells: Cells, users: Constraints) -> None:
        if ((cells.powers == 1) & (cells.sizes > 1)).any():
            raise NoRule("no rule for groups")
        assert loss.images is not None
        inner, self._images, self._length = loss.unlifted, loss.images, len(loss.origin)
        self._layout, self.size = PenaltyLayout(cells, self._length), len(inner.origin)
        constraints = users
        if inner.constrained:
            constraints = Constraints(
                lambda x: [*users(x), *inner.constraints(x[: self.size])], loss.units
            )
        if constraints.others:
            raise NoRule("no rule for a constraint that is not linear")
        listed, self._signs = np.zeros(self._length, bool), constraints.signs
        listed[cells.index] = True
        if self._signs is not None:
            listed |= self._signs.nonnegative | self._signs.nonpositive
        self.entries = np.flatnonzero(listed)
        parts, self._equality = [loss.entries(self.entries)], np.zeros(0, bool)
        if (rows := constraints.rows) is not None:
            parts.append(Affine(rows.matrix[:, : self.size], -rows.limit))
            self._equality = rows.equality
        matrix, self._constant = Affine.stack(parts)
        self.matrix, self._sizes = RowMatrix(sparse.csr_array(matrix).sorted_indices()), abs(matrix)

    def penalty(self, weights: Floats) -> RowPenalty:
        by_entry = self._layout.penalty(weights, None, self._length)
        high = np.where(by_entry.l1 >= PINNED, np.inf, by_entry.l1)[self.entries]
        low, ridge = -high, np.zeros(self.matrix.count)
        if by_entry.ridge is not None:
            ridge[: len(high)] = by_entry.ridge[self.entries]
        if self._signs is not None:
            low[self._signs.nonnegative[self.entries]] = -np.inf
            high[self._signs.nonpositive[self.entries]] = np.inf
        if len(self._equality):
            low = np.append(low, np.where(self._equality, -np.inf, 0.0))
            high = np.append(high, np.full(len(self._equality), np.inf))
        return RowPenalty(low, high, ridge)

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
        x[self.entries] = z[: len(self.entries)]
        return x

    def unblocked(self, gradient: Floats, x: Floats) -> Floats:
        """Less the parts that a sign takes up."""
        return Penalty(x, signs=self._signs).unblocked(gradient, x)
