"""A quadratic model of the loss, with a kink and a ridge on each row, and its solutions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, lazy
from hal_cvx._mstep._generalised._systems import Systems

_SHARE_OF_SLOPE = 1e-3  # a step that cancels to nothing is still rounded in proportion to a slope


class RowPenalty(NamedTuple):
    """``sum(maximum(low * z, high * z) + ridge * z**2 / 2)``, so a multiplier lies in a box.

    A weight ``w`` is the box from ``-w`` to ``w``, and ``z <= 0`` is that from 0 to infinity.
    """

    low: Floats
    high: Floats
    ridge: Floats

    def change(self, z: Floats, moved: Floats) -> float:
        """Term by term, so that a small one is not lost to rounding. The box must be finite."""
        before, after = (np.maximum(self.low * each, self.high * each) for each in (z, moved))
        return float((after - before).sum() + self.ridge @ ((moved - z) * (moved + z)) / 2)

    def subgradient(self, z: Floats, near: Floats) -> Floats:
        """The one that is nearest to these multipliers."""
        at_zero = np.minimum(np.maximum(near, self.low), self.high)
        return np.where(z > 0, self.high, np.where(z < 0, self.low, at_zero)) + self.ridge * z


class Answer(NamedTuple):
    step: Floats
    z: Floats  # the rows' values after it, with exact zeros
    multipliers: Floats
    signs: Floats  # zero for a row that is held at zero, or else the side of the box it is on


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
