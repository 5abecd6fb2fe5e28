"""Type aliases and errors that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # of float64; NumPy's annotations lose the width in arithmetic
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]
Expression = Any  # a CVXPY expression; CVXPY's own annotations do not cover its operators

INTEGER = (int, np.integer)
NUMBER = (*INTEGER, float, np.floating)


class InfeasibleError(ValueError):
    """No point satisfies the constraints."""


class UnboundedError(ValueError):
    """The objective has no finite minimiser, as when classes are separated."""


class NotConvexError(ValueError):
    """A loss or a constraint breaks CVXPY's rules of convexity."""


class SolverError(RuntimeError):
    """No solver reached an accurate answer to a convex subproblem."""
