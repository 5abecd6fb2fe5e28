"""Valid CVXPY that CVXPY itself evaluates or compiles wrongly, rewritten as it comes in."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model._affine import flat
from hal_cvx._model._common import NoRule
from hal_cvx._model._cvxpy import PartialProblem, exponent, with_args
from hal_cvx._model._numeric import value_of, value_or_nan

_UNLIKE = 1e6  # a ratio on a form's diagonal; well beyond it, CVXPY drops the small eigenvalues


def plain(node: Any, helping: list[Any] | None = None) -> Any:
    """An equal expression or constraint, which is the same object if it has nothing odd in it.

    With ``helping``, a ``partial_optimize`` becomes its objective, and its constraints are added
    to that list, as are those of an ``indicator``. That is the same problem if the whole is convex,
    and is minimised.
    """
    if isinstance(node, PartialProblem):
        if helping is None:
            return node
        (problem,) = node.args
        helping += [plain(each, helping) for each in problem.constraints]
        return plain(problem.objective.expr, helping)
    if isinstance(node, cp.transforms.indicator) and helping is not None:
        helping += [plain(each, helping) for each in node.args]
        return cp.Constant(0.0)
    if isinstance(node, cp.Expression) and node.args and not node.size:
        return cp.Constant(np.zeros(node.shape))  # CVXPY takes it for one, but finds no value
    if isinstance(node, cp.reshape) and isinstance(node.args[0], cp.upper_tri):
        return _rebuilt(node, [_rebuilt(node.args[0], [plain(node.args[0].args[0], helping)])])
    node = _rebuilt(node, [plain(arg, helping) for arg in node.args])
    if isinstance(node, cp.upper_tri):  # its value is flat, and so broadcasts wrongly
        return cp.reshape(node, node.shape, order="F")
    if isinstance(node, cp.Power) and isinstance(node.p, cp.Constant):
        return _plain_power(node)
    if isinstance(node, cp.real | cp.imag | cp.conj) and node.args[0].is_real():
        # CVXPY compiles these only if something else in the problem is complex.
        return 0 * node.args[0] if isinstance(node, cp.imag) else node.args[0]
    if isinstance(node, cp.QuadForm):
        return _plain_form(node)
    return node


def _plain_power(node: Any) -> Any:
    (base,), p = node.args, exponent(node)
    # These count as affine, but have no gradient at zero from which to read that.
    if p == 1:
        return base
    if p == 0:
        return 0 * base + 1
    if base.is_nonneg() or p < 1 or _is_power_of_two(p):
        return node
    # For these the solver's cone allows a negative base, though the atom's domain does not.
    rounded = isinstance(node, cp.PowerApprox)
    if _is_power_of_two(Fraction(p).numerator) if rounded else p % 2 == 0:
        return with_args(
            node, [cp.pos(base) if node.is_dcp() and not base.is_affine() else cp.abs(base)]
        )
    return node


def _is_power_of_two(number: Any) -> bool:
    return bool(np.log2(float(number)).is_integer())


def _plain_form(node: Any) -> Any:
    """A quadratic form in unlike units, or of Parameters, as a sum of squares.

    CVXPY misreads the first, and cannot compile the second once. A sparse one only sheds its units.
    """
    x, matrix = node.args
    if matrix.variables() or matrix.parameters() or matrix.is_complex() or x.is_complex():
        return node
    values = value_of(matrix)
    diagonal = np.abs(values.diagonal())
    unlike = diagonal.max() > _UNLIKE * diagonal[diagonal > 0].min(initial=np.inf)
    if not (unlike or x.parameters()) or not (node.is_convex() or node.is_concave()):
        return node
    sizes, sign = np.sqrt(np.where(diagonal > 0, diagonal, 1.0)), 1 if node.is_convex() else -1
    inverse = sparse.diags_array(1 / sizes)
    balanced, x = sign * (inverse @ values @ inverse), cp.multiply(sizes.reshape(x.shape), x)
    if not x.is_affine() or (sparse.issparse(values) and not x.parameters()):
        return sign * with_args(node, [x, cp.psd_wrap(cp.Constant(balanced))])
    eigenvalues, vectors = np.linalg.eigh(flat(balanced, matrix.shape).reshape(matrix.shape))
    squares = cp.sum_squares((vectors * np.sqrt(np.maximum(eigenvalues, 0.0))).T @ x)
    return sign * cp.reshape(squares, node.shape, order="F")


def least_value(loss: Any) -> Any:
    """The value of a loss whose only variables are inside a ``partial_optimize``."""
    if not loss.variables():
        return value_or_nan(plain(loss), {})
    helping: list[Any] = []
    inlined = plain(loss, helping)
    # CVXPY's own evaluation is too rough for EM to see the objective fall.
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    problem = cp.Problem(cp.Minimize(cp.sum(inlined)), helping)
    problem.solve(solver="CLARABEL", **tolerances)
    return np.full(loss.shape, np.inf) if np.isinf(problem.value) else inlined.value


def free_variables(node: Any) -> list[Any]:
    """The variables of an expression, but for those that it minimises over itself."""
    if isinstance(node, PartialProblem):
        return list(node.dont_opt_vars)
    if isinstance(node, cp.Variable):
        return [node]
    return [variable for arg in node.args for variable in free_variables(arg)]


def substituted(node: Any, stand_ins: Mapping[int, Any]) -> Any:
    """The expression or constraint, with something else for each variable, found by its id."""
    if isinstance(node, cp.Variable):
        return stand_ins[node.id]
    if not node.variables():
        return node
    if isinstance(node, cp.perspective):  # whose arguments must be variables
        raise NoRule("no rule for the atom perspective")
    return with_args(node, [substituted(arg, stand_ins) for arg in node.args])


def _rebuilt(node: Any, args: list[Any]) -> Any:
    same = all(new is old for new, old in zip(args, node.args, strict=True))
    return node if same else with_args(node, args)
