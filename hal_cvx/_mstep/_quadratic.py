"""The quadratic subproblem on a working set, and its optimality conditions."""

from dataclasses import dataclass

import numpy as np

from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._constraints import Rows, Signs

PINNED = 1e100  # stands in for an infinite weight, whose product with zero would be NaN


@dataclass(frozen=True)
class NormSum:
    """A weighted sum of norms of disjoint cells, with the signs that entries must keep.

    Everything is listed by entry, so a cell's weight and length repeat for each member.
    """

    weights: Floats
    labels: Ints | None  # the cell of each entry; None when every cell has one member
    signs: Signs | None

    def __getitem__(self, index: Ints) -> "NormSum":
        labels = self.labels
        return NormSum(
            self.weights[index],
            None if labels is None else np.unique(labels[index], return_inverse=True)[1],
            None if self.signs is None else self.signs[index],
        )

    def total(self, entries: Floats) -> Floats:
        return entries if self.labels is None else np.bincount(self.labels, entries)[self.labels]

    def lengths(self, x: Floats) -> Floats:
        return np.abs(x) if self.labels is None else np.sqrt(self.total(x * x))

    def directions(self, x: Floats) -> Floats:
        if self.labels is None:
            return np.sign(x)
        lengths = self.lengths(x)
        return x / np.where(lengths > 0, lengths, 1.0)

    def value(self, x: Floats) -> float:
        return float(self.weights @ (x * self.directions(x)))

    def unblocked(self, gradient: Floats, x: Floats) -> Floats:
        """The gradient, less the parts that push an entry at zero against its sign."""
        if self.signs is None:
            return gradient
        return np.where((x == 0) & self.signs.blocked(-gradient), 0.0, gradient)

    def steepest(self, gradient: Floats, x: Floats) -> Floats:
        """The shortest subgradient of loss plus penalty. It is zero exactly at a minimiser."""
        slope = self.unblocked(gradient + self.weights * self.directions(x), x)
        if self.labels is None:
            held = np.minimum(np.maximum(slope, -self.weights), self.weights)
            return np.where(x == 0, slope - held, slope)
        beyond = np.maximum(self.lengths(slope) - self.weights, 0.0)
        return np.where(self.lengths(x) == 0, beyond * self.directions(slope), slope)


@dataclass(frozen=True)
class Quadratic:
    """``gradient @ d + d @ hessian @ d / 2 + penalty(x)`` with ``d = x - centre``, under rows."""

    hessian: Floats
    gradient: Floats
    centre: Floats
    penalty: NormSum
    rows: Rows | None
    scale: Floats  # a slope is small relative to this

    def gradient_at(self, x: Floats) -> Floats:
        if x is self.centre:
            return self.gradient
        return self.gradient + self.hessian @ (x - self.centre)

    def change(self, x: Floats, gradient: Floats, moved: Floats) -> float:
        step = moved - x
        smooth = step @ (gradient + 0.5 * (self.hessian @ step))
        return float(smooth) + self.penalty.value(moved) - self.penalty.value(x)
