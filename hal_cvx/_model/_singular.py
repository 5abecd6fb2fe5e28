"""The one test for a singular matrix, which names the columns that make it so."""

import numpy as np

from hal_cvx._model._common import Floats, Ints

SINGULAR = 1e-10  # an eigenvalue of a correlation matrix below this is rounding error
_TAKES_PART = 1e-6  # a column's least loading on a relation that involves it


def null_space(matrix: Floats, below: float = SINGULAR) -> Floats:
    """As columns, the directions in which a symmetric matrix of size one is all but zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values <= below]


def unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    """A symmetric matrix without its units, and those units. A row of zeros stays as it is."""
    sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    return matrix / np.outer(sizes, sizes), sizes


def dependent_columns(products: Floats) -> Ints:
    """The columns that take part in an exact linear relation, given their cross-products."""
    relations = null_space(unit_diagonal(products)[0])
    return np.flatnonzero(np.linalg.norm(relations, axis=1) > _TAKES_PART)
