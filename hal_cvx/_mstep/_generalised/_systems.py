"""The linear systems of a quadratic model in which each row of a matrix is a spring.

A step ``d`` and the rows' multipliers ``v`` solve::

    hessian @ d + matrix.T @ v = force
    v = stiffness * (matrix @ d) - pull

A rigid row is held at zero, and one without stiffness is free. To eliminate ``v`` gives the normal
equations, which are small and definite. But they square the condition number, which a long trend
cannot afford, so then the augmented system is solved as it stands: Bjorck (1996), "Numerical
Methods for Least Squares Problems", section 2.5.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._model._common import Floats, Ints, lazy
from hal_cvx._mstep._generalised._factors import (
    Inverse,
    Pattern,
    Singular,
    dense_inverse,
    pairs_within,
)

Solve = Callable[[Floats, Floats], tuple[Floats, Floats]]  # from force and pull to d and v

# A rigid row's stiffness, over the loss's curvature. What it yields is made up by refinement.
_RIGID_IN_NORMAL_FORM = 1e8  # which leaves the loss half of the digits
_RIGID_IF_DEPENDENT = 1e11  # any more, and rounding would choose among the multipliers
_RIGID = 1e30
_DAMPING = 1e-10  # of the curvature, for a direction on which neither the loss nor a row depends
_ROUNDING = 4e-15  # of a diagonal entry; so much more keeps a singular matrix definite
_FAINTEST = 1e-3  # of the usual noise; a row between fainter entries would tie nothing together
_PIVOT_SHARE = 1e-3  # scales the loss's block, so that pivots are taken from rigid rows
_SMALL = 10_000  # entries; a dense matrix of so many is quicker to multiply than a sparse one
_FULL = 0.1  # the share of its entries from which a product of rows is best treated as dense


class RowMatrix:
    """The rows that a penalty or a constraint acts on, and what is learned of their structure."""

    def __init__(self, matrix: Any) -> None:
        self.sparse, (self.count, self.size) = matrix, matrix.shape
        lengths = np.diff(matrix.indptr)
        self.longest = int(lengths.max(initial=0))
        self.owner: Ints = np.arange(self.count).repeat(lengths)
        self.full = float(lengths @ lengths.astype(float)) > max(_FULL * self.size**2, _SMALL)
        dense = self.count * self.size <= _SMALL or matrix.nnz > _FULL * self.count * self.size
        self.matrix = matrix.toarray() if dense else matrix
        self.transpose = self.matrix.T if dense else sparse.csr_array(matrix.T)
        # Rows that each end in a column of their own are in echelon form.
        ends = matrix.indices[matrix.indptr[1:][lengths > 0] - 1]
        self.independent = bool(np.bincount(ends, minlength=1).max() <= 1)
        self.ill_conditioned = False  # whether the normal equations have proved too inexact
        self._patterns: dict[bool, tuple[Any, Pattern]] = {}

    @lazy
    def pairs(self) -> tuple[Ints, Ints, Ints, Floats]:
        """For each two entries of one row: the row, their columns, and their product."""
        matrix, (first, second) = self.sparse, pairs_within(self.sparse.indptr)
        columns = matrix.indices.astype(np.intp)
        products = matrix.data[first] * matrix.data[second]
        return self.owner[first], columns[first], columns[second], products

    def pattern(self, hessian: Any, normal: bool) -> Pattern:
        """Of the Hessian's entries, then the diagonal, and then those that the rows bring."""
        layout = hessian.indptr.tobytes(), hessian.indices.tobytes()
        if normal not in self._patterns or self._patterns[normal][0] != layout:
            size = self.size if normal else self.size + self.count
            own, ours = self.sparse.indices, self.size + self.owner
            added = self.pairs[1:3] if normal else (np.append(own, ours), np.append(ours, own))
            entries, diagonal = hessian.tocoo(), np.arange(size)
            rows = np.concatenate([entries.row, diagonal, added[0]])
            columns = np.concatenate([entries.col, diagonal, added[1]])
            self._patterns[normal] = layout, Pattern(size, rows, columns, normal)
        return self._patterns[normal][1]


class Systems:
    """Those of one Hessian, which is dense or sparse. The last factorisation is kept."""

    def __init__(self, rows: RowMatrix, hessian: Any, noise: Floats) -> None:
        self.rows, self.hessian, self._sparse = rows, hessian, sparse.issparse(hessian)
        # About the standard error of each unknown, and of each row, if all others were known.
        self.errors = 1 / np.maximum(noise, _FAINTEST * np.median(noise))
        terms = rows.sparse.data * self.errors[rows.sparse.indices]
        variances = np.bincount(rows.owner, terms * terms, rows.count)
        self.row_errors = np.sqrt(np.where(variances > 0, variances, 1.0))
        self._damping = _DAMPING / self.errors**2
        self._last: tuple[Floats, Solve] | None = None

    @property
    def normal(self) -> bool:
        rows = self.rows
        if rows.ill_conditioned:
            return False
        if not self._sparse:
            return True
        return not (rows.full or (rows.independent and rows.pattern(self.hessian, False).banded))

    @lazy
    def rigid(self) -> Floats:
        rigid = _RIGID if self.rows.independent else _RIGID_IF_DEPENDENT
        return (_RIGID_IN_NORMAL_FORM if self.normal else rigid) / self.row_errors**2

    def made_more_exact(self) -> bool:
        """Give up the normal equations. False if that has been done."""
        if not self.normal:
            return False
        self.rows.ill_conditioned, self._last = True, None
        vars(self).pop("rigid", None)
        return True

    def times(self, step: Floats) -> Floats:
        return self.hessian @ step + self._damping * step

    def factorised(self, stiffness: Floats) -> Solve:
        if self._last is None or not np.array_equal(self._last[0], stiffness):
            if not np.isfinite(stiffness).all():
                raise Singular
            self._last = stiffness, (self._normal if self.normal else self._augmented)(stiffness)
        return self._last[1]

    def _normal(self, stiffness: Floats) -> Solve:
        rows, inverse = self.rows, self._normal_inverse(stiffness)

        def solve(force: Floats, pull: Floats) -> tuple[Floats, Floats]:
            step = inverse(force + rows.transpose @ pull)
            return step, stiffness * (rows.matrix @ step) - pull

        return solve

    def _normal_inverse(self, stiffness: Floats) -> Inverse:
        rows, size = self.rows, self.rows.size
        if self._sparse:
            owner, first, second, products = rows.pairs
            added = stiffness[owner] * products
            diagonal = self._damping + _ROUNDING * np.bincount(first, np.abs(added), size)
            values = np.concatenate([self.hessian.data, diagonal, added])
            return rows.pattern(self.hessian, True).inverse(values)
        if sparse.issparse(rows.matrix) and not rows.full:
            owner, first, second, products = rows.pairs
            matrix = self.hessian.copy()
            np.add.at(matrix, (first, second), stiffness[owner] * products)
        else:
            matrix = self.hessian + (rows.transpose * stiffness) @ rows.matrix
        diagonal = np.einsum("ii->i", matrix)
        diagonal += self._damping + _ROUNDING * diagonal
        return dense_inverse(matrix, definite=True)

    def _augmented(self, stiffness: Floats) -> Solve:
        """In units of standard errors, with each row's equation scaled to be of size one."""
        rows, size = self.rows, self.rows.size
        relative = stiffness * self.row_errors**2 * _PIVOT_SHARE
        stiff, errors = relative > 1, self.errors * _PIVOT_SHARE**0.5
        factors = np.sqrt(np.minimum(relative, 1.0)) / (self.row_errors * _PIVOT_SHARE**0.5)
        columns = rows.sparse.indices
        border = rows.sparse.data * factors[rows.owner] * errors[columns]
        diagonal = np.append(self._damping * errors**2, -1 / np.maximum(relative, 1.0))
        if self._sparse:
            values = np.concatenate([self._scaled_entries, diagonal, border, border])
            inverse = rows.pattern(self.hessian, False).inverse(values)
        else:
            matrix, ours = np.diag(diagonal), size + rows.owner
            matrix[:size, :size] += self.hessian * np.outer(errors, errors)
            matrix[ours, columns] = matrix[columns, ours] = border
            inverse = dense_inverse(matrix, definite=False)
        to_gap = np.divide(factors, stiffness, out=np.zeros(rows.count), where=stiff)

        def solve(force: Floats, pull: Floats) -> tuple[Floats, Floats]:
            soft = np.where(stiff, 0.0, pull)
            force = force + rows.transpose @ soft if soft.any() else force
            found = inverse(np.concatenate([errors * force, to_gap * pull]))
            return errors * found[:size], factors * found[size:] - soft

        return solve

    @lazy
    def _scaled_entries(self) -> Floats:
        hessian, errors = self.hessian, self.errors
        by_row = errors.repeat(np.diff(hessian.indptr))
        return hessian.data * by_row * errors[hessian.indices] * _PIVOT_SHARE
