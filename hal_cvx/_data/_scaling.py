"""Centring and scaling the columns of a design, without making a sparse one dense."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._losses._design import Design
from hal_cvx._losses._far_out import FarOut, find_far_out
from hal_cvx._model._common import Floats
from hal_cvx._model._moments import CONSTANT, centre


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
    scales, factors, squares = column_scales(means, variances, intercept, standardize)
    if not intercept:
        means = np.zeros(len(means))

    far, usual = find_far_out(scaled if is_sparse else matrix, np.sqrt(variances))
    if intercept and len(far):
        squares[far] += (means[far] - usual) ** 2
        means[far] = usual
        if not is_sparse:
            scaled[:, far] = matrix[:, far] - usual

    shift = None
    norms = np.sqrt(n * squares) * factors
    if is_sparse:
        starts = scaled.indptr[: len(means) + 1]
        scaled.data[: starts[-1]] *= factors.repeat(np.diff(starts))
        shift = np.append(means * factors, np.zeros(int(intercept)))
    elif (factors != 1).any():
        scaled[:, : len(means)] *= factors
    if intercept:
        norms = np.append(norms, np.sqrt(n))
    design = Design(scaled, shift, weight, norms, intercept, FarOut.of(scaled, far))
    return Columns(design, means, scales)


def column_scales(
    means: Floats, variances: Floats, intercept: bool, standardize: bool
) -> tuple[Floats, Floats, Floats]:
    """What to divide by; its inverse, or zero for an idle column; and the mean squares."""
    variances[variances <= (CONSTANT * means) ** 2] = 0.0
    squares = variances if intercept else variances + means**2
    scales = np.ones(len(means))
    if standardize:
        # Without an intercept a constant column is a real predictor, scaled by its size.
        scales = np.sqrt(np.where(variances > 0, variances, np.where(squares > 0, squares, 1.0)))
    return scales, np.where(squares > 0, 1 / scales, 0.0), squares


def _dense_copy(matrix: Floats, weight: Floats, intercept: bool) -> tuple[Any, Floats, Floats]:
    """A copy, centred if there is an intercept, with its means and variances."""
    (rows, columns), shares = matrix.shape, weight / weight.sum()
    # Columns are read one by one, but of wide data too few to repay transposing them all.
    by_row = columns > rows and matrix.flags.c_contiguous
    copy = np.empty((rows, columns + intercept), order="C" if by_row else "F")
    copy[:, columns:] = 1.0
    body = copy[:, :columns]
    anchor, drift = centre(matrix, weight, body)
    uniform = shares.min() == shares.max()
    if uniform:
        variances = np.einsum("ij,ij->j", body, body) / rows
    else:
        variances = np.einsum("ij,ij,i->j", body, body, shares)
    if not intercept:
        body[:] = matrix
    return copy, anchor + drift, variances


def _sparse_copy(matrix: Any, weight: Floats, intercept: bool) -> tuple[Any, Floats, Floats]:
    """An uncentred copy, with its means and variances."""
    matrix = sparse.csc_array(matrix)
    (rows, columns), shares = matrix.shape, weight / weight.sum()
    counts, ones = np.diff(matrix.indptr), rows * intercept
    data = np.ones(matrix.nnz + ones)
    values = data[: matrix.nnz]  # scratch space, until it receives the copy

    def column_sums() -> Floats:
        return sparse.csr_array((values, matrix.indices, matrix.indptr), (columns, rows)) @ shares

    # The share of the weight on implicit zeros, which must be exactly none in a full column.
    implicit = np.where(counts == rows, 0.0, np.maximum(1 - column_sums(), 0.0))
    means = matrix.T @ shares
    np.subtract(matrix.data, means.repeat(counts), out=values)
    drift = column_sums() - implicit * means
    values *= values
    variances = column_sums() + implicit * means**2 - drift**2
    values[:] = matrix.data

    indices = np.append(matrix.indices, np.arange(ones, dtype=matrix.indices.dtype))
    starts = np.append(matrix.indptr, matrix.indptr[-1:] + rows) if intercept else matrix.indptr
    copy = sparse.csc_array((data, indices, starts), (rows, columns + intercept))
    return copy, means + drift, variances
