"""Risk sets that only grow as time runs backwards, whose totals are running sums."""

from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model._common import Expression, Floats, Ints, lazy

_WIDEST = 200.0  # the range of eta over which one scale keeps exp(eta) and its inverse finite


class NestedSets:
    """Rows in segments, latest first: the events at one time, or the rows censored between two.

    A set has the rows of its own segment and of all before it.
    """

    def __init__(self, key: Ints) -> None:
        self.order = np.argsort(key, kind="stable")
        key = key[self.order]
        is_event = key % 2 == 1
        first = np.append(True, (key[1:] != key[:-1]) & (is_event[1:] | is_event[:-1]))
        self.starts, self.segment = np.flatnonzero(first), np.empty(len(key), np.intp)
        self.segment[self.order] = np.cumsum(first) - 1
        self.follows = np.arange(len(self.starts)) > 0

    def conic(self, eta: Expression, weight: Floats, size: int) -> tuple[Expression, list[Any]]:
        """A variable that bounds the log of the total risk of each of the first sets."""
        total, rows = cp.Variable(size, name="log_risk"), np.flatnonzero(self.segment < size)
        own = self.segment[rows]
        members = sparse.csr_array((np.ones(len(own)), (own, np.arange(len(own)))))
        parts = members @ cp.exp(eta[rows] + np.log(weight[rows]) - total[own])
        if size > 1:
            parts += cp.hstack([np.zeros(1), cp.exp(total[:-1] - total[1:])])
        return total, [parts <= 1]

    def sums(self, eta: Floats, weight: Floats) -> "RunningSums":
        return RunningSums(self, eta, weight)


class RunningSums:
    """The risk of each set at one ``eta``, as ``total * exp(scale)``."""

    def __init__(self, sets: NestedSets, eta: Floats, weight: Floats) -> None:
        self._segment = sets.segment
        top = np.maximum.accumulate(np.maximum.reduceat(eta[sets.order], sets.starts))
        ends = np.append(np.flatnonzero(np.diff((top - top[0]) // _WIDEST)) + 1, len(top))
        self._runs = list(pairwise([0, *ends]))
        self.scale = top[ends - 1].repeat(np.diff(ends, prepend=0))
        self._carry = np.exp(-np.diff(self.scale, prepend=self.scale[0]))
        self._risk = weight * np.exp(eta - self.scale[sets.segment])
        self.total = self._forward(np.bincount(sets.segment, self._risk))

    def means(self, values: Floats) -> Floats:
        """Of each column over each set, with rows weighted by their share of its risk."""
        means = self._forward(self._risks @ values)
        means /= self.total[:, None]
        return means

    def shared_out(self, values: Floats) -> Floats:
        """The transpose of `means`."""
        if values.ndim == 1:  # a gradient alone does not repay building the matrix
            return self._risk * self._backward(values / self.total)[self._segment]
        return self._risks.T @ self._backward(values / self.total[:, None])

    @lazy
    def _risks(self) -> Any:
        return sparse.csc_array((self._risk, self._segment, np.arange(len(self._risk) + 1)))

    def _forward(self, values: Floats) -> Floats:
        """Running sums, in place."""
        for start, end in self._runs:
            if start:
                values[start] += self._carry[start] * values[start - 1]
            np.cumsum(values[start:end], axis=0, out=values[start:end])
        return values

    def _backward(self, values: Floats) -> Floats:
        """The transpose of `_forward`."""
        for start, end in reversed(self._runs):
            run = values[start:end][::-1]
            np.cumsum(run, axis=0, out=run)
            if start:
                values[start - 1] += self._carry[start] * values[start]
        return values
