"""Everything that we use of CVXPY and that it does not export. A test pins each name."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.error import DPPError
from cvxpy.transforms.partial_optimize import PartialProblem

__all__ = [
    "FAULTS_OF_CVXPY",
    "Atom",
    "Concatenate",
    "DivExpression",
    "Elementwise",
    "Hstack",
    "NegExpression",
    "PartialProblem",
    "Promote",
    "SuppFuncAtom",
    "Vstack",
    "Wrap",
    "diag_mat",
    "diag_vec",
    "exponent",
    "first_column",
    "index",
    "rename",
    "special_index",
    "store",
    "with_args",
]

# What CVXPY raises from deep inside, for a model that it accepts and then cannot compile.
FAULTS_OF_CVXPY = (
    AssertionError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
    DPPError,
)


def store(leaf: Any, value: Any) -> None:
    """Set a value as it is. The public setter checks it, and projects it onto the attributes."""
    leaf.save_value(value)


def rename(leaf: Any, name: str) -> None:
    leaf._name = name


def first_column(data: dict[str, Any], variable: Any) -> int:
    """Where a variable starts in the matrices of ``get_problem_data``."""
    return data["param_prob"].var_id_to_col[variable.id]


def exponent(power: Any) -> Any:
    """The exponent that a solver gets, which may have been rounded to a fraction."""
    return power.p.value if power.p_used is None else power.p_used


def with_args(node: Any, args: list[Any]) -> Any:
    """The same atom or constraint, of other arguments. ``copy`` alone fails for a few."""
    if isinstance(node, SuppFuncAtom):
        return node._parent(*args)
    copied = node.copy(args)
    if getattr(node, "keepdims", False) and copied.shape != node.shape:  # some copies forget it
        return cp.reshape(copied, node.shape, order="F")
    return copied
