"""Finding the columns whose spread is due to a few far-out rows, such as a sentinel of 99999.

Centred at its mean, the rest of such a column is all but a copy of the intercept. Once the fit
has discounted the far rows, Newton's equations would be singular to rounding.
"""

from typing import Any

import numpy as np

from hal_cvx._model._common import Floats, Ints

_FAR = 100.0  # the standard deviation over the spread of the usual rows
_SAMPLE = 64  # rows; a pass over them all would slow every fit, and the answer is only a hint


def dense_far_out(matrix: Floats, deviations: Floats) -> tuple[Ints, Floats]:
    """The columns, and a usual value of each."""
    sample = matrix[:: 1 + len(matrix) // _SAMPLE]
    steps = np.abs(sample[1:9] - sample[:-1][:8])
    index = (3 * (steps < 3 * deviations / _FAR).sum(axis=0) >= max(len(steps), 1)).nonzero()[0]
    if not len(index):
        return index, np.zeros(0)
    middles = np.sort(sample[:, index], axis=0)[(len(sample) - 1) // 2]
    distances = np.abs(sample[:, index] - middles)
    near = np.count_nonzero((distances > 0) & (distances < deviations[index] / _FAR), axis=0)
    far = (near > 0) & (2 * near >= np.count_nonzero(distances, axis=0))
    return index[far], middles[far]


def sparse_far_out(matrix: Any, deviations: Floats) -> tuple[Ints, Floats]:
    """The same for a matrix that is stored by columns, whose usual value is zero."""
    starts, counts = matrix.indptr[: len(deviations)], np.diff(matrix.indptr)[: len(deviations)]
    index = (counts > 1).nonzero()[0]
    sizes = [np.abs(matrix.data[starts[index] + counts[index] // 3 * k]) for k in (0, 1, 2)]
    index = index[np.count_nonzero(sizes < deviations[index] / _FAR, axis=0) > 1]
    return index, np.zeros(len(index))
