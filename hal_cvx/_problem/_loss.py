"""A user's CVXPY model as the loss of the EM loop."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._calculus._tape import Tape
from hal_cvx._losses._expression import TapeExpansion
from hal_cvx._losses._runaway import refuse_runaway
from hal_cvx._model._affine import AffineReader, NoRule, attribute_constraints
from hal_cvx._model._common import CVXPY_LOCK, Expression, Floats, Ints
from hal_cvx._model._convexity import require_continuous, require_values
from hal_cvx._model._loss import ConicForm, Loss, State, Unpenalised
from hal_cvx._model._memory import conic_size
from hal_cvx._problem._units import Rescaling, evaluate

_SMALL_LOSS = 1e-2
_SMALL_MODEL = 300  # unknowns; up to this many, dense Newton steps are quick whatever the loss


class UserLoss(Loss):
    """``x`` lists the variables, then the priors' expressions that do more than pick entries."""

    unreadable: str | None = "the model has not been read"
    measured = constrained = measures_noise = False
    _tape: Tape

    def __init__(self, loss: Expression, expressions: list[Expression], constraints: list) -> None:
        self._loss, self._expressions, self._constraints = loss, expressions, constraints
        self._quadratic = loss.is_quadratic()
        self._roots = [loss, *expressions, *constraints]
        self._variables = list({v.id: v for root in self._roots for v in root.variables()}.values())
        for variable in self._variables:
            _check_variable(variable)
        entries = {id(each): self._entries(each) for each in expressions}
        self._copies = list({id(e): e for e in expressions if entries[id(e)] is None}.values())
        self._parts = [*self._variables, *self._copies]
        ends = np.cumsum([part.size for part in self._parts])
        self._index = {
            id(part): np.arange(end - part.size, end)
            for part, end in zip(self._parts, ends, strict=True)
        }
        self._index |= {key: index for key, index in entries.items() if index is not None}
        self.positions: list[Ints] = [self._index[id(each)] for each in expressions]
        self.origin, self.units = np.zeros(ends[-1]), np.ones(ends[-1])

    @property
    def parameters(self) -> list[Any]:
        return [each for root in self._roots for each in root.parameters()]

    def check_parameters(self) -> None:
        require_values(self._roots)

    def measure_units(self) -> None:
        """Call this once, before `conic`, when the user's Parameters are likely to have values."""
        with CVXPY_LOCK:
            self._unit, self.measured = self._small_optimum() or 1.0, True
            self._rescaling = Rescaling(self._loss, self._variables, self._unit)
        self.units = np.concatenate([self._rescaling.units(part).ravel() for part in self._parts])

    def differentiated(self) -> "UserLoss":
        """This loss with derivatives, for the values that its Parameters have now."""
        other = copy(self)
        try:
            with CVXPY_LOCK:
                own = attribute_constraints(self._variables, self._variables)
            other._tape, other.unreadable = Tape(self._loss, self._variables), None
        except NoRule as error:
            other.unreadable = str(error)
            return other
        other._tape.calibrate(self.origin[: other._tape.size], {})
        other.constrained = bool(own or self._constraints or self._copies)
        tied = other._tape.kinked or self._constraints or self._copies
        size, numbers = len(self.origin), conic_size([self._loss])[0]
        if tied and size > _SMALL_MODEL and size**2 > 10 * numbers:
            other.unreadable = "a large sparse model with kinks or constraints suits its solvers"
        return other

    def constraints(self, x: Expression) -> list[Any]:
        stand_ins = {id(part): self._read(x, part) for part in self._parts}
        variables = {id(each): stand_ins[id(each)] for each in self._variables}
        ties = [stand_ins[id(each)] == _substituted(each, variables) for each in self._copies]
        own = attribute_constraints(self._variables, variables.values())
        return own + ties + [_substituted(each, variables) for each in self._constraints]

    def at(self, x: Floats, known: Any = None) -> State:
        if self.unreadable is None:
            majoriser = known or TapeExpansion(self._tape, x, self.units, None)
            return State(x, majoriser.value, majoriser=majoriser)
        return State(x, evaluate(self._loss, self._variables, self._values(x)).item())

    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        if self.unreadable or self._tape.kinked or self._quadratic:
            return

        def constraints(x: Expression) -> list[Any]:
            """The user's, and that a prior's expression stays where it is, unless it is free."""
            stand_ins = {id(each): self._read(x, each) for each in self._variables}
            found = attribute_constraints(self._variables, stand_ins.values())
            for each in self._copies:
                index = self._index[id(each)]
                if (held := ~np.isin(index, free.index)).any():
                    moved = cp.vec(_substituted(each, stand_ins), order="C")
                    found.append(moved[held] == state.x[index[held]])
            return found + [_substituted(each, stand_ins) for each in self._constraints]

        if len(index := free.index[free.index < self._tape.size]):
            variables = Unpenalised(index, constraints)
            refuse_runaway(self, state, variables, lambda x: self.at(x).value, failed)

    def conic(self) -> ConicForm:
        rescaled = self._rescaling.rewrite
        x = cp.hstack([cp.vec(rescaled(part), order="C") for part in self._parts])
        # Copies, or the user's would keep the duals of whichever start happened to run last.
        constraints = [rescaled(each).copy() for each in self._constraints]
        loss = rescaled(self._loss if self._loss.shape == () else cp.sum(self._loss))
        loss = loss if self._unit == 1 else loss / self._unit
        return ConicForm(x, loss, constraints, restricts_x=True, unit=self._unit)

    def assign(self, x: Floats | None) -> None:
        with CVXPY_LOCK:  # another thread may have borrowed the variables, to evaluate something
            for variable in self._variables:
                # The setter would project onto attributes such as PSD, and so spoil exact zeros.
                variable.save_value(None if x is None else self._read(x, variable))

    def estimates(self, x: Floats) -> list[Floats]:
        return [self._read(x, expression) for expression in self._expressions]

    def with_exact_zeros(self, x: Floats) -> Floats:
        """Carry a prior's zeros back to the variables, where its entry is a multiple of one.

        That covers slices, triangles and scalings. To find which one, each entry of a variable is
        set to its own position in ``x``, and the match is confirmed at a random point.
        """
        x, rng = x.copy(), np.random.default_rng(0)
        codes = self._mirrored(np.arange(len(x), dtype=float)).astype(np.intp)
        count = sum(variable.size for variable in self._variables)
        noise = (1 + rng.random(len(x)))[codes]
        for expression, index in zip(self._expressions, self.positions, strict=True):
            factor, coded, check = (
                evaluate(expression, self._variables, self._values(point)).ravel()
                for point in (np.ones(len(x)), codes * 1.0, noise)
            )
            zero = (x[index] == 0) & (factor != 0)
            source = np.rint(coded[zero] / factor[zero]).clip(0, count - 1).astype(np.intp)
            same = np.isclose(check[zero], factor[zero] * noise[source], rtol=1e-13, atol=0)
            x[np.isin(codes, source[same])] = 0.0
        return x

    def point(self, start: Any) -> Floats:
        """A user's starting values as a point. Only the priors' expressions matter."""
        only = self._variables[0]
        if not isinstance(start, Mapping) and len(self._variables) == 1 and _fits(start, only):
            start = {only: start}
        if isinstance(start, Mapping):
            start = self._expressions_at(start)
        elif len(self._expressions) == 1 and _fits(start, self._expressions[0]):
            start = [start]
        shapes = [expression.shape for expression in self._expressions]
        listed = isinstance(start, list | tuple) and len(start) == len(shapes)
        if not (listed and all(map(_fits, start, self._expressions))):
            raise ValueError(
                f"start must give an array for each prior's expression, of shapes {shapes}, or "
                "map each of their variables to an array of its shape."
            )
        x = self.origin.copy()
        for index, value in zip(self.positions, start, strict=True):
            x[index] = np.ravel(value)
        return x

    def _entries(self, expression: Expression) -> Ints | None:
        """The positions in ``x`` of an expression that only picks out entries of the variables."""
        if expression.parameters():
            return None
        count = sum(variable.size for variable in self._variables)
        try:
            matrix, constant = AffineReader(self._variables, count).read(expression)
        except NoRule:
            return None
        picks = (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all()
        return matrix.indices.astype(np.intp) if picks and not constant.any() else None

    def _small_optimum(self) -> float | None:
        """About how far the objective can fall from zero, if that is too little for a solver."""
        zeros, at_zero = self._values(self.origin), self.at(self.origin).value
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
        if self.parameters and any(each.value is None for each in self.parameters):
            return np.inf
        majoriser = self.differentiated().at(self.origin).majoriser
        if majoriser is None or majoriser.kinked or not np.isfinite(majoriser.value):
            return np.inf
        return float(np.sum((majoriser.gradient / majoriser.noise) ** 2))

    def _expressions_at(self, start: Mapping[Any, Any]) -> list[Floats] | None:
        given = {id(variable): value for variable, value in start.items()}
        needed = list({v.id: v for each in self._expressions for v in each.variables()}.values())
        if not all(_fits(given.get(id(variable)), variable) for variable in needed):
            return None
        values = [np.asarray(given[id(variable)], dtype=float) for variable in needed]
        return [evaluate(expression, needed, values) for expression in self._expressions]

    def _mirrored(self, x: Floats) -> Floats:
        for variable in self._variables:
            if any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD")):
                value = self._read(x, variable)
                x[self._index[id(variable)]] = np.minimum(value, value.swapaxes(-1, -2)).ravel()
        return x

    def _values(self, x: Floats) -> list[Floats]:
        return [self._read(x, variable) for variable in self._variables]

    def _read(self, x: Any, part: Expression) -> Any:
        return x[self._index[id(part)]].reshape(part.shape, order="C")


def _substituted(node: Any, stand_ins: dict[int, Expression]) -> Any:
    if id(node) in stand_ins:
        return stand_ins[id(node)]
    return (
        node.copy([_substituted(arg, stand_ins) for arg in node.args]) if node.variables() else node
    )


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
