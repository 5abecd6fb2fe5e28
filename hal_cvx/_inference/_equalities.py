"""Linear equalities among the coefficients, which only remove dimensions from a refit."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._model._constraints import Constraints, Rows, Signs

_NOTHING = 1e-10  # relative; what rounding leaves of a direction or a value that is exactly zero


@dataclass(frozen=True)
class Space:
    """The points ``point + basis @ z``. The basis is orthonormal."""

    point: Floats
    basis: Floats

    def nearest(self, x: Floats) -> Floats:
        return self.point + self.basis @ (self.basis.T @ (x - self.point))

    def fixed_value(self, contrast: Floats) -> float | None:
        """``contrast @ x``, if it is the same at every point."""
        size = _NOTHING * np.linalg.norm(contrast)
        if np.linalg.norm(contrast @ self.basis) > size:
            return None
        value = float(contrast @ self.point)
        return value if abs(value) > size * np.linalg.norm(self.point) else 0.0

    def conic(self, x: Any) -> list[Any]:
        return [x - self.basis @ (self.basis.T @ x) == self.point]


@dataclass(frozen=True)
class Equalities:
    """``matrix @ coef.ravel() == limit``, in the user's units.

    A known zero has no row, since there may be very many. It is marked in ``zero``.
    """

    matrix: Any
    limit: Floats
    zero: Mask  # in the shape of coef

    @classmethod
    def of(cls, constraints: Constraints, index: Ints, per_unit: Floats) -> "Equalities | None":
        """``index`` is where each coefficient stands in ``x``, as ``per_unit`` times its value."""
        signs, rows = constraints.signs, constraints.rows
        matrix, limit = sparse.csr_array((0, index.size)), np.zeros(0)
        zero = np.zeros(index.shape, bool)
        if signs is not None:
            zero = (signs.nonnegative & signs.nonpositive)[index]
        if rows is not None:
            matrix, limit = rows.matrix[rows.equality][:, index.ravel()], rows.limit[rows.equality]
            matrix = sparse.csr_array(matrix @ sparse.diags_array((per_unit * ~zero).ravel()))
            matrix.eliminate_zeros()
        return cls(matrix, limit, zero) if zero.any() or len(limit) else None

    def of_task(self, predictors: int | slice) -> "Equalities":
        """Those on some rows of the coefficients."""
        own = np.zeros(self.zero.shape, bool)
        own[predictors] = True
        inside, outside = (abs(self.matrix) @ each.ravel() > 0 for each in (own, ~own))
        if (inside & outside).any():
            raise ValueError(
                "An equality ties the coefficients of several tasks, but intervals refits each "
                "task alone. Use bootstrap, which keeps the constraints."
            )
        matrix = self.matrix[inside][:, np.flatnonzero(own)]
        return Equalities(matrix, self.limit[inside], np.atleast_2d(self.zero[predictors]))

    def tied_sets(self) -> Ints:
        """For each column a label, shared by the columns that equalities link."""
        entries, width = self.matrix.tocoo(), self.zero.shape[1]
        size = width + len(self.limit)
        links = np.ones(entries.nnz), (entries.col % width, width + entries.row)
        return connected_components(sparse.coo_array(links, (size, size)), directed=False)[1][
            :width
        ]

    def space(self, columns: Ints, index: Ints, per_unit: Floats, size: int) -> Space:
        """What is left of ``x`` when only these columns are in it, at ``index``."""
        entries = np.arange(self.zero.size).reshape(self.zero.shape)[:, columns]
        free = ~self.zero[:, columns]
        matrix = (
            self.matrix[:, entries[free]].toarray() * np.broadcast_to(per_unit, free.shape)[free]
        )
        used, bound = matrix.any(axis=1), matrix.any(axis=0)
        lengths = np.linalg.norm(matrix[used], axis=1)
        left, values, right = np.linalg.svd(matrix[np.ix_(used, bound)] / lengths[:, None])
        rank, tied = np.count_nonzero(values > _NOTHING), index[free][bound]
        point, within = np.zeros(size), np.zeros((size, len(tied) - rank))
        point[tied] = (self.limit[used] / lengths) @ left[:, :rank] / values[:rank] @ right[:rank]
        within[tied] = right[rank:].T
        alone = np.setdiff1d(np.arange(size), np.append(tied, index[~free]))
        return Space(point, np.hstack([np.eye(size)[:, alone], within]))


def inequalities(constraints: Constraints) -> Constraints:
    """The same constraints without the linear equalities."""
    others, signs, rows = copy(constraints), constraints.signs, constraints.rows
    if signs is not None:
        above, below = signs.nonnegative, signs.nonpositive
        others.signs = Signs(above & ~below, below & ~above)
    if rows is not None:
        kept = ~rows.equality
        others.rows = None
        if kept.any():
            others.rows = Rows(rows.matrix[kept], rows.limit[kept], rows.equality[kept])
    return others
