"""What a Gaussian model says of the missing values in rows of data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, Ints, Mask

_FREE_PADDING = 2000  # numbers, which cost about as much as the NumPy calls of one more batch


class Completion(NamedTuple):
    """What a precision matrix and a mean say of the missing values. Sums are weighted."""

    mean: Floats
    residuals: Floats  # the rows less the mean, with each gap at its conditional mean
    uncertainty: Floats  # the sum of the conditional covariances
    log_det: float  # the sum of log det omega[gaps, gaps]
    trust: Floats | float = 1.0  # under heavy tails, each row's factor in the covariance
    excess: float = 0.0  # and the loss less that of Gaussian rows with those factors


class IncompleteRows:
    """Weighted rows with NaN in their gaps.

    Given the rest of a row, its gaps have the precision ``omega[gaps, gaps]``. So a pattern of
    gaps needs only that small inverse, and those of like size are taken together.
    """

    def __init__(self, matrix: Floats, weight: Floats) -> None:
        self.missing: Mask = np.isnan(matrix)
        self.values = np.ascontiguousarray(np.where(self.missing, 0.0, matrix))
        self.weight, self.n_samples = weight, float(weight.sum())
        counts = self.missing.sum(axis=1)
        self.n_missing, self._total = float(weight @ counts), weight @ self.values
        self._batches = [_Batch(self.missing, weight, rows) for rows in _batched(counts)]

    def complete(self, omega: Floats, mean: Floats | None = None) -> Completion:
        """The E-step. A mean that is left out is the likeliest one under ``omega``."""
        order, entries = len(omega), np.append(omega, [0.0, 1.0])
        inverses, summed, log_det = [], np.zeros(len(entries)), 0.0
        for batch in self._batches:
            inverse, log_dets = _inverse_and_log_det(entries.take(batch.submatrices))
            weighted = inverse * batch.pattern_weight
            summed += np.bincount(batch.submatrices.ravel(), weighted.ravel(), len(entries))
            log_det += float(batch.pattern_weight @ log_dets)
            inverses.append(inverse.take(batch.pattern, axis=2))
        uncertainty, products = summed[:-2].reshape(order, order), self.values @ omega
        pulls = [products.take(batch.cells) for batch in self._batches]

        if mean is None:  # the residuals are linear in the mean, and must sum to zero
            total = self._total.copy()
            for batch, inverse, pull in zip(self._batches, inverses, pulls, strict=True):
                shift = np.einsum("ijr,jr->ir", inverse, pull) * batch.weight
                total -= np.bincount(batch.columns, shift[batch.real], order)
            mean = np.linalg.solve(self.n_samples * np.eye(order) - uncertainty @ omega, total)
        residuals, own = self.values - mean, mean @ omega
        for batch, inverse, pull in zip(self._batches, inverses, pulls, strict=True):
            shift = np.einsum("ijr,jr->ir", inverse, pull - own.take(batch.gaps))
            residuals.ravel()[batch.cells[batch.real]] -= shift[batch.real]
        return Completion(mean, residuals, uncertainty, log_det)

    def covariance(self, completion: Completion) -> Floats:
        """The expected covariance of the complete rows, with divisor n."""
        rooted = completion.residuals * np.sqrt(self.weight * completion.trust)[:, None]
        return (rooted.T @ rooted + completion.uncertainty) / self.n_samples

    def total_loss(self, omega: Floats, mean: Floats) -> float:
        """The negative log-likelihood of the observed values, constants included."""
        _, residuals, _, log_det, *_ = self.complete(omega, mean)
        spread = self.weight @ (residuals @ omega * residuals).sum(axis=1)
        constant = (self.n_samples * len(omega) - self.n_missing) * np.log(2 * np.pi)
        log_det -= self.n_samples * np.linalg.slogdet(omega)[1]
        return float(spread + constant + log_det) / 2


class _Batch:
    """Rows that are padded to one number of gaps, with independent variables of precision 1.

    Rows and patterns run along the last axis, where NumPy is quickest.
    """

    def __init__(self, missing: Mask, weight: Floats, rows: Ints) -> None:
        order, size = missing.shape[1], missing[rows].sum(axis=1).max()
        gaps = np.sort(np.where(missing[rows], np.arange(order), order), axis=1)[:, :size]
        distinct, pattern = np.unique(gaps, axis=0, return_inverse=True)
        self.pattern, self.weight = pattern.ravel(), weight[rows]
        self.pattern_weight = np.bincount(self.pattern, self.weight)
        # Places in the flattened omega, which is followed by a zero and a one for the padding.
        one, other = distinct.T[:, None], distinct.T[None, :]
        padding = order**2 + np.eye(size, dtype=np.intp)[:, :, None]
        places = np.where(np.maximum(one, other) < order, one * order + other, padding)
        self.submatrices = np.ascontiguousarray(places)
        self.real = np.ascontiguousarray(order > gaps.T)
        self.gaps = np.ascontiguousarray(gaps.T % order)
        self.columns, self.cells = self.gaps[self.real], rows * order + self.gaps


def _batched(counts: Ints) -> Iterator[Ints]:
    """The incomplete rows, in groups whose numbers of gaps differ by little that is costly."""
    sizes, left = np.unique(counts[counts > 0]), counts > 0
    while len(sizes):
        padding = np.bincount(counts)[sizes] * (sizes[-1] ** 2 - sizes**2)
        smallest = sizes[np.cumsum(padding[::-1])[::-1] <= _FREE_PADDING][0]
        yield np.flatnonzero(left & (counts >= smallest))
        sizes, left = sizes[sizes < smallest], left & (counts < smallest)


def _inverse_and_log_det(submatrices: Floats) -> tuple[Floats, Floats]:
    """Of positive definite matrices. LAPACK takes one at a time, so many are swept together."""
    if submatrices.shape[2] < 4 * len(submatrices):
        roots = np.linalg.cholesky(submatrices.T).diagonal(axis1=1, axis2=2)
        return np.linalg.inv(submatrices.T).T, 2 * np.log(roots).sum(axis=1)
    pivots = np.empty(submatrices.shape[1:])
    with np.errstate(all="ignore"):
        for k, pivot in enumerate(pivots):
            pivot[:] = submatrices[k, k]
            scaled = submatrices[k] / pivot
            submatrices -= submatrices[k][:, None] * scaled
            submatrices[k] = submatrices[:, k] = scaled
            submatrices[k, k] = -1 / pivot
    if not (pivots > 0).all():
        raise np.linalg.LinAlgError("The precision matrix is not positive definite.")
    return -submatrices, np.log(pivots).sum(axis=0)
