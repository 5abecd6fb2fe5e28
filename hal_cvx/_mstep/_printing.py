"""A CVXPY problem that prints as one would type it."""

from typing import Any

import cvxpy as cp

from hal_cvx._model._cvxpy import DivExpression, NegExpression, Promote


class PlainProblem(cp.Problem):
    """Only its text differs: that leaves out broadcasts and default arguments."""

    def __str__(self) -> str:
        lines = [f"minimize {_text(self.objective.expr)}"]
        for k, constraint in enumerate(self.constraints):
            lines.append(f"{'' if k else 'subject to':10} {_text(constraint)}")
        return "\n".join(lines)


def _text(node: Any) -> str:
    if not node.args:
        return str(node)
    first = node.args[0]
    if isinstance(node, Promote) or (isinstance(node, cp.reshape) and node.ndim == 1):
        return _text(first) if first.size in (1, max(first.shape, default=1)) else _call(node)
    if isinstance(node, cp.AddExpression):
        terms = (
            f"- {_factor(each.args[0])}" if isinstance(each, NegExpression) else f"+ {_text(each)}"
            for each in node.args
        )
        return " ".join(term for term in terms if term != "+ 0").removeprefix("+ ") or "0"
    if isinstance(node, NegExpression):
        return f"-{_factor(first)}"
    if isinstance(node, cp.MulExpression | DivExpression):
        sign = "*" if isinstance(node, cp.multiply) else node.OP_NAME
        second = node.args[1]
        nested = isinstance(second, cp.MulExpression | DivExpression)
        return f"{_factor(first)} {sign} {f'({_text(second)})' if nested else _factor(second)}"
    if isinstance(node, cp.Sum):
        return f"sum({_text(first)}{_axis(node)})"
    if isinstance(node, cp.Pnorm):
        return f"norm({_text(first)}, {node.p}{_axis(node)})"
    if isinstance(node, cp.Power) and node.p.value == 2:
        return f"square({_text(first)})"
    return _call(node)


def _factor(node: Any) -> str:
    return f"({_text(node)})" if isinstance(node, cp.AddExpression) else _text(node)


def _axis(node: Any) -> str:
    return "" if node.axis is None else f", axis={node.axis}"


def _call(node: Any) -> str:
    """CVXPY's own text, around ours for the arguments."""
    whole, parts = str(node), []
    for arg in node.args:
        before, found, whole = whole.partition(str(arg))
        if not found:
            return str(node)
        parts += [before, _text(arg)]
    return "".join([*parts, whole])
