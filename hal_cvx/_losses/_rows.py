"""The loss of a regression: a likelihood of the linear predictors, summed over weighted rows."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Self

import cvxpy as cp
import numpy as np

from hal_cvx._calculus._tape import Tape
from hal_cvx._likelihoods._base import Likelihood, predictor_shape
from hal_cvx._likelihoods._overrides import (
    declares,
    follows_loss,
    has_derivatives,
    overrides,
    true_latents,
    true_null_fit,
    true_objective,
)
from hal_cvx._likelihoods._tasks import by_task, joined, members
from hal_cvx._losses._anchored import Anchor, AnchoredExpansion
from hal_cvx._losses._audit import Audited, audit_once
from hal_cvx._losses._clusters import design_effects
from hal_cvx._losses._curvature import RowCurvature
from hal_cvx._losses._design import Design
from hal_cvx._losses._divided import Divided
from hal_cvx._losses._local_start import local_start
from hal_cvx._losses._null_fit import first_guesses, null_fit, require_finite_rows
from hal_cvx._losses._outside_rows import naming_outside_rows
from hal_cvx._losses._row_expansion import RowExpansion, linear_predictor
from hal_cvx._losses._row_form import regression_form
from hal_cvx._losses._row_limits import require_finite_estimate
from hal_cvx._losses._row_probes import Probe, moved_latents
from hal_cvx._losses._row_terms import FromExpression, HandWritten, RowMajoriser, RowTape
from hal_cvx._losses._smoothness import require_smooth, unreadable
from hal_cvx._model._common import CVXPY_LOCK, Expression, Floats, Ints, NoRule
from hal_cvx._model._convexity import has_perspective, require_convex_constraints
from hal_cvx._model._feasibility import discrepancy, implied_by, is_at_an_apex, satisfies
from hal_cvx._model._forms import ConicForm, Notation, Symbol, arranged
from hal_cvx._model._loss import Loss, State, Unpenalised
from hal_cvx._model._numeric import value_or_nan
from hal_cvx._model._variables import attribute_constraints, positions_of, write_values

_NUDGE = 1e-4  # in standard errors, for differences in the likelihood's variables


class RowLoss(Loss):
    """``x`` holds each predictor's coefficients in turn, and then the likelihood's variables.

    ``eta`` has a column for each predictor, or is a vector if the likelihood names none. The
    likelihood's first guess at the intercepts is folded into the offset, so that a large mean
    costs no accuracy.
    """

    dispersion = 1.0  # which divides the loss
    _expansion: Any = RowExpansion

    def __init__(
        self,
        design: Design,
        y: Floats,
        offset: Floats | None,
        likelihood: Likelihood,
        null: tuple[Any, Any] | None = None,
    ) -> None:
        """A partition gets the whole's ``null_fit`` as ``null``, and its prepared likelihood."""
        self.design, self._y, self._weight = design, y, design.weight
        self._predictors, given = predictor_shape(likelihood), likelihood
        offset = np.zeros((len(y), *self._predictors)) if offset is None else offset
        with naming_outside_rows(len(y)):
            centre, spread = null or true_null_fit(given, y, self._weight, offset, design.intercept)
        self.centre = self._by_predictor(centre if design.intercept else 0.0)
        self.spread, self._offset = self._by_predictor(spread), offset + self.centre
        self.likelihood = likelihood if null else given.prepared(self.spread, design.intercept)
        self._lay_out()
        self._count()

        with naming_outside_rows(len(y)):
            self._first_latents = self._latents(self.likelihood, self._offset, self.origin)
        first = self._majoriser(self._first_latents)
        audited = audit_once(
            given, first, moved := moved_latents(first, self.variables(self.origin))
        )
        self.by_row, self.has_conic_form = audited.by_row, audited.conic
        self.estimates_scale = self.likelihood.fixed(**self._first_latents) is not self.likelihood
        self._has_fixed_latents = not self.estimates_scale and moved is None

        written = members(self.likelihood)[0]
        self._has_objective = overrides(written, "objective") and (
            bool(self._first_latents) or follows_loss(written, "objective")
        )
        self._tape: RowTape | None = None
        if self._declared or not (has_derivatives(written) and audited.conic):
            self._read_expression(audited, has_guess=overrides(written, "null_fit"))

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self._has_fixed_latents and not self.indefinite

    def at(self, x: Floats, known: RowExpansion | None = None) -> State:
        likelihood = self.likelihood
        linear = self.without_offset(x) if known is None else known.linear
        majoriser: RowExpansion | None = None
        if known and self._has_fixed_latents and known.terms.majoriser.likelihood is likelihood:
            latents, majoriser = known.terms.majoriser.latents, known
        else:
            latents = self._latents(likelihood, linear + self._offset, x)
            if self.unreadable is None:
                terms = self._terms(latents, linear, x[self._size :], known)
                majoriser = self._expansion(self.design, x, linear, terms, known)
        if majoriser is not None and not self._has_objective:
            return State(x, majoriser.value, latents, majoriser)
        extras = self.variables(x) | dict(latents)
        value = true_objective(likelihood, linear + self._offset, self._y, self._weight, **extras)
        return State(x, value / self.dispersion, latents, majoriser)

    def symbols(self, notation: Notation) -> list[Symbol]:
        shape = self._predictors
        listed = [Symbol("beta", np.arange(self._size).reshape(*shape, -1))]
        if self.design.intercept and notation is Notation.PAPER:  # which writes it apart
            intercept = Symbol("intercept", self.intercepts.reshape(shape), self.centre)
            listed = [Symbol("beta", self.coefficients.reshape(*shape, -1)), intercept]
        for name, variable in self.likelihood.variables(self._y).items():
            listed.append(Symbol(f"own {name}", self._positions[name], own=variable))
        return listed

    def conic(self, values: Mapping[str, Expression], notation: Notation) -> ConicForm:
        majoriser = self._majoriser(self._first_latents)
        if notation is Notation.PAPER:  # whose intercept includes the first guess
            majoriser = majoriser._replace(offset=self._offset - self.centre)
        variables = {name: values[f"own {name}"] for name in self._declared}
        coef = values["beta"], values.get("intercept")
        form = regression_form(self.design, majoriser, *coef, variables, self.by_row, notation)
        if self.dispersion == 1:
            return form
        return replace(
            form, objective=form.objective / cp.Constant(self.dispersion, name="dispersion")
        )

    def constraints(self, x: Expression) -> list[Any]:
        variables = {name: arranged(x, places) for name, places in self._positions.items()}
        own = require_convex_constraints(self.likelihood.constraints(**variables))
        return own + attribute_constraints(self._declared.values(), variables.values())

    def value_by_cvxpy(self, state: State) -> float:
        if self._tape is None:  # derivatives are then by hand, and audited, or there are none
            return state.value
        written, x = self._written, state.x
        leaves_at = partial(self._leaves_at, state.latents)
        if not satisfies(implied_by([written.loss, *written.inputs]), leaves_at, x, self.units):
            return np.inf
        values = value_or_nan(written.loss, leaves_at(x)).ravel()
        theirs = self._weight @ values if self.by_row else values.sum()
        theirs /= self.dispersion
        ours = self._terms(dict(state.latents), self.without_offset(x), x[self._size :], None)
        return state.value + discrepancy(ours.value, theirs, ours.magnitude)

    def is_at_an_apex(self, x: Floats) -> bool:
        leaves_at = partial(self._leaves_at, self._first_latents)
        return bool(self._tape) and is_at_an_apex(self._written.loss, leaves_at, x, self.units)

    def eta(self, x: Floats) -> Floats:
        return self.without_offset(x) + self._offset

    def without_offset(self, x: Floats) -> Floats:
        return linear_predictor(self.design, x, self._predictors)

    def variables(self, x: Floats) -> dict[str, Any]:
        return {name: np.asarray(x[places]) for name, places in self._positions.items()}

    def fitted(self, x: Floats) -> tuple[list[Likelihood], list[dict[str, Any]]]:
        """For each task, its likelihood with any estimated scale fixed, and its variables."""
        tasks, variables = list(members(self._fixed_likelihood(x))), self.variables(x)
        return tasks, [variables] if len(tasks) == 1 else by_task(variables, len(tasks))

    def placed(self, variables: Sequence[Mapping[str, Any]], x: Floats) -> None:
        """Write each task's variables into ``x``."""
        values = [value for own in variables for value in own.values()]
        for places, value in zip(self._positions.values(), values, strict=False):
            x[places] = value

    def divided(self, dispersion: float) -> Self:
        if dispersion == self.dispersion:
            return self
        other: Any = copy(self)
        other.dispersion, other.pilot = dispersion, other.pilot and other.pilot.divided(dispersion)
        return other

    def with_fixed_scale(self, x: Floats) -> Self:
        return self.with_fitted(members(self._fixed_likelihood(x)))

    def with_fitted(self, likelihoods: Sequence[Any]) -> Self:
        if not self.estimates_scale:
            return self
        held = copy(self)
        held.likelihood, held.estimates_scale = joined(likelihoods), False
        variables = self.variables(self.origin)
        latents = held.likelihood.latents(self._offset, self._y, self._weight, **variables)
        held._has_fixed_latents = moved_latents(held._majoriser(latents), variables) is None
        return held

    def centred(self, x: Floats) -> Floats:
        if not self.likelihood.relative_predictors:
            return x
        by_predictor = x[: self._size].reshape(len(self.coefficients), -1)
        return np.append(by_predictor - by_predictor.mean(axis=0), x[self._size :])

    def noise(self, state: State) -> Floats:
        if state.majoriser is not None:
            return state.majoriser.noise
        curvatures = self.probe(state.x, state.latents).chord_curvatures()
        by_column = np.multiply.outer(np.sqrt(curvatures), self.design.norms)
        return np.append(by_column, np.full(len(state.x) - self._size, curvatures.mean() ** 0.5))

    def information(self, state: Any, index: Ints) -> Floats:
        if state.majoriser is not None and not state.majoriser.kinked:
            return state.majoriser.hessian(index)
        # Each row is given the mean curvature, and each variable a curvature of 1.
        own, information = index[index < self._size], np.eye(len(index))
        means = (self.noise(state)[self.coefficients[:, 0]] / self.design.norms[0]) ** 2
        by_row = np.multiply.outer(self._weight, means.reshape(self._predictors))
        information[: len(own), : len(own)] = RowCurvature(by_row).through(self.design, own)
        return information

    def row_curvature(self, state: Any) -> Floats | None:
        """The trace of each row's weighted Hessian in eta, if the rows are separate."""
        curvature = state.majoriser.terms.curvature
        return None if curvature is None else self._row_sums(curvature.diagonal)

    def row_slopes(self, state: Any, direction: Floats) -> Floats | None:
        """The slope of each row's weighted loss along a direction in ``x``, if each has a loss."""
        terms = state.majoriser.terms
        if terms.curvature is None or (self._declared and not self.by_row):
            return None
        slopes = self._row_sums(terms.slopes * self.without_offset(direction))
        if length := np.abs(direction * state.majoriser.noise)[self._size :].sum():
            change = np.where(
                np.arange(len(direction)) < self._size, 0.0, _NUDGE / length * direction
            )
            ahead, behind = (self.probe(state.x + k * change, state.latents) for k in (1, -1))
            slopes += (ahead.by_rows() - behind.by_rows()) * length / (2 * _NUDGE)
        return slopes

    def design_effects(self, state: Any, groups: Ints) -> Floats:
        if state.majoriser is not None:
            slopes = state.majoriser.terms.slopes
        elif self.by_row:
            slopes = self.probe(state.x, state.latents).slopes()
        else:
            return super().design_effects(state, groups)
        by_predictor = slopes.reshape(len(groups), -1).T
        effects = [design_effects(self.design, each, groups) for each in by_predictor]
        return np.append(effects, np.ones(len(state.x) - self._size))

    def probe(self, x: Floats, latents: Mapping[str, Any]) -> Probe:
        return Probe(self._majoriser(latents), self.eta(x), self.variables(x), self.dispersion)

    def check_finite(self, state: Any, free: Unpenalised, failed: bool = False) -> None:
        require_finite_estimate(self, self._y, state, free, failed)

    def _lay_out(self) -> None:
        """Where each unknown stands in ``x``, with its first value and its unit."""
        design, count = self.design, self._offset.size // len(self._y)
        self._size = count * design.shape[1]
        entries = np.arange(self._size).reshape(count, -1)
        self.coefficients = entries[:, : design.shape[1] - design.intercept]
        self.intercepts = entries[:, -1]  # their places, if there are any
        with CVXPY_LOCK:
            self._declared = self.likelihood.variables(self._y)
        positions, total = positions_of(self._declared.values(), self._size)
        self._positions = dict(zip(self._declared, positions, strict=True))
        self.constrained = bool(self._declared)
        self.origin, self.units = np.zeros(total), np.ones(total)
        write_values(self._declared.values(), positions, self.origin)
        self._set_units()
        self.is_column = np.zeros(total, bool)
        self.is_column[self.coefficients] = True

    def _set_units(self) -> None:
        by_column = np.sqrt(self.design.n_samples) / self.design.norms
        self.units[: self._size] = np.multiply.outer(self.spread, by_column).ravel()

    def _count(self) -> None:
        count, tasks = len(self.coefficients), len(members(self.likelihood))
        self.n_samples = self.likelihood.count_observations(self._y, self._weight)
        self.n_observations = self.n_samples * count / tasks
        self.task_spreads = list(self.spread) if tasks > 1 else []
        if declares(self.likelihood, "_is_of_probabilities"):
            self.floor = 0.0
        self.relative = self.likelihood.relative_predictors
        self.identified_share = 1 - 1 / count if self.relative else 1.0

    def _read_expression(self, audited: Audited, has_guess: bool) -> None:
        """Take derivatives from the loss's expression, and find an origin at which it is finite."""
        if has_perspective(audited.loss):
            raise ValueError(
                "A likelihood cannot use cp.perspective, which acts on variables, and eta is an "
                "expression. Use cp.quad_over_lin or cp.rel_entr, or write a MAPProblem."
            )
        try:
            with CVXPY_LOCK:
                stand_ins = [cp.Variable(each.shape) for each in self._declared.values()]
                attribute_constraints(self._declared.values(), stand_ins)
            weight = self._weight if self.by_row else None
            tape = Tape(audited.loss, audited.inputs, audited.parameters, weight)
        except NoRule as error:
            if not audited.conic:
                raise unreadable(error, "The likelihood") from None
            self.unreadable = str(error)
            return
        self.indefinite = tape.indefinite
        self._tape, self._written = RowTape.of(tape, self._offset), audited
        sizes = np.abs(np.where(np.isfinite(self._y), self._y, 0.0))
        sizes = sizes if sizes.shape == self._offset.shape else sizes.ravel()
        intercepts = self.intercepts if self.design.intercept else None
        guesses = filter(self._is_finite, first_guesses(self.origin, self._size, intercepts, sizes))
        self.origin = next(guesses, self.origin)
        tape.calibrate(
            np.append(self.eta(self.origin), self.origin[self._size :]), self._first_latents
        )
        if not (audited.conic or self._is_finite(self.origin)):
            require_finite_rows(self.probe(self.origin, self._first_latents))
        if not (audited.conic and self.likelihood.convex):
            require_smooth(tape, "The likelihood", declared=not self.likelihood.convex)
        if self.indefinite:
            self._move_to_null_fit(chain([self.origin], guesses), intercepts)
        elif self.convex and not (tape.kinked or has_guess):
            self.origin = null_fit(self.at(self.origin).majoriser, self.is_column, self.origin)

    def _move_to_null_fit(self, guesses: Iterable[Floats], intercepts: Ints | None) -> None:
        """Its intercepts become the centre, and its curvature gives each predictor's spread."""
        assert self._tape is not None
        expansions = (self.at(x).majoriser for x in guesses)
        self.origin, spread, levelled = local_start(expansions, self.is_column, intercepts)
        if intercepts is not None:
            shift = self.origin[self.intercepts].reshape(self._predictors)
            self.centre, self._offset = self.centre + shift, self._offset + shift
            self.origin[self.intercepts] = 0.0
        self.spread, self._tape = spread, self._tape._replace(measured=True)
        self._set_units()
        if len(levelled):
            self.pilot = pilot = copy(self)
            pilot._expansion = partial(
                AnchoredExpansion, Anchor.of(self.origin, self.units, levelled)
            )

    def _is_finite(self, x: Floats) -> bool:
        terms = self._terms(self._first_latents, self.without_offset(x), x[self._size :], None)
        return (
            np.isfinite(terms.value)
            and np.isfinite(np.append(terms.slopes, terms.variable_slopes)).all()
        )

    def _leaves_at(self, latents: Mapping[str, Any], x: Floats) -> dict[int, Any]:
        values = zip(self._written.inputs, [self.eta(x), *self.variables(x).values()], strict=True)
        leaves = {each.id: latents[name] for name, each in self._written.parameters.items()}
        return leaves | {variable.id: value for variable, value in values}

    def _by_predictor(self, values: Any) -> Any:
        return np.full(self._predictors, values, float) if self._predictors else values

    def _row_sums(self, values: Floats) -> Floats:
        return values.sum(axis=1) if self._predictors else values

    def _latents(self, likelihood: Likelihood, eta: Floats, x: Floats) -> dict[str, Any]:
        return true_latents(likelihood, eta, self._y, self._weight, **self.variables(x))

    def _fixed_likelihood(self, x: Floats) -> Likelihood:
        if not self.estimates_scale:
            return self.likelihood
        return self.likelihood.fixed(**self._latents(self.likelihood, self.eta(x), x))

    def _majoriser(self, latents: Mapping[str, Any]) -> RowMajoriser:
        data = self._y, self._weight, self._offset, self.spread
        return RowMajoriser(self.likelihood, latents, *data)

    def _terms(self, *arguments: Any) -> Any:
        terms = self._undivided(*arguments)
        return terms if self.dispersion == 1 else Divided(terms, self.dispersion)

    def _undivided(
        self, latents: dict[str, Any], linear: Floats, variables: Floats, known: Any
    ) -> Any:
        if self._tape is None:
            return HandWritten(self._majoriser(latents), linear)
        tape, inputs = self._tape.tape, np.append(linear + self._offset, variables)
        multipliers = known.terms.multipliers if known is not None and tape.kinked else None
        with_latents = self._tape._replace(constants=tape.constants(latents))
        return FromExpression(self._majoriser(latents), with_latents, inputs, multipliers)
