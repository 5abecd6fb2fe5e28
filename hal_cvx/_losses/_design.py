"""A design matrix as a linear operator, dense or sparse."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._losses._far_out import FarOut
from hal_cvx._model._common import Expression, Floats, Ints

_SMALL = 120_000  # below this many numbers, picking out columns costs more than it saves
_IN_CACHE = 40_000
_WIDE_PRODUCT = 64  # from here on, BLAS's symmetric product beats its general one
_LARGEST_CACHED_GRAM = 512


class Design:
    """The matrix ``matrix - shift`` with row weights. The shift centres without filling in.

    With ``intercept``, the last column is all ones. ``norms`` are the weighted column norms, given
    as zero for a column that carries no information.
    """

    def __init__(
        self,
        matrix: Any,
        shift: Floats | None,
        weight: Floats,
        norms: Floats,
        intercept: bool,
        far_out: FarOut | None = None,
    ) -> None:
        self.far_out = far_out
        self._matrix, self._shift = matrix, shift
        self.weight, self.intercept = weight, intercept
        self.shape: tuple[int, int] = matrix.shape
        self.n_samples = float(weight.sum())
        self.informative = norms > 0
        self.norms = np.where(self.informative, norms, np.sqrt(self.n_samples))
        self.large = matrix.size > _SMALL
        # What picking out a column costs, as a multiple of its part in a product with them all.
        self.cost_of_picking = 3 if shift is not None or matrix.flags.f_contiguous else 30
        self._picked_index, self._picked = np.zeros(0, np.intp), None
        self._known = np.zeros(0, np.intp)
        self._position = np.full(len(norms), -1)
        self._gram = np.zeros((0, 0))

    def without_intercept(self) -> "Design":
        """The other columns, which stay centred."""
        shift = None if self._shift is None else self._shift[:-1]
        norms = (self.norms * self.informative)[:-1]
        return Design(self._matrix[:, :-1], shift, self.weight, norms, False, self.far_out)

    def times(self, coef: Floats) -> Floats:
        """The product with a vector, or with a matrix of several."""
        if self.large:
            used = np.flatnonzero(coef if coef.ndim == 1 else coef.any(axis=1))
            if 4 * len(used) < len(coef):
                product = self._columns(used) @ coef[used]
                return product if self._shift is None else product - self._shift @ coef
        product = self._matrix @ coef
        return product if self._shift is None else product - self._shift @ coef

    def transpose_times(self, rows: Floats, index: Ints | None = None) -> Floats:
        """The product of each column, or of those in ``index``, with a vector or a matrix."""
        product = (self._matrix if index is None else self._columns(index)).T @ rows
        if self._shift is None:
            return product
        shift = self._shift if index is None else self._shift[index]
        return product - np.multiply.outer(shift, rows.sum(axis=0))

    def _columns(self, index: Ints) -> Any:
        """Uncentred columns, not to be changed. The same ones are often wanted many times over."""
        if len(index) == self.shape[1] and (index[1:] > index[:-1]).all():
            return self._matrix
        if self._picked is None or not np.array_equal(index, self._picked_index):
            self._picked_index, self._picked = index, self._matrix[:, index]
        return self._picked

    def columns(self, index: Ints) -> Floats:
        columns = self._matrix[:, index]
        return columns.toarray() - self._shift[index] if self._shift is not None else columns

    def cross(self, left: Ints, right: Ints, weight: Floats) -> Floats:
        """``X[:, left].T @ diag(weight) @ X[:, right]``."""
        second = self._columns(right)
        if self._shift is None and left is right:
            product = np.zeros((len(right),) * 2)
            step = max(1024, _IN_CACHE // len(right))  # rows at a time, to stay in cache
            for start in range(0, len(weight), step):
                rows = slice(start, start + step)
                if len(right) < _WIDE_PRODUCT or weight[rows].min() < 0:
                    product += (second[rows].T * weight[rows]) @ second[rows]
                else:
                    scaled = second[rows] * np.sqrt(weight[rows, None])
                    product += scaled.T @ scaled
            return product
        first = second if left is right else self._matrix[:, left]
        if self._shift is None:
            first *= weight[:, None]
            return first.T @ second
        product = (first.T @ (sparse.diags_array(weight) @ second)).toarray()
        product -= np.outer(first.T @ weight, self._shift[right])
        centred_sums = second.T @ weight - weight.sum() * self._shift[right]
        return product - np.outer(self._shift[left], centred_sums)

    def gram(self, index: Ints) -> Floats:
        """`cross` under the row weights. Products are remembered, as working sets change little."""
        positions = self._position[index]
        if positions.min() < 0:
            missing = index[positions < 0]
            if len(self._known) + len(missing) > max(_LARGEST_CACHED_GRAM, 2 * len(index)):
                self._known, self._gram, missing = index[:0], self._gram[:0, :0], index
                self._position[:] = -1
            old = len(self._known)
            self._known = np.concatenate([self._known, missing]) if old else missing
            self._position[missing] = np.arange(old, len(self._known))
            grown = np.empty((len(self._known),) * 2)
            grown[:old, :old] = self._gram
            grown[old:] = self.cross(missing, self._known, self.weight)
            grown[:old, old:] = grown[old:, :old].T
            self._gram, positions = grown, self._position[index]
        return self._gram.take(positions, 0).take(positions, 1)

    def conic(self, coef: Expression) -> tuple[Expression, list[Any]]:
        """The product with a CVXPY vector or matrix."""
        product = cp.Constant(self._matrix, name="X") @ coef
        if self._shift is None:
            return product, []
        # A variable of its own keeps the centring from making every row dense.
        mean = cp.Variable((1, *coef.shape[1:]), name="mean")
        return product - np.ones((self.shape[0], 1)) @ mean, [mean == self._shift[None] @ coef]
