"""The types, errors and tools that every layer shares."""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # of float64; NumPy's annotations lose the width in arithmetic
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]
Expression = Any  # a CVXPY expression; CVXPY's own annotations do not cover its operators

INTEGER = (int, np.integer)
NUMBER = (*INTEGER, float, np.floating)

# CVXPY numbers its objects and tracks DPP in unguarded globals.
CVXPY_LOCK = threading.RLock()

INFEASIBLE_MESSAGE = (
    "The constraints are infeasible: no point satisfies them all with a finite loss. "
    "Remove them one at a time to find the conflict."
)

Value = TypeVar("Value")


class lazy(Generic[Value]):
    """``functools.cached_property`` without its lock, which all instances and threads share."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: Any = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


class NoRule(Exception):
    """The fast route cannot read part of a model. The message names that part."""


class InfeasibleError(ValueError):
    """No point satisfies the constraints."""


class UnboundedError(ValueError):
    """The objective has no finite minimiser, as when classes are separated."""


class NotConvexError(ValueError):
    """A loss or a constraint breaks CVXPY's rules of convexity."""


class SolverError(RuntimeError):
    """No solver reached an accurate answer to a convex subproblem."""
