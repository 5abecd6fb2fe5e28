"""A likelihood's majoriser as a function of eta and its own variables, with two derivatives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._calculus._tape import Evaluation, Multipliers, Tape
from hal_cvx._likelihoods._base import Likelihood
from hal_cvx._model._common import Floats, lazy

_COLUMNS = 16


class RowMajoriser(NamedTuple):
    """A likelihood with its data, and with its latents held fixed, which makes it convex."""

    likelihood: Likelihood
    latents: Mapping[str, Any]
    y: Floats
    weight: Floats
    offset: Floats
    spread: float


class HandWritten:
    """From the likelihood's own ``derivatives``. Every derivative here includes the weights."""

    kinked, gaps = False, (0.0, 0.0)

    def __init__(self, majoriser: RowMajoriser, linear: Floats) -> None:
        self.majoriser, self.usual_curvature = majoriser, majoriser.spread**-2
        likelihood, eta, weight = majoriser.likelihood, linear + majoriser.offset, majoriser.weight
        if likelihood.couples_rows:
            found = likelihood.derivatives(eta, majoriser.y, weight=weight, **majoriser.latents)
            self.value, self.gradient, self._times = found
            self._curvature, self.exact = None, False
        else:
            values, slopes, self._curvature = likelihood.derivatives(
                eta, majoriser.y, **majoriser.latents
            )
            self.value, self.gradient = float(weight @ values), weight * slopes
            self.exact = np.ndim(self._curvature) == 0

    def at(self, linear: Floats, variables: Floats) -> "HandWritten":
        return HandWritten(self.majoriser, linear)

    @property
    def magnitude(self) -> float:
        _, _, y, weight, _, spread = self.majoriser
        terms = weight.sum()
        if abs(self.value) < 1 and y.ndim == 1:  # counts in tiny units make every term tiny
            terms = min(terms, weight @ np.abs(y) / spread or terms)
        return abs(self.value) + terms

    @lazy
    def curvature(self) -> Any:
        """By row; or one number, without the weights, if exact; or None if rows are coupled."""
        by_row = not self.exact and self._curvature is not None
        return self.majoriser.weight * self._curvature if by_row else self._curvature

    @property
    def information(self) -> tuple[float, Floats]:
        """The trace of the Hessian in eta, and its diagonal in the variables."""
        if self.curvature is None:  # Hutchinson's estimate
            probe = np.sign(np.cos(np.arange(len(self.gradient)) ** 2 * 1.0))[:, None]
            return float(np.sum(probe * self._times(probe))), np.zeros(0)
        total = self.curvature * self.majoriser.weight.sum() if self.exact else self.curvature.sum()
        return total, np.zeros(0)

    def hessian_times(self, directions: Floats) -> Floats:
        if self.curvature is None:  # a few columns at a time, to keep its temporaries small
            product = np.empty(directions.shape)
            for start in range(0, directions.shape[1], _COLUMNS):
                columns = slice(start, start + _COLUMNS)
                product[:, columns] = self._times(np.ascontiguousarray(directions[:, columns]))
            return product
        return (self.majoriser.weight * self._curvature)[:, None] * directions


class FromExpression:
    """The same, from the tape of the likelihood's CVXPY expression."""

    exact = False

    def __init__(
        self,
        majoriser: RowMajoriser,
        tape: tuple[Tape, Floats, bool],
        inputs: Floats,
        multipliers: Multipliers | None,
        rho: float = 0.0,
    ) -> None:
        """``tape`` comes with the constants for these latents, and whether it separates rows."""
        self.majoriser, self._tape, self._inputs = majoriser, tape, inputs
        self._centres, self._rho, self._rows = multipliers, rho, len(majoriser.weight)
        self._at = Evaluation(tape[0], inputs, tape[1], multipliers, rho)
        self.value, self.kinked, self.usual_curvature = (
            self._at.value,
            tape[0].kinked,
            majoriser.spread**-2,
        )
        self.hessian_times = self._at.hessian_times

    def at(self, linear: Floats, variables: Floats) -> "FromExpression":
        inputs = np.concatenate([linear + self.majoriser.offset, variables])
        return FromExpression(self.majoriser, self._tape, inputs, self._centres, self._rho)

    def recentred(self, rho: float) -> "FromExpression":
        return FromExpression(self.majoriser, self._tape, self._inputs, self.multipliers, rho)

    def without_foresight(self) -> "FromExpression":
        centres = self._centres and self._centres._replace(foresight=False)
        return FromExpression(self.majoriser, self._tape, self._inputs, centres, self._rho)

    @property
    def multipliers(self) -> Multipliers:
        return self._at.multipliers

    @property
    def gaps(self) -> tuple[float, float]:
        return self._at.gaps

    @property
    def magnitude(self) -> float:
        return self._at.magnitude

    @property
    def gradient(self) -> Floats:
        return self._at.gradient

    @property
    def information(self) -> tuple[float, Floats]:
        if self._tape[2] and not self.kinked:
            return self.curvature.sum(), self.border[self._rows :].diagonal()
        diagonal = self._at.information
        return diagonal[: self._rows].sum(), diagonal[self._rows :]

    @lazy
    def _compressed(self) -> Floats:
        """Where the Hessian in eta is diagonal, its product with ones is that diagonal."""
        count = len(self._inputs) - self._rows
        directions = np.zeros((len(self._inputs), 1 + count))
        directions[: self._rows, 0], directions[self._rows :, 1:] = 1.0, np.eye(count)
        return self.hessian_times(directions)

    @lazy
    def curvature(self) -> Any:
        return np.maximum(self._compressed[: self._rows, 0], 0.0) if self._tape[2] else None

    @property
    def border(self) -> Floats:
        """The Hessian's columns for the variables."""
        return self._compressed[:, 1:]


RowTerms = Any  # either of the two
