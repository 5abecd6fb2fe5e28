"""A user's own CVXPY expression as a loss, with their constraints."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._calculus._tape import Tape
from hal_cvx._losses._expression import TapeExpansion, closed_form, where_definite
from hal_cvx._losses._runaway import refuse_runaway
from hal_cvx._losses._smoothness import FALLS_WITHOUT_END, require_smooth, unreadable
from hal_cvx._losses._units import Rescaling, evaluate
from hal_cvx._model._common import (
    CVXPY_LOCK,
    Expression,
    Floats,
    Ints,
    NoRule,
    UnboundedError,
    lazy,
)
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._convexity import has_conic_form, has_perspective
from hal_cvx._model._feasibility import (
    discrepancy,
    implied_by,
    is_at_an_apex,
    is_measurable,
    satisfies,
)
from hal_cvx._model._forms import ConicForm, Notation, Symbol, arranged
from hal_cvx._model._loss import Loss, State, Unpenalised
from hal_cvx._model._memory import conic_size
from hal_cvx._model._numeric import value_or_nan
from hal_cvx._model._rewriting import substituted
from hal_cvx._model._variables import attribute_constraints, positions_of
from hal_cvx._mstep._routes import suits_a_solver


class UserLoss(Loss):
    """``x`` lists the variables. Derivatives hold the values that the Parameters have now."""

    measures_noise = False

    def __init__(
        self,
        loss: Expression,
        constraints: list[Any],
        variables: list[Any],
        rescaling: Rescaling,
        compiled: dict[Any, Any] | None = None,
        convex: bool = True,
    ) -> None:
        self._loss, self._constraints, self._variables = loss, constraints, variables
        self._rescaling, self.compiled = rescaling, compiled
        self.positions, size = positions_of(variables)
        self.origin, self.units = np.zeros(size), np.ones(size)
        for variable, places in zip(variables, self.positions, strict=True):
            self.units[places] = rescaling.units(variable)
        with CVXPY_LOCK:
            self.has_conic_form = has_conic_form(loss)
        try:
            self._read(convex)
        except NoRule as error:
            if not self.has_conic_form:
                raise unreadable(error, "The loss") from None
            self.unreadable = str(error)

    def at(self, x: Floats, known: Any = None) -> State:
        if self.unreadable is not None:
            values = [x[places] for places in self.positions]
            return State(x, evaluate(self._loss, self._variables, values).item())
        majoriser = known or TapeExpansion(self._tape, x, self.units, None)
        return State(x, majoriser.value, majoriser=majoriser)

    def take_as_likelihood(self, n_samples: float, origin: Floats | None) -> None:
        """Take the user's word that this is the negative log-likelihood of so many observations."""
        if self.unreadable is not None:
            raise ValueError(
                f"To choose a scale takes the derivatives of the loss, and there is "
                f"{self.unreadable}. Give the prior's scale, or write the loss with other atoms."
            )
        self.n_samples, self.measures_noise = n_samples, True
        self.origin = self.interior if origin is None else origin
        # An observation of several variables tells of all their pairs.
        orders = [term.shape.order for term in self._tape.log_dets.values()]
        self.n_observations = n_samples * (max(orders, default=1) + 1) / 2

    def information(self, state: Any, index: Ints) -> Floats:
        """A kink is spread out over its typical size."""
        return state.majoriser.recentred(1.0).hessian(index)

    def symbols(self, notation: Notation) -> list[Symbol]:
        return [
            Symbol(str(variable.id), places, own=self._rescaling.rewrite(variable))
            for variable, places in zip(self._variables, self.positions, strict=True)
        ]

    def conic(self, values: Mapping[str, Expression], notation: Notation) -> ConicForm:
        rescaled, unit = self._rescaling.rewrite, self._rescaling.loss_unit
        # Copies, or the user's would keep the duals of whichever start happened to run last.
        constraints = [rescaled(each).copy() for each in self._constraints + self._rescaling.bounds]
        loss = rescaled(self._loss if self._loss.shape == () else cp.sum(self._loss))
        return ConicForm(
            loss if unit == 1 else loss / unit, constraints, restricts_x=True, unit=unit
        )

    @lazy
    def interior(self) -> Floats:  # type: ignore[override]
        has_log_det = self.unreadable is None and self._tape.log_dets
        first = where_definite(self._tape) if has_log_det else self.origin
        if self.has_conic_form:  # a solver can find the domain
            return first
        steps = np.arange(1.0, len(first) + 1) / (len(first) + 1)
        for x in (first, self.units, self.units / 2, self.units * steps, -self.units):
            here = TapeExpansion(self._tape, x, self.units, None)
            if np.isfinite(here.value) and np.isfinite(here.gradient).all():
                return x
        return first

    def stand_ins(self, x: Expression) -> dict[int, Expression]:
        """By each variable's id, its entries of ``x``."""
        pairs = zip(self._variables, self.positions, strict=True)
        return {variable.id: arranged(x, places) for variable, places in pairs}

    def constraints(self, x: Expression) -> list[Any]:
        stand_ins = self.stand_ins(x)
        own = attribute_constraints(self._variables, stand_ins.values())
        return own + [substituted(each, stand_ins) for each in self._constraints]

    def value_by_cvxpy(self, state: State) -> float:
        leaves_at = self._leaves_at
        listed = list(filter(is_measurable, self._constraints))
        sides = [arg for each in listed for arg in each.args]
        implied = implied_by([self._loss, *sides, *self._variables])
        if not satisfies(
            [*listed, *filter(is_measurable, implied)], leaves_at, state.x, self.units
        ):
            return np.inf
        if state.majoriser is None:  # then the value is CVXPY's already
            return state.value
        theirs = value_or_nan(self._loss, leaves_at(state.x)).item()
        return state.value + discrepancy(state.value, theirs, state.majoriser.magnitude)

    def is_at_an_apex(self, x: Floats) -> bool:
        return is_at_an_apex(self._loss, self._leaves_at, x, self.units)

    def _leaves_at(self, x: Floats) -> dict[int, Floats]:
        pairs = zip(self._variables, self.positions, strict=True)
        return {variable.id: x[places] for variable, places in pairs}

    def maximum_likelihood(self) -> Floats | None:
        x = closed_form(self._tape) if self.unreadable is None else None
        if x is None or (
            self.constrained and Constraints(self.constraints, self.units).active_at(x)
        ):
            return None
        return x

    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        def constraints(x: Expression) -> list[Any]:
            return [*free.constraints(x), *self.constraints(x)]

        if state.majoriser and state.majoriser.escaped:
            raise UnboundedError(FALLS_WITHOUT_END.format(where=""))
        if len(free.index) and not self.suits_a_solver and self.may_level_off:
            free_here = Unpenalised(free.index, constraints)
            refuse_runaway(self, state, free_here, lambda x: self.at(x).value, failed)

    @lazy
    def may_level_off(self) -> bool:  # type: ignore[override]
        """A quadratic, a kink and a log determinant each reach their limit, or have none."""
        if self.unreadable is not None:
            return False
        with CVXPY_LOCK:
            quadratic = self._loss.is_quadratic()
        return self._tape.has_other_atoms and not (self._tape.kinked or quadratic)

    def _read(self, convex: bool) -> None:
        if any(parameter.value is None for parameter in self._loss.parameters()):
            raise NoRule("a Parameter has no value")
        if any(map(has_perspective, self._constraints)):
            raise NoRule("no rule for the atom perspective")
        with CVXPY_LOCK:
            attributes = attribute_constraints(self._variables, self._variables)
        self._tape = tape = Tape(self._loss, self._variables)
        if not (convex and self.has_conic_form):
            require_smooth(tape, "The loss", declared=not convex)
        self.indefinite, self.convex = tape.indefinite, not tape.indefinite
        tape.calibrate(self.origin if self.has_conic_form else self.interior, {})
        self.constrained = bool(attributes or self._constraints)
        if (
            self.has_conic_form and not tape.log_dets
        ):  # whose cones are dense, however few numbers they have
            self.n_numbers = conic_size([self._loss])[0]
        if tape.kinked or self._constraints:
            self.suits_a_solver = suits_a_solver(len(self.origin), self.n_numbers)
