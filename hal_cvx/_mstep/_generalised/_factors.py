"""Factorising symmetric matrices, in a band where an ordering gives them a narrow one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import dijkstra, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from hal_cvx._model._common import Floats, Ints

Inverse = Callable[[Floats], Floats]

# Up to these widths, LAPACK's work on a whole band takes less time than SuperLU's bookkeeping.
_WIDEST_DEFINITE, _WIDEST = 250, 40
_WORTH_HALVING = 40  # in a narrower band, the bookkeeping costs what it saves
_LEAST_ELIMINATED = 0.4  # of the unknowns; on a grid it is half
_MOST_FILL = 100  # numbers in a band, for each that the matrix has; more would not be linear


class Singular(Exception):
    """A matrix is singular, or not definite, to working precision."""


class Pattern:
    """Where a symmetric matrix has entries, in both triangles. Those that repeat are added."""

    def __init__(
        self, size: int, rows: Ints, columns: Ints, definite: bool, ordered: bool = False
    ) -> None:
        self._size, self._entries, self._definite = size, (rows, columns), definite
        graph = sparse.csr_matrix((np.ones(len(rows)), self._entries), shape=(size, size))
        order = np.arange(size) if ordered else reverse_cuthill_mckee(graph, symmetric_mode=True)
        self._order = order.astype(np.intp)
        self._place = np.argsort(self._order)
        rows, columns = self._place[rows], self._place[columns]
        self._width = width = int((rows - columns).max(initial=0))
        widest = _WIDEST_DEFINITE if definite else _WIDEST
        self.banded = width <= widest and size * width <= _MOST_FILL * graph.nnz
        self._halved = None
        if definite and self.banded and width >= _WORTH_HALVING and not ordered:
            self._halved = _Halved.of(graph, self._order, *self._entries)
        if definite:  # the upper triangle goes to one spare place at the end
            self._height = width + 1
            within = columns * self._height + rows - columns
            self._flat = np.where(rows >= columns, within, size * self._height)
        else:  # pivoting needs room above the band
            self._height = 3 * width + 1
            self._flat = columns * self._height + 2 * width + rows - columns

    def inverse(self, values: Floats) -> Inverse:
        if self._halved is not None:
            return self._halved.inverse(values)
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


class _Halved:
    """Red-black ordering: unknowns that never meet are eliminated first, at almost no cost."""

    def __init__(self, red: Ints, black: Ints, rows: Ints, columns: Ints) -> None:
        self._red, self._black = red, black
        place, is_red = (
            np.argsort(np.append(black, red)),
            np.isin(np.arange(len(black) + len(red)), red),
        )
        self._own = np.flatnonzero(~is_red[rows] & ~is_red[columns])
        self._pivots = np.flatnonzero(is_red[rows] & is_red[columns])
        self._links = np.flatnonzero(is_red[rows] & ~is_red[columns])
        rows, columns = place[rows] - len(black) * is_red[rows], place[columns]
        self._pivot_rows = rows[self._pivots]
        keys = rows[self._links] * len(black) + columns[self._links]
        keys, self._slots = np.unique(keys, return_inverse=True)
        self._owner, self._columns = np.divmod(keys, len(black))
        self._starts = np.searchsorted(self._owner, np.arange(len(red) + 1))
        self._first, self._second = pairs_within(self._starts)
        down, across = (
            np.append(own[self._own], self._columns[pair])
            for own, pair in ((rows, self._first), (columns, self._second))
        )
        self._rest = Pattern(len(black), down, across, definite=True, ordered=True)

    @classmethod
    def of(cls, graph: Any, order: Ints, rows: Ints, columns: Ints) -> "_Halved | None":
        """None unless the graph is much like a grid."""
        red = np.nan_to_num(dijkstra(graph, indices=order[-1], unweighted=True), posinf=1) % 2 == 0
        red[rows[red[rows] & red[columns] & (rows != columns)]] = False
        if not _LEAST_ELIMINATED <= red.mean() < 1:
            return None
        return cls(order[red[order]], order[~red[order]], rows, columns)

    def inverse(self, values: Floats) -> Inverse:
        red, black = self._red, self._black
        pivots = np.bincount(self._pivot_rows, values[self._pivots], len(red))
        if not (pivots > 0).all():
            raise Singular
        links = np.bincount(self._slots, values[self._links])
        ratios = links / pivots[self._owner]
        fill = -ratios[self._first] * links[self._second]
        rest = self._rest.inverse(np.append(values[self._own], fill))
        matrix = sparse.csr_array((ratios, self._columns, self._starts), (len(red), len(black)))
        transpose = matrix.T

        def solve(target: Floats) -> Floats:
            found = np.empty(len(target))
            found[black] = solved = rest(target[black] - transpose @ target[red])
            found[red] = target[red] / pivots - matrix @ solved
            return found

        return solve


def pairs_within(starts: Ints) -> tuple[Ints, Ints]:
    """Every two places in one run, among the runs that lie between these."""
    lengths = np.diff(starts)
    partners = lengths.repeat(lengths)
    first = np.arange(starts[-1]).repeat(partners)
    within = np.arange(len(first)) - (np.cumsum(partners) - partners)[first]
    return first, starts[:-1].repeat(lengths)[first] + within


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
