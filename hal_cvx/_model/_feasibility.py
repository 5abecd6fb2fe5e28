"""Whether a point satisfies constraints as CVXPY defines them, without our reading of them."""

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._model._common import CVXPY_LOCK, Expression, Floats
from hal_cvx._model._convexity import walk
from hal_cvx._model._cvxpy import SuppFuncAtom
from hal_cvx._model._numeric import Leaves, value_or_nan

_MEASURABLE = (cp.constraints.Inequality, cp.constraints.Equality, cp.PSD)
_OPAQUE = (cp.perspective, SuppFuncAtom, cp.quantum_rel_entr)
_MADE_SYMMETRIC = (cp.MatrixFrac, cp.von_neumann_entr)  # by a solver, though not by their domains
_SIDES_ERROR = 1e-6  # of a constraint's sides; a hundred times what the solvers are held to
_POINT_ERROR = 2e-5  # of an entry's size. A solver's error is 1e-4, and a probe moves every entry
_SAME_VALUE = 1e-9  # of the size of its terms; two formulas for one value differ by far less
_RATIOS = (cp.quad_over_lin, cp.rel_entr, cp.kl_div)
_NEARLY_ROUNDING, _ROUNDING = 1e-9, 1e-13  # of an entry, and of its unit
_PROBES = 3  # directions in which a constraint's rate of change is sampled


def is_measurable(constraint: Any) -> bool:
    """Whether its value and its domain say all that a solver would make of it."""
    return isinstance(constraint, _MEASURABLE) and not any(map(_is_opaque, walk(constraint)))


def implied_by(expressions: Iterable[Expression]) -> list[Any]:
    """The constraints that atoms and attributes impose. An expression's value ignores them."""
    listed = []
    with CVXPY_LOCK:
        for expression in expressions:
            listed += expression.domain
            for node in walk(expression):
                if isinstance(node, _MADE_SYMMETRIC):
                    listed.append(node.args[-1] == node.args[-1].H)
        return [each for each in listed if each.variables() and not _holds_by_sign(each)]


def room(constraint: Any, leaves: Leaves) -> tuple[Floats, float]:
    """How far inside each entry or eigenvalue is, and the size of the constraint's sides."""
    sides = [value_or_nan(arg, leaves) for arg in constraint.args]
    if isinstance(constraint, cp.PSD):
        (matrix,) = sides
        if not np.isfinite(matrix).all():
            return np.array([np.nan]), 1.0
        values = np.linalg.eigvalsh(matrix + matrix.conj().swapaxes(-1, -2)) / 2
        return values.ravel(), float(np.abs(values).mean())
    with np.errstate(all="ignore"):
        gaps = np.ravel(sides[1] - sides[0])
    size = max(np.abs(side[np.isfinite(side)]).max(initial=0.0) for side in sides)
    is_equality = isinstance(constraint, cp.constraints.Equality)
    return -np.abs(gaps) if is_equality else gaps.real, float(size)


def satisfies(
    constraints: Iterable[Any], leaves_at: Callable[[Floats], Leaves], x: Floats, units: Floats
) -> bool:
    """Whether none is broken by more than a solver's error in ``x`` explains.

    The list must include what they imply, since a side that has no value is let pass here.
    """
    leaves = leaves_at(x)
    for constraint in constraints:
        inside, size = room(constraint, leaves)
        if np.isneginf(inside).any():  # at a pole
            return False
        broken = np.isfinite(inside) & (inside < -_SIDES_ERROR * size)
        if not broken.any():
            continue
        reach, sizes = np.zeros(len(inside)), units * max(1.0, np.abs(x / units).max())
        for k in range(_PROBES):
            step = _POINT_ERROR * sizes * generic(len(x), k)
            for moved in (x + step, x - step):
                reach = np.fmax(reach, np.abs(room(constraint, leaves_at(moved))[0] - inside))
        if (inside + reach < 0)[broken].any():
            return False
    return True


def is_at_an_apex(
    expression: Expression, leaves_at: Callable[[Floats], Leaves], x: Floats, units: Floats
) -> bool:
    """Whether a ratio has come to 0 / 0. It has a kink there, at which smooth steps stall."""
    moved = x + (_NEARLY_ROUNDING * np.abs(x) + _ROUNDING * units) * generic(len(x))
    for node in walk(expression):
        if isinstance(node, _RATIOS) and all(arg.variables() for arg in node.args):
            here, there = (value_or_nan(node.args[1], leaves_at(each)) for each in (x, moved))
            if (np.abs(here) < np.abs(there - here)).any():
                return True
    return False


def discrepancy(ours: float, theirs: float, magnitude: float) -> float:
    """How far CVXPY's value is above ours: zero within rounding, and infinite if it has none."""
    if abs(theirs - ours) <= _SAME_VALUE * (1 + abs(ours) + magnitude):
        return 0.0
    return float(theirs - ours) if np.isfinite(theirs) else np.inf


def generic(size: int, number: int = 0) -> Floats:
    """A fixed vector of size about one, whose entries obey no simple relation."""
    return np.cos((number + 1) * np.arange(1.0, size + 1) ** 2)


def _is_opaque(node: Any) -> bool:
    """It holds a problem with a domain of its own, or a solver gets only an approximation."""
    return isinstance(node, _OPAQUE) or (
        isinstance(node, cp.von_neumann_entr) and bool(node.quad_approx)
    )


def _holds_by_sign(constraint: Any) -> bool:
    """As in the domain of ``power(abs(x), 3)``. A variable's own sign is not taken for granted."""
    if not isinstance(constraint, cp.constraints.Inequality):
        return False
    return constraint.expr.is_nonpos() and not constraint.expr.is_affine()
