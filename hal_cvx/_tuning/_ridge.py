"""A quadratic loss under a ridge of any strength, from one eigendecomposition."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpstrf

from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._singular import unit_diagonal
from hal_cvx._tuning._penalties import Penalties

_MOST_UNKNOWNS = 3000  # whose Hessian takes 72 MB
_UNDETERMINED = 1e-13  # of the largest curvature; less is rounding error


@dataclass(frozen=True)
class RidgePath:
    """In units where the prior's curvature is the same for every entry that it shrinks."""

    origin: Floats
    shrunk: Ints
    free: Ints
    units: Floats
    curvatures: Floats  # the loss's eigenvalues, with the free entries at their best
    directions: Floats
    slopes: Floats  # along those
    free_step: Floats
    free_response: Floats  # to a step in the shrunk entries
    power: float

    @classmethod
    def of(cls, penalties: Penalties) -> "RidgePath | None":
        """None unless the posterior is quadratic."""
        posterior, loss, cells = penalties.held, penalties.held.loss, penalties.held.cells
        weights, size = posterior.weights_at_zero[cells.owner], len(loss.origin)
        shrunk = cells.index[weights > 0]
        if not (penalties.quadratic and len(shrunk) and size <= _MOST_UNKNOWNS):
            return None
        state: Any = loss.at(loss.origin)
        free, units = np.setdiff1d(np.arange(size), shrunk), (2 * weights[weights > 0]) ** -0.5
        hessian, gradient = state.majoriser.hessian(np.arange(size)), state.majoriser.gradient
        inverse = np.linalg.pinv(hessian[np.ix_(free, free)], hermitian=True)
        cross = hessian[np.ix_(free, shrunk)]
        response, step = -inverse @ cross, -inverse @ gradient[free]
        reduced = hessian[shrunk][:, shrunk] + cross.T @ response
        curvatures, directions = _range(reduced * np.outer(units, units))
        slopes = (units * (gradient[shrunk] + step @ cross)) @ directions
        parts = units, curvatures, directions, slopes, step, response
        return cls(loss.origin, shrunk, free, *parts, penalties.power)

    def mode(self, scale: float) -> Floats:
        x, ridge = self.origin.copy(), scale**-self.power
        x[self.shrunk] = -self.units * (self.directions @ (self.slopes / (self.curvatures + ridge)))
        x[self.free] += self.free_step + self.free_response @ x[self.shrunk]
        return x

    def freedom(self, scale: float) -> float:
        return float(np.sum(self.curvatures / (self.curvatures + scale**-self.power)))


def _range(matrix: Floats) -> tuple[Floats, Floats]:
    """The positive eigenvalues and their vectors. With few rows, this costs far less than all."""
    balanced, sizes = unit_diagonal(matrix)
    factor, order, rank, _ = dpstrf(balanced, tol=_UNDETERMINED)
    root = np.triu(factor[:rank])[:, np.argsort(order)] * sizes
    vectors, values, _ = np.linalg.svd(root.T, full_matrices=False)
    return values**2, vectors
