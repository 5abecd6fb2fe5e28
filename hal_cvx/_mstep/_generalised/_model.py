"""A quadratic model of the loss, with a kink and a ridge on each row, and its solutions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, lazy
from hal_cvx._mstep._generalised._systems import Systems
from hal_cvx._mstep._penalty import Groups, Penalty

_SHARE_OF_SLOPE = 1e-3  # a step that cancels to nothing is still rounded in proportion to a slope


class RowPenalty(NamedTuple):
    """``sum(maximum(low * z, high * z) + ridge * z**2 / 2)``, so a multiplier lies in a box.

    A weight ``w`` is the box from ``-w`` to ``w``, and ``z <= 0`` is that from 0 to infinity.
    """

    low: Floats
    high: Floats
    ridge: Floats
    groups: Groups | None = None  # of rows that have no box, under their weighted norms

    def change(self, z: Floats, moved: Floats) -> float:
        """Term by term, so that a small one is not lost to rounding. The box must be finite."""
        before, after = (np.maximum(self.low * each, self.high * each) for each in (z, moved))
        change = (after - before).sum() + self.ridge @ ((moved - z) * (moved + z)) / 2
        if self.groups is not None:
            change += Penalty(0 * z, self.groups).change(z, moved)
        return float(change)

    def priced(self, price: Floats | float) -> "RowPenalty":
        """With this in place of each infinite edge, so that a violation has a finite cost."""
        low, high = self.low, self.high
        return self._replace(
            low=np.where(np.isinf(low), -price, low), high=np.where(np.isinf(high), price, high)
        )

    def subgradient(self, z: Floats, near: Floats) -> Floats:
        """The one that is nearest to these multipliers."""
        at_zero = np.minimum(np.maximum(near, self.low), self.high)
        found = np.where(z > 0, self.high, np.where(z < 0, self.low, at_zero)) + self.ridge * z
        if (groups := self.groups) is None:
            return found
        inside = groups.directions(near) * np.minimum(groups.lengths(near), groups.weights)
        return found + np.where(
            groups.lengths(z) > 0, groups.weights * groups.directions(z), inside
        )


class Answer(NamedTuple):
    step: Floats
    z: Floats  # the rows' values after it, with exact zeros
    multipliers: Floats
    response: Callable[[Floats], Floats]  # the further step that a force would bring about


@dataclass(frozen=True)
class Model:
    """``gradient @ d + d @ hessian @ d / 2 + penalty(z + matrix @ d)``, around ``centre``."""

    systems: Systems
    centre: Floats
    gradient: Floats
    z: Floats
    penalty: RowPenalty

    def force(self, step: Floats, multipliers: Floats) -> Floats:
        """Minus the gradient of the Lagrangian."""
        systems = self.systems
        return -(self.gradient + systems.times(step) + systems.rows.transpose @ multipliers)

    @lazy
    def slope(self) -> float:
        """The steepest, in standard deviations."""
        return float(np.abs(self.gradient * self.systems.errors).max())

    def size(self, step: Floats) -> float:
        """In standard errors, that of the numbers whose rounding a row's value inherits."""
        return max(self._size, float(np.abs(step / self.systems.errors).max()))

    @lazy
    def _size(self) -> float:
        systems = self.systems
        sizes = (
            np.abs(self.centre / systems.errors).max(),
            np.abs(self.z / systems.row_errors).max(),
        )
        return float(max(*sizes, _SHARE_OF_SLOPE * self.slope))
