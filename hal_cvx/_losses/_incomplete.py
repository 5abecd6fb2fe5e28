"""The Gaussian likelihood of a precision matrix, from rows with missing values."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._losses._gaps import IncompleteRows
from hal_cvx._losses._precision import LIGHT_RIDGE, RUNAWAY, PrecisionLoss
from hal_cvx._model._cells import times
from hal_cvx._model._common import Expression, Floats, Ints, UnboundedError
from hal_cvx._model._loss import ConicForm, Loss, State, Unpenalised

_MOST_PLAIN_STEPS = 200  # of EM without a prior, whose answer is only a start


class IncompleteLoss(Loss):
    """The negative log-likelihood of the observed values, at the best mean for each omega.

    Its majoriser is the loss of complete rows that have the expected covariance. ``independent`` is
    that loss for independent variables, and sets the layout of ``x`` and its units.
    """

    convex = False

    def __init__(
        self, rows: IncompleteRows, independent: PrecisionLoss, names: Sequence[Hashable]
    ) -> None:
        self._rows, self._independent, self._names = rows, independent, names
        self.origin, self.units = independent.origin, independent.units
        self.n_samples = independent.n_samples
        observed = 1 - rows.n_missing / (rows.n_samples * independent.order)
        self.n_observations = observed * independent.n_observations
        self._variances = 1 / self.units[independent.positions.diagonal()]

    def at(self, x: Floats, known: Any = None) -> State:
        try:
            completion = self._rows.complete(x[self._independent.positions])
        except np.linalg.LinAlgError:  # omega is not positive definite
            return self._state(self._independent, x, np.inf)
        expected = self._independent.with_covariance(self._rows.covariance(completion))
        # The entropy of the missing values is all that parts the loss from its majoriser.
        return self._state(expected, x, (completion.log_det - self._rows.n_missing) / 2)

    def _state(self, expected: PrecisionLoss, x: Floats, offset: float) -> State:
        state = expected.at(x)
        latents = {"nS": expected.linear * self.units, "S": expected.covariance}
        return replace(state, value=state.value + offset, latents=latents)

    def mean(self, x: Floats) -> Floats:
        return self._rows.complete(x[self._independent.positions]).mean

    def noise(self, state: State) -> Floats:
        return self._independent.noise(state)

    def conic(self) -> ConicForm:
        base, scaled = self._independent, cp.Variable(len(self.units), name="omega")
        x, expected = times(self.units, scaled, "units"), cp.Parameter(scaled.size, name="nS")
        omega = base.matrix_expression(x, np.sqrt(self._variances))
        objective = expected @ scaled - base.factor / 2 * cp.log_det(omega)
        return ConicForm(x, objective, [omega >> 0], parameters={"nS": expected})

    def plain_form(self, omega: Expression) -> ConicForm:
        expected = cp.Parameter(omega.shape, name="S")
        return replace(self._independent.plain_form(omega, expected), parameters={"S": expected})

    def maximum_likelihood(self) -> Floats:
        """By plain EM, with a light ridge if the likelihood alone has no maximum."""
        base, rows = self._independent, self._rows
        for ridge in (0.0, LIGHT_RIDGE)[self.n_samples <= base.order :]:
            x = self.origin
            for _ in range(_MOST_PLAIN_STEPS):
                covariance = rows.covariance(rows.complete(x[base.positions]))
                expected = base.with_covariance(covariance + np.diag(ridge * self._variances))
                before, x = x, expected.maximum_likelihood()
                if np.abs((x - before) / self.units).max() < 1e-8 * base.inflation(x).max():
                    return x
                if self._collapsed(x) is not None:
                    break
            else:
                break
        return x

    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        if (culprits := self._collapsed(state.x)) is not None:
            listed = ", ".join(repr(self._names[member]) for member in culprits[:8])
            raise UnboundedError(
                f"The precision matrix has no finite estimate: the columns {listed}"
                f"{', ...' if len(culprits) > 8 else ''} are perfectly collinear in the rows that "
                "have them all, or outnumber those rows, and the prior is too weak to hold their "
                "precision. Drop a column, use a Laplace prior, or put a ceiling on eigenvalues."
            )

    def _collapsed(self, x: Floats) -> Ints | None:
        """Variables whose precision has run away along a relation that no row contradicts."""
        base, rows = self._independent, self._rows
        if base.inflation(x).max() < RUNAWAY:
            return None
        relation = np.abs(np.linalg.eigh((x / self.units)[base.positions])[1][:, -1])
        involved = np.flatnonzero(relation > 0.01 * relation.max())
        together = rows.values[np.ix_(~rows.missing[:, involved].any(axis=1), involved)]
        if len(together) <= len(involved):
            return involved
        centred = (together - together.mean(axis=0)) / np.sqrt(self._variances[involved])
        smallest = np.linalg.eigvalsh(centred.T @ centred / len(centred))[0]
        return involved if smallest <= 1e-10 else None
