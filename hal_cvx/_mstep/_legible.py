"""A CVXPY problem that prints its structure, with names in place of its data."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model._common import Floats
from hal_cvx._model._cvxpy import special_index, with_args


def legible(problem: Any, known: dict[str, Floats]) -> Any:
    """The same problem, with each array called by its known name, or else c1, c2 and so on."""
    names = dict(known)

    def name_of(value: Any) -> str:
        if not sparse.issparse(value) and np.allclose(value, np.ravel(value)[0], 1e-12, 0):
            return f"{np.ravel(value)[0] + 0.0:.4g}"
        for name, other in names.items():
            if np.shape(other) == value.shape and not abs(other - value).max():
                return name
        names[name := f"c{len(names) - len(known) + 1}"] = value
        return name

    def renamed(node: Any) -> Any:
        if isinstance(node, cp.perspective) or (isinstance(node, cp.Constant) and not node.size):
            return node
        if isinstance(node, special_index) and node.ndim == node.args[0].ndim == 1:
            rows = sparse.eye_array(node.args[0].size, format="csr")[node.key]
            return cp.Constant(rows, name="select") @ renamed(node.args[0])
        if node.variables() or node.parameters() or not isinstance(node, cp.Expression):
            return with_args(node, [renamed(child) for child in node.args]) if node.args else node
        named = isinstance(node, cp.Constant) and node.name().isidentifier()
        return node if named else cp.Constant(node.value, name=name_of(node.value))

    return cp.Problem(renamed(problem.objective), list(map(renamed, problem.constraints)))
