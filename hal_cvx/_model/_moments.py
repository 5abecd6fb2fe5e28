"""Weighted moments of columns. Those of two sets of rows merge, so memory is one partition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import helmert

from hal_cvx._model._common import Floats

CONSTANT = 8 * np.finfo(float).eps  # a column that varies less than this share of its mean
_IN_CACHE = 32_768  # numbers copied at once, since a copy may transpose them
_LEAST_COPIED = 64  # rows, so that each column gets whole cache lines
_SLICE = 2048  # rows factorised at once: they stay in cache, and a partition is never copied whole


def centre(matrix: Floats, weight: Floats, out: Floats) -> tuple[Floats, Floats]:
    """Write the centred columns to ``out``, and return their means as ``anchor + drift``.

    The anchor is one of the rows. Measuring from it loses nothing when the means are large, and
    makes a constant column exactly zero.
    """
    anchor = matrix[np.argmax(weight)].copy()
    step = max(_LEAST_COPIED if out.flags.f_contiguous else 1, _IN_CACHE // max(matrix.shape[1], 1))
    for start in range(0, len(matrix), step):
        rows = slice(start, start + step)
        out[rows] = matrix[rows] - anchor
    drift = (weight / weight.sum()) @ out
    out -= drift
    return anchor, drift


@dataclass(frozen=True)
class Moments:
    """The total weight, the means, and a factor R such that R'R is the centred cross-product.

    Moments that are not ``joint`` keep only the diagonal of that, so R is one row.
    """

    n_samples: float
    anchor: Floats
    drift: Floats
    factor: Floats
    n_rows: int = 0  # of positive weight
    joint: bool = True

    @classmethod
    def of(cls, matrix: Floats, weight: Floats, joint: bool = True) -> "Moments":
        """With a factor that is as tall as the matrix, if they are joint."""
        if not weight.all():
            matrix, weight = matrix[weight > 0], weight[weight > 0]
        factor = np.empty_like(matrix, dtype=float)
        anchor, drift = centre(matrix, weight, factor)
        factor *= np.sqrt(weight)[:, None]
        moments = cls(float(weight.sum()), anchor, drift, factor, len(weight), joint)
        return moments if joint else moments._compact()

    @classmethod
    def side_by_side(cls, matrices: Sequence[Floats], weight: Floats) -> "Moments":
        """The joint moments of several matrices' columns, with a triangular factor."""
        width = sum(each.shape[1] for each in matrices)
        used, step = np.flatnonzero(weight), max(_SLICE, 8 * width)
        slices = (used[start : start + step] for start in range(0, len(used), step))
        parts = (
            cls.of(np.hstack([each[rows] for each in matrices]), weight[rows])._compact()
            for rows in slices
        )
        empty = cls(0.0, np.zeros(width), np.zeros(width), np.zeros((0, width)))
        return reduce(cls.merged, parts, empty)

    @classmethod
    def marginal(cls, n_samples: float, mean: Floats, variance: Floats) -> "Moments":
        return cls(n_samples, mean, 0 * mean, np.sqrt(n_samples * variance)[None], joint=False)

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both sets of rows."""
        if other.n_samples > self.n_samples:
            return other.merged(self)
        if not other.n_samples:
            return self
        total = self.n_samples + other.n_samples
        share = other.n_samples / total
        gap = (other.anchor - self.anchor) + (other.drift - self.drift)
        between = np.sqrt(self.n_samples * share) * gap
        return replace(
            self,
            n_samples=total,
            drift=self.drift + share * gap,
            factor=np.vstack([self.factor, other.factor, between]),
            n_rows=self.n_rows + other.n_rows,
        )._compact()

    @property
    def mean(self) -> Floats:
        return self.anchor + self.drift

    @property
    def variance(self) -> Floats:
        """With divisor n, like the covariance."""
        return np.einsum("ij,ij->j", self.factor, self.factor) / self.n_samples

    @property
    def covariance(self) -> Floats:
        return self.factor.T @ self.factor / self.n_samples

    def centred_rows(self) -> tuple[Floats, Floats]:
        """A few rows and their weights, with mean zero and the same covariance and total weight."""
        count = len(self.factor) + 1
        varies = np.sqrt(self.variance) > CONSTANT * np.abs(self.mean)
        # Helmert's contrasts are orthonormal and sum to zero.
        rows = np.sqrt(count / self.n_samples) * helmert(count).T @ (self.factor * varies)
        return rows, np.full(count, self.n_samples / count)

    def _compact(self) -> "Moments":
        if self.joint:
            return replace(self, factor=np.asarray(np.linalg.qr(self.factor, mode="r")))
        return replace(self, factor=np.sqrt(self.n_samples * self.variance)[None])
