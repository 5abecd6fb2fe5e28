"""Checking a likelihood before any solve, with a hint for each common mistake."""

import warnings
from collections import deque
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from hal_cvx._likelihoods._base import Likelihood, loss_expression
from hal_cvx._likelihoods._overrides import (
    added_loss,
    follows_loss,
    has_derivatives,
    is_only_a_scale,
    overrides,
)
from hal_cvx._likelihoods._tasks import by_task, members
from hal_cvx._losses._outside_rows import OutsideRowsError, naming_outside_rows
from hal_cvx._losses._row_form import as_parameters, with_latents_tied
from hal_cvx._losses._row_terms import RowMajoriser
from hal_cvx._losses._shape_slip import has_slip
from hal_cvx._losses._shortcuts import check_slopes, check_values, is_ours, require_weights_heeded
from hal_cvx._model._common import CVXPY_LOCK, NUMBER, Expression, Floats
from hal_cvx._model._convexity import (
    has_conic_form,
    require_continuous,
    require_convex,
    require_convex_constraints,
    require_values,
)
from hal_cvx._model._rewriting import free_variables

_NUMPY_HINT = (
    "eta is a CVXPY expression, not an array, so NumPy, SciPy and math functions do not apply to "
    "it. Write cp.exp(eta) for np.exp(eta), cp.logistic(eta) for np.logaddexp(0, eta), and "
    "cp.multiply(y, eta) for an elementwise product. hal.atoms has loggamma and "
    "log_normcdf. For a power x**y, write cp.exp(cp.multiply(y, cp.log(x))). NumPy is fine on y "
    "alone."
)
_SLIP_HINT = (
    " A column of shape (n, 1) and a vector of shape (n,) broadcast to every pair of rows. Keep y "
    "and eta in the same shape."
)
_IF_SMOOTH = "pass hal.Custom(loss, convex=False), or set convex = False in your class"
_SAME = 1e-9  # two totals that differ by less differ by rounding
_PASSED: deque[Any] = deque(maxlen=64)
_SIGNS_OF_NUMPY = (
    "numpy",
    "ufunc",
    "cvxpy",
    "sequence",
    "real number",
    "truth value",
    "strict",
    "0-dimensional",
)


class Audited(NamedTuple):
    """A likelihood's loss, written for symbols."""

    loss: Expression
    inputs: list[Any]  # eta, and then the likelihood's variables
    parameters: dict[str, Any]
    by_row: bool
    helped: bool = False  # whether it has helper variables, and constraints on them
    conic: bool = True  # whether it has a conic form


def audit_once(given: Likelihood, majoriser: RowMajoriser, moved: dict[str, Any] | None) -> Audited:
    """As `audit`. A class that brings its own derivatives needs no expression, and building one
    would be a quarter of a small fit, so it is audited once for each set of plain arguments."""
    if len(tasks := members(given)) > 1:  # they are of one class, so the first speaks for it
        first = audit_once(tasks[0], *_first_task(majoriser, moved))
        by_hand = has_derivatives(tasks[0]) and len(first.inputs) < 2
        return first if by_hand else _written(majoriser)[0]
    arguments, kind = tuple(vars(given).items()), type(given)
    plain = all(value is None or isinstance(value, (*NUMBER, str, tuple)) for _, value in arguments)
    if not (plain and has_derivatives(given)) or overrides(given, "variables"):
        return audit(majoriser, moved)
    key: Any = kind, kind.loss, kind.derivatives, arguments, majoriser.y.shape[1:]
    if not is_ours(given):  # it may be right only for one set of rows, or only without weights
        key += kind.objective, len(majoriser.y), bool((majoriser.weight != 1).any())
    if key in tuple(_PASSED):
        return Audited(None, [], {}, not given.couples_rows)
    written = audit(majoriser, moved)
    if written.conic and len(majoriser.y) > 2 and (written.by_row or given.couples_rows):
        _PASSED.append(key)
    return written


def _first_task(majoriser: RowMajoriser, moved: Any) -> tuple[RowMajoriser, Any]:
    likelihood, latents, y, weight, offset, spread = majoriser
    tasks = members(likelihood)
    latents, moved = (each and by_task(each, len(tasks))[0] for each in (latents, moved))
    return RowMajoriser(tasks[0], latents, y[:, 0], weight, offset[:, 0], spread[0]), moved


def audit(majoriser: RowMajoriser, moved: dict[str, Any] | None) -> Audited:
    """Raise unless the likelihood can be fitted.

    The majoriser's latents are those at the offset, and ``moved`` those elsewhere if they differ.
    """
    likelihood, latents, y, weight, eta, _ = majoriser
    if latents and not overrides(likelihood, "objective"):
        raise TypeError("A likelihood with latents must define objective, its true value.")
    written, variables = _written(majoriser)
    loss, (symbol, *_), parameters, _, helped, _ = written
    with CVXPY_LOCK, naming_outside_rows(len(y)):
        if has_derivatives(likelihood) and not variables:
            check_slopes(majoriser, loss, symbol, parameters)
        if not is_ours(likelihood):
            check_values(majoriser, loss, symbol, variables | parameters, helped)
            if likelihood.couples_rows and (weight != 1).any():
                require_weights_heeded(majoriser)
    inherited = not follows_loss(likelihood, "objective")
    if moved and inherited and not is_only_a_scale(likelihood, moved):
        values = {
            name: np.zeros(v.shape) if v.value is None else v.value for name, v in variables.items()
        }
        one, other = (
            added_loss(likelihood, eta, y, weight, **values, **each) for each in (latents, moved)
        )
        if not np.isclose(one, other, rtol=_SAME, atol=_SAME):
            raise TypeError(
                f"{type(likelihood).__name__} changes how its parent's loss depends on the "
                "latents, so it must define objective, its true value, as well."
            )
    return written


def _written(majoriser: RowMajoriser) -> tuple[Audited, dict[str, Any]]:
    """The loss's expression, if it is a valid one, and the likelihood's variables."""
    likelihood, latents, y, weight, eta, _ = majoriser
    with CVXPY_LOCK, naming_outside_rows(len(y)):
        symbol, variables = cp.Variable(eta.shape, name="eta"), likelihood.variables(y)
        parameters = as_parameters(likelihood, latents)
        loss, helping = _build(likelihood, symbol, y, weight, {**variables, **parameters})
        if loss.size != 1 and loss.shape not in ((len(y),), (len(y), 1)):
            raise ValueError(
                f"The likelihood must give one value for each of the {len(y)} rows, or one total; "
                f"got shape {loss.shape}." + _SLIP_HINT * (loss.shape == (len(y), len(y)))
            )
        if loss.size == 1 and has_slip(loss, symbol):
            raise ValueError(
                f"The likelihood must give one value for each of the {len(y)} rows, or one total; "
                f"got shape {(len(y), len(y))} inside its total.{_SLIP_HINT}"
            )
        if helping and not (overrides(likelihood, "objective") and has_derivatives(likelihood)):
            raise TypeError("A loss that returns constraints needs objective and derivatives too.")
        roots = [loss, *require_convex_constraints(helping)]
        require_values(roots, parameters.values())
        require_continuous(variables.values())
        used = {variable.id for root in roots for variable in free_variables(root)}
        if symbol.id not in used:
            raise ValueError("The likelihood does not depend on eta.")
        if not helping and used - {symbol.id, *(variable.id for variable in variables.values())}:
            raise ValueError(
                "The likelihood makes CVXPY variables of its own. Subclass Likelihood and return "
                "them from its variables method."
            )
        size = sum(abs(each.value).sum() for each in loss.constants())
        if np.isnan(size) or (np.isinf(size) and np.isfinite(y).all()):
            raise ValueError("The likelihood computes a NaN or an infinity from y.")
        if likelihood.convex:
            require_convex(with_latents_tied(loss)[0], "The likelihood", _IF_SMOOTH)
        conic = has_conic_form(loss)
        if helping and not conic:
            raise TypeError("A loss that returns constraints must be convex in CVXPY's own atoms.")
    by_row = loss.size == len(y) and not likelihood.couples_rows
    if not (by_row or likelihood.couples_rows) and (weight != 1).any():
        raise ValueError(
            "sample_weight needs a likelihood that gives a value for each row, but this one "
            "gives a total. Leave out its cp.sum."
        )
    inputs = [symbol, *variables.values()]
    return Audited(loss, inputs, parameters, by_row, bool(helping), conic), variables


def _build(
    likelihood: Likelihood, eta: Expression, y: Floats, weight: Floats, extras: dict[str, Any]
) -> tuple[Expression, list[Any]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with naming_outside_rows(len(y)):
                loss, helping = loss_expression(likelihood, eta, y, weight, extras)
        except OutsideRowsError:
            raise
        except IndexError as error:
            raise ValueError(
                f"The likelihood failed on eta, of shape {eta.shape}, or on y, of shape "
                f"{y.shape}: {error} For a column of eta for each of several predictors, name "
                "them all, as in hal.Custom(loss, predictors=['mean', 'log_sd'])."
            ) from error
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
    return loss, helping
