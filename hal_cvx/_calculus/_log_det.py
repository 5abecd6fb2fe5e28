"""``log det`` of a symmetric matrix, with derivatives in its upper triangle, listed row by row."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotri

from hal_cvx._model._common import Floats, Ints, lazy
from hal_cvx._model._expansion import Operator

# A sparse product pays for a matrix of at least this order with at most this share of its entries.
_THIN_ORDER, _THIN_SHARE = 150, 0.04


class Triangle:
    """The upper triangle of a symmetric matrix, diagonal included."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.rows, self.columns = np.triu_indices(order)
        self.flat = self.rows * order + self.columns
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        # An entry off the diagonal stands twice in the matrix.
        self.copies = np.where(self.rows == self.columns, 1.0, 2.0)
        self.positions = np.empty((order, order), np.intp)  # of each entry of the matrix
        self.positions[self.rows, self.columns] = np.arange(len(self.rows))
        self.positions[self.columns, self.rows] = np.arange(len(self.rows))

    def outer(self, vector: Floats) -> Floats:
        return vector[self.rows] * vector[self.columns]


@lru_cache(maxsize=32)
def _small_triangle(order: int) -> Triangle:
    return Triangle(order)


def triangle(order: int) -> Triangle:
    """Small ones are remembered, since a large graph is solved in many small parts."""
    return _small_triangle(order) if order < _THIN_ORDER else Triangle(order)


class LogDet:
    """``log det`` at one matrix. Its value is minus infinity unless that is positive definite.

    The function is concave, so its *curvature* here is minus its Hessian.
    """

    def __init__(self, shape: Triangle, entries: Floats) -> None:
        self._shape, self._entries = shape, entries
        self._cholesky, indefinite = dpotrf(entries[shape.positions].T, overwrite_a=True)
        self.value = -np.inf if indefinite else 2 * np.log(self._cholesky.diagonal()).sum()

    @lazy
    def _inverse(self) -> Floats:
        upper = dpotri(self._cholesky)[0]
        return upper + upper.T - np.diag(upper.diagonal())

    @lazy
    def gradient(self) -> Floats:
        return self._shape.copies * self._inverse.take(self._shape.flat)

    @lazy
    def usual_curvature(self) -> Floats:
        """The diagonal of the curvature, to within a factor of two."""
        return 2 * self._shape.outer(self._inverse.diagonal())

    def curvature(self, index: Ints, factor: float) -> Floats:
        """These rows and columns of it, times a factor."""
        shape, inverse = self._shape, self._inverse
        rows, columns, copies = shape.rows[index], shape.columns[index], shape.copies[index]
        first, second = inverse[rows] * (factor / 2 * copies[:, None]), inverse[columns]
        curvature = first.take(rows, 1) * second.take(columns, 1)
        curvature += first.take(columns, 1) * second.take(rows, 1)
        curvature *= copies
        return curvature

    def curvature_times(self, direction: Floats) -> Floats:
        product = self._inverse @ direction[self._shape.positions] @ self._inverse
        return self._shape.copies * product.take(self._shape.flat)

    def operator(self, index: Ints, factor: float, added: Floats) -> Operator:
        """Of ``factor * curvature + diag(added)``, on these entries.

        With ``W`` the inverse, the curvature maps ``D`` to ``W @ D @ W``. On all entries,
        ``omega @ R @ omega`` undoes that exactly, and on some it is a good preconditioner.
        """
        shape = self._shape
        omega, weights = self._entries[shape.positions], factor * shape.copies[index]
        sandwich = _sandwich(shape.rows[index], shape.columns[index], shape.order)
        diagonal = factor * self.usual_curvature[index] + added
        own = 1 - added / diagonal  # the log determinant's part of the curvature

        def times(direction: Floats) -> Floats:
            return weights * sandwich(self._inverse, direction) + added * direction

        def precondition(residual: Floats) -> Floats:
            undone = sandwich(omega, own * residual / weights)
            return own * undone + (1 - own) * residual / diagonal

        return Operator(times, precondition)


class LogDetLocal:
    """`LogDet` as a tape's rule sees it: a column of arguments, and one result."""

    def __init__(self, u: Floats, shape: Triangle) -> None:
        self.log_det = LogDet(shape, u[:, 0])
        self.value = np.array([self.log_det.value])

    @property
    def slopes(self) -> Floats:
        return self.log_det.gradient[:, None]

    @property
    def hessian_diagonal(self) -> Floats:
        return -self.log_det.usual_curvature[:, None]

    def hessian_times(self, factors: Floats, moves: Floats) -> Floats:
        products = [self.log_det.curvature_times(move) for move in moves[:, 0].T]
        return -factors * np.column_stack(products)[:, None]


def _sandwich(rows: Ints, columns: Ints, order: int) -> Callable[[Floats, Floats], Floats]:
    """``A @ D @ A`` at these entries, for a symmetric ``D`` that is zero at all others."""
    if len(rows) > _THIN_SHARE * order**2 or order < _THIN_ORDER:
        matrix = np.zeros((order, order))
        flat, mirrored = rows * order + columns, columns * order + rows

        def dense(outer: Floats, entries: Floats) -> Floats:
            matrix.flat[flat] = matrix.flat[mirrored] = entries
            return (outer @ matrix @ outer).take(flat)

        return dense

    off = np.flatnonzero(rows != columns)
    places = (np.r_[rows, columns[off]], np.r_[columns, rows[off]])
    pattern = sparse.csr_array((np.r_[: len(rows), off] + 1.0, places), shape=(order, order))
    source = pattern.data.astype(np.intp) - 1

    def thin(outer: Floats, entries: Floats) -> Floats:
        pattern.data = entries[source]
        half = np.ascontiguousarray((pattern @ outer).T)
        return np.einsum("ij,ij->i", outer[rows], half[columns])

    return thin
