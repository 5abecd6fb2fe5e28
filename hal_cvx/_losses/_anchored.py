"""A regression's loss with a faint pull on the entries that it would otherwise send to a limit.

Without columns, a model of excess zeros may need none, and its intercept then runs away. With the
right columns it does need them. So modes are searched for under this pull, and finished without it.
"""

from typing import Any, NamedTuple

import numpy as np

from hal_cvx._losses._row_expansion import RowExpansion, linear_predictor
from hal_cvx._model._common import Floats, Ints, lazy

_SLACK = 10.0  # the standard deviation of the pull as a prior, in units


class Anchor(NamedTuple):
    centre: Floats
    stiffness: Floats

    @classmethod
    def of(cls, centre: Floats, units: Floats, entries: Ints) -> "Anchor":
        return cls(centre, np.isin(np.arange(len(centre)), entries) / (_SLACK * units) ** 2)


class AnchoredExpansion(RowExpansion):
    def __init__(self, anchor: Anchor, *arguments: Any) -> None:
        super().__init__(*arguments[:4])  # an earlier gradient would include an earlier pull
        self._anchor, self._pull = anchor, anchor.stiffness * (self.x - anchor.centre)
        self.is_loose = anchor.stiffness == 0
        self.value += self._pull @ (self.x - anchor.centre) / 2

    def at(self, x: Floats) -> "AnchoredExpansion":
        linear = linear_predictor(self._design, x, self._predictors)
        terms = self.terms.at(linear, x[self._size :])
        return AnchoredExpansion(self._anchor, self._design, x, linear, terms)

    @lazy
    def gradient(self) -> Floats:
        return self._own_gradient() + self._pull

    def gradient_on(self, index: Ints) -> Floats:
        return self.gradient

    def hessian(self, index: Ints) -> Floats:
        return super().hessian(index) + np.diag(self._anchor.stiffness[index])

    def hessian_times(self, direction: Floats) -> Floats:
        return super().hessian_times(direction) + self._anchor.stiffness * direction
