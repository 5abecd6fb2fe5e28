"""The value of a CVXPY expression, from each atom's own formula and as a solver understands it."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model._common import CVXPY_LOCK, Expression
from hal_cvx._model._cvxpy import SuppFuncAtom, with_args

Leaves = Mapping[int, Any]  # values, by the ids of variables and Parameters

# A solver sees only the symmetric part of their last argument, or else makes it symmetric.
_OF_A_SYMMETRIC_MATRIX = (cp.MatrixFrac, cp.tr_inv, cp.lambda_max, cp.von_neumann_entr)
_LEAST_SCALE = 1e-12  # stands for zero in a perspective, whose value there is a limit


def value_of(node: Expression, leaves: Leaves | None = None) -> Any:
    """An expression's value, with those of some leaves given by their ids.

    Unlike ``node.value`` it changes no leaf, and is right after ``upper_tri``, which is flat.
    """
    if not node.size:
        return np.zeros(node.shape)
    if node.args:
        value = _numeric(node, [value_of(arg, leaves) for arg in node.args], leaves or {})
    else:
        value = (leaves or {}).get(getattr(node, "id", None))  # type: ignore[arg-type]
        value = node.value if value is None else value
    return value if sparse.issparse(value) else np.reshape(value, node.shape, order="F")


def value_or_nan(node: Expression, leaves: Leaves) -> Any:
    """The same as a dense array, at a point where an atom may have no value."""
    with CVXPY_LOCK, np.errstate(all="ignore"):
        try:
            return _dense(value_of(node, leaves))
        except ValueError:  # as from the eigenvalues of NaN, or the inverse of a singular matrix
            return np.full(node.shape, np.nan)


def _numeric(node: Expression, values: list[Any], leaves: Leaves) -> Any:
    if isinstance(node, cp.Pnorm):  # a high power of its entries would underflow or overflow
        entries = _dense(values[0])
        largest = np.abs(entries).max(initial=0.0) or 1.0
        return largest * node.numeric([entries / largest])
    if isinstance(node, cp.Power):  # one over a zero must not take that zero's sign
        return node.numeric([_dense(values[0]) + 0.0])
    if isinstance(node, _OF_A_SYMMETRIC_MATRIX):
        matrix = _dense(values[-1])
        return node.numeric([*values[:-1], (matrix + matrix.conj().swapaxes(-1, -2)) / 2])
    if isinstance(node, cp.perspective):
        return _perspective(node, values, leaves)
    if isinstance(node, SuppFuncAtom):
        with CVXPY_LOCK:
            return with_args(node, [cp.Constant(_dense(values[0]))]).value
    return node.numeric(values)


def _perspective(node: Expression, values: list[Any], leaves: Leaves) -> Any:
    """CVXPY's own formula writes to the variables, and refuses a scale of zero."""
    scale = max(np.asarray(values[0]).item(), _LEAST_SCALE)
    inner = {each.id: v / scale for each, v in zip(node.args[1:], values[1:], strict=True)}
    return scale * value_of(node.f, {**leaves, **inner})


def _dense(value: Any) -> Any:
    return value.toarray() if sparse.issparse(value) else np.asarray(value)
