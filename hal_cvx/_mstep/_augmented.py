"""The augmented Lagrangian: a loss's majoriser, with each cone constraint as a squared distance.

`_multipliers` minimises it, and gives the sources.
"""

from typing import Any, NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, Ints, lazy
from hal_cvx._model._expansion import Expansion, Operator
from hal_cvx._mstep._cones import Cones
from hal_cvx._mstep._projections import Orthant

_LARGEST_MATRIX = 700  # stiff constraints make conjugate gradients slow
_EPSILON = 2e-16  # the relative rounding error of one number
_HELPER_CURVATURE = 1e-9  # of the usual; keeps the Hessian invertible, and hardly alters a step


class Duals(NamedTuple):
    """A multiplier for each row of each cone, and how far the point is from agreeing with them."""

    multipliers: list[Floats]
    gap: float  # the worst violation or lack of complementarity, relative to the row's size
    error: float  # what that is worth in the objective


class Augmented(Expansion):
    """``x`` holds the loss's unknowns, and then those that only the cones have.

    With ``rho`` of zero this is the plain Lagrangian, whose gradient proves a point optimal.
    """

    def __init__(
        self, inner: Expansion, cones: Cones, x: Floats, duals: Duals, rho: float, curvature: float
    ) -> None:
        self.inner, self.cones, self.x, self._given = inner, cones, x, duals
        self._size = len(inner.x)
        self.curvature = curvature  # the loss's typical one, which is the unit of rho
        self._relative_rho, self._rho = rho, rho * curvature
        self.kinked, self.indefinite, self.value = inner.kinked, inner.indefinite, inner.value
        self.largest_matrix = max(inner.largest_matrix, _LARGEST_MATRIX)
        self._projections: list[Any] = []
        if rho and np.isfinite(self.value):
            for cone, before in zip(cones.members, duals.multipliers, strict=True):
                projection = cone.project(before + self._rho * (cone.matrix @ x - cone.limit))
                after = projection.value
                self.value += (after - before) @ (after + before) / (2 * self._rho)
                self._projections.append(projection)

    def at(self, x: Floats) -> "Augmented":
        inner, duals = self.inner.at(x[: self._size]), self._given
        if not self._rho:
            moved = max(np.abs(cone.matrix @ (x - self.x)).max() for cone in self.cones.members)
            duals = duals._replace(gap=duals.gap + moved)
        return Augmented(inner, self.cones, x, duals, self._relative_rho, self.curvature)

    def recentred(self, rho: float) -> "Augmented":
        return Augmented(
            self.inner.recentred(rho), self.cones, self.x, self.duals, rho, self.curvature
        )

    def without_foresight(self) -> "Augmented":
        inner = self.inner.without_foresight()
        return Augmented(inner, self.cones, self.x, self._given, self._relative_rho, self.curvature)

    @lazy
    def duals(self) -> Duals:
        if not self._rho:
            return self._given
        multipliers, gap, error = [each.value for each in self._projections], 0.0, 0.0
        given = self._given.multipliers
        for cone, before, after in zip(self.cones.members, given, multipliers, strict=True):
            # Less this shift, the slack is in its cone and orthogonal to the new multipliers.
            # Rounding in a huge multiplier can hide a small one.
            shift = (np.abs(after - before) + _EPSILON * np.abs(after)) / self._rho
            gap = max(gap, (shift / (1 + np.abs(cone.limit))).max())
            error += shift @ np.abs(after)
        return Duals(multipliers, gap, error)

    @property
    def gaps(self) -> tuple[float, float]:
        gap, error = self.inner.gaps
        return max(gap, self.duals.gap), error + self.duals.error

    @property
    def distance_outside(self) -> float:
        """From the curved cones, in standard errors. Newton steps cross a flat bound at once."""
        slacks = [cone.project(cone.matrix @ self.x - cone.limit) for cone in self.cones.members]
        curved = [np.abs(each.value).max() for each in slacks if not isinstance(each, Orthant)]
        return float(max(curved, default=0.0) * self.curvature**0.5)

    def as_residual(self, move: float) -> float:
        """What a multiplier's move, in units of the curvature, adds to a typical residual."""
        return move * self.curvature / float(np.median(self.gradient_scale * self.cones.units))

    @property
    def escaped(self) -> bool:
        return self.inner.escaped

    @property
    def magnitude(self) -> float:
        # A slack is rounded in proportion to its terms, and its multiplier makes that a cost.
        reach = 1 + np.abs(self.x / self.cones.units).max()
        return self.inner.magnitude + reach * sum(np.abs(m).sum() for m in self.duals.multipliers)

    @lazy
    def gradient(self) -> Floats:
        gradient = self._padded(self.inner.gradient)
        for cone, multipliers in zip(self.cones.members, self.duals.multipliers, strict=True):
            gradient += cone.transpose @ multipliers
        return gradient

    @lazy
    def noise(self) -> Floats:
        return np.append(self.inner.noise, self.curvature**0.5 / self.cones.units[self._size :])

    @lazy
    def gradient_scale(self) -> Floats:
        scale = self.inner.gradient_scale
        return np.append(scale, self.noise[self._size :] * np.max(scale / self.inner.noise))

    def hessian(self, index: Ints) -> Floats:
        hessian, own = np.zeros((len(index), len(index))), np.searchsorted(index, self._size)
        if own:
            hessian[:own, :own] = self.inner.hessian(index[:own])
        for cone, projection in self._active():
            hessian += self._rho * projection.gram(cone.matrix[:, index])
        # A helper variable of a constraint with slack has no curvature at all.
        helpers = np.arange(own, len(index))
        hessian[helpers, helpers] += _HELPER_CURVATURE * self.noise[index[own:]] ** 2
        return hessian

    def hessian_times(self, direction: Floats) -> Floats:
        product = self._padded(self.inner.hessian_times(direction[: self._size]))
        for cone, projection in self._active():
            product += self._rho * (cone.transpose @ projection.times(cone.matrix @ direction))
        return product

    def operator(self, index: Ints, added: Floats) -> Operator:
        own = int(np.searchsorted(index, self._size))
        inner = self.inner.operator(index[:own], added[:own])
        helpers = self._rho / self.cones.units[index[own:]] ** 2
        active = [(cone.matrix[:, index], projection) for cone, projection in self._active()]
        transposes = [columns.T for columns, _ in active]

        def times(direction: Floats) -> Floats:
            diagonal = added[own:] + _HELPER_CURVATURE * self.noise[index[own:]] ** 2
            beyond = diagonal * direction[own:]
            product = np.append(inner.times(direction[:own]), beyond)
            for (columns, projection), transpose in zip(active, transposes, strict=True):
                product += self._rho * (transpose @ projection.times(columns @ direction))
            return product

        return Operator(times, lambda r: np.append(inner.precondition(r[:own]), r[own:] / helpers))

    def _active(self) -> list[Any]:
        pairs = zip(self.cones.members, self._projections, strict=False)
        return [(cone, projection) for cone, projection in pairs if projection.active]

    def _padded(self, values: Floats) -> Floats:
        return np.append(values, np.zeros(len(self.x) - self._size))
