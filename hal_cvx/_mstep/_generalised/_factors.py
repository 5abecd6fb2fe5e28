"""Factorising symmetric matrices, in a band where an ordering gives them a narrow one."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from hal_cvx._model._common import Floats, Ints

Inverse = Callable[[Floats], Floats]  # also of a matrix of right-hand sides

# Up to these widths, LAPACK's work on a whole band takes less time than SuperLU's bookkeeping.
_WIDEST_DEFINITE, _WIDEST = 250, 40
_MOST_FILL = 100  # numbers in a band, for each that the matrix has; more would not be linear


class Singular(Exception):
    """A matrix is singular, or not definite, to working precision."""


class Pattern:
    """Where a symmetric matrix has entries, in both triangles. Those that repeat are added."""

    def __init__(self, size: int, rows: Ints, columns: Ints, definite: bool) -> None:
        self._size, self._entries, self._definite = size, (rows, columns), definite
        graph = sparse.csr_matrix((np.ones(len(rows)), self._entries), shape=(size, size))
        self._order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
        self._place = np.argsort(self._order)
        rows, columns = self._place[rows], self._place[columns]
        self._width = width = int((rows - columns).max(initial=0))
        widest = _WIDEST_DEFINITE if definite else _WIDEST
        self.banded = width <= widest and size * width <= _MOST_FILL * graph.nnz
        if definite:  # the upper triangle goes to one spare place at the end
            self._height = width + 1
            within = columns * self._height + rows - columns
            self._flat = np.where(rows >= columns, within, size * self._height)
        else:  # pivoting needs room above the band
            self._height = 3 * width + 1
            self._flat = columns * self._height + 2 * width + rows - columns

    def inverse(self, values: Floats) -> Inverse:
        if not self.banded:
            return self._by_superlu(values)
        count = self._size * self._height
        band = np.bincount(self._flat, values, count + 1)[:count].reshape(self._size, -1).T
        solve = _cholesky(band) if self._definite else _lu(band, self._width)
        return lambda target: solve(target[self._order])[self._place]

    def _by_superlu(self, values: Floats) -> Inverse:
        matrix = sparse.csc_matrix((values, self._entries), shape=(self._size, self._size))
        try:
            if not self._definite:
                return splu(matrix).solve
            return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        except RuntimeError:
            raise Singular from None


def dense_inverse(matrix: Floats, definite: bool) -> Inverse:
    """The matrix is overwritten."""
    if definite:
        (factor,) = _checked(lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1))
        return lambda target: lapack.dpotrs(factor, target, lower=1)[0]
    factor, pivots = _checked(lapack.dgetrf(matrix.T, overwrite_a=1))
    return lambda target: lapack.dgetrs(factor, pivots, target)[0]


def _cholesky(band: Floats) -> Inverse:
    (factor,) = _checked(lapack.dpbtrf(band, lower=1, overwrite_ab=1))
    return lambda target: lapack.dpbtrs(factor, target, lower=1)[0]


def _lu(band: Floats, width: int) -> Inverse:
    if width == 1 and band.shape[1] > 2:  # a routine of its own is four times as fast
        factors = _checked(lapack.dgttrf(band[3, :-1], band[2], band[1, 1:]))
        return lambda target: lapack.dgttrs(*factors, target)[0]
    factor, pivots = _checked(lapack.dgbtrf(band, width, width, overwrite_ab=1))
    return lambda target: lapack.dgbtrs(factor, width, width, target, pivots)[0]


def _checked(returned: tuple) -> tuple:
    if returned[-1]:
        raise Singular
    return returned[:-1]
