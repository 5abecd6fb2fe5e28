"""Making exactly equal the entries of an estimate whose difference a prior has set to zero.

Each is divided by its own column's scale on the way to the user's units, which rounds them apart.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hal_cvx._data._dataset import Estimate, Scaled
from hal_cvx._model._affine import Affine
from hal_cvx._model._common import Floats

_OPPOSITE = 1e-12  # relative; two factors that cancel so nearly differ only by that rounding


def with_exact_ties(scaled: Scaled, images: Affine, x: Floats) -> Estimate:
    """The estimate at an ``x`` that holds the unknowns and then their ``images``."""
    size = images.matrix.shape[1]
    estimate = scaled.in_user_units(x[:size])
    places = scaled.standardised(np.arange(size)).reshape(estimate.coef.shape).astype(np.intp)
    values, scales = np.zeros(size), scaled.point(np.ones(places.shape))
    values[places] = estimate.coef

    zeros = images.matrix[np.flatnonzero((x[size:] == 0) & (images.constant == 0))]
    pairs = zeros[np.flatnonzero(np.diff(zeros.indptr) == 2)]
    ends, factors = (
        pairs.indices.reshape(-1, 2),
        (pairs.data * scales[pairs.indices]).reshape(-1, 2),
    )
    ends = ends[np.abs(factors.sum(axis=1)) <= _OPPOSITE * np.abs(factors[:, 0])]
    graph = sparse.csr_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]

    common = values[np.unique(labels, return_index=True)[1]]
    common[labels[values == 0]] = 0.0
    return replace(estimate, coef=common[labels[places]])
