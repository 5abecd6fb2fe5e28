"""The loss of a regression: a likelihood of the linear predictor, summed over weighted rows."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._likelihoods._base import FunctionLikelihood, Likelihood, evaluate_loss
from hal_cvx._losses._audit import as_parameters, audit, overrides
from hal_cvx._losses._design import Design
from hal_cvx._losses._separation import SATURATED, has_full_rank, refuse_separation
from hal_cvx._model._cells import times
from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._convexity import require_convex_constraints
from hal_cvx._model._loss import ConicForm, Escape, Loss


class RowLoss(Loss):
    """``x`` holds a coefficient for each column of the design, then the likelihood's variables.

    The likelihood's first guess at the intercept is folded into the offset, so that a large mean
    costs no accuracy.
    """

    restrictable = True

    def __init__(
        self, design: Design, y: Floats, offset: Floats | None, likelihood: Likelihood
    ) -> None:
        self.design, self._y, self._weight = design, y, design.weight
        offset = np.zeros(len(y)) if offset is None else offset
        centre, self.spread = likelihood.null_fit(y, design.weight, offset, design.intercept)
        self.centre = centre if design.intercept else 0.0
        self._offset = offset + self.centre
        self._free = self._likelihood = likelihood.prepared(self.spread, design.intercept)
        self._width = design.shape[1]
        self.n_samples = self.n_observations = design.n_samples

        declared = likelihood.variables(y)
        self._shapes = {name: variable.shape for name, variable in declared.items()}
        guesses = [np.zeros(v.size) if v.value is None else v.value for v in declared.values()]
        self.origin = np.concatenate([np.zeros(self._width), *map(np.ravel, guesses)])
        self.units = np.ones(len(self.origin))
        self.units[: self._width] = self.spread * np.sqrt(self.n_samples) / design.norms

        self._point: Floats | None = None
        self._tie: Any = None
        self._last_in_full: tuple[Floats, Floats] | None = None
        self._unseparated: set[bytes] = set()
        self.update(self.origin)
        built_in = type(likelihood).__module__.split(".")[0] == "hal_cvx"
        self._by_row = (built_in and not isinstance(likelihood, FunctionLikelihood)) or audit(
            self._free, self._offset, y, self._weight, self._latents
        )
        self.smooth = overrides(likelihood, "derivatives") and not declared
        self.quadratic = self.smooth and np.ndim(self._derivatives(self.origin)[2]) == 0
        self.estimates_scale = self._free.fixed(**self._latents) is not self._free
        self.convex = not self.estimates_scale and not self._latents_move()

    def eta(self, x: Floats) -> Floats:
        if x is not self._point:
            self._linear = self.design.times(x[: self._width])
            self._point, self._eta = x, self._linear + self._offset
            self._terms: Any = None
            self._gradient: tuple[Floats, Floats] | None = None
        return self._eta

    def variables(self, x: Floats) -> dict[str, Any]:
        values, start = {}, self._width
        for name, shape in self._shapes.items():
            size = int(np.prod(shape))
            values[name], start = x[start : start + size].reshape(shape), start + size
        return values

    def fixed_likelihood(self, x: Floats) -> Likelihood:
        latents = self._free.latents(self.eta(x), self._y, self._weight, **self.variables(x))
        return self._free.fixed(**latents)

    def update(self, x: Floats) -> None:
        eta, known = self.eta(x), getattr(self, "_latents", None)
        if known is not None and self.convex:
            return
        self._latents: dict[str, Any] = self._likelihood.latents(
            eta, self._y, self._weight, **self.variables(x)
        )
        self._terms = self._gradient = None

    def hold_scale(self, x: Floats | None) -> None:
        self._likelihood = self._free if x is None else self.fixed_likelihood(x)

    def value(self, x: Floats) -> float:
        if self.smooth and not self._latents:
            return self.bound(x)  # the same number, from terms that are already known
        extras = {**self.variables(x), **self._latents}
        return self._likelihood.objective(self.eta(x), self._y, self._weight, **extras)

    def noise(self, x: Floats) -> Floats:
        if self.smooth:
            information = self._mean_curvature(x)
        elif self._tie is not None and self._tie.dual_value is not None:
            # The variance of the score is the information, and needs no second derivative.
            information = (self._row_gradient(self._tie) ** 2 / self._weight).sum() / self.n_samples
        else:
            information = self.spread**-2
        norms = np.append(self.design.norms, np.ones(len(x) - self._width))
        return norms * np.sqrt(information or self.spread**-2)

    def bound(self, x: Floats) -> float:
        return float(self._weight @ self._derivatives(x)[0])

    def gradient(self, x: Floats) -> tuple[Floats, Floats]:
        slopes = self._derivatives(x)[1]
        if self._gradient is None:
            self._gradient = self.design.transpose_times(self._weight * slopes), self._scale(x)
            self._last_in_full = slopes, np.abs(self._gradient[0])
        return self._gradient

    def gradient_within(self, x: Floats, index: Ints) -> tuple[Floats, Floats]:
        self.eta(x)
        if self._gradient is not None or not self.design.large or 3 * len(index) > len(x):
            return self.gradient(x)
        gradient = np.zeros(len(x))
        gradient[index] = self.design.transpose_times(self._weight * self._derivatives(x)[1], index)
        return gradient, self._scale(x)

    def may_move(self, x: Floats, weights: Floats) -> Ints | None:
        if self._last_in_full is None or not self.design.large:
            return None
        slopes, sizes = self._last_in_full
        # By Cauchy-Schwarz, no gradient has changed by more than its column's norm times this.
        change = np.sqrt(self._weight @ (self._derivatives(x)[1] - slopes) ** 2)
        return np.flatnonzero((x != 0) | ~(sizes + self.design.norms * change < weights))

    def _scale(self, x: Floats) -> Floats:
        """A gradient's standard deviation, times the fit's size in standard errors if larger."""
        curvature = self._mean_curvature(x)
        signal = curvature * float(self._weight @ (self._linear * self._linear))
        return self.design.norms * (curvature * max(1.0, signal)) ** 0.5

    def hessian(self, x: Floats, index: Ints) -> Floats:
        curvature = self._derivatives(x)[2]
        if self.quadratic:
            return curvature * self.design.gram(index)
        return self.design.cross(index, index, self._weight * curvature)

    def hessian_times(self, x: Floats, direction: Floats) -> Floats:
        curvature = self._weight * self._derivatives(x)[2]
        return self.design.transpose_times(curvature * self.design.times(direction))

    def conic_size(self, keep: Ints | None) -> tuple[int, list[int]]:
        return self.design.numbers(self._columns(keep)) + 10 * len(self._y), []

    def conic(self, keep: Ints | None = None) -> ConicForm:
        columns = self._columns(keep)
        coef, full = scaled_variable(self.units[: self._width], columns)
        product, constraints = self.design.conic(coef, columns)
        linear = cp.Variable(len(self._y), name="linear")
        self._tie = tie = times(1 / self.spread, product) == linear
        variables = self._free.variables(self._y)
        parameters = as_parameters(self._free, self._latents)
        eta = times(self.spread, linear) + cp.Constant(self._offset, name="offset")
        loss = self._free.loss(eta, self._y, **variables, **parameters)
        if self._by_row:
            loss = times(self._weight.reshape(loss.shape), loss, "sample_weight")
        constraints += require_convex_constraints(self._free.constraints(**variables))

        def gradient() -> Floats:
            by_column = self.design.transpose_times(self._row_gradient(tie))
            return np.append(by_column, np.zeros(len(self.origin) - self._width))

        extras = [cp.vec(each, order="C") for each in variables.values()]
        return ConicForm(
            x=cp.hstack([full, *extras]) if extras else full,
            objective=cp.sum(loss),
            constraints=[tie, *constraints],
            parameters=parameters,
            latents=lambda: self._latents,
            gradient=gradient,
            restricts_x=False,
            arrays={"y": self._y},
        )

    def check_finite(self, x: Floats, escape: Escape, failed: bool = False) -> None:
        if self.quadratic or self.estimates_scale or self._shapes or not self._by_row:
            return
        eta = self.eta(x)
        if not len(escape.free) or not (failed or np.abs(eta).max() > SATURATED):
            return
        free = escape.free[self.design.informative[escape.free]]
        if not len(free) or free.tobytes() in self._unseparated:
            return
        columns = self.design.columns(free)
        if not failed and has_full_rank(columns[np.abs(eta) <= SATURATED]):
            return
        if (sides := self._open_sides).any():
            margins = columns * np.where(sides == 0, 1, sides)[:, None]
            refuse_separation(margins, sides != 0, x, Escape(free, escape.constraints))
        self._unseparated.add(free.tobytes())

    @cached_property
    def _open_sides(self) -> Floats:
        """For each row, the sign of eta along which its loss keeps falling to a limit, or zero."""
        sides = np.zeros(len(self._y))
        for sign in (1.0, -1.0):
            near, middle, far, farther = (
                evaluate_loss(self._likelihood, sides * 0 + sign * size, self._y, **self._latents)
                for size in (5.0, 10.0, 100.0, 500.0)
            )
            with np.errstate(invalid="ignore"):
                sides[(near > middle) & (middle >= far) & (np.abs(farther - far) < 1e-9)] = sign
        return sides

    def _latents_move(self) -> bool:
        if not self._latents:
            return False
        eta = self._offset + self.spread * np.cos(np.arange(len(self._y)))
        moved = self._free.latents(eta, self._y, self._weight, **self.variables(self.origin))
        return any(not np.array_equal(moved[name], value) for name, value in self._latents.items())

    def _derivatives(self, x: Floats) -> Any:
        eta = self.eta(x)
        if self._terms is None:
            self._terms = self._likelihood.derivatives(eta, self._y, **self._latents)
        return self._terms

    def _mean_curvature(self, x: Floats) -> float:
        curvature = self._derivatives(x)[2]
        mean = curvature if self.quadratic else self._weight @ curvature / self.n_samples
        return mean or 1e-300

    def _row_gradient(self, tie: Any) -> Floats:
        return np.reshape(tie.dual_value, -1) / self.spread

    def _columns(self, keep: Ints | None) -> Ints:
        return np.arange(self._width) if keep is None else keep[keep < self._width]


def scaled_variable(units: Floats, keep: Ints) -> tuple[Expression, Expression]:
    """A variable of size about one, as the entries ``keep`` and as the whole vector."""
    if not len(keep):
        return cp.Constant(np.zeros(0)), cp.Constant(np.zeros(len(units)))
    kept = times(units[keep], cp.Variable(len(keep), name="beta"), "units")
    if len(keep) == len(units):
        return kept, kept
    entries = (np.ones(len(keep)), (keep, np.arange(len(keep))))
    return kept, sparse.csc_array(entries, shape=(len(units), len(keep))) @ kept
