"""The likelihood of a precision matrix, from rows with missing values or heavy tails."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._losses._gaps import IncompleteRows
from hal_cvx._losses._precision import LIGHT_RIDGE, RUNAWAY, PrecisionLoss
from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._forms import ConicForm, Notation, Symbol
from hal_cvx._model._loss import Loss, State, Unpenalised
from hal_cvx._model._moments import Moments
from hal_cvx._model._singular import dependent_columns

_SETTLED = 1e-8  # a change in omega, in its units
_INVOLVED = 0.01  # of the largest loading on the direction in which omega runs away
_MOST_PLAIN_STEPS = 200  # of EM without a prior, whose answer is only a start


class IncompleteLoss(Loss):
    """The negative log-likelihood of the observed values, at the best mean for each omega.

    Its majoriser is the loss of complete rows that have the expected covariance. ``independent`` is
    that loss for independent variables, and sets the layout of ``x`` and its units.
    """

    convex = False

    def __init__(self, rows: IncompleteRows, independent: PrecisionLoss) -> None:
        self._rows, self._independent = rows, independent
        self._positions = independent.triangle.positions
        self.origin, self.units = independent.origin, independent.units
        self.n_samples = independent.n_samples
        observed = 1 - rows.n_missing / (rows.n_samples * independent.order)
        self.n_observations = observed * independent.n_observations
        self._variances = 1 / self.units[independent.triangle.diagonal]

    def at(self, x: Floats, known: Any = None) -> State:
        try:
            completion = self._rows.complete(x[self._positions])
        except np.linalg.LinAlgError:  # omega is not positive definite
            return self._state(self._independent, x, np.inf)
        expected = self._independent.with_covariance(self._rows.covariance(completion))
        # The entropy of the missing values parts the loss from its majoriser.
        entropy = (completion.log_det - self._rows.n_missing) / 2
        return self._state(expected, x, entropy + completion.excess)

    def _state(self, expected: PrecisionLoss, x: Floats, offset: float) -> State:
        state = expected.at(x)
        latents = {"nS": expected.linear, "S": expected.covariance}
        return replace(state, value=state.value + offset, latents=latents)

    @property
    def matrix_terms(self) -> Any:  # type: ignore[override]
        return self._independent.matrix_terms

    def linear_part(self, state: State) -> Floats:
        return state.latents["nS"]

    def mean(self, x: Floats) -> Floats:
        return self._rows.complete(x[self._positions]).mean

    def noise(self, state: State) -> Floats:
        return self._independent.noise(state)

    def symbols(self, notation: Notation) -> list[Symbol]:
        return self._independent.symbols(notation)

    def conic(self, values: Mapping[str, Expression], notation: Notation) -> ConicForm:
        omega, shape = values["omega"], self._independent.triangle
        if notation is Notation.PAPER:
            expected = cp.Parameter(omega.shape, name="S")
            fit = self.n_samples / 2 * cp.trace(expected @ omega)
        else:  # a matrix of Parameters would take far more memory to compile
            expected = cp.Parameter(len(shape.rows), name="nS")
            fit = expected @ omega[shape.rows, shape.columns]
        form = self._independent.conic(values, notation, fit)
        return replace(form, parameters={expected.name(): expected})

    def maximum_likelihood(self) -> Floats:
        """By plain EM, with a light ridge if the likelihood alone has no maximum."""
        base, rows = self._independent, self._rows
        for ridge in (0.0, LIGHT_RIDGE)[self.n_samples <= base.order :]:
            x = self.origin
            for _ in range(_MOST_PLAIN_STEPS):
                covariance = rows.covariance(rows.complete(x[self._positions]))
                expected = base.with_covariance(covariance + np.diag(ridge * self._variances))
                before, x = x, expected.maximum_likelihood()
                if np.abs((x - before) / self.units).max() < _SETTLED * base.inflation(x).max():
                    return x
                if self._collapsed(x) is not None:
                    break
            else:
                break
        return x

    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        if (culprits := self._collapsed(state.x)) is not None:
            or_else = " in the rows that have them all, or outnumber those rows"
            self._independent.refuse_collinear(culprits, or_else)

    def _collapsed(self, x: Floats) -> Ints | None:
        """Variables whose precision has run away along a relation that no row contradicts."""
        base, rows = self._independent, self._rows
        if base.inflation(x).max() < RUNAWAY:
            return None
        relation = np.abs(np.linalg.eigh((x / self.units)[self._positions])[1][:, -1])
        involved = np.flatnonzero(relation > _INVOLVED * relation.max())
        together = rows.values[np.ix_(~rows.missing[:, involved].any(axis=1), involved)]
        if len(together) <= len(involved):
            return involved
        complete = Moments.of(together, np.ones(len(together)))
        return involved if len(dependent_columns(complete.covariance)) else None
