"""The shape of a convex penalty: which coefficients are zero or non-zero together."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from hal_cvx._model._common import Expression, Floats, Ints, Mask, lazy


class Cells:
    """The sets and powers of the penalty ``sum_k weights[k] * norm(x[cell k]) ** powers[k]``.

    ``index`` lists the members of each cell in turn. Cells may overlap, and need not cover ``x``.
    For the lasso and HAL, each cell is one coefficient.
    """

    def __init__(self, index: Ints, sizes: Ints, powers: float | Floats = 1.0) -> None:
        self.index = index
        self.sizes = sizes
        self.count = len(sizes)
        self.powers = np.full(self.count, powers, dtype=float)
        self.single = len(index) == self.count
        self.owner = np.arange(self.count) if self.single else np.arange(self.count).repeat(sizes)

    @classmethod
    def equal(cls, count: int, width: int = 1) -> "Cells":
        return cls(np.arange(count * width), np.full(count, width))

    @classmethod
    def join(cls, parts: Sequence["Cells"]) -> "Cells":
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.concatenate([part.index for part in parts]),
            np.concatenate([part.sizes for part in parts]),
            np.concatenate([part.powers for part in parts]),
        )

    @lazy
    def overlap(self) -> bool:
        return bool(np.bincount(self.index, minlength=1).max() > 1)

    def subset(self, chosen: Mask) -> "Cells":
        return Cells(self.index[chosen[self.owner]], self.sizes[chosen], self.powers[chosen])

    def sum(self, entries: Floats) -> Floats:
        """Add up, for each cell, values that are listed like ``index``."""
        return entries if self.single else np.bincount(self.owner, entries, self.count)

    def norm(self, entries: Floats) -> Floats:
        return np.abs(entries) if self.single else np.sqrt(self.sum(entries * entries))

    def lengths(self, x: Floats) -> Floats:
        return self.norm(x[self.index])

    def typical(self, units: Floats) -> Floats:
        """One unit for each cell, since a norm cannot scale its members separately."""
        return np.exp(self.sum(np.log(units[self.index])) / self.sizes)

    def penalty(self, entries: Expression, weights: Expression) -> Expression:
        """The penalty in CVXPY. One atom serves all cells of a kind, which compiles far faster."""
        starts = np.cumsum(self.sizes) - self.sizes
        terms = []
        for size, power in np.unique(np.column_stack([self.sizes, self.powers]), axis=0):
            kind = np.flatnonzero((self.sizes == size) & (self.powers == power))
            members = (starts[kind, None] + np.arange(int(size))).ravel()
            values = entries if len(kind) == self.count else entries[members]
            if power == 2:
                terms.append(weights[kind.repeat(int(size))] @ cp.square(values))
                continue
            if size == 1:
                lengths = cp.abs(values)
            else:
                lengths = cp.norm(cp.reshape(values, (len(kind), int(size)), order="C"), 2, axis=1)
            if power != 1:
                lengths = cp.power(lengths, float(power), approx=False)
            terms.append((weights if len(kind) == self.count else weights[kind]) @ lengths)
        return sum(terms[1:], terms[0]) if terms else 0.0


def times(factors: Floats | float, expression: Expression, name: str | None = None) -> Expression:
    """An elementwise product that stays out of the printed problem if it changes nothing."""
    if np.allclose(factors, 1.0, rtol=1e-14, atol=0.0):
        return expression
    factors = np.broadcast_to(factors, expression.shape) if np.ndim(factors) else factors
    return cp.multiply(cp.Constant(factors, name=name), expression)


def pick(expression: Expression, index: Ints) -> Expression:
    """``expression[index]``, as a slice where possible, which compiles and prints better."""
    if not len(index) or not np.array_equal(index, np.arange(len(index)) + index[0]):
        return expression[index]
    return expression if len(index) == expression.size else expression[index[0] : index[-1] + 1]
