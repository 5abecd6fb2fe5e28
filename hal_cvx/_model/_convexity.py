"""Explaining why CVXPY cannot accept an expression, and how it is usually rewritten."""

from collections.abc import Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._model._atoms import ExactAtom
from hal_cvx._model._common import Expression, NotConvexError
from hal_cvx._model._cvxpy import NegExpression, PartialProblem, Promote
from hal_cvx._model._rewriting import plain

_LONGEST_QUOTE = 300
_PRODUCTS = {"multiply", "MulExpression"}


def require_convex(loss: Expression, what: str, if_smooth: str = "") -> None:
    """Raise unless ``loss`` is convex by CVXPY's rules, with its Parameters used as DPP allows.

    ``if_smooth`` says how to do without that.
    """
    otherwise = f"\nIf it is smooth, it need not be convex: {if_smooth}." if if_smooth else ""
    if not loss.is_dcp():
        culprit = _innermost(loss, dpp=False)
        raise NotConvexError(
            f"{what} is not convex by CVXPY's rules (DCP). The offending sub-expression is\n"
            f"    {_quote(culprit)}\n{_rewrite(culprit)}{otherwise}"
        )
    if not loss.is_convex():
        raise NotConvexError(
            f"{what} is concave, not convex:\n    {_quote(loss)}\n"
            "It is minimised, so it must be the negative log-likelihood. Check its sign."
            + otherwise
        )
    _require_dpp(loss, what)


def require_convex_constraints(constraints: Any) -> list[Any]:
    """Return the constraints as a list, or raise if one is not a convex CVXPY constraint."""
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for constraint in listed:
        if not isinstance(constraint, cp.Constraint):
            raise TypeError(
                "constraints must be a list of CVXPY constraints, such as [beta >= 0]; "
                f"got {_quote(repr(constraint))}."
            )
        if not constraint.is_dcp():
            raise NotConvexError(
                f"A constraint is not convex by CVXPY's rules (DCP):\n    {_quote(constraint)}\n"
                "The allowed forms are affine == affine, convex <= concave and affine >> affine."
            )
        _require_dpp(constraint, "A constraint")
        if _has_exact_atom(constraint):
            raise NotConvexError("hal.atoms have no conic form, so a constraint cannot use them.")
        require_continuous(constraint.variables())
        if isinstance(constraint, cp.constraints.FiniteSet):
            raise NotConvexError("A FiniteSet is an integer constraint, so it is not convex.")
    helping: list[Any] = []
    return [plain(constraint, helping) for constraint in listed if constraint.size] + helping


def broadcast_advice(constraints: Iterable[Any]) -> str | None:
    """A warning, if a scalar in a matrix inequality was probably meant for the diagonal alone."""
    for constraint in constraints:
        if not isinstance(constraint, cp.PSD) or (order := constraint.shape[-1]) == 1:
            continue
        for scalar in _broadcast_terms(constraint.args[0]):
            known = not (scalar.variables() or scalar.parameters())
            if known and not np.any(scalar.value):
                continue
            text = f"{abs(np.asarray(scalar.value).item()):g}" if known else _quote(scalar)
            return (
                f"A constraint with >> or << has the scalar {text} beside a matrix. CVXPY puts it "
                "in every entry, so it does not bound the eigenvalues. For that, write "
                f"{text} * np.eye({order}). If every entry is meant, write "
                f"{text} * np.ones(({order}, {order}))."
            )
    return None


def _broadcast_terms(node: Expression) -> Iterator[Expression]:
    """The terms of a sum that have one entry, and that CVXPY has copied to fill a matrix."""
    if node.size == 1:
        yield node
    elif isinstance(node, cp.AddExpression | NegExpression | Promote | cp.broadcast_to):
        for arg in node.args:
            yield from _broadcast_terms(arg)


def require_continuous(variables: Iterable[Any]) -> None:
    for variable in variables:
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise NotConvexError(
                f"The variable {variable.name()!r} is integer or boolean, so the problem is not "
                "convex."
            )


def require_values(roots: Iterable[Any], ours: Iterable[Any] = ()) -> None:
    """Raise if a Parameter has no value, unless it is one that the fit sets."""
    known = {each.id for each in ours}
    for parameter in (each for root in roots for each in root.parameters()):
        if parameter.value is None and parameter.id not in known:
            raise ValueError(f"The Parameter {parameter.name()!r} has no value. Set one first.")


def _require_dpp(node: Any, what: str) -> None:
    if not node.is_dcp(dpp=True):
        raise NotConvexError(
            f"{what} cannot be compiled once for all values of its Parameters (DPP), because of\n"
            f"    {_quote(_innermost(node, dpp=True))}\n"
            "A Parameter may multiply only an expression without Parameters, and may not divide. "
            "Fold products and reciprocals into one Parameter."
        )


def _innermost(node: Any, dpp: bool) -> Any:
    for child in node.args:
        if not child.is_dcp(dpp=dpp):
            return _innermost(child, dpp)
    return node


def walk(node: Any) -> Iterator[Any]:
    yield node
    inner = node.args[0] if isinstance(node, PartialProblem) else None
    for child in node.args if inner is None else [inner.objective.expr, *inner.constraints]:
        yield from walk(child)


def has_conic_form(loss: Expression) -> bool:
    """Whether a conic solver can be given this expression itself."""
    finite = all(np.isfinite(abs(each.value).sum()) for each in loss.constants())
    return loss.is_convex() and finite and not _has_exact_atom(loss)


def _has_exact_atom(root: Any) -> bool:
    return any(isinstance(node, ExactAtom) and node.variables() for node in walk(root))


def has_perspective(root: Any) -> bool:
    """That atom is defined by the variables in it, so nothing else can stand in for them."""
    return any(isinstance(node, cp.perspective) for node in walk(root))


def _rewrite(culprit: Expression) -> str:
    outer = type(culprit).__name__
    inner = {type(node).__name__ for child in culprit.args for node in walk(child)}
    if outer in {"log", "log1p"} and "exp" in inner:
        return (
            "Write cp.logistic(x) for log(1 + exp(x)), -cp.logistic(-x) for the log of a sigmoid, "
            "and cp.log_sum_exp(x) for log(sum(exp(x)))."
        )
    if outer == "DivExpression" and "exp" in inner:
        return (
            "Work on the log scale: minus the log of a sigmoid is cp.logistic(-x), "
            "and y / exp(x) is cp.multiply(y, cp.exp(-x))."
        )
    if outer == "DivExpression":
        return "Write cp.inv_pos(x) for 1 / x, and cp.quad_over_lin(x, s) for sum(x**2) / s."
    if outer in _PRODUCTS and not any(child.is_constant() for child in culprit.args):
        return "Write cp.square(x) for x * x, and -cp.entr(x) for x * log(x)."
    if outer in _PRODUCTS:
        return "The factor of a convex expression must be non-negative throughout."
    if outer.startswith(("Power", "power")) and getattr(culprit.p, "value", culprit.p) == 0.5:
        return "Write cp.norm(x) for sqrt(sum(x**2))."
    if outer in {"log", "log1p"}:
        return (
            "The log of a convex expression is not convex. Bound it by a convex expression with "
            "latent weights in a Likelihood subclass, as StudentT does."
        )
    if isinstance(culprit, cp.AddExpression):
        return "It adds a convex and a concave term. Check the sign of each."
    return "Build it from CVXPY's atoms: https://www.cvxpy.org/tutorial/dcp/"


def _quote(node: Any) -> str:
    text = " ".join(str(node).split())
    half = _LONGEST_QUOTE // 2
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:half]} ... {text[-half:]}"
