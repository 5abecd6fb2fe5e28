"""The Hessian of a tape as a sparse matrix, for many unknowns that each meet few others."""

from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._calculus._rules import Local
from hal_cvx._calculus._tape import Evaluation, Tape
from hal_cvx._model._common import Floats

_SMALL = 100  # unknowns; up to here, a dense Hessian is quicker
_FULL = 0.1  # the share of its entries from which a Hessian counts as dense


def sparse_hessian(tape: Tape, at: Evaluation) -> Any:
    """None if it is small or dense. If it has not changed, it is the same array as last time."""
    if tape.size <= _SMALL:
        return None
    atoms = [at.atom(k, atom.output) for layer in tape.layers for k, atom, _ in layer.atoms]
    if not all(isinstance(local, Local) for local, _ in atoms):
        return None
    curvatures = [
        (local.diagonal * np.ones(local.slopes.shape) * by).ravel() for local, by in atoms
    ]
    diagonal = not tape.inner and all(local.v is None for local, _ in atoms)
    last = tape.last_hessian
    if not (diagonal and last and all(map(np.array_equal, last[0], curvatures))):
        tape.last_hessian = last = curvatures, _summed(tape, at, curvatures)
    return last[1]


def _summed(tape: Tape, at: Evaluation, curvatures: list[Floats]) -> Any:
    """Each atom's curvature, through the Jacobian of its arguments."""
    inputs = sparse.eye_array(tape.width, tape.size, format="csr")
    roots, factors = [inputs[:0]], [np.zeros(0)]
    listed = ((layer, *each) for layer in tape.layers for each in layer.atoms)
    for (layer, number, atom, rows), curvature in zip(listed, curvatures, strict=True):
        local, adjoints = at.atom(number, atom.output)
        arguments = layer.matrix[rows] @ inputs
        roots.append(arguments)
        factors.append(curvature)
        if local.v is not None:
            roots.append(_combined(local.v, 0, len(adjoints)) @ arguments)
            factors.append(local.sign * adjoints)
        if number in tape.inner:
            inputs = inputs + _combined(local.slopes, atom.output.start, tape.width) @ arguments
    root = sparse.vstack(roots, format="csr")
    lengths = np.diff(root.indptr).astype(float)
    if lengths @ lengths > _FULL * tape.size**2:
        return None
    return sparse.csr_array(root.T @ (sparse.diags_array(np.concatenate(factors)) @ root))


def _combined(weights: Floats, first: int, height: int) -> Any:
    """The matrix that adds up each entry's arguments with these weights, from row ``first`` on."""
    count, size = weights.shape
    entries = np.tile(first + np.arange(size), count), np.arange(weights.size)
    return sparse.csr_array((weights.ravel(), entries), shape=(height, weights.size))
