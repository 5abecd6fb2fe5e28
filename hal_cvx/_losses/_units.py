"""Rewriting a user's model in units that suit a solver.

Solvers balance a problem only within a few powers of ten. Beyond that they stall, or stop early
and call it optimal. A log-likelihood has no units, so the step that bends it by one is a natural
unit for a variable. A model whose units are all moderate is left exactly as it was written.
"""

from collections.abc import Callable, Container
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._model._common import Expression, Floats
from hal_cvx._model._convexity import has_perspective, walk
from hal_cvx._model._cvxpy import with_args
from hal_cvx._model._numeric import value_or_nan
from hal_cvx._model._variables import positions_of

_MODERATE = 1e5  # a bend within this factor of one needs no change of unit
_CLOSE = 10.0  # a new unit need bring the bend no nearer to one than this factor
_WIDEST = 1e15
_MOST_ENTRIES_PROBED = 200  # a larger variable gets one unit for all its entries
_NORMS = (cp.abs, cp.norm1, cp.norm_inf, cp.normNuc, cp.Pnorm)
# These hold for a positive multiple of a variable, if all its entries are multiplied alike.
_OF_A_MATRIX = ("symmetric", "PSD", "NSD", "diag", "sparsity")


def evaluate(expression: Expression, variables: list[Any], values: list[Floats]) -> Floats:
    """The expression at these values, with the variables left as they were."""
    leaves = {variable.id: value for variable, value in zip(variables, values, strict=True)}
    return np.asarray(np.real(value_or_nan(expression, leaves)), dtype=float)


class Rescaling:
    """Replaces each variable by a multiple of a new one, and balances norms and constraints."""

    def __init__(
        self,
        loss: Expression | None,
        variables: list[Any],
        loss_unit: float,
        kept: Container[int] = (),
    ) -> None:
        """Without a loss to measure, nothing is changed. Nor is a variable whose id is ``kept``."""
        self._variables, self.loss_unit = variables, loss_unit
        self._zeros = [np.zeros(variable.shape) for variable in variables]
        self._rng = np.random.default_rng(0)
        self._units: dict[int, Floats] = {}
        self._replacements: dict[int, Expression] = {}
        self.bounds: list[Any] = []  # those of the replaced variables, as constraints on them
        if loss is None:
            return

        def measured(allowed: float) -> list[Floats]:
            return [
                np.ones(each.shape) if each.id in kept else self._measured(loss, k, allowed)
                for k, each in enumerate(variables)
            ]

        if all((unit == 1).all() for unit in measured(_MODERATE)):
            return
        units = measured(_CLOSE)  # once anything is rewritten, all may as well be of size one
        for variable, unit in zip(variables, units, strict=True):
            self._units[id(variable)] = unit
            self._replacements[id(variable)] = (
                variable if variable.id in kept else self._replacement(variable, unit)
            )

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
        if not self._units or not node.variables() or isinstance(node, cp.perspective):
            return node
        if id(node) in self._replacements:
            return self._replacements[id(node)]
        args = [self.rewrite(arg) for arg in node.args]
        if isinstance(node, cp.constraints.Equality | cp.constraints.Inequality):
            factors = 1 / self.units(node.expr)
            return type(node)(*(cp.multiply(factors, arg) for arg in args))
        if (degree := _degree(node)) is not None:
            # CVXPY gives the argument a variable of its own, which should be of size one too.
            size = float(self.units(node.args[0]).max(initial=0.0)) or 1.0  # it may be empty
            return size**degree * with_args(node, [args[0] / size, *args[1:]])
        return with_args(node, args)

    def _replacement(self, variable: Any, unit: Floats) -> Expression:
        attributes = {name: value for name, value in variable.attributes.items() if value}
        if attributes.pop("bounds", None):
            self.bounds += variable.domain
        if attributes.get("sparsity"):
            attributes["sparsity"] = variable.sparse_idx
        scaled = cp.Variable(variable.shape, name=f"scaled_{variable.name()}", **attributes)
        return unit.flat[0] * scaled if _has_structure(variable) else cp.multiply(unit, scaled)

    def _measured(self, loss: Expression, k: int, allowed: float) -> Floats:
        """A term with a domain may be infinite a step from zero. The others may still tell."""
        units = self._measure(loss, k, allowed)
        if np.isnan(units).any() and isinstance(loss, cp.AddExpression):
            finite = [term for term in loss.args if not _has_domain(term)]
            if 0 < len(finite) < len(loss.args):
                without = self._measure(sum(finite[1:], finite[0]), k, allowed)
                units = np.where(np.isnan(units), without, units)
        known = units[~np.isnan(units)]
        return np.nan_to_num(units, nan=np.median(known) if len(known) else 1.0)

    def _measure(self, loss: Expression, k: int, allowed: float) -> Floats:
        """The unit of each entry of variable ``k``; NaN if the loss does not show it."""
        variable = self._variables[k]

        def at(value: Floats) -> float:
            values = [*self._zeros[:k], value, *self._zeros[k + 1 :]]
            return evaluate(loss, self._variables, values).item() / self.loss_unit

        centre = at(self._zeros[k])

        def unit_along(direction: Floats) -> float:
            return _unit(lambda step: at(step * direction) + at(-step * direction), centre, allowed)

        if variable.size > _MOST_ENTRIES_PROBED or _has_structure(variable):
            signs = self._rng.choice([-1.0, 1.0], variable.shape)
            signs = signs.ravel()[positions_of([variable])[0][0]]  # symmetric, if the variable is
            return np.full(variable.shape, unit_along(signs / np.sqrt(variable.size)))
        units = np.array([unit_along(row.reshape(variable.shape)) for row in np.eye(variable.size)])
        return units.reshape(variable.shape)


def _has_structure(variable: Any) -> bool:
    return any(variable.attributes[name] for name in _OF_A_MATRIX)


def _has_domain(term: Expression) -> bool:
    """Beyond what the attributes of its variables demand, which its value ignores."""
    own = sum(len(node.domain) for node in walk(term) if isinstance(node, cp.Variable))
    return sum(bool(each.variables()) for each in term.domain) > own or has_perspective(term)


def _unit(both_ways: Callable[[float], float], centre: float, allowed: float) -> float:
    """The step at which the second difference of a convex function is about one.

    That is one itself, if its second difference is within the ``allowed`` factor.
    """
    step, target = 1.0, max(1.0, 1e-10 * abs(centre))  # well above the rounding of the loss
    for attempt in range(30):
        if not (np.isfinite(centre) and 1 / _WIDEST < step < _WIDEST):
            break
        total = both_ways(step)
        bend = (total - 2 * centre) / target if np.isfinite(total) else np.inf
        allowed = _CLOSE if attempt else allowed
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
    if isinstance(node, cp.Power) and isinstance(node.p, cp.Constant) and node.p.value == 2:
        return 2.0
    return 1.0 if isinstance(node, _NORMS) else None
