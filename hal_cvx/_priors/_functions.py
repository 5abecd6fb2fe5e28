"""Checking the function that a prior is on."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._model._common import Expression, NotConvexError
from hal_cvx._model._convexity import require_values


def checked(function: Callable[[Any], Any]) -> Callable[[Any], Expression]:
    """The function, with errors that name their cause. `MAPProblem` has checked its own."""

    def called(estimate: Any) -> Expression:
        if not (isinstance(estimate, cp.Expression) and estimate.variables()):
            return function(estimate)
        try:
            value = function(estimate)
        except Exception as error:  # CVXPY raises a bare one for some shapes
            one_row = estimate.ndim == 2 and estimate.shape[0] == 1
            advice = (
                " It has one row, so write lambda coef: cp.diff(coef[0]) or the like." * one_row
            )
            raise ValueError(
                "The function given to on failed on the estimate, a CVXPY expression of shape "
                f"{estimate.shape}, with {error!r}.{advice}"
            ) from error
        _require_affine(value, estimate)
        return value

    return called


def _require_affine(value: Any, estimate: Expression) -> None:
    if not isinstance(value, cp.Expression):
        raise TypeError(
            "The function given to on must return one CVXPY expression, such as cp.diff(beta); got "
            f"{type(value).__name__}. Use CVXPY's functions, and join several with cp.hstack."
        )
    if not value.size:
        raise ValueError(
            f"The function given to on returns no entries: its shape is {value.shape}."
        )
    if {each.id for each in value.variables()} != {each.id for each in estimate.variables()}:
        raise ValueError(
            "The function given to on must depend on the estimate, and on no other variable."
        )
    if not value.is_affine() or value.is_complex():
        raise NotConvexError(
            "The function given to on must be real and affine, such as cp.diff(beta) or D @ beta. "
            "The prior itself takes the absolute values, or the norms of groups."
        )
    require_values([value])
    if not all(np.isfinite(abs(constant.value).sum()) for constant in value.constants()):
        raise ValueError("The function given to on contains NaN or an infinity.")
