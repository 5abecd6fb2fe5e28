"""The nearest point of each kind of cone, and the Jacobian of that map.

The projections are in Parikh and Boyd (2014), "Proximal algorithms". Where one has no derivative,
the Jacobian is a limit of nearby ones, as in Qi and Sun (1993), "A nonsmooth version of Newton's
method".
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dsyevd

from hal_cvx._model._common import Floats, Ints, Mask

_LARGEST_DENSE = 100_000  # entries; up to here, a sparse product's overhead outweighs its saving
_LEAST_LENGTH = 1e-300  # avoids 0 / 0 on a cone's axis
# The closed form of a semidefinite Gram matrix is square in the entries that the columns use.
# Where those are many, and far more than the columns, a product for each column is cheaper.
_MANY_ENTRIES, _MANY_PER_COLUMN = 1000, 3


class Orthant:
    """Entries that may not be negative, apart from those that are ``free``."""

    def __init__(self, point: Floats, free: Mask) -> None:
        self._kept = free | (point > 0)
        self.value, self.active = point * self._kept, bool(self._kept.any())

    def times(self, direction: Floats) -> Floats:
        return direction * self._kept

    def gram(self, columns: Any) -> Floats:
        """``columns.T @ jacobian @ columns``, for sparse columns."""
        if columns.shape[0] * columns.shape[1] > _LARGEST_DENSE:
            return (columns.T @ (sparse.diags_array(self._kept * 1.0) @ columns)).toarray()
        rows = columns.toarray()[self._kept]
        return rows.T @ rows


class SecondOrder:
    """Cones ``norm(w) <= t`` of one size, each listed as ``t`` and then ``w``."""

    def __init__(self, point: Floats, size: int) -> None:
        cones = point.reshape(-1, size)
        length = np.maximum(np.linalg.norm(cones[:, 1:], axis=1, keepdims=True), _LEAST_LENGTH)
        # The point has the eigenvalues t + length and t - length, along these two axes.
        self._axes = [
            np.hstack([np.ones_like(length), sign * cones[:, 1:] / length]) / 2**0.5
            for sign in (1, -1)
        ]
        values = [cones[:, :1] + length, cones[:, :1] - length]
        high, low = (np.maximum(each, 0.0) for each in values)
        self.value = ((high * self._axes[0] + low * self._axes[1]) / 2**0.5).ravel()
        self._across = np.where(low > 0, 1.0, np.minimum(high / (2 * length), 1.0))
        self._along = [(each > 0) - self._across for each in values]
        self.active = bool(high.any())

    def times(self, direction: Floats) -> Floats:
        cones = direction.reshape(*self._axes[0].shape, -1)
        product = self._across[..., None] * cones
        for axis, factor in zip(self._axes, self._along, strict=True):
            product += (factor * axis)[..., None] * np.einsum("ij,ijk->ik", axis, cones)[:, None]
        return product.reshape(direction.shape)

    def gram(self, columns: Any) -> Floats:
        spread = sparse.diags_array(self._across.repeat(self._axes[0].shape[1]))
        product, count = (columns.T @ (spread @ columns)).toarray(), len(self._across)
        for axis, factor in zip(self._axes, self._along, strict=True):
            layout = (axis.ravel(), np.arange(axis.size), np.arange(count + 1) * axis.shape[1])
            along = (sparse.csr_array(layout, shape=(count, axis.size)) @ columns).toarray()
            product += along.T @ (factor * along)
        return product


@lru_cache(maxsize=8)
def triangle(order: int) -> tuple[Ints, Ints, Floats, Ints]:
    """How SCS lists a symmetric matrix: rows, columns, factors, and each entry's place."""
    rows, columns = np.triu_indices(order)
    places = np.empty((order, order), np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows, columns, np.where(rows == columns, 1.0, 2**0.5), places


class Semidefinite:
    """Symmetric matrices with no negative eigenvalue, listed as `triangle` says."""

    def __init__(self, point: Floats, order: int) -> None:
        self._rows, self._columns, self._factors, self._places = triangle(order)
        matrix = self._matrix(point)
        # A negative definite matrix projects to zero, and Cholesky's method shows that cheaply.
        _, failed = dpotrf(-matrix.T, overwrite_a=1, clean=0)
        self.active = bool(failed)
        self.value = np.zeros(len(point))
        if self.active:
            values, self._vectors, _ = dsyevd(matrix.T, overwrite_a=1)
            positive = values[values > 0]
            self._top = self._vectors[:, order - len(positive) :]
            self.value = self._listed((self._top * positive) @ self._top.T)
            # Divided differences of max(., 0). A pair of opposite signs stands for its mirror too.
            self._ratios = np.ones((order, len(positive)))
            below = values[: order - len(positive), None]
            self._ratios[: len(below)] = 2 * positive / (positive - below)

    def times(self, direction: Floats) -> Floats:
        turned = self._vectors.T @ (self._matrix(direction) @ self._top)
        half = self._vectors @ (self._ratios * turned) @ self._top.T
        return self._listed(half + half.T) / 2

    def gram(self, columns: Any) -> Floats:
        used = np.unique(columns.indices)
        if len(used) > max(_MANY_ENTRIES, _MANY_PER_COLUMN * columns.shape[1]):
            return columns.T @ np.column_stack([self.times(each) for each in columns.toarray().T])
        first, second, rank = self._rows[used], self._columns[used], self._top.shape[1]
        # Within the positive eigenspace the Jacobian is the projection on both sides.
        projector = self._top @ self._top.T
        left, right = projector[first], projector[second]
        gram = left.take(first, 1) * right.take(second, 1)
        gram += left.take(second, 1) * right.take(first, 1)
        # Between that and the rest, each pair of eigenvectors has its own ratio.
        rest = self._vectors[:, :-rank]
        pairs = np.stack([rest[first], rest[second]], axis=2) @ np.stack(
            [self._top[second], self._top[first]], axis=1
        )
        pairs = (
            pairs.reshape(len(used), rest.shape[1] * rank)
            * np.sqrt(self._ratios[:-rank] / 2).ravel()
        )
        gram += pairs @ pairs.T
        rows = np.searchsorted(used, columns.indices)
        sizes = columns.data * self._factors[columns.indices] / 2**0.5
        picks = sparse.csr_array((sizes, rows, columns.indptr), shape=(columns.shape[1], len(used)))
        return picks @ (picks @ gram).T

    def _matrix(self, listed: Floats) -> Floats:
        return (listed / self._factors)[self._places]

    def _listed(self, matrix: Floats) -> Floats:
        return matrix[self._rows, self._columns] * self._factors
