"""A regression's majoriser in CVXPY, with its latents as Parameters that compile once."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._likelihoods._base import Likelihood, loss_expression
from hal_cvx._likelihoods._tasks import MARK
from hal_cvx._losses._design import Design
from hal_cvx._losses._row_terms import RowMajoriser
from hal_cvx._model._affine import PRODUCTS
from hal_cvx._model._cells import times
from hal_cvx._model._common import Expression
from hal_cvx._model._convexity import require_convex_constraints
from hal_cvx._model._cvxpy import with_args
from hal_cvx._model._forms import ConicForm, Notation
from hal_cvx._model._rewriting import plain


def regression_form(
    design: Design,
    majoriser: RowMajoriser,
    beta: Expression,
    intercept: Expression | None,
    variables: dict[str, Any],
    by_row: bool,
    notation: Notation,
) -> ConicForm:
    """``sum(weight * loss(X @ beta + intercept + offset, y))``."""
    likelihood, latents, y, weight, offset, spread = majoriser
    if intercept is None:  # any intercept is the last entry of beta
        linear, constraints = design.conic(beta.T)
    else:
        linear, constraints = design.without_intercept().conic(beta.T)
        linear += cp.reshape(intercept, (1, -1), order="C") if intercept.ndim else intercept
    if design.intercept and likelihood.relative_predictors:
        constraints.append(cp.sum(beta[:, -1] if intercept is None else intercept) == 0)
    eta, tie = notation.named(linear, "linear", spread)
    if offset.any():
        eta = eta + cp.Constant(offset, name="offset")

    parameters = as_parameters(likelihood, latents)
    loss, helping = loss_expression(likelihood, eta, y, weight, {**variables, **parameters})
    loss, ties = with_latents_tied(plain(loss, helping))
    if by_row:
        loss = times(weight.reshape(loss.shape), loss, "sample_weight")
    own = require_convex_constraints(likelihood.constraints(**variables))
    constraints = tie + constraints + helping + ties + own
    return ConicForm(cp.sum(loss), constraints, parameters, arrays={"y": y})


def as_parameters(likelihood: Likelihood, latents: Mapping[str, Any]) -> dict[str, Any]:
    signed = likelihood.signed_latents
    for name, value in latents.items():
        if name not in signed and np.min(value) < 0:
            raise ValueError(f"The latent {name!r} is negative. List it in signed_latents.")
    return {
        name: cp.Parameter(np.shape(value), name=name.replace(MARK, ""), nonneg=name not in signed)
        for name, value in latents.items()
    }


def with_latents_tied(loss: Expression) -> tuple[Expression, list[Any]]:
    """An equal loss that is DPP, with constraints, if a helper variable can make it so.

    In ``a * logistic(eta - b)``, the Parameter ``b`` becomes a variable that is held equal to it.
    """
    if not loss.parameters() or loss.is_dcp(dpp=True):
        return loss, []
    ties = []

    def tied(node: Expression, multiplied: bool) -> Expression:
        if not node.parameters() or not (multiplied or node.variables()):
            return node
        if not node.variables():
            ties.append((helper := cp.Variable(node.shape, name="latent")) == node)
            return helper
        factor = isinstance(node, PRODUCTS) and all(arg.parameters() for arg in node.args)
        args = [tied(arg, multiplied or (factor and bool(arg.variables()))) for arg in node.args]
        return with_args(node, args)

    rewritten = tied(loss, False)
    valid = rewritten.is_convex() and all(each.is_dcp(dpp=True) for each in [rewritten, *ties])
    return (rewritten, ties) if valid else (loss, [])
