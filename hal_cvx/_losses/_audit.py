"""Checking a user's likelihood before any solve, with a hint for each common mistake."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._likelihoods._base import Likelihood, evaluate_loss
from hal_cvx._model._common import CVXPY_LOCK, Expression, Floats
from hal_cvx._model._convexity import require_convex

_NUMPY_HINT = (
    "eta is a CVXPY expression, not an array, so NumPy, SciPy and math functions do not apply to "
    "it. Write cp.exp(eta) for np.exp(eta), cp.logistic(eta) for np.logaddexp(0, eta), and "
    "cp.multiply(y, eta) for an elementwise product. NumPy is fine on y alone."
)
_SIGNS_OF_NUMPY = ("numpy", "ufunc", "cvxpy", "sequence", "real number", "truth value", "strict")


def overrides(likelihood: Likelihood, method: str) -> bool:
    return getattr(type(likelihood), method) is not getattr(Likelihood, method)


def as_parameters(likelihood: Likelihood, latents: dict[str, Any]) -> dict[str, Any]:
    signed = likelihood.signed_latents
    for name, value in latents.items():
        if name not in signed and np.min(value) < 0:
            raise ValueError(f"The latent {name!r} is negative. List it in signed_latents.")
    return {
        name: cp.Parameter(np.shape(value), name=name, nonneg=name not in signed)
        for name, value in latents.items()
    }


def audit(
    likelihood: Likelihood, eta: Floats, y: Floats, weight: Floats, latents: dict[str, Any]
) -> bool:
    """Raise unless the likelihood can be fitted. Return whether its loss is by row."""
    if latents and not overrides(likelihood, "objective"):
        raise TypeError("A likelihood with latents must define objective, its true value.")
    with CVXPY_LOCK:
        symbol, variables = cp.Variable(len(y), name="eta"), likelihood.variables(y)
        loss = _build(likelihood, symbol, y, {**variables, **as_parameters(likelihood, latents)})
        if loss.size != 1 and loss.shape not in ((len(y),), (len(y), 1)):
            raise ValueError(
                f"The likelihood must give one value for each of the {len(y)} rows, or one total; "
                f"got shape {loss.shape}."
            )
        used = {variable.id for variable in loss.variables()}
        if symbol.id not in used:
            raise ValueError("The likelihood does not depend on eta.")
        if used - {symbol.id, *(variable.id for variable in variables.values())}:
            raise ValueError(
                "The likelihood makes CVXPY variables of its own. Subclass Likelihood and return "
                "them from its variables method."
            )
        if not all(np.isfinite(abs(each.value).sum()) for each in loss.constants()):
            raise ValueError("The likelihood computes a NaN or an infinity from y.")
        require_convex(loss, "The likelihood")
    by_row = loss.size == len(y)
    if not by_row and (weight != 1).any():
        raise ValueError(
            "sample_weight needs a likelihood that gives a value for each row, but this one "
            "gives a total. Leave out its cp.sum."
        )
    if overrides(likelihood, "derivatives") and not variables:
        _check_derivatives(likelihood, eta, y, latents)
    return by_row


def _build(
    likelihood: Likelihood, eta: Expression, y: Floats, extras: dict[str, Any]
) -> Expression:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            loss = likelihood.loss(eta, y, **extras)
        except Exception as error:
            if any(sign in str(error).lower() for sign in _SIGNS_OF_NUMPY):
                raise TypeError(f"The likelihood failed on eta. {_NUMPY_HINT}") from error
            raise
    if any("matrix multiplication" in str(warning.message) for warning in caught):
        raise ValueError(
            "The likelihood uses * between two vectors, which CVXPY reads as a dot product. "
            "Write cp.multiply(y, eta) for the elementwise product, or y @ eta for its sum."
        )
    if not isinstance(loss, cp.Expression):
        raise TypeError(
            f"The likelihood must return a CVXPY expression; got {type(loss).__name__}. "
            + _NUMPY_HINT
        )
    return loss


def _check_derivatives(
    likelihood: Likelihood, eta: Floats, y: Floats, latents: dict[str, Any]
) -> None:
    """Derivatives that belong to another loss would give a wrong answer in silence."""
    spread = float(np.std(y)) if likelihood.fixed(**latents) is not likelihood else 1.0
    eta = eta + 0.1 * (spread or 1.0) * np.cos(np.arange(len(eta)))
    step = 1e-6 * (spread or 1.0)
    above, below = (evaluate_loss(likelihood, eta + h, y, **latents) for h in (step, -step))
    slopes = likelihood.derivatives(eta, y, **latents)[1]
    if not np.allclose((above - below) / (2 * step), slopes, atol=1e-3 * np.abs(slopes).max()):
        raise ValueError(
            f"{type(likelihood).__name__}.derivatives does not match the slope of its loss. "
            "A subclass that changes one must change the other."
        )
