"""The second selection: the columns that predict a given column."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import solve_triangular

from hal_cvx._inference._curvature import COLLINEAR, independent
from hal_cvx._model._common import Floats, Ints

_CACHED = 10**7  # numbers


class Predictors:
    """Forward selection on a correlation matrix, of which only the columns in use are formed.

    ``correlations(j)`` is its column ``j``. ``room`` is the most columns that a refit should have.
    """

    def __init__(
        self, correlations: Callable[[int], Floats], count: int, n_samples: float, room: float
    ) -> None:
        self._column = lru_cache(max(_CACHED // count, 1))(correlations)
        self._factor = lru_cache(2)(self._factorise)
        self._count, self._n_samples, self.room = count, n_samples, min(room, count - 1)

    def of(self, column: int, given: Ints) -> Ints:
        """``given`` and the column, with each other column that predicts it beyond chance."""
        chosen = given[given != column].tolist()
        if len(chosen) >= self.room:
            return np.union1d(given, [column])
        factor = self._factor(tuple(chosen))
        unexplained = 1 - np.einsum("ij,ij->j", factor, factor)
        shared = self._column(column) - factor[:, column] @ factor
        while len(chosen) < self.room and (left := shared[column]) > COLLINEAR:
            gains = shared**2 / np.where(unexplained > COLLINEAR, unexplained, np.inf)
            gains[column] = 0.0
            best = int(np.argmax(gains))
            # The likelihood ratio must beat the best that so many idle columns would reach.
            ratio = -(self._n_samples - len(factor) - 2) * np.log(
                max(1 - gains[best] / left, 1e-300)
            )
            if ratio <= 2 * np.log(self._count):
                break
            row = (self._column(best) - factor[:, best] @ factor) / unexplained[best] ** 0.5
            shared, unexplained = shared - row[column] * row, unexplained - row**2
            factor = np.vstack([factor, row])
            chosen.append(best)
        return np.union1d(chosen, [column]).astype(np.intp)

    def _factorise(self, given: tuple[int, ...]) -> Floats:
        """Rows whose cross-product is the part of the matrix that these columns explain."""
        rows = np.array([self._column(each) for each in given]).reshape(-1, self._count)
        if not rows.any():
            return rows[:0]
        square = rows[:, given]
        kept = independent(square)
        root = np.linalg.cholesky(square[np.ix_(kept, kept)])
        return solve_triangular(root, rows[kept], lower=True, check_finite=False)


def with_ties(predictors: Predictors, labels: Ints | None, column: int, given: Ints) -> Ints:
    """The columns of a refit, when equalities link those that share a label.

    To leave out a linked column is to add an equality, so they all come if there is room. If not,
    each that came anyway is part of the comparison, and brings the columns that predict it.
    """
    chosen = predictors.of(column, given)
    if labels is None:
        return chosen
    linked = np.flatnonzero(np.isin(labels, labels[chosen]))
    if len(linked) <= predictors.room + 1:
        return linked
    for partner in chosen[labels[chosen] == labels[column]]:
        chosen = predictors.of(partner, chosen)
    return chosen
