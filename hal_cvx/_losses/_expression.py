"""Any CVXPY expression of ``x`` to second order, from its tape."""

import numpy as np

from hal_cvx._calculus._tape import Evaluation, Multipliers, Tape
from hal_cvx._model._common import Floats, Ints, lazy
from hal_cvx._model._expansion import Expansion

_FAR = 1e11


class TapeExpansion(Expansion):
    """The tape's variables are the first entries of ``x``, and it does not depend on the others."""

    largest_matrix = 500

    def __init__(
        self, tape: Tape, x: Floats, units: Floats, centres: Multipliers | None, rho: float = 0.0
    ) -> None:
        self.tape, self.x, self._units, self._centres, self._rho = tape, x, units, centres, rho
        self._at = Evaluation(tape, x[: tape.size], np.zeros(tape.width), centres, rho)
        # So far out the objective is surely unbounded, which is for CVXPY to prove.
        self.value = self._at.value if np.abs(x / units).max() < _FAR else np.inf
        self.kinked = tape.kinked

    def at(self, x: Floats) -> "TapeExpansion":
        return TapeExpansion(self.tape, x, self._units, self._centres, self._rho)

    def recentred(self, rho: float) -> "TapeExpansion":
        if not self.kinked:
            return self
        return TapeExpansion(self.tape, self.x, self._units, self._at.multipliers, rho)

    def without_foresight(self) -> "TapeExpansion":
        centres = self._centres and self._centres._replace(foresight=False)
        return TapeExpansion(self.tape, self.x, self._units, centres, self._rho)

    @property
    def gaps(self) -> tuple[float, float]:
        return self._at.gaps

    @property
    def magnitude(self) -> float:
        return self._at.magnitude

    @lazy
    def gradient(self) -> Floats:
        return self._padded(self._at.gradient)

    @lazy
    def noise(self) -> Floats:
        noise = np.sqrt(self._padded(self._at.information)) * self._units
        known = np.isfinite(noise) & (noise > 0)
        return np.where(known, noise, np.median(noise[known]) if known.any() else 1.0) / self._units

    @property
    def signal(self) -> float:
        return float(np.linalg.norm(self.x * self.noise))

    def hessian(self, index: Ints) -> Floats:
        hessian, own = np.zeros((len(index), len(index))), index[index < self.tape.size]
        if len(own):
            hessian[: len(own), : len(own)] = self._at.hessian_times(np.eye(len(own)), own)
        return hessian

    def hessian_times(self, direction: Floats) -> Floats:
        return self._padded(self._at.hessian_times(direction[: self.tape.size, None])[:, 0])

    def _padded(self, values: Floats) -> Floats:
        return np.append(values, np.zeros(len(self.x) - len(values)))
