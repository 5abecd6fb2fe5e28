"""Refusing a problem that would exhaust memory, before it is built."""

import os
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from hal_cvx._model._allowance import allowance
from hal_cvx._model._convexity import walk
from hal_cvx._model._cvxpy import Atom

_VARIABLE = "HAL_CVX_MEMORY_GB"
_DEFAULT_GB = 8.0
_BYTES_PER_NUMBER = 400  # CVXPY's copies of each coefficient, and the solver's factors
_BYTES_PER_CONE_ENTRY = 3000
_DENSE_COPIES = 7  # an interior-point solver holds the square of a semidefinite cone's size
_BYTES_PER_GRAPH_ENTRY = 200.0
_BYTES_PER_REFIT = 5000
_FEW_FEATURES = 10
# Atoms whose cone has about as many rows as their first argument has rows and columns.
_BORDERED = (cp.log_det, cp.normNuc, cp.sigma_max, cp.tr_inv, cp.von_neumann_entr)
_SQUARE = (cp.constraints.PSD, cp.lambda_max, cp.lambda_sum_largest)


def _nodes(roots: Sequence[Any]) -> list[Any]:
    return list({id(node): node for root in roots for node in walk(root)}.values())


def conic_size(roots: Sequence[Any]) -> tuple[int, list[int]]:
    """The count of numbers in a CVXPY model, and the order of each semidefinite cone."""
    numbers, orders = 0, []
    for node in _nodes(roots):
        if isinstance(node, cp.Constant):
            numbers += node.value.size
        elif isinstance(node, cp.Variable):
            numbers += 10 * node.size
            orders += [node.shape[-1]] if node.attributes["PSD"] or node.attributes["NSD"] else []
        elif isinstance(node, _BORDERED):
            orders.append(sum(node.args[0].shape))
        elif isinstance(node, _SQUARE):
            orders.append(node.args[0].shape[-1])
        elif isinstance(node, cp.MatrixFrac):
            orders.append(node.args[1].shape[0] + 1)
        elif type(node) is cp.MulExpression and node.ndim == 2:
            numbers += sum(each.value.size for each in node.args[0].constants()) * node.shape[1]
    return numbers, orders


def conic_bytes(numbers: int, cone_orders: Sequence[int], solver: str) -> float:
    entries = [order * (order + 1) / 2 for order in cone_orders]
    needed = _BYTES_PER_NUMBER * numbers + _BYTES_PER_CONE_ENTRY * sum(entries)
    if solver != "SCS":
        needed += 8 * _DENSE_COPIES * sum(count**2 for count in entries)
    return needed


def compile_bytes(objective: Any, constraints: Sequence[Any]) -> float:
    """What CVXPY needs to compile for all values of the Parameters, beyond `conic_bytes`.

    In three places it takes a word or two for each pair of a variable and an entry of a Parameter.
    """
    variables = parameters = multiplied = 0
    for node in _nodes([objective, *constraints]):
        if isinstance(node, cp.Parameter):
            parameters += node.size
        elif isinstance(node, cp.Variable):
            variables += node.size
        elif isinstance(node, cp.multiply):  # an elementwise product with a Parameter
            multiplied = max(multiplied, node.size * sum(p.size for p in node.parameters()))
        elif isinstance(node, Atom) and not node.is_atom_affine():  # it brings helper variables
            variables += max(node.size, node.args[0].size // 2)
    weighted = 0  # the terms of a quadratic objective
    if objective.has_quadratic_term():
        weighted = parameters * sum(each.size for each in objective.parameters())
    linear = cp.constraints.Equality | cp.constraints.Inequality | cp.constraints.PSD
    flat = all(isinstance(c, linear) and all(arg.is_pwl() for arg in c.args) for c in constraints)
    laid_out = 0 if flat and objective.is_qpwa() else 2 * variables * parameters  # any curved cone
    return 8.0 * max(multiplied, weighted, laid_out)


def require_room_for(constraints: Sequence[Any]) -> None:
    """Refuse constraints that no solver could hold, before CVXPY reads them."""
    numbers, orders = conic_size(constraints)
    if orders:
        reason = f"the constraints have a semidefinite cone of order {max(orders):,}"
        require_memory(conic_bytes(numbers, orders, "SCS"), f"{reason}. Constrain a smaller matrix")


def design_bytes(rows: int, columns: int) -> float:
    """A dense matrix that is made here, and its working copies."""
    return 24.0 * rows * columns


def summary_bytes(columns: int) -> float:
    return 8.0 * 8 * columns**2


def graph_bytes(order: int) -> float:
    return _BYTES_PER_GRAPH_ENTRY * order**2


def classes_bytes(rows: int, columns: int, classes: int) -> float:
    """Arrays of rows by classes, and a Newton step in which each class has a few coefficients."""
    return 64.0 * classes * (rows + columns) + 24.0 * (_FEW_FEATURES * classes) ** 2


def refits_bytes(count: int, numbers: int) -> float:
    """Starts or resamples, each of which keeps about so many numbers."""
    return float(count) * (_BYTES_PER_REFIT + 8.0 * numbers)


def memory_limit() -> float:
    if (text := os.environ.get(_VARIABLE)) is None:
        return min(_DEFAULT_GB * 1e9, allowance())
    try:
        return float(text) * 1e9
    except ValueError:
        raise ValueError(f"{_VARIABLE} must be a number of gigabytes; got {text!r}.") from None


def require_memory(needed: float, reason: str) -> None:
    limit = memory_limit()
    if needed > limit:
        capped = _VARIABLE not in os.environ and limit < _DEFAULT_GB * 1e9
        source = ", which is all that this process may have" if capped else ""
        raise MemoryError(
            f"This problem needs about {needed / 1e9:.3g} GB, over the limit of "
            f"{limit / 1e9:.3g} GB{source}: {reason}. To raise the limit, set the environment "
            f"variable {_VARIABLE}."
        )
