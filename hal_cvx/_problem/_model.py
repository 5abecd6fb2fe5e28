"""A user's CVXPY model as a dataset, so that it is fitted as any other."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._data._dataset import Dataset, Estimate, Scaled
from hal_cvx._fit import ValuesOfExpressions
from hal_cvx._losses._units import Rescaling, evaluate
from hal_cvx._losses._user import UserLoss
from hal_cvx._model._common import CVXPY_LOCK, Expression, Floats, lazy
from hal_cvx._model._convexity import has_conic_form, require_continuous, require_values, walk
from hal_cvx._model._cvxpy import store
from hal_cvx._model._variables import positions_of

_SMALL_LOSS = 1e-2  # a solver's absolute tolerances are too coarse for a loss below this


class UserModel(Dataset):
    """A loss and constraints, and the expressions that the priors are on."""

    def __init__(
        self, loss: Expression, expressions: list[Expression], constraints: list, convex: bool
    ) -> None:
        self._convex = convex
        self._likelihood: tuple[float, Floats | None] | None = None
        self._loss, self._expressions, self._constraints = loss, expressions, constraints
        self._roots = [loss, *expressions, *constraints]
        self._variables = _variables_of(self._roots)
        for variable in self._variables:
            _check_variable(variable)
        self._positions, self.size = positions_of(self._variables)
        self._compiled: dict[Any, Any] = {}

    def scaled(self, standardize: bool) -> Scaled:
        parts = self._loss, self._constraints, self._variables
        loss = UserLoss(*parts, self._rescaling, self._compiled, self._convex)
        if self._likelihood is not None:
            loss.take_as_likelihood(*self._likelihood)
        return _Unscaled(loss)

    def as_likelihood(self, n_samples: float, origin: Floats | None) -> "UserModel":
        """For tuning alone, so that the count of observations never alters a given prior's fit."""
        _ = self._rescaling  # the copy shares what is compiled, and so must share its units
        other = copy(self)
        other._likelihood = n_samples, origin
        return other

    def check_parameters(self) -> None:
        require_values(self._roots)

    def assign(self, x: Floats | None) -> None:
        with CVXPY_LOCK:  # another thread may be solving for the same variables
            for variable, places in zip(self._variables, self._positions, strict=True):
                # The setter would project onto attributes such as PSD, and so spoil exact zeros.
                store(variable, None if x is None else np.asarray(x[places]))

    def read_start(self, start: Any) -> ValuesOfExpressions | Floats:
        """Under a convex loss only the priors' expressions matter: they set the first weights."""
        only, expressions = self._variables[0], self._expressions
        if not isinstance(start, Mapping) and len(self._variables) == 1 and _fits(start, only):
            start = {only: start}
        if isinstance(start, Mapping) and not self._loss.is_convex():
            return self._whole_point(start)
        if isinstance(start, Mapping):
            start = self._expressions_at(start)
        elif len(expressions) == 1 and _fits(start, expressions[0]):
            start = [start]
        listed = isinstance(start, list | tuple) and len(start) == len(expressions)
        if not (listed and all(map(_fits, start, expressions))):
            raise ValueError(
                "start must give an array for each prior's expression, of shapes "
                f"{[each.shape for each in expressions]}, or map each of their variables to an "
                "array of its shape."
            )
        return ValuesOfExpressions(list(start))

    def _whole_point(self, start: Mapping[Any, Any]) -> Floats:
        """With the usual start for any variable that is left out."""
        x, given = self.scaled(False).loss.interior.copy(), {id(k): v for k, v in start.items()}
        for variable, places in zip(self._variables, self._positions, strict=True):
            if id(variable) in given:
                if not _fits(value := given.pop(id(variable)), variable):
                    raise ValueError(
                        f"start must give {variable.name()} the shape {variable.shape}."
                    )
                x[places] = value
        if given:
            raise ValueError("start has a key that is not a variable of this problem.")
        return x

    def _expressions_at(self, start: Mapping[Any, Any]) -> list[Floats] | None:
        given = {id(variable): value for variable, value in start.items()}
        needed = _variables_of(self._expressions)
        if not all(_fits(given.get(id(variable)), variable) for variable in needed):
            return None
        values = [np.asarray(given[id(variable)], dtype=float) for variable in needed]
        return [evaluate(each, needed, values).reshape(each.shape) for each in self._expressions]

    @lazy
    def _rescaling(self) -> Rescaling:
        """Measured once, at the first solve, so that what is compiled stays valid."""
        with CVXPY_LOCK:
            if not has_conic_form(self._loss):  # its quadratic models are scaled as they are made
                return Rescaling(None, self._variables, 1.0)
            # A perspective is defined by the variables in it, so nothing may stand in for them.
            nodes = (node for root in self._roots for node in walk(root))
            held = _variables_of([node for node in nodes if isinstance(node, cp.perspective)])
            unit = self._small_optimum() or 1.0
            return Rescaling(self._loss, self._variables, unit, {each.id for each in held})

    def _small_optimum(self) -> float | None:
        """About how far the objective can fall from zero, if that is too little for a solver."""
        zeros = [np.zeros(variable.shape) for variable in self._variables]
        at_zero = evaluate(self._loss, self._variables, zeros).item()
        if not self._loss.is_nonneg():
            at_zero = self._first_gain() if abs(at_zero) < _SMALL_LOSS else np.inf
        if not 0 < at_zero < _SMALL_LOSS:
            return None
        domains = [each for variable in self._variables for each in variable.domain]
        sides = [*self._expressions]
        for constraint in [*self._constraints, *domains]:
            if isinstance(constraint, cp.constraints.Inequality):
                sides.append(cp.pos(constraint.expr))
            else:
                sides += constraint.args
        moved = any(evaluate(side, self._variables, zeros).any() for side in sides)
        return None if moved else at_zero

    def _first_gain(self) -> float:
        """What a Newton step from zero promises, entry by entry."""
        as_written = Rescaling(None, self._variables, 1.0)
        loss = UserLoss(self._loss, self._constraints, self._variables, as_written)
        majoriser = loss.at(loss.origin).majoriser
        if majoriser is None or majoriser.kinked or not np.isfinite(majoriser.value):
            return np.inf
        return float(np.sum((majoriser.gradient / majoriser.noise) ** 2))


class _Unscaled(Scaled):
    """The estimate is ``x`` itself, and a function of it gets a stand-in for each variable."""

    has_estimate = False

    def __init__(self, loss: UserLoss) -> None:
        self.loss = self._loss = loss

    def in_user_units(self, x: Floats) -> Estimate:
        return Estimate(x[: len(self.loss.origin)], np.zeros(0))

    def standardised(self, x: Floats) -> Floats:
        return x[: len(self.loss.origin)]

    def point(self, coef: Any) -> Floats:
        return np.asarray(coef, dtype=float)

    def expression(self, x: Expression) -> dict[int, Expression]:
        return self._loss.stand_ins(x)


def _variables_of(roots: list[Any]) -> list[Any]:
    return list({each.id: each for root in roots for each in root.variables()}.values())


def _fits(value: Any, expression: Expression) -> bool:
    try:
        return value is not None and np.asarray(value, dtype=float).shape == expression.shape
    except (TypeError, ValueError):  # ragged, or not numbers
        return False


def _check_variable(variable: Any) -> None:
    require_continuous([variable])
    if variable.is_complex():
        raise ValueError(
            f"The variable {variable.name()!r} is complex. Use real variables for its two parts, "
            "and a group prior to keep or drop them together."
        )
