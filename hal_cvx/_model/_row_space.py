"""Which rows of a sparse matrix are independent, and the coordinates that such rows give."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hal_cvx._model._common import Floats, Ints, Mask, lazy

_CANCELLED = 1e-9  # of its terms; a smaller sum is zero but for rounding
_LEAST_PIVOT = 1e-3  # of the largest in its row; any such pivot is stable, so fill may decide
_LONG = 12  # entries in the mean row; from here on, elimination fills the matrix in


class RowSpace:
    """The rows of a matrix, whose columns have typical sizes ``units``."""

    def __init__(self, matrix: Any, units: Floats) -> None:
        self.matrix, self._units = sparse.csr_array(matrix), units
        self._scaled = sparse.csr_array(self.matrix @ sparse.diags_array(units))
        self.count, self.size = matrix.shape

    @lazy
    def whole(self) -> "Basis":
        return self._basis(np.arange(self.count))

    @property
    def independent(self) -> bool:
        return len(self.whole.rows) == self.count

    def rank(self, chosen: Mask) -> int:
        if self.independent or not chosen.any():
            return int(np.count_nonzero(chosen))
        return len((self.whole if chosen.all() else self._basis(np.flatnonzero(chosen))).rows)

    def basis(self, order: Ints) -> "Basis":
        """Of all the rows, each of which is taken unless those before it in this order span it."""
        return self.whole if self.independent else self._basis(order)

    def _basis(self, order: Ints) -> "Basis":
        rows = self._scaled[order]
        eliminate = _dense_pivots if rows.nnz > _LONG * len(order) else _sparse_pivots
        pivots = eliminate(rows)
        free = np.setdiff1d(np.arange(self.size), pivots)
        return Basis(self._scaled, np.sort(order[pivots >= 0]), free, self._units)


class Basis:
    """The coordinates are the values of ``rows``, and then the unknowns that are ``free``."""

    def __init__(self, scaled: Any, rows: Ints, free: Ints, units: Floats) -> None:
        self._scaled, self.rows, self.free, self._units = scaled, rows, free, units[:, None]

    def directions(self, coordinates: Ints) -> Floats:
        """As columns, how the unknowns move with each of these coordinates alone."""
        moves = np.zeros((len(self._units), len(coordinates)), order="F")
        moves[coordinates, np.arange(len(coordinates))] = 1.0
        return self._units * self._factors.solve(moves)

    def slopes(self, gradients: Floats) -> Floats:
        """In every coordinate, from a column for each gradient in the unknowns."""
        return self._factors.solve(self._units * gradients, "T")

    @lazy
    def _factors(self) -> Any:
        picks = sparse.diags_array(self._units[:, 0], format="csr")[self.free]
        return splu(sparse.csc_matrix(sparse.vstack([self._scaled[self.rows], picks])))


def _dense_pivots(matrix: Any) -> Ints:
    """For each row in turn, the column that it eliminates, or -1 if earlier rows span it."""
    rows, pivots = matrix.toarray(), np.full(matrix.shape[0], -1)
    least = _CANCELLED * np.abs(rows).max(axis=1)
    for number, row in enumerate(rows):
        if abs(row[pivot := np.abs(row).argmax()]) > least[number]:
            later = number + 1 + np.flatnonzero(rows[number + 1 :, pivot])
            rows[later] -= np.outer(rows[later, pivot] / row[pivot], row)
            rows[later, pivot], pivots[number] = 0.0, pivot
    return pivots


def _sparse_pivots(matrix: Any) -> Ints:
    """The same, keeping each eliminated unknown as a combination of those that are still free.

    The pivot is the unknown on which fewest others depend, so for differences this is union-find.
    """
    columns, values, ends = (each.tolist() for each in (matrix.indices, matrix.data, matrix.indptr))
    formulas = [{column: 1.0} for column in range(matrix.shape[1])]
    users = [{column} for column in range(matrix.shape[1])]
    pivots = []
    for start, end in pairwise(ends):
        row: dict[int, float] = {}
        for place in range(start, end):
            _add(row, values[place], formulas[columns[place]])
        if not row:
            pivots.append(-1)
            continue
        least = _LEAST_PIVOT * max(map(abs, row.values()))
        pivot = max((-len(users[k]), k) for k, value in row.items() if abs(value) >= least)[1]
        factor = -1 / row.pop(pivot)
        for user in users[pivot]:
            _add(formulas[user], factor * formulas[user].pop(pivot, 0.0), row)
        for column in row:
            users[column] |= users[pivot]
        users[pivot] = set()
        pivots.append(pivot)
    return np.array(pivots, dtype=np.intp)


def _add(total: dict[int, float], factor: float, terms: dict[int, float]) -> None:
    for column, value in terms.items():
        term = factor * value
        if abs(added := total.pop(column, 0.0) + term) > _CANCELLED * abs(term):
            total[column] = added
