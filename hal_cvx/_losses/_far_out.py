"""Columns whose spread is due to a few far-out rows, such as a sentinel of 99999.

Such a column breaks three things that otherwise hold, and all three are mended here.

- Centred at its mean, the rest of it is all but a copy of the intercept. Once the fit has
  discounted the far rows, Newton's equations would be singular to rounding. So it is centred among
  the usual rows.
- Its noise is no longer its norm under the mean curvature, since a far row that is fitted
  perfectly has lost its own. So each row's curvature is used.
- While a far row is on its way to that fit, its curvature hides what the others want. So slopes
  are measured against the noise of the usual rows alone.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hal_cvx._model._common import Floats, Ints

_FAR = 100.0  # the standard deviation over the spread of the usual rows
_SAMPLE = 64  # rows; a pass over them all would slow every fit, and the answer is only a hint
_STEPS = 8  # between sampled rows, of which a third must be small for a column to be looked at
_USUAL = 0.4  # the quantile of a column's non-zero squares that stands for its usual rows
_LEAST_SHARE = 1e-6  # of a column's noise; rounding hides a slope that is smaller against it


def find_far_out(matrix: Any, deviations: Floats) -> tuple[Ints, Floats]:
    """The columns, and a usual value of each. A sparse matrix must be stored by columns."""
    return (_in_sparse if sparse.issparse(matrix) else _in_dense)(matrix, deviations)


class FarOut(NamedTuple):
    """The far-out columns of a design. Arrays by column have a row for each predictor."""

    columns: Ints
    squares: Any  # of their entries
    usual_norms: Floats  # for a total weight of 1

    @classmethod
    def of(cls, matrix: Any, columns: Ints) -> "FarOut | None":
        if not len(columns):
            return None
        squares = matrix[:, columns] ** 2
        by_column = sparse.csc_array(squares)
        by_column.eliminate_zeros()
        parts = np.split(by_column.data, by_column.indptr[1:-1])
        return cls(columns, squares, np.sqrt([np.quantile(part, _USUAL) for part in parts]))

    def noise(self, noise: Floats, curvature: Floats) -> Floats:
        """The noise of all columns, with that of these taken from each row's curvature."""
        own, noise = np.sqrt(curvature.T @ self.squares), noise.copy()
        noise[..., self.columns] = np.where(own > 0, own, noise[..., self.columns])
        return noise

    def usual_noise(self, noise: Floats, total_curvature: Any) -> Floats:
        """The noise, less the far rows' part."""
        whole, usual = noise[..., self.columns], noise.copy()
        without = np.multiply.outer(np.sqrt(total_curvature), self.usual_norms)
        usual[..., self.columns] = np.clip(without, _LEAST_SHARE * whole, whole)
        return usual


def curvature_from_slopes(slopes: Floats, total_curvature: Any) -> Floats:
    """For coupled rows, which have none of their own. One that is fitted perfectly has no slope."""
    sizes = np.abs(slopes)
    totals = sizes.sum(axis=0)
    return sizes * (total_curvature / np.where(totals > 0, totals, 1.0))


def _in_dense(matrix: Floats, deviations: Floats) -> tuple[Ints, Floats]:
    sample = matrix[:: 1 + len(matrix) // _SAMPLE]
    steps = np.abs(sample[1 : _STEPS + 1] - sample[:-1][:_STEPS])
    small_steps = (steps < 3 * deviations / _FAR).sum(axis=0)
    index = (3 * small_steps >= max(len(steps), 1)).nonzero()[0]
    if not len(index):
        return index, np.zeros(0)
    middles = np.sort(sample[:, index], axis=0)[(len(sample) - 1) // 2]
    distances = np.abs(sample[:, index] - middles)
    near = np.count_nonzero((distances > 0) & (distances < deviations[index] / _FAR), axis=0)
    far = (near > 0) & (2 * near >= np.count_nonzero(distances, axis=0))
    return index[far], middles[far]


def _in_sparse(matrix: Any, deviations: Floats) -> tuple[Ints, Floats]:
    """The usual value is zero. Of three stored entries, two must be near it."""
    starts, counts = matrix.indptr[: len(deviations)], np.diff(matrix.indptr)[: len(deviations)]
    index = (counts > 1).nonzero()[0]
    sizes = [np.abs(matrix.data[starts[index] + counts[index] // 3 * k]) for k in (0, 1, 2)]
    index = index[np.count_nonzero(sizes < deviations[index] / _FAR, axis=0) > 1]
    return index, np.zeros(len(index))
