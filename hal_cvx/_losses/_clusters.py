"""How much more each coefficient's slope varies when rows come in groups: its design effect."""

from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._losses._design import Design
from hal_cvx._model._common import Floats, Ints

_NUMBERS = 2**22  # in the columns that are made dense at once
_CLEARLY = 2.0  # standard errors of a variance that is measured between groups


def design_effects(design: Design, slopes: Floats, groups: Ints) -> Floats:
    """For each column, and at least 1. ``slopes`` are the rows' weighted slopes in one predictor.

    It is Moulton's (1986) factor, which takes all pairs in a group to be equally correlated. That
    is stable even among few groups. A column's own sandwich replaces it where it is clearly larger,
    as when both the column and the noise drift over time.
    """
    codes, weight = np.unique(groups, return_inverse=True)[1], design.weight
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    correlation = max(_within_groups(members, weight, slopes / weight), 0.0)
    margin, effects = 1 + _CLEARLY * np.sqrt(2 / members.shape[0]), []
    count = -(-len(codes) * design.shape[1] // _NUMBERS)
    for index in np.array_split(np.arange(design.shape[1]), min(count, design.shape[1])):
        columns = design.columns(index)
        squares = members @ (weight[:, None] * columns**2)
        total = np.where(squares.any(axis=0), squares.sum(axis=0), 1.0)
        between = ((members @ (weight[:, None] * columns)) ** 2).sum(axis=0)
        moulton = 1 + correlation * np.maximum(between / total - 1, 0.0)
        # Each group's slope, less its share of what the column itself would explain.
        scores = members @ (slopes[:, None] * columns)
        scores -= squares / total * scores.sum(axis=0)
        alone = (slopes**2 / weight) @ columns**2
        sandwich = (scores**2).sum(axis=0) / np.where(alone > 0, alone, np.inf)
        effects.append(np.where(sandwich > margin * moulton, sandwich, moulton))
    return np.concatenate(effects)


def _within_groups(members: Any, weight: Floats, values: Floats) -> float:
    """The correlation of two rows in one group, for values of mean zero."""
    sizes, squares = members @ weight, weight @ values**2
    pairs = sizes @ sizes - weight.sum()
    if not (pairs > 0 and squares > 0):
        return 0.0
    products = np.sum((members @ (weight * values)) ** 2) - squares
    return min(float(products / pairs * weight.sum() / squares), 1.0)
