"""A model of log determinants as blocks of rows, each with a cheap proximal map.

The model is ``linear @ w + sum(h(matrix @ w + constant))`` over the blocks. The maps are in Parikh
and Boyd (2014), "Proximal algorithms".
"""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dsyevd

from hal_cvx._calculus._log_det import LogDet, triangle
from hal_cvx._model._affine import Affine
from hal_cvx._model._common import Floats, Ints, SolverError
from hal_cvx._model._loss import MatrixTerm
from hal_cvx._mstep._cones import Cone
from hal_cvx._mstep._penalty import Groups, Penalty


class MatrixBlock:
    """Minus a multiple of a log determinant, or without one the semidefinite cone.

    The rows are the matrix's triangle, scaled so that their length is its Frobenius norm.
    """

    def __init__(self, term: MatrixTerm, unit: float) -> None:
        self._shape = shape = triangle(len(term.scales))
        self.factor, self.entries = term.factor / unit, term.matrix.indices
        self._roots = np.sqrt(shape.copies)
        self.row_scales = np.sqrt(self.factor or 1.0) * self._roots * shape.outer(term.scales)
        self.rows = Affine(term.matrix, np.zeros(len(shape.rows))).scaled(self.row_scales)

    def is_definite(self, x: Floats) -> bool:
        return bool(np.isfinite(LogDet(self._shape, self.rows.matrix @ x / self._roots).value))

    def prox(self, point: Floats, rho: float, rank: int | None) -> Floats:
        values, vectors, failed = dsyevd((point / self._roots)[self._shape.positions].T)
        if failed:
            raise SolverError("An eigendecomposition failed.")
        if self.factor:
            root = np.sqrt(values * values + 4 * self.factor / rho)
            values = np.where(
                values > 0, (values + root) / 2, 2 * self.factor / rho / (root + np.abs(values))
            )
        else:
            count = min(int(np.count_nonzero(values > 0)), len(values) if rank is None else rank)
            values, vectors = values[len(values) - count :], vectors[:, len(values) - count :]
        half = vectors * np.sqrt(values)
        return (half @ half.T).take(self._shape.flat) * self._roots


def shrunk(point: Floats, penalty: Penalty, rho: float) -> Floats:
    """The proximal map of the kinks: signs, then soft thresholding, then that of the groups."""
    if penalty.signs is not None:
        point = np.where(penalty.signs.blocked(point), 0.0, point)
    point = point - np.clip(point, -penalty.l1 / rho, penalty.l1 / rho)
    if (groups := penalty.groups) is None:
        return point
    lengths = groups.lengths(point)
    return (
        point
        * np.maximum(lengths - groups.weights / rho, 0.0)
        / np.where(lengths > 0, lengths, 1.0)
    )


def within(point: Floats, cone: Cone) -> Floats:
    """The nearest point that meets a constraint, by Moreau's decomposition."""
    return point - cone.project(point - cone.limit).value


def per_unit(penalty: Penalty, index: Ints, scales: Floats, unit: float) -> Penalty:
    """The kinks on these entries, once they are multiplied by their scales."""
    kinks = penalty.kinks_on(index)
    groups = kinks.groups and Groups(kinks.groups.labels, kinks.groups.weights / scales / unit)
    return Penalty(kinks.l1 / scales / unit, groups, None, kinks.signs)


def widened(rows: Affine, width: int) -> Affine:
    """With columns of zeros for the helper variables of the constraints."""
    matrix = sparse.csr_array(rows.matrix, copy=True)
    matrix.resize((matrix.shape[0], width))
    return Affine(matrix, rows.constant)
