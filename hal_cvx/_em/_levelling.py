"""A quick test that a fit is not running away in the directions that its priors leave free.

The full test asks a solver which rays the images allow, which would cost more than the fit.
"""

from typing import Any

import numpy as np

from hal_cvx._model._common import Floats, Ints, lazy
from hal_cvx._model._loss import Loss, State
from hal_cvx._model._row_space import RowSpace

_MOST_DIRECTIONS = 30  # each costs a product with the Hessian in every iteration
_COLLAPSED = 0.02  # of the first curvature; twice the share at which the full test takes notice
_FLAT = 1e-11  # of the usual curvature, as along a shift that the loss does not see


class Levelling:
    """``free`` lists the entries of a lifted loss's ``x`` that have no penalty."""

    def __init__(self, loss: Loss, free: Ints) -> None:
        self._loss, self._free = loss, free

    def is_possible_at(self, state: State) -> bool:
        """Whether the unlifted loss may have lost its curvature in a free direction."""
        loss, majoriser = self._loss, state.majoriser
        assert majoriser is not None
        if loss.indefinite:
            return True
        if majoriser.exact or not loss.may_level_off:
            return False
        if self._directions is None:
            return not loss.suits_a_solver
        if not len(self._directions):
            return False
        left = self._curvature(majoriser) - self._least
        return not (np.isfinite(left).all() and np.linalg.eigvalsh(left)[0] > 0)

    @lazy
    def _directions(self) -> Floats | None:
        """As rows. None if they are unknown or many."""
        loss = self._loss
        if loss.images is None:
            return None
        held = np.setdiff1d(np.arange(len(loss.origin)), self._free)
        basis = RowSpace(loss.entries(held).matrix, loss.unlifted.units).whole
        if len(basis.free) > _MOST_DIRECTIONS:
            return None
        return basis.directions(len(basis.rows) + np.arange(len(basis.free))).T

    @lazy
    def _least(self) -> Floats:
        own = self._loss.unlifted
        first: Any = own.at(own.interior).majoriser
        usual = (self._directions * first.noise) @ (self._directions * first.noise).T
        return _COLLAPSED * self._curvature(first) - _FLAT * usual

    def _curvature(self, majoriser: Any) -> Floats:
        directions: Any = self._directions
        return directions @ np.transpose([majoriser.hessian_times(each) for each in directions])
