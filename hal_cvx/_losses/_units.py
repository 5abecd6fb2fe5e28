"""Rewriting a user's model in units that suit a solver.

Solvers balance a problem only within a few powers of ten. Beyond that they stall, or stop early
and call it optimal. A log-likelihood has no units, so the step that bends it by one is a natural
unit for a variable. A model whose units are all moderate is left exactly as it was written.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm

from hal_cvx._model._common import CVXPY_LOCK, Expression, Floats

_MODERATE = 1e5  # a bend within this factor of one needs no change of unit
_WIDEST = 1e15
_MOST_ENTRIES_PROBED = 200  # a larger variable gets one unit for all its entries
_NORMS = (cp.abs, cp.norm1, cp.norm_inf, cp.normNuc, Pnorm)
_SIGNS = ("nonneg", "nonpos")


def evaluate(expression: Expression, variables: list[Any], values: list[Floats]) -> Floats:
    """The expression at these values, with the variables left as they were."""
    with CVXPY_LOCK, np.errstate(all="ignore"):
        before = [variable._value for variable in variables]
        try:
            for variable, value in zip(variables, values, strict=True):
                variable.save_value(value)
            result = expression.value
        finally:
            for variable, old in zip(variables, before, strict=True):
                variable._value = old
    result = result.toarray() if hasattr(result, "toarray") else result
    return np.asarray(np.nan if result is None else np.real(result), dtype=float)


class Rescaling:
    """Replaces each variable by a multiple of a new one, and balances norms and constraints."""

    def __init__(self, loss: Expression | None, variables: list[Any], loss_unit: float) -> None:
        """Without a loss to measure, nothing is changed."""
        self._variables, self.loss_unit = variables, loss_unit
        self._zeros = [np.zeros(variable.shape) for variable in variables]
        self._rng = np.random.default_rng(0)
        self._units: dict[int, Floats] = {}
        self._replacements: dict[int, Expression] = {}
        # A matrix that is symmetric, or a variable with bounds, cannot be scaled entry by entry.
        attributes = (item for variable in variables for item in variable.attributes.items())
        limited = any(v is not None and v is not False for k, v in attributes if k not in _SIGNS)
        if loss is None or limited:
            return
        units = [self._measure(loss, k) for k in range(len(variables))]
        if np.isnan([each.sum() for each in units]).any() or all((u == 1).all() for u in units):
            return
        for variable, unit in zip(variables, units, strict=True):
            signs = {name: variable.attributes[name] for name in _SIGNS}
            scaled = cp.Variable(variable.shape, name=f"scaled_{variable.name()}", **signs)
            self._units[id(variable)] = unit
            self._replacements[id(variable)] = cp.multiply(unit, scaled)

    def units(self, expression: Expression) -> Floats:
        """How far each entry typically moves when all variables move by about one unit."""
        if not self._units or id(expression) in self._units:
            return self._units.get(id(expression), np.ones(expression.shape))
        at_zero, squares = evaluate(expression, self._variables, self._zeros), []
        for _ in range(4):
            steps = [unit * self._rng.standard_normal(unit.shape) for unit in self._units.values()]
            squares.append((evaluate(expression, self._variables, steps) - at_zero) ** 2)
        sizes = np.sqrt(np.mean(squares, axis=0)).reshape(expression.shape)
        known = np.isfinite(sizes) & (sizes > 0)
        return np.where(known, sizes, sizes[known].mean() if known.any() else 1.0)

    def rewrite(self, node: Any) -> Any:
        """An equal expression, or an equivalent constraint, in the new variables."""
        if not self._units or not node.variables():
            return node
        if id(node) in self._replacements:
            return self._replacements[id(node)]
        args = [self.rewrite(arg) for arg in node.args]
        if isinstance(node, cp.constraints.Equality | cp.constraints.Inequality):
            factors = 1 / self.units(node.expr)
            return type(node)(*(cp.multiply(factors, arg) for arg in args))
        if (degree := _degree(node)) is not None:
            # CVXPY gives the argument a variable of its own, which should be of size one too.
            size = float(self.units(node.args[0]).max())
            return size**degree * node.copy([args[0] / size, *args[1:]])
        return node.copy(args)

    def _measure(self, loss: Expression, k: int) -> Floats:
        """The unit of each entry of variable ``k``; NaN if the loss does not show it."""
        variable = self._variables[k]

        def at(value: Floats) -> float:
            values = [*self._zeros[:k], value, *self._zeros[k + 1 :]]
            return evaluate(loss, self._variables, values).item() / self.loss_unit

        centre = at(self._zeros[k])

        def unit_along(direction: Floats) -> float:
            return _unit(lambda step: at(step * direction) + at(-step * direction), centre)

        if variable.size > _MOST_ENTRIES_PROBED:
            signs = self._rng.choice([-1.0, 1.0], variable.shape)
            return np.full(variable.shape, unit_along(signs / np.sqrt(variable.size)))
        units = np.array([unit_along(row.reshape(variable.shape)) for row in np.eye(variable.size)])
        if not (unknown := np.isnan(units)).all():
            units[unknown] = np.median(units[~unknown])
        return units.reshape(variable.shape)


def _unit(both_ways: Callable[[float], float], centre: float) -> float:
    """The step at which the second difference of a convex function is about one."""
    step, target = 1.0, max(1.0, 1e-10 * abs(centre))  # well above the rounding of the loss
    for attempt in range(30):
        if not (np.isfinite(centre) and 1 / _WIDEST < step < _WIDEST):
            break
        total = both_ways(step)
        bend = (total - 2 * centre) / target if np.isfinite(total) else np.inf
        allowed = 10.0 if attempt else _MODERATE
        if 1 / allowed < bend < allowed:
            return step if step <= 1 or _is_convex(both_ways, step, bend * target) else np.nan
        step /= np.sqrt(np.clip(bend, 1e-6, 1e6))
    return np.nan


def _is_convex(function: Callable[[float], float], step: float, rise: float) -> bool:
    """A variable that cancels out of the loss still moves it, far enough out, by rounding error."""
    values = [function(share * step) for share in np.linspace(0.9, 1.0, 8)]
    bends = np.diff(values, 2)
    return bool((bends > -1e-4 * rise).all() and (np.diff(values) > 0).all())


def _degree(node: Any) -> float | None:
    """The power of a positive factor that comes out of the node's first argument, if any does."""
    if isinstance(node, cp.quad_over_lin):
        return 2.0
    if isinstance(node, Power) and isinstance(node.p, cp.Constant) and node.p.value == 2:
        return 2.0
    return 1.0 if isinstance(node, _NORMS) else None
