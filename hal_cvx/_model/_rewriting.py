"""Valid CVXPY that CVXPY itself evaluates or compiles wrongly, rewritten as it comes in."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.transforms.partial_optimize import PartialProblem


def plain(node: Any, helping: list[Any] | None = None) -> Any:
    """An equal expression or constraint, which is the same object if it has nothing odd in it.

    With ``helping``, a ``partial_optimize`` becomes its objective, and its constraints are added
    to that list. That is the same problem if the whole is convex, and is minimised.
    """
    if isinstance(node, PartialProblem):
        if helping is None:
            return node
        (problem,) = node.args
        helping += [plain(each, helping) for each in problem.constraints]
        return plain(problem.objective.expr, helping)
    if isinstance(node, cp.reshape) and isinstance(node.args[0], cp.upper_tri):
        return _rebuilt(node, [_rebuilt(node.args[0], [plain(node.args[0].args[0], helping)])])
    node = _rebuilt(node, [plain(arg, helping) for arg in node.args])
    if isinstance(node, cp.upper_tri):  # its value is flat, and so broadcasts wrongly
        return cp.reshape(node, node.shape, order="F")
    if isinstance(node, Power) and isinstance(node.p, cp.Constant):
        # These count as affine, but have no gradient at zero from which to read that.
        if node.p.value == 1:
            return node.args[0]
        if node.p.value == 0:
            return 0 * node.args[0] + 1
    return node


def least_value(loss: Any) -> Any:
    """The value of a loss whose only variables are inside a ``partial_optimize``."""
    if not loss.variables():
        return plain(loss).value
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
    return node.copy([substituted(arg, stand_ins) for arg in node.args])


def _rebuilt(node: Any, args: list[Any]) -> Any:
    same = all(new is old for new, old in zip(args, node.args, strict=True))
    return node if same else node.copy(args)
