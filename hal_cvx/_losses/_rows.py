"""The loss of a regression: a likelihood of the linear predictor, summed over weighted rows."""

from copy import copy
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._likelihoods._base import (
    Likelihood,
    evaluate_loss,
    follows_loss,
    overrides,
    true_latents,
    true_objective,
)
from hal_cvx._losses._audit import as_parameters, audit
from hal_cvx._losses._design import Design
from hal_cvx._losses._row_expansion import RowBound, RowExpansion
from hal_cvx._losses._separation import SATURATED, has_full_rank, refuse_separation
from hal_cvx._model._cells import times
from hal_cvx._model._common import Expression, Floats, Ints, lazy
from hal_cvx._model._convexity import require_convex_constraints
from hal_cvx._model._loss import ConicForm, Loss, State, Unpenalised


class RowLoss(Loss):
    """``x`` holds a coefficient for each column of the design, then the likelihood's variables.

    The likelihood's first guess at the intercept is folded into the offset, so that a large mean
    costs no accuracy.
    """

    def __init__(
        self, design: Design, y: Floats, offset: Floats | None, likelihood: Likelihood
    ) -> None:
        self.design, self._y, self._weight = design, y, design.weight
        offset = np.zeros(len(y)) if offset is None else offset
        # A parent's first guess was written for the parent's loss, and so for one column of y.
        own = y.ndim == 1 or follows_loss(likelihood, "null_fit")
        guess = (
            likelihood.null_fit(y, self._weight, offset, design.intercept) if own else (0.0, 1.0)
        )
        centre, self.spread = guess
        self.centre = centre if design.intercept else 0.0
        self._offset = offset + self.centre
        self.likelihood = likelihood = likelihood.prepared(self.spread, design.intercept)
        self._width = design.shape[1]
        self.n_samples = self.n_observations = design.n_samples

        declared = likelihood.variables(y)
        self._shapes = {name: variable.shape for name, variable in declared.items()}
        guesses = [np.zeros(v.size) if v.value is None else v.value for v in declared.values()]
        self.origin = np.concatenate([np.zeros(self._width), *map(np.ravel, guesses)])
        self.units = np.ones(len(self.origin))
        self.units[: self._width] = self.spread * np.sqrt(self.n_samples) / design.norms

        variables = self.variables(self.origin)
        self._first_latents = true_latents(likelihood, self._offset, y, self._weight, **variables)
        moved = self._moved_latents(likelihood, self._first_latents)
        self._by_row = audit(
            likelihood, self._offset, y, self._weight, self.spread, self._first_latents, moved
        )
        fixed = likelihood.fixed(**self._first_latents)
        self.estimates_scale = fixed is not likelihood
        self.convex = not self.estimates_scale and moved is None
        self._convex_if_fixed = self.estimates_scale and self._moved_latents(fixed) is None
        self._smooth = not declared and follows_loss(likelihood, "derivatives")
        self._smooth &= overrides(likelihood, "derivatives")
        self._unseparated: set[bytes] = set()

    def at(self, x: Floats, known: RowExpansion | None = None) -> State:
        likelihood, y, weight = self.likelihood, self._y, self._weight
        linear = self.design.times(x[: self._width]) if known is None else known.linear
        eta, variables = linear + self._offset, self.variables(x)
        bound: RowExpansion | None = None
        if known is not None and self.convex and known.bound.likelihood is likelihood:
            latents, bound = known.bound.latents, known
        else:
            latents = true_latents(likelihood, eta, y, weight, **variables)
            if self._smooth:
                function = RowBound(self.design, y, self._offset, likelihood, latents)
                bound = RowExpansion(function, x, linear, known)
        if bound is not None and not overrides(likelihood, "objective"):
            return State(x, bound.value, latents, bound)
        value = true_objective(likelihood, eta, y, weight, **variables, **latents)
        return State(x, value, latents, bound)

    def with_fixed_scale(self, x: Floats) -> Self:
        if not self.estimates_scale:
            return self
        held = copy(self)
        held.likelihood = self.fixed_likelihood(x)
        held.estimates_scale, held.convex = False, self._convex_if_fixed
        return held

    def fixed_likelihood(self, x: Floats) -> Likelihood:
        if not self.estimates_scale:
            return self.likelihood
        arguments = self.likelihood, self.eta(x), self._y, self._weight
        return self.likelihood.fixed(**true_latents(*arguments, **self.variables(x)))

    def eta(self, x: Floats) -> Floats:
        return self.design.times(x[: self._width]) + self._offset

    def variables(self, x: Floats) -> dict[str, Any]:
        values, start = {}, self._width
        for name, shape in self._shapes.items():
            size = int(np.prod(shape))
            values[name], start = x[start : start + size].reshape(shape), start + size
        return values

    def noise(self, state: State) -> Floats:
        if isinstance(state.bound, RowExpansion):
            information = state.bound.mean_curvature
        else:
            eta, extras = self.eta(state.x), {**self.variables(state.x), **state.latents}
            step = self.spread / 2 * np.cos(np.arange(len(eta)))
            low, middle, high = (
                evaluate_loss(self.likelihood, eta + k * step, self._y, **extras)
                for k in (-1, 0, 1)
            )
            with np.errstate(invalid="ignore"):
                information = np.sum(self._weight * (low - 2 * middle + high)) / (
                    self._weight @ step**2
                )
            information /= 1 if self._by_row else len(eta)
        norms = np.append(self.design.norms, np.ones(len(state.x) - self._width))
        return norms * np.sqrt(information if 0 < information < np.inf else self.spread**-2)

    def conic(self) -> ConicForm:
        return self.conic_on(np.arange(len(self.origin)))

    def conic_on(self, keep: Ints) -> ConicForm:
        columns = keep[keep < self._width]
        coef, full = scaled_variable(self.units[: self._width], columns)
        product, constraints = self.design.conic(coef, columns)
        linear = cp.Variable(len(self._y), name="linear")
        tie = times(1 / self.spread, product) == linear
        variables = self.likelihood.variables(self._y)
        parameters = as_parameters(self.likelihood, self._first_latents)
        eta = times(self.spread, linear) + cp.Constant(self._offset, name="offset")
        loss = self.likelihood.loss(eta, self._y, **variables, **parameters)
        if self._by_row:
            loss = times(self._weight.reshape(loss.shape), loss, "sample_weight")
        constraints += require_convex_constraints(self.likelihood.constraints(**variables))

        def gradient() -> Floats:
            by_column = self.design.transpose_times(np.reshape(tie.dual_value, -1) / self.spread)
            return np.append(by_column, np.zeros(len(self.origin) - self._width))

        extras = [cp.vec(each, order="C") for each in variables.values()]
        return ConicForm(
            x=cp.hstack([full, *extras]) if extras else full,
            objective=cp.sum(loss),
            constraints=[tie, *constraints],
            parameters=parameters,
            gradient=gradient,
            arrays={"y": self._y},
        )

    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        bound = state.bound
        if not self.convex or self._shapes or not self._by_row or not len(free.index):
            return
        if bound is not None and bound.exact:
            return
        eta = bound.eta if isinstance(bound, RowExpansion) else self.eta(state.x)
        if not (failed or np.abs(eta).max() > SATURATED):
            return
        index = free.index[self.design.informative[free.index]]
        if not len(index) or index.tobytes() in self._unseparated:
            return
        columns = self.design.columns(index)
        if not failed and has_full_rank(columns[np.abs(eta) <= SATURATED]):
            return
        if (sides := self._open_sides).any():
            margins = columns * np.where(sides == 0, 1, sides)[:, None]
            refuse_separation(margins, sides != 0, state.x, Unpenalised(index, free.constraints))
        self._unseparated.add(index.tobytes())

    @lazy
    def _open_sides(self) -> Floats:
        """For each row, the sign of eta along which its loss keeps falling to a limit, or zero."""
        sides = np.zeros(len(self._y))
        for sign in (1.0, -1.0):
            near, middle, far, farther = (
                evaluate_loss(
                    self.likelihood, sides * 0 + sign * size, self._y, **self._first_latents
                )
                for size in (5.0, 10.0, 100.0, 500.0)
            )
            with np.errstate(invalid="ignore"):
                sides[(near > middle) & (middle >= far) & (np.abs(farther - far) < 1e-9)] = sign
        return sides

    def _moved_latents(self, likelihood: Likelihood, first: Any = None) -> dict[str, Any] | None:
        """The latents at some other point, or None if they are constants."""

        def at(eta: Floats) -> dict[str, Any]:
            return likelihood.latents(eta, self._y, self._weight, **self.variables(self.origin))

        if not (first := at(self._offset) if first is None else first):
            return None
        moved = at(self._offset + self.spread * np.cos(np.arange(len(self._y))))
        return None if all(np.array_equal(moved[name], first[name]) for name in first) else moved


def scaled_variable(units: Floats, keep: Ints) -> tuple[Expression, Expression]:
    """A variable of size about one, as the entries ``keep`` and as the whole vector."""
    if not len(keep):
        return cp.Constant(np.zeros(0)), cp.Constant(np.zeros(len(units)))
    kept = times(units[keep], cp.Variable(len(keep), name="beta"), "units")
    if len(keep) == len(units):
        return kept, kept
    entries = (np.ones(len(keep)), (keep, np.arange(len(keep))))
    return kept, sparse.csc_array(entries, shape=(len(units), len(keep))) @ kept
