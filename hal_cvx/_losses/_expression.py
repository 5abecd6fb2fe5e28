"""Any CVXPY expression of ``x`` to second order, from its tape."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from hal_cvx._calculus._sparse import sparse_hessian
from hal_cvx._calculus._tape import Evaluation, Multipliers, OuterLogDet, Tape
from hal_cvx._losses._smoothness import has_escaped
from hal_cvx._model._common import Floats, Ints, lazy
from hal_cvx._model._expansion import Expansion, Operator
from hal_cvx._model._singular import null_space

_FAR = 1e11  # in units; so far out the objective is surely unbounded, which is for CVXPY to prove
# A log determinant has a close preconditioner, so conjugate gradients pay sooner than elsewhere.
_BREAK_EVEN, _BREAK_EVEN_PER_ROW = 50, 4
_INVERTIBLE = 1e-8  # the least eigenvalue of a correlation matrix whose inverse is a sound start


class TapeExpansion(Expansion):
    """A ``log_det`` that is a term of the whole has its Hessian formed directly."""

    largest_matrix = 500

    def __init__(
        self, tape: Tape, x: Floats, units: Floats, centres: Multipliers | None, rho: float = 0.0
    ) -> None:
        self.tape, self.x, self._units, self._centres, self._rho = tape, x, units, centres, rho
        self._at = Evaluation(tape, x, np.zeros(tape.width), centres, rho)
        self.value = self._at.value if np.abs(x / units).max() < _FAR else np.inf
        self.kinked, self.indefinite = tape.kinked, tape.indefinite
        if (number := self._matrix_term) is not None and not tape.indefinite:
            self.definite = True
            self.largest_matrix = (
                _BREAK_EVEN + _BREAK_EVEN_PER_ROW * tape.log_dets[number].shape.order
            )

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
    def escaped(self) -> bool:
        if not self.indefinite:
            return False
        return has_escaped(
            self._at.information.max() / self.tape.usual_information, self.x / self._units
        )

    @property
    def magnitude(self) -> float:
        return self._at.magnitude

    @property
    def gradient(self) -> Floats:
        return self._at.gradient

    @lazy
    def noise(self) -> Floats:
        if (term := only_log_det(self.tape)) is not None:
            return np.sqrt(term.factor * self._at.log_det(0).usual_curvature)
        noise = np.sqrt(self._at.information) * self._units
        known = np.isfinite(noise) & (noise > 0)
        if not known.all():
            noise[~known] = np.median(noise[known]) if known.any() else 1.0
        return noise / self._units

    @property
    def signal(self) -> float:
        return float(np.linalg.norm(self.x * self.noise))

    def hessian(self, index: Ints) -> Floats:
        log_dets = self.tape.log_dets
        parts = [self._log_det_hessian(number, term, index) for number, term in log_dets.items()]
        if self.tape.has_other_atoms or not parts:
            parts.append(self._at.hessian_times(np.eye(len(index)), index, without=log_dets))
        return sum(parts[1:], parts[0])

    def hessian_times(self, direction: Floats) -> Floats:
        return self._at.hessian_times(direction[:, None])[:, 0]

    def sparse_hessian(self) -> Any:
        return sparse_hessian(self.tape, self._at)

    def operator(self, index: Ints, added: Floats) -> Operator:
        if (number := self._matrix_term) is None:
            return super().operator(index, added)
        log_det, factor = self._at.log_det(number), self.tape.log_dets[number].factor
        if only_log_det(self.tape) is not None:
            return log_det.operator(index, factor, added)
        others = np.maximum(self.noise**2 - factor * log_det.usual_curvature, 0.0)[index]
        precondition = log_det.operator(index, factor, added + others).precondition
        return super().operator(index, added)._replace(precondition=precondition)

    @property
    def _matrix_term(self) -> int | None:
        """The number of a ``log_det`` whose matrix is ``x`` itself."""
        return next((k for k, term in self.tape.log_dets.items() if term.is_x), None)

    def _log_det_hessian(self, number: int, term: OuterLogDet, index: Ints) -> Floats:
        log_det = self._at.log_det(number)
        if term.is_x:
            return log_det.curvature(index, term.factor)
        columns = term.matrix[:, index]
        used = np.unique(columns.indices)
        rows = sparse.csr_array(columns[used].T)
        return rows @ (rows @ log_det.curvature(used, term.factor)).T


def only_log_det(tape: Tape) -> OuterLogDet | None:
    """The tape's only atom, if that is a log determinant of ``x`` itself."""
    alone = len(tape.log_dets) == 1 and not tape.has_other_atoms
    return tape.log_dets[0] if alone and tape.log_dets[0].is_x else None


def closed_form(tape: Tape) -> Floats | None:
    """``trace(A @ M) - factor * log det M`` is least at ``factor * inv(A)``."""
    if (term := only_log_det(tape)) is None:
        return None
    slopes = (tape.linear[: tape.size] / term.shape.copies)[term.shape.positions]
    if not (slopes.diagonal() > 0).all():
        return None
    sizes = np.sqrt(np.outer(slopes.diagonal(), slopes.diagonal()))
    if null_space(slopes / sizes, _INVERTIBLE).size:
        return None
    inverse = np.linalg.inv(slopes / sizes) / sizes
    return term.factor * inverse.take(term.shape.flat) - term.constant


def where_definite(tape: Tape) -> Floats:
    """The least ``x`` that brings the matrices of the log determinants nearest to identities."""
    terms = list(tape.log_dets.values())
    matrix = sparse.vstack([term.matrix for term in terms])
    wanted = np.concatenate([(term.shape.copies == 1) - term.constant for term in terms])
    return lsqr(matrix, wanted)[0]
