"""Each row's weighted Hessian in its predictors, and the Hessian that follows for ``x``."""

from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from hal_cvx._losses._design import Design
from hal_cvx._model._common import Floats, Ints

_SLICE = 2**22  # entries of a temporary array


class RowCurvature(NamedTuple):
    """``diagonal`` has the shape of ``eta``. Predictors that interact have one of the others."""

    diagonal: Floats
    matrices: Floats | None = None
    outer: Floats | None = None  # off the diagonal, a row's Hessian is -outer(v, v)

    @classmethod
    def of_matrices(cls, matrices: Floats, least: float = 0.0) -> "RowCurvature":
        return cls(np.maximum(matrices.diagonal(axis1=1, axis2=2), least), matrices)

    def times(self, changes: Floats) -> Floats:
        """The product with changes in ``eta``, which run along a last axis."""
        if self.matrices is not None:
            return self.matrices @ changes
        if self.outer is None:
            return self.diagonal[..., None] * changes
        tilted = self.outer[..., None] * changes
        others = tilted.sum(axis=1, keepdims=True) - tilted
        return self.diagonal[..., None] * changes - self.outer[..., None] * others

    def through(self, design: Design, index: Ints) -> Floats:
        """These rows and columns of the Hessian in the coefficients."""
        if self.diagonal.ndim == 1:
            return design.cross(index, index, self.diagonal)
        runs = list(by_predictor(index, design.shape[1]))
        if self.outer is None:
            hessian = np.zeros((len(index), len(index)))
        else:
            hessian = _minus_outer_products(design, index, self.outer)
        for k, places, columns in runs:
            hessian[places, places] = design.cross(columns, columns, self.diagonal[:, k])
        if self.matrices is not None:
            for (j, rows, left), (k, places, right) in combinations(runs, 2):
                hessian[rows, places] = design.cross(left, right, self.matrices[:, j, k])
                hessian[places, rows] = hessian[rows, places].T
        return hessian


def by_predictor(index: Ints, width: int) -> Iterator[tuple[int, slice, Ints]]:
    """Each predictor that has coefficients in a sorted index, where they stand, and its columns."""
    predictors, columns = np.divmod(index, width)
    starts = np.flatnonzero(np.diff(predictors, prepend=-1))
    for start, end in pairwise([*starts, len(index)]):
        yield predictors[start], slice(start, end), columns[start:end]


def _minus_outer_products(design: Design, index: Ints, outer: Floats) -> Floats:
    predictors, columns = np.divmod(index, design.shape[1])
    distinct, places = np.unique(columns, return_inverse=True)
    dense, hessian = design.columns(distinct), np.zeros((len(index), len(index)))
    step = max(len(index), _SLICE // (len(index) + 1))
    for start in range(0, len(dense), step):  # so that memory is not rows times coefficients
        rows = slice(start, start + step)
        tilted = dense[rows][:, places] * outer[rows][:, predictors]
        hessian -= tilted.T @ tilted
    return hessian
