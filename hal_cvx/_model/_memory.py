"""Refusing a problem that would exhaust memory, before it is built."""

import os
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from hal_cvx._model._convexity import walk

_VARIABLE = "HAL_CVX_MEMORY_GB"
_DEFAULT_GB = 8.0
_BYTES_PER_NUMBER = 400  # CVXPY's copies of each coefficient, and the solver's factors
_BYTES_PER_CONE_ENTRY = 3000
_DENSE_COPIES = 7  # an interior-point solver holds the square of a semidefinite cone's size


def conic_size(roots: Sequence[Any]) -> tuple[int, list[int]]:
    """The count of numbers in a CVXPY model, and the order of each semidefinite cone."""
    numbers, orders = 0, []
    for node in {id(node): node for root in roots for node in walk(root)}.values():
        if isinstance(node, cp.Constant):
            numbers += node.value.size
        elif isinstance(node, cp.Variable):
            numbers += 10 * node.size
            orders += [node.shape[-1]] if node.attributes["PSD"] else []
        elif isinstance(node, cp.log_det | cp.normNuc | cp.sigma_max):
            orders.append(sum(node.args[0].shape))
        elif isinstance(node, cp.constraints.PSD | cp.lambda_max):
            orders.append(node.args[0].shape[-1])
        elif type(node) is cp.MulExpression and node.ndim == 2:
            numbers += sum(each.value.size for each in node.args[0].constants()) * node.shape[1]
    return numbers, orders


def conic_bytes(numbers: int, cone_orders: Sequence[int], solver: str) -> float:
    entries = [order * (order + 1) / 2 for order in cone_orders]
    needed = _BYTES_PER_NUMBER * numbers + _BYTES_PER_CONE_ENTRY * sum(entries)
    if solver != "SCS":
        needed += 8 * _DENSE_COPIES * sum(count**2 for count in entries)
    return needed


def memory_limit() -> float:
    text = os.environ.get(_VARIABLE, _DEFAULT_GB)
    try:
        return float(text) * 1e9
    except ValueError:
        raise ValueError(f"{_VARIABLE} must be a number of gigabytes; got {text!r}.") from None


def require_memory(needed: float, reason: str) -> None:
    limit = memory_limit()
    if needed > limit:
        raise MemoryError(
            f"This problem needs about {needed / 1e9:.3g} GB, over the limit of "
            f"{limit / 1e9:.3g} GB: {reason}. To raise the limit, set the environment variable "
            f"{_VARIABLE}."
        )
