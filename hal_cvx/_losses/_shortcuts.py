"""Checking a likelihood's hand-written ``objective`` and ``derivatives`` against its ``loss``.

The fit trusts them, so ones that belong to another loss would give a wrong answer in silence.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._likelihoods._base import Likelihood, loss_expression
from hal_cvx._likelihoods._overrides import follows_loss, has_derivatives, overrides, true_objective
from hal_cvx._losses._row_probes import wave
from hal_cvx._losses._row_terms import RowMajoriser
from hal_cvx._model._common import Expression, Floats, SolverError
from hal_cvx._model._cvxpy import store
from hal_cvx._mstep._solvers import Program, SolveCounts

# Steps are in spreads of eta.
_SHORT = 1e-4  # so short that a chord is a slope
_LONG = 0.05  # so long that a solver's error is small beside the change
_AGREEMENT = 1e-4  # of a slope or a change; CVXPY rounds exponents by less than this
_ROUNDING = 1e-12  # of the terms of a total
_SOLVER_ERROR = 1e-7  # of a total; ten times the least accuracy that counts as an answer
_MOST_ROWS_TO_SOLVE = 100  # enough to have ties, and solved in milliseconds


def is_ours(likelihood: Likelihood) -> bool:
    """Our tests put these through the checks that would be too slow to repeat in every fit."""
    return type(likelihood).__module__.startswith("hal_cvx.")


def check_slopes(majoriser: RowMajoriser, loss: Expression, symbol: Any, parameters: Any) -> None:
    """For coupled rows the slopes are those of `objective`, which `check_values` ties to `loss`."""
    likelihood, latents, y, weight, eta, spread = majoriser
    change, step = wave(majoriser), _SHORT
    eta, values = eta + 0.1 * change, list[Any]()
    # Separate rows can all move at once. Several predictors must not move alike, or they cancel.
    along = change if likelihood.couples_rows or eta.ndim > 1 else spread
    if latents:  # all majorisers have the same slope where they touch
        latents = likelihood.latents(eta, y, weight)
    for name, parameter in parameters.items():
        store(parameter, np.asarray(latents[name]))
    with np.errstate(all="ignore"):
        for shift in (-step, 0.0, step):
            if likelihood.couples_rows:
                values.append(
                    [true_objective(likelihood, eta + shift * along, y, weight, **latents)]
                )
            else:
                store(symbol, eta + shift * along)
                values.append(np.ravel(loss.value))
        if likelihood.couples_rows:
            slopes = np.sum(along * likelihood.derivatives(eta, y, weight=weight, **latents)[1])
            size = np.abs(values[1])
        else:
            slopes = along * likelihood.derivatives(eta, y, **latents)[1]
            slopes = slopes.sum(axis=1) if eta.ndim > 1 else slopes
            slopes = slopes if loss.size == len(eta) else np.sum(slopes)
            size = _size_of_terms(loss)
        # By convexity the slope lies between those of the chords on either side.
        below, above = np.diff(values, axis=0) / step
        rounding = _ROUNDING * (size + np.abs(slopes) * np.abs(eta / spread).max()) / step
        slack = rounding + _AGREEMENT * np.abs(slopes).max()
        wrong = (slopes < below - slack) | (slopes > above + slack)
    if wrong.any():
        raise ValueError(
            f"{type(likelihood).__name__}.derivatives does not match the slope of its loss."
        )


def check_values(
    majoriser: RowMajoriser, loss: Expression, symbol: Any, unknowns: dict[str, Any], helped: bool
) -> None:
    """Raise unless the hand-written totals change as `loss` does, to either side of a point.

    ``unknowns`` are the likelihood's variables and the Parameters of its latents. With latents the
    loss need only touch them, so they may bend away from it, but may not cross it.
    """
    likelihood = majoriser.likelihood
    own_objective = overrides(likelihood, "objective") and follows_loss(likelihood, "objective")
    if not (own_objective or has_derivatives(likelihood)):
        return
    majoriser = _few_rows(majoriser) if helped else majoriser
    _, latents, y, weight, offset, _ = majoriser
    variables = {
        name: np.zeros(each.shape) if each.value is None else each.value
        for name, each in unknowns.items()
        if name not in latents
    }
    change, step = wave(majoriser), _SHORT if latents and not helped else _LONG
    points = [offset + (0.1 + shift) * change for shift in (0.0, -step, step)]

    def extras(eta: Floats) -> dict[str, Any]:
        return variables | likelihood.latents(eta, y, weight, **variables)

    def from_derivatives(eta: Floats) -> float:
        if likelihood.couples_rows:
            return likelihood.derivatives(eta, y, weight=weight, **touching)[0]
        return weight @ likelihood.derivatives(eta, y, **touching)[0]

    totals: dict[str, Callable[[Floats], float]] = {}
    if own_objective:
        totals["objective"] = lambda eta: likelihood.objective(eta, y, weight, **extras(eta))
    if has_derivatives(likelihood) and not variables:
        totals["derivatives"] = from_derivatives
    with np.errstate(all="ignore"):
        touching = extras(points[0])
        if helped:
            true = np.array([_solved(majoriser, eta, touching) for eta in points])
            error = _SOLVER_ERROR * (1 + abs(true[0]))
        else:
            true, size = _evaluated(loss, symbol, unknowns, touching, points, weight)
            error = _ROUNDING * size
        changes = true[1:] - true[0]
        for name, total in totals.items():
            values = np.array([total(eta) for eta in points], float).ravel()
            excess = values[1:] - values[0] - changes
            slack = error + _ROUNDING * abs(values[0]) + _AGREEMENT * np.abs(changes).max()
            wrong = min(excess.max(), -excess.min()) if latents else np.abs(excess).max()
            if np.isfinite(excess).all() and wrong > slack:  # outside the domain, nothing compares
                k = np.argmax(np.abs(excess))
                raise ValueError(
                    f"{type(likelihood).__name__}.{name} does not match its loss: over one step in "
                    f"eta it changes by {changes[k] + excess[k]:.6g}, and the loss by "
                    f"{changes[k]:.6g}. The loss is the model, so correct whichever is wrong."
                    + " With latents, the loss must touch the objective where they were made."
                    * bool(latents)
                )


def require_weights_heeded(majoriser: RowMajoriser) -> None:
    """A coupled loss applies the weights itself, and one that does not would ignore them."""
    likelihood, latents, y, weight, offset, _ = majoriser
    eta, declared = offset + 0.1 * wave(majoriser), likelihood.variables(y)
    extras = {k: np.zeros(v.shape) if v.value is None else v.value for k, v in declared.items()}
    with np.errstate(all="ignore"):
        one, other = (
            true_objective(likelihood, eta, y, each, **extras, **latents)
            for each in (weight, weight * (1.5 + np.sin(np.arange(len(y)))))
        )
    if one == other and np.isfinite(one):
        raise IgnoredWeightError(
            f"{type(likelihood).__name__} sets couples_rows, but its loss ignores the argument "
            "weight, through which sample_weight and the bootstrap act. Use weight in the loss, so "
            "that a weight of 2 counts a row twice."
        )


class IgnoredWeightError(ValueError):
    """No choice of weights would help."""


def _size_of_terms(loss: Expression) -> Any:
    terms = loss.args if isinstance(loss, cp.AddExpression) else [loss]  # they may cancel
    return sum(np.abs(np.ravel(term.value)) for term in terms)


def _evaluated(
    loss: Expression,
    symbol: Any,
    unknowns: dict[str, Any],
    extras: dict[str, Any],
    points: list[Floats],
    weight: Floats,
) -> tuple[Floats, float]:
    """The total at each point, and the size of its terms."""
    weight = weight if loss.size == len(weight) else np.ones(1)
    before, totals = {name: each.value for name, each in unknowns.items()}, []
    for name, each in unknowns.items():
        store(each, np.asarray(extras[name]))
    for eta in points:
        store(symbol, eta)
        totals.append(weight @ np.ravel(loss.value))
    size = np.sum(weight * _size_of_terms(loss))
    for name, each in unknowns.items():
        store(each, before[name])
    return np.array(totals), float(size)


def _few_rows(majoriser: RowMajoriser) -> RowMajoriser:
    """The first rows, unless the likelihood cannot do without the rest."""
    likelihood, _, y, weight, offset, spread = majoriser
    if len(y) > _MOST_ROWS_TO_SOLVE:
        y, weight, offset = (each[:_MOST_ROWS_TO_SOLVE] for each in (y, weight, offset))
        few = RowMajoriser(likelihood, majoriser.latents, y, weight, offset, spread)
        with suppress(Exception), np.errstate(all="ignore"):  # it is the user's code
            latents = likelihood.latents(offset, y, weight) if majoriser.latents else {}
            ends = [offset, offset + _LONG * wave(few)]
            one, other = (likelihood.objective(eta, y, weight, **latents) for eta in ends)
            constants = {name: cp.Constant(value) for name, value in latents.items()}
            loss_expression(likelihood, cp.Constant(offset), y, weight, constants)
            if abs(one - other) > 0:
                return few
    return majoriser


def _solved(majoriser: RowMajoriser, eta: Floats, extras: dict[str, Any]) -> float:
    """The least loss that its helper variables allow; NaN if no solver can tell."""
    likelihood, _, y, weight, _, _ = majoriser
    constants = {name: cp.Constant(value) for name, value in extras.items()}
    loss, helping = loss_expression(likelihood, cp.Constant(eta), y, weight, constants)
    try:
        return Program(loss, helping, "auto", SolveCounts()).solve()
    except (ValueError, SolverError, MemoryError):
        return np.nan
