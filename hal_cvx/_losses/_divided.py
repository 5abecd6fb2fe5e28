"""A likelihood's terms divided by a dispersion."""

from typing import Any

from hal_cvx._losses._curvature import RowCurvature
from hal_cvx._losses._row_terms import RowTerms
from hal_cvx._model._common import Floats, lazy


class Divided:
    """The multipliers of any kinks stay in the units of the undivided loss."""

    def __init__(self, terms: RowTerms, dispersion: float) -> None:
        self._terms, self._dispersion = terms, dispersion
        self.majoriser, self.exact, self.kinked = terms.majoriser, terms.exact, terms.kinked
        self.value, self.indefinite = terms.value / dispersion, terms.indefinite

    def at(self, linear: Floats, variables: Floats) -> "Divided":
        return Divided(self._terms.at(linear, variables), self._dispersion)

    def recentred(self, rho: float) -> "Divided":
        return Divided(self._terms.recentred(rho), self._dispersion)

    def without_foresight(self) -> "Divided":
        return Divided(self._terms.without_foresight(), self._dispersion)

    def hessian_times(self, directions: Floats) -> Floats:
        return self._terms.hessian_times(directions) / self._dispersion

    @property
    def escaped(self) -> bool:
        return self._terms.escaped

    @property
    def multipliers(self) -> Any:
        return self._terms.multipliers

    @property
    def gaps(self) -> tuple[float, float]:
        residual, excess = self._terms.gaps
        return residual, excess / self._dispersion

    @property
    def magnitude(self) -> float:
        return self._terms.magnitude / self._dispersion

    @lazy
    def slopes(self) -> Floats:
        return self._terms.slopes / self._dispersion

    @property
    def variable_slopes(self) -> Floats:
        return self._terms.variable_slopes / self._dispersion

    @property
    def second(self) -> Any:
        return self._terms.second / self._dispersion

    @property
    def border(self) -> Floats:
        return self._terms.border / self._dispersion

    @property
    def information(self) -> tuple[Any, Floats]:
        by_predictor, by_variable = self._terms.information
        return by_predictor / self._dispersion, by_variable / self._dispersion

    @lazy
    def curvature(self) -> RowCurvature | None:
        if (whole := self._terms.curvature) is None:
            return None
        return RowCurvature(
            whole.diagonal / self._dispersion,
            None if whole.matrices is None else whole.matrices / self._dispersion,
            None if whole.outer is None else whole.outer / self._dispersion**0.5,
        )
