"""Finding, inside a total, a column and a vector that were broadcast against each other."""

from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._model._common import Expression
from hal_cvx._model._convexity import walk
from hal_cvx._model._cvxpy import DivExpression, Elementwise, NegExpression, store

_ELEMENTWISE = Elementwise | cp.AddExpression | NegExpression | DivExpression | cp.multiply
_DOWN, _ACROSS = frozenset({0}), frozenset({1})


def has_slip(loss: Expression, symbol: Any) -> bool:
    """Whether a sum pairs every row's ``eta`` with every row's ``y``, and so with none.

    A loss over pairs of rows is no slip: it has ``eta`` along both axes, or a full matrix of data,
    or does more than to sum along one axis.
    """
    square = (count := symbol.shape[0], count)
    if count < 3 or symbol.shape == square:
        return False
    for node in walk(loss):
        if node.shape != square and (count not in node.shape or isinstance(node, cp.Sum)):
            for term in (arg for arg in node.args if getattr(arg, "shape", ()) == square):
                store(symbol, 1.5 + np.cos(np.arange(symbol.size)).reshape(symbol.shape))
                pieces = _pieces(term)
                moving = {_axes(each) for each in pieces if not each.is_constant()} - {frozenset()}
                data = {_axes(each) for each in pieces if each.is_constant()}
                if len(moving) == 1 and (moving | data) - {frozenset()} == {_DOWN, _ACROSS}:
                    return True
    return False


def _pieces(node: Expression) -> list[Expression]:
    """What a square matrix is made of, entry by entry."""
    if node.shape[:1] != node.shape[1:] or not isinstance(node, _ELEMENTWISE):
        return [node]
    return [each for arg in node.args for each in _pieces(arg)]


def _axes(node: Expression) -> frozenset[int]:
    """Those along which its value varies; both if it has none."""
    with np.errstate(all="ignore"):
        values = node.value
    if node.size == 1:
        return frozenset()
    if not isinstance(values, np.ndarray):
        return _DOWN | _ACROSS
    values = np.nan_to_num(np.atleast_2d(values))
    return frozenset(axis for axis in (0, 1) if np.diff(values, axis=axis).any())
