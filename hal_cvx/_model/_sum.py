"""The expansion of a sum of pieces, each in its own run of the unknowns."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from hal_cvx._model._common import Floats, Ints, lazy
from hal_cvx._model._expansion import Expansion, Operator


class SumExpansion(Expansion):
    """``x`` holds each piece's unknowns in turn, and then any on which no piece depends.

    ``units`` are those of all of ``x``. They give such an idle entry a typical noise.
    """

    def __init__(self, x: Floats, pieces: Sequence[Any], units: Floats) -> None:
        self.x, self.pieces, self._units = x, pieces, units
        self._ends = np.cumsum([0, *(len(piece.x) for piece in pieces)])
        self._idle = slice(self._ends[-1], len(x))
        self.value = sum(piece.value for piece in pieces)
        self.exact = all(piece.exact for piece in pieces)
        self.indefinite = any(piece.indefinite for piece in pieces)
        self.kinked = any(piece.kinked for piece in pieces)
        self.largest_matrix = min(piece.largest_matrix for piece in pieces)

    def at(self, x: Floats) -> "SumExpansion":
        return SumExpansion(x, [piece.at(x[own]) for piece, own in self._runs()], self._units)

    def recentred(self, rho: float) -> "SumExpansion":
        return SumExpansion(self.x, [piece.recentred(rho) for piece in self.pieces], self._units)

    def without_foresight(self) -> "SumExpansion":
        pieces = [piece.without_foresight() for piece in self.pieces]
        return SumExpansion(self.x, pieces, self._units)

    @property
    def gaps(self) -> tuple[float, float]:
        gaps, errors = zip(*(piece.gaps for piece in self.pieces), strict=True)
        return max(gaps), sum(errors)

    @property
    def escaped(self) -> bool:
        return any(piece.escaped for piece in self.pieces)

    @property
    def magnitude(self) -> float:
        return sum(piece.magnitude for piece in self.pieces)

    @property
    def faintness(self) -> float:
        return min(piece.faintness for piece in self.pieces)

    @lazy
    def gradient(self) -> Floats:
        return self._padded([piece.gradient for piece in self.pieces])

    @lazy
    def noise(self) -> Floats:
        return self._filled([piece.noise for piece in self.pieces])

    @lazy
    def gradient_scale(self) -> Floats:
        return self._filled([piece.gradient_scale for piece in self.pieces])

    def hessian(self, index: Ints) -> Floats:
        hessian = np.zeros((len(index), len(index)))
        for piece, places, own in self._within(index):
            hessian[places, places] = piece.hessian(own)
        return hessian

    def hessian_times(self, direction: Floats) -> Floats:
        return self._padded([piece.hessian_times(direction[own]) for piece, own in self._runs()])

    def operator(self, index: Ints, added: Floats) -> Operator:
        diagonal = self.noise[index] ** 2 + added
        operators = [
            (places, piece.operator(own, added[places]))
            for piece, places, own in self._within(index)
        ]

        def times(direction: Floats) -> Floats:
            product = added * direction
            for places, operator in operators:
                product[places] = operator.times(direction[places])
            return product

        def precondition(residual: Floats) -> Floats:
            scaled = residual / diagonal
            for places, operator in operators:
                scaled[places] = operator.precondition(residual[places])
            return scaled

        return Operator(times, precondition)

    def _runs(self) -> Iterator[tuple[Any, slice]]:
        return zip(self.pieces, (slice(*ends) for ends in pairwise(self._ends)), strict=True)

    def _within(self, index: Ints) -> Iterator[tuple[Any, slice, Ints]]:
        """Each piece that has entries in the index, where they stand in it, and its own index."""
        for piece, run in self._runs():
            first, last = np.searchsorted(index, [run.start, run.stop])
            if first < last:
                yield piece, slice(first, last), index[first:last] - run.start

    def _padded(self, by_piece: list[Floats]) -> Floats:
        return np.concatenate([*by_piece, np.zeros(len(self.x) - self._idle.start)])

    def _filled(self, by_piece: list[Floats]) -> Floats:
        return with_idle_entries(np.concatenate(by_piece), self._units)


def with_idle_entries(sizes: Floats, units: Floats) -> Floats:
    """Sizes of slopes, with the usual one in its own units for each entry beyond them."""
    if len(sizes) == len(units):
        return sizes
    return np.append(sizes, np.median(sizes * units[: len(sizes)]) / units[len(sizes) :])
