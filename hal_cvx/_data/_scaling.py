"""Centring and scaling the columns of a design, without making a sparse one dense."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._common import Floats
from hal_cvx._likelihoods._design import Design

_ROUNDING = 8 * np.finfo(float).eps  # a column that varies less than this share is constant
_BLOCK = 32_768  # numbers transposed at once, to stay in cache


@dataclass(frozen=True)
class Columns:
    """The design ``(X - means) / scales``, with a last column of ones if there is an intercept."""

    design: Design
    means: Floats
    scales: Floats


def scale_columns(matrix: Any, weight: Floats, intercept: bool, standardize: bool) -> Columns:
    """Centre if there is an intercept, which changes no estimate, and scale if asked to."""
    n, is_sparse = weight.sum(), sparse.issparse(matrix)
    scaled, means, variances = (_sparse_copy if is_sparse else _dense_copy)(
        matrix, weight, intercept
    )
    variances[variances <= (_ROUNDING * means) ** 2] = 0.0
    squares = variances if intercept else variances + means**2
    scales = np.ones(len(means))
    if standardize:
        # Without an intercept a constant column is a real predictor, scaled by its size.
        scales = np.sqrt(np.where(variances > 0, variances, np.where(squares > 0, squares, 1.0)))
    factors = np.where(squares > 0, 1 / scales, 0.0)
    if not intercept:
        means = np.zeros(len(means))

    shift = None
    norms = np.sqrt(n * squares) * factors
    if is_sparse:
        scaled.data *= factors.repeat(np.diff(scaled.indptr))
        shift = means * factors
        if intercept:
            scaled = sparse.hstack([scaled, np.ones((len(weight), 1))], format="csc")
            shift = np.append(shift, 0.0)
    elif (factors != 1).any():
        scaled[:, : len(means)] *= factors
    if intercept:
        norms = np.append(norms, np.sqrt(n))
    return Columns(Design(scaled, shift, weight, norms, intercept), means, scales)


def _dense_copy(matrix: Floats, weight: Floats, intercept: bool) -> tuple[Any, Floats, Floats]:
    """A column-major copy, centred if there is an intercept, with its means and variances."""
    (rows, columns), shares = matrix.shape, weight / weight.sum()
    copy = np.empty((rows, columns + intercept), order="F")
    copy[:, columns:] = 1.0
    body = copy[:, :columns]
    # Measuring from one of the rows makes a constant column exactly zero.
    anchor, step = matrix[np.argmax(weight)], max(64, _BLOCK // columns)
    for start in range(0, rows, step):
        body[start : start + step] = matrix[start : start + step] - anchor
    drift = shares @ body
    body -= drift
    uniform = shares.min() == shares.max()
    if uniform:
        variances = np.einsum("ij,ij->j", body, body) / rows
    else:
        variances = np.einsum("ij,ij,i->j", body, body, shares)
    if not intercept:
        body[:] = matrix
    return copy, anchor + drift, variances


def _sparse_copy(matrix: Any, weight: Floats, intercept: bool) -> tuple[Any, Floats, Floats]:
    copy = sparse.csc_array(matrix, copy=True)
    shares, counts = weight / weight.sum(), np.diff(copy.indptr)

    def column_sums(values: Floats) -> Floats:
        return sparse.csc_array((values, copy.indices, copy.indptr), shape=copy.shape).T @ shares

    means = copy.T @ shares
    means += (counts == len(weight)) * column_sums(copy.data - means.repeat(counts))
    implicit = np.where(counts == len(weight), 0.0, 1 - column_sums(np.ones(copy.nnz)))
    variances = column_sums((copy.data - means.repeat(counts)) ** 2)
    return copy, means, variances + np.maximum(implicit, 0.0) * means**2
