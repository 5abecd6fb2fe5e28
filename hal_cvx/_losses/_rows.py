"""The loss of a regression: a likelihood of the linear predictor, summed over weighted rows."""

from copy import copy
from itertools import product
from typing import Any, Self

import cvxpy as cp
import numpy as np

from hal_cvx._calculus._tape import Tape
from hal_cvx._likelihoods._base import (
    Likelihood,
    evaluate_loss,
    follows_loss,
    has_derivatives,
    loss_expression,
    overrides,
    total_loss,
    true_latents,
    true_objective,
)
from hal_cvx._losses._audit import as_parameters, audit_once, with_latents_tied
from hal_cvx._losses._design import Design
from hal_cvx._losses._null_fit import null_fit
from hal_cvx._losses._row_expansion import RowExpansion
from hal_cvx._losses._row_terms import FromExpression, HandWritten, RowMajoriser
from hal_cvx._losses._runaway import refuse_runaway
from hal_cvx._losses._separation import RowSeparation
from hal_cvx._model._affine import NoRule, attribute_constraints
from hal_cvx._model._cells import times
from hal_cvx._model._common import CVXPY_LOCK, Expression, Floats
from hal_cvx._model._convexity import require_convex_constraints
from hal_cvx._model._loss import ConicForm, Loss, State, Unpenalised
from hal_cvx._model._rewriting import plain

_WELL_ON_ITS_WAY = 2.5  # a fit that runs away has moved eta by more spreads than this


class RowLoss(Loss):
    """``x`` holds a coefficient for each column of the design, then the likelihood's variables.

    The likelihood's first guess at the intercept is folded into the offset, so that a large mean
    costs no accuracy.
    """

    def __init__(
        self,
        design: Design,
        y: Floats,
        offset: Floats | None,
        likelihood: Likelihood,
        null: tuple[float, float] | None = None,
    ) -> None:
        """A block gets the whole's ``null_fit`` as ``null``, and a likelihood that is prepared."""
        self.design, self._y, self._weight, self._width = design, y, design.weight, design.shape[1]
        offset, centre, self.spread = np.zeros(len(y)) if offset is None else offset, 0.0, 1.0
        # A parent's first guess was written for the parent's loss, and so for one column of y.
        if null is not None:
            centre, self.spread = null
        elif y.ndim == 1 or follows_loss(likelihood, "null_fit"):
            centre, self.spread = likelihood.null_fit(y, self._weight, offset, design.intercept)
        self.centre = centre if design.intercept else 0.0
        self._offset = offset + self.centre
        given = likelihood
        likelihood = likelihood if null else likelihood.prepared(self.spread, design.intercept)
        self.likelihood = likelihood
        self.n_samples = self.n_observations = likelihood.count_observations(y, self._weight)

        with CVXPY_LOCK:
            self._declared = declared = likelihood.variables(y)
        guesses = [np.zeros(v.size) if v.value is None else v.value for v in declared.values()]
        self.origin = np.concatenate([np.zeros(self._width), *map(np.ravel, guesses)])
        self.units = np.ones(len(self.origin))
        self.units[: self._width] = self.spread * np.sqrt(design.n_samples) / design.norms

        variables = self.variables(self.origin)
        self._first_latents = true_latents(likelihood, self._offset, y, self._weight, **variables)
        moved = self._moved_latents(likelihood, self._first_latents)
        written = audit_once(given, self._majoriser(self._first_latents), moved)
        self._by_row, self._tape = written.by_row, None
        fixed = likelihood.fixed(**self._first_latents)
        self.by_row, self.estimates_scale = written.by_row, fixed is not likelihood
        self.convex = not self.estimates_scale and moved is None
        self._separation = RowSeparation(design, self._majoriser(self._first_latents))
        self.constrained = bool(declared)
        if declared or not has_derivatives(likelihood):
            try:
                with CVXPY_LOCK:
                    attribute_constraints(declared.values(), declared.values())
                weight = self._weight if self._by_row else None
                tape = Tape(written.loss, written.inputs, written.parameters, weight)
            except NoRule as error:
                self.unreadable = str(error)
            else:
                self._tape = tape, tape.separates(len(y))
                self.origin = self._inside_domain(self.origin)
                inputs = np.append(self.eta(self.origin), self.origin[self._width :])
                tape.calibrate(inputs, self._first_latents)
                if self.convex and not (tape.kinked or overrides(likelihood, "null_fit")):
                    self.origin = null_fit(self.at(self.origin).majoriser, design, self.origin)

    def at(self, x: Floats, known: RowExpansion | None = None) -> State:
        likelihood, y, weight = self.likelihood, self._y, self._weight
        linear = self.design.times(x[: self._width]) if known is None else known.linear
        eta, variables = linear + self._offset, self.variables(x)
        majoriser: RowExpansion | None = None
        if known is not None and self.convex and known.terms.majoriser.likelihood is likelihood:
            latents, majoriser = known.terms.majoriser.latents, known
        else:
            latents = true_latents(likelihood, eta, y, weight, **variables)
            if self.unreadable is None:
                terms = self._terms(latents, linear, x[self._width :], known)
                majoriser = RowExpansion(self.design, x, linear, terms, known)
        own = overrides(likelihood, "objective")
        if majoriser is not None and not (
            own and (latents or follows_loss(likelihood, "objective"))
        ):
            return State(x, majoriser.value, latents, majoriser)
        value = true_objective(likelihood, eta, y, weight, **variables, **latents)
        return State(x, value, latents, majoriser)

    def with_fixed_scale(self, x: Floats) -> Self:
        return self.with_fitted([self.fixed_likelihood(x)])

    def with_fitted(self, likelihoods: list[Any]) -> Self:
        """With the scale held at that of a fitted likelihood."""
        if not self.estimates_scale:
            return self
        held = copy(self)
        (held.likelihood,) = likelihoods
        held.estimates_scale, held.convex = False, self._moved_latents(held.likelihood) is None
        return held

    def fixed_likelihood(self, x: Floats) -> Likelihood:
        if not self.estimates_scale:
            return self.likelihood
        arguments = self.likelihood, self.eta(x), self._y, self._weight
        return self.likelihood.fixed(**true_latents(*arguments, **self.variables(x)))

    def eta(self, x: Floats) -> Floats:
        return self.design.times(x[: self._width]) + self._offset

    def variables(self, x: Any) -> dict[str, Any]:
        """The likelihood's variables within ``x``, which may be an array or an expression."""
        values, start = {}, self._width
        for name, variable in self._declared.items():
            values[name] = x[start : start + variable.size].reshape(variable.shape, order="C")
            start += variable.size
        return values

    def constraints(self, x: Expression) -> list[Any]:
        variables = self.variables(x)
        own = require_convex_constraints(self.likelihood.constraints(**variables))
        return own + attribute_constraints(self._declared.values(), variables.values())

    def noise(self, state: State) -> Floats:
        if state.majoriser is not None:
            return state.majoriser.noise
        eta, extras = self.eta(state.x), {**self.variables(state.x), **state.latents}
        step = self.spread / 2 * np.cos(np.arange(len(eta)))
        low, middle, high = (
            true_objective(self.likelihood, eta + k * step, self._y, self._weight, **extras)
            for k in (-1, 0, 1)
        )
        information = (float(low) - 2 * float(middle) + float(high)) / (self._weight @ step**2)
        norms = np.append(self.design.norms, np.ones(len(state.x) - self._width))
        return norms * np.sqrt(information if 0 < information < np.inf else self.spread**-2)

    def row_curvature(self, state: Any) -> Floats | None:
        """The majoriser's weighted second derivative in each row's eta, if rows are separate."""
        return self._weight if state.majoriser.exact else state.majoriser.terms.curvature

    def row_slopes(self, state: Any, direction: Floats) -> Floats | None:
        """The slope of each row's weighted loss along a direction in ``x``, if each has a loss."""
        if self.row_curvature(state) is None or (self._declared and not self._by_row):
            return None
        by_eta = state.majoriser.terms.gradient[: len(self._y)]
        slopes = by_eta * self.design.times(direction[: self._width])
        if size := np.abs(direction[self._width :] * state.majoriser.noise[self._width :]).sum():
            step, eta = 1e-4 / size, self.eta(state.x)
            ahead, behind = (
                evaluate_loss(self.likelihood, eta, self._y, **self.variables(x), **state.latents)
                for x in (state.x + step * direction, state.x - step * direction)
            )
            slopes += self._weight * (ahead - behind) / (2 * step)
        return slopes

    def conic(self) -> ConicForm:
        coef = times(self.units[: self._width], cp.Variable(self._width, name="beta"), "units")
        product, constraints = self.design.conic(coef)
        linear = cp.Variable(len(self._y), name="linear")
        constraints.insert(0, times(1 / self.spread, product) == linear)
        eta = times(self.spread, linear) + cp.Constant(self._offset, name="offset")
        return self._form(coef, eta, constraints)

    def unscaled(self) -> Self:
        other = super().unscaled()
        other.spread = 1.0
        return other

    def plain_form(self, beta: Expression, intercept: Expression | None) -> ConicForm:
        """As the paper writes it, in these variables."""
        eta, constraints = self.design.affine(beta, intercept)
        if (offset := self._offset - self.centre).any():
            eta = eta + cp.Constant(offset, name="offset")
        coef = beta if intercept is None else cp.hstack([beta, intercept - self.centre])
        return self._form(coef, eta, constraints)

    def _form(self, coef: Expression, eta: Expression, constraints: list[Any]) -> ConicForm:
        variables = self.likelihood.variables(self._y)
        parameters = as_parameters(self.likelihood, self._first_latents)
        extras = {**variables, **parameters}
        loss, helping = loss_expression(self.likelihood, eta, self._y, self._weight, extras)
        loss, ties = with_latents_tied(plain(loss, helping))
        if self._by_row:
            loss = times(self._weight.reshape(loss.shape), loss, "sample_weight")
        own = require_convex_constraints(self.likelihood.constraints(**variables))
        constraints += helping + ties + own
        x = [coef, *(cp.vec(each, order="C") for each in variables.values())]
        x = cp.hstack(x) if variables else coef
        return ConicForm(x, cp.sum(loss), constraints, parameters, arrays={"y": self._y})

    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        majoriser, x = state.majoriser, state.x
        if not len(free.index) or (majoriser and majoriser.exact):
            return
        eta = (
            majoriser.linear + self._offset if isinstance(majoriser, RowExpansion) else self.eta(x)
        )
        if self.convex and self._by_row and not self._declared:  # a linear program decides
            self._separation.check(eta, x, free, failed)
            return
        any_column = free.index[0] < self._width - self.design.intercept
        if not any_column or (majoriser and majoriser.kinked):
            return
        if failed or np.abs(eta - self._offset).max() > _WELL_ON_ITS_WAY * self.spread:
            held = self.likelihood.fixed(**state.latents)

            def value(x: Floats) -> float:
                return total_loss(held, self.eta(x), self._y, self._weight, **self.variables(x))

            def constraints(x: Expression) -> list[Any]:
                return [*free.constraints(x), *self.constraints(x)]

            refuse_runaway(self, state, Unpenalised(free.index, constraints), value, failed)

    def _majoriser(self, latents: dict[str, Any]) -> RowMajoriser:
        return RowMajoriser(
            self.likelihood, latents, self._y, self._weight, self._offset, self.spread
        )

    def _terms(self, latents: dict[str, Any], linear: Floats, variables: Floats, known: Any) -> Any:
        if self._tape is None:
            return HandWritten(self._majoriser(latents), linear)
        (tape, separates), inputs = self._tape, np.concatenate([linear + self._offset, variables])
        multipliers = known.terms.multipliers if known is not None and tape.kinked else None
        with_latents = tape, tape.constants(latents), separates
        return FromExpression(self._majoriser(latents), with_latents, inputs, multipliers)

    def _inside_domain(self, origin: Floats) -> Floats:
        """Newton steps need a finite loss, which ``log(eta)`` or equal cut points do not give."""
        steps = np.arange(len(origin) - self._width) + 1.0
        guesses = [origin[self._width :], steps**0, steps / (len(steps) + 1), -steps]
        size = float(np.abs(self._y).mean()) or 1.0
        shifts = [0.0, size, -1 / size, 2 * np.abs(self._y).max(), -2 * np.abs(self._y).max()]
        for shift, guess in product(shifts if self.design.intercept else [0.0], guesses):
            x = np.concatenate([np.zeros(self._width - 1), [shift], guess])
            terms = self._terms(self._first_latents, np.full(len(self._y), shift), guess, None)
            if np.isfinite(terms.value) and np.isfinite(terms.gradient).all():
                return x
        return origin

    def _moved_latents(self, likelihood: Likelihood, first: Any = None) -> dict[str, Any] | None:
        """The latents at some other point, or None if they are constants."""

        def at(eta: Floats) -> dict[str, Any]:
            return likelihood.latents(eta, self._y, self._weight, **self.variables(self.origin))

        if not (first := at(self._offset) if first is None else first):
            return None
        moved = at(self._offset + self.spread * np.cos(np.arange(len(self._y))))
        return None if all(np.array_equal(moved[name], first[name]) for name in first) else moved
