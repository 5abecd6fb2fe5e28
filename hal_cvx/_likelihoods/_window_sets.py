"""Risk sets that rows also leave, as under delayed entry or strata.

Subtracting the rows that have left from a running sum would lose every digit once their risk is
large, and is not convex. So a row's window of sets is cut into the few nodes of a binary tree that
cover it, and a set adds up the nodes above it. That takes only additions, ``n log n`` of them.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model._common import Expression, Floats, Ints


class _Layer(NamedTuple):
    """Sums of some inputs: ``member[k]`` is a term of the sum ``owner[k]``, which is sorted."""

    owner: Ints
    member: Ints
    starts: Ints  # of each sum, and then the end
    n_inputs: int

    @classmethod
    def of(cls, owner: Ints, member: Ints, n_inputs: int) -> "_Layer":
        order = np.argsort(owner, kind="stable")
        return cls(owner[order], member[order], np.append(0, np.bincount(owner).cumsum()), n_inputs)

    def added(self, logs: Floats) -> tuple[Floats, Any]:
        """The log of each sum of exponentials, and the matrix of its terms' shares."""
        terms = logs[self.member]
        top = np.maximum.reduceat(terms, self.starts[:-1])
        terms = np.exp(terms - top[self.owner])
        sums = np.add.reduceat(terms, self.starts[:-1])
        layout = terms / sums[self.owner], self.member, self.starts
        return top + np.log(sums), sparse.csr_array(layout, (len(sums), self.n_inputs))

    def conic(self, logs: Expression) -> tuple[Expression, Any]:
        count = len(self.member)
        bound = cp.Variable(len(self.starts) - 1, name="log_risk")
        members = sparse.csr_array((np.ones(count), np.arange(count), self.starts))
        return bound, members @ cp.exp(logs[self.member] - bound[self.owner]) <= 1


class WindowSets:
    """A set at the key of each event, after one without those events if they are ``split``."""

    def __init__(self, joins: Ints, leaves: Ints, split: Ints) -> None:
        keys = np.union1d(joins[joins % 2 == 1], split - 1)
        sizes = [np.searchsorted(np.sort(each), keys, side="right") for each in (joins, leaves)]
        keys = keys[sizes[0] > sizes[1]]  # where all who are at risk have the event, none is left
        self.follows = np.append(False, np.diff(keys) == 1) & (keys % 2 == 1)
        first, last, count = np.searchsorted(keys, joins), np.searchsorted(keys, leaves), len(keys)
        self.segment = np.minimum(first, count - 1)  # which only an event needs

        rows = np.flatnonzero(first < last)
        windows, of_row = np.unique(first[rows] * (count + 1) + last[rows], return_inverse=True)
        covering, covered = _cover(*np.divmod(windows, count + 1), count)
        nodes, of_window = np.unique(covering, return_inverse=True)
        above = (count + np.arange(count))[:, None] >> np.arange((2 * count).bit_length())
        in_use = np.isin(above, nodes)
        self._layers = [
            _Layer.of(of_row, rows, len(joins)),
            _Layer.of(of_window, covered, len(windows)),
            _Layer.of(in_use.nonzero()[0], np.searchsorted(nodes, above[in_use]), len(nodes)),
        ]

    def conic(self, eta: Expression, weight: Floats, size: int) -> tuple[Expression, list[Any]]:
        """As for `NestedSets`. The last set is an event's, so ``size`` counts them all."""
        logs, constraints = eta + np.log(weight), []
        for layer in self._layers:
            logs, bounded = layer.conic(logs)
            constraints.append(bounded)
        return logs, constraints

    def sums(self, eta: Floats, weight: Floats) -> "TreeSums":
        return TreeSums(self._layers, eta + np.log(weight))


class TreeSums:
    """As `RunningSums`."""

    def __init__(self, layers: list[_Layer], logs: Floats) -> None:
        self._shares = []
        for layer in layers:
            logs, shares = layer.added(logs)
            self._shares.append(shares)
        self.scale, self.total = logs, np.ones(len(logs))

    def means(self, values: Floats) -> Floats:
        for shares in self._shares:
            values = shares @ values
        return values

    def shared_out(self, values: Floats) -> Floats:
        for shares in reversed(self._shares):
            values = shares.T @ values
        return values


def _cover(first: Ints, last: Ints, count: int) -> tuple[Ints, Ints]:
    """The nodes that tile each range of leaves, and the range that each belongs to.

    Node ``k`` is the parent of ``2k`` and ``2k + 1``, and the leaves begin at ``count``.
    """
    low, high, own = first + count, last + count, np.arange(len(first))
    nodes, owners = [], []
    while len(own):
        left, right = low % 2 == 1, high % 2 == 1
        nodes += [low[left], high[right] - 1]
        owners += [own[left], own[right]]
        low, high = (low + 1) // 2, high // 2
        wide = low < high
        low, high, own = low[wide], high[wide], own[wide]
    return np.concatenate(nodes), np.concatenate(owners)
