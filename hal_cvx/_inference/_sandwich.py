"""The variance of an estimate from the slopes of its rows, alone or summed within groups."""

from typing import Any, NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, Ints


class Sandwich(NamedTuple):
    """How often each row occurred, and its group if rows belong together."""

    frequency: Floats
    groups: Ints | None = None

    def variance(self, slopes: Floats, n_unknowns: int) -> tuple[float, float]:
        """With its degrees of freedom. ``slopes`` are along the estimate's influence."""
        if self.groups is None:
            return float(slopes**2 @ (1 / self.frequency)), np.inf
        totals, n = np.bincount(self.groups, slopes), self.frequency.sum()
        count = len(np.unique(self.groups))
        if count < 2:
            raise ValueError("The rows of its task are all in one group.")
        correction = count / (count - 1) * (n - 1) / (n - n_unknowns)
        return float(correction * totals @ totals), count - 1

    def rests_on_one_group(self, column: Any) -> bool:
        """Whether a column is constant outside one group, whose slope is then zero by design."""
        if self.groups is None:
            return False
        values = np.ravel(column.toarray() if hasattr(column, "toarray") else column)
        # Of two rows in different groups, one is outside that group and so has the usual value.
        usual = values[0], values[np.argmax(self.groups != self.groups[0])]
        return any(len(np.unique(self.groups[values != each])) == 1 for each in usual)
