"""A likelihood's majoriser as a function of eta and its own variables, with two derivatives.

Every derivative here includes the weights. A flat vector lists ``eta`` row by row, and then the
variables.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._calculus._tape import Evaluation, Multipliers, Tape
from hal_cvx._likelihoods._base import Likelihood
from hal_cvx._losses._curvature import RowCurvature
from hal_cvx._losses._smoothness import has_escaped
from hal_cvx._model._common import Floats, lazy

_COLUMNS = 16  # multiplied by a coupled Hessian at once, to keep its temporaries small
_FLATTEST = 1e-4  # of the usual information; a mixture's weight has none between equal parts
_NO_VARIABLES = np.zeros(0)


class RowMajoriser(NamedTuple):
    """A likelihood with its data, and with its latents held fixed, which makes it convex."""

    likelihood: Likelihood
    latents: Mapping[str, Any]
    y: Floats
    weight: Floats
    offset: Floats  # in the shape of eta
    spread: Any  # for each predictor


class HandWritten:
    """From the likelihood's own ``derivatives``."""

    kinked = indefinite = escaped = False
    gaps, variable_slopes = (0.0, 0.0), _NO_VARIABLES

    def __init__(self, majoriser: RowMajoriser, linear: Floats) -> None:
        likelihood, latents, y, weight, offset, _ = self.majoriser = majoriser
        self._weight = weight if linear.ndim == 1 else weight[:, None]
        if likelihood.couples_rows:
            found = likelihood.derivatives(linear + offset, y, weight=weight, **latents)
            self.value, self.slopes, self._times = found
            self.second, self.exact = None, False
        else:
            values, slopes, self.second = likelihood.derivatives(linear + offset, y, **latents)
            self.value, self.slopes = float(weight @ values), self._weight * slopes
            # A quadratic has one second derivative for each predictor, and none for each row.
            self.exact = not isinstance(self.second, tuple) and np.ndim(self.second) < linear.ndim

    def at(self, linear: Floats, variables: Floats) -> "HandWritten":
        return HandWritten(self.majoriser, linear)

    @property
    def magnitude(self) -> float:
        _, _, y, weight, offset, spread = self.majoriser
        terms = weight.sum()
        if abs(self.value) < 1 and y.shape == offset.shape:  # tiny counts make every term tiny
            terms = min(terms, np.sum(weight @ np.abs(y) / spread) or terms)
        return abs(self.value) + terms

    @lazy
    def curvature(self) -> RowCurvature | None:
        """None if the rows are coupled."""
        second, weight = self.second, self._weight
        if second is None:
            return None
        if isinstance(second, tuple):
            return RowCurvature(weight * second[0], outer=np.sqrt(weight) * second[1])
        if np.ndim(second) == 3:
            return RowCurvature.of_matrices(weight[..., None] * second)
        diagonal = weight * second
        return RowCurvature(
            np.broadcast_to(diagonal, self.slopes.shape) if self.exact else diagonal
        )

    @property
    def information(self) -> tuple[Any, Floats]:
        """The Hessian's diagonal: summed over the rows for each predictor, and by variable."""
        if self.exact:
            return self.second * self._weight.sum(), _NO_VARIABLES
        if self.curvature is not None:
            return self.curvature.diagonal.sum(axis=0), _NO_VARIABLES
        # Hutchinson's estimate of a trace, from one vector of signs.
        signs = np.sign(np.cos(np.arange(self.slopes.size) ** 2 * 1.0))[:, None]
        return (signs * self._times(signs)).reshape(self.slopes.shape).sum(axis=0), _NO_VARIABLES

    def hessian_times(self, directions: Floats) -> Floats:
        if self.curvature is not None:
            changes = directions.reshape(*self.slopes.shape, -1)
            return self.curvature.times(changes).reshape(directions.shape)
        product = np.empty(directions.shape)
        for start in range(0, directions.shape[1], _COLUMNS):
            columns = slice(start, start + _COLUMNS)
            product[:, columns] = self._times(np.ascontiguousarray(directions[:, columns]))
        return product


class RowTape(NamedTuple):
    """The tape of a likelihood's CVXPY expression, and the pattern of its Hessian in eta."""

    tape: Tape
    separate_rows: bool
    diagonal: bool
    constants: Floats = _NO_VARIABLES  # for the present latents
    measured: bool = False  # whether the spreads are those of a null fit, and so show a runaway

    @classmethod
    def of(cls, tape: Tape, eta: Floats) -> "RowTape":
        diagonal, width = tape.separates(eta.size), eta.size // len(eta)
        return cls(tape, diagonal or (width > 1 and tape.separates(eta.size, width)), diagonal)


class FromExpression:
    """The same, from the tape."""

    exact = False

    def __init__(
        self,
        majoriser: RowMajoriser,
        tape: RowTape,
        inputs: Floats,
        multipliers: Multipliers | None,
        rho: float = 0.0,
    ) -> None:
        self.majoriser, self._tape, self._inputs = majoriser, tape, inputs
        self._centres, self._rho = multipliers, rho
        self._shape, self._size = majoriser.offset.shape, majoriser.offset.size
        self._at = Evaluation(tape.tape, inputs, tape.constants, multipliers, rho)
        self.value, self.kinked = self._at.value, tape.tape.kinked
        self.hessian_times, self.indefinite = self._at.hessian_times, tape.tape.indefinite

    def at(self, linear: Floats, variables: Floats) -> "FromExpression":
        inputs = np.concatenate([(linear + self.majoriser.offset).ravel(), variables])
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
    def slopes(self) -> Floats:
        return self._at.gradient[: self._size].reshape(self._shape)

    @property
    def variable_slopes(self) -> Floats:
        return self._at.gradient[self._size :]

    @lazy
    def information(self) -> tuple[Any, Floats]:
        if self.kinked or self.curvature is None:
            return self.uncancelled_information
        by_row, by_variable = self.curvature.diagonal, self.border[self._size :].diagonal()
        if not self.indefinite:
            return _finite(by_row.sum(axis=0)), _finite(by_variable)
        least = self._tape.measured * _FLATTEST * self._usual_information
        return _finite(np.maximum(np.abs(by_row).sum(axis=0), least)), _finite(np.abs(by_variable))

    @property
    def uncancelled_information(self) -> tuple[Any, Floats]:
        """The same from the size of each atom's curvature, whatever its sign."""
        by_row, by_variable = np.split(self._at.information, [self._size])
        return _finite(by_row.reshape(self._shape).sum(axis=0)), _finite(by_variable)

    @property
    def escaped(self) -> bool:
        """Whether the loss has grown as sharp as when a spread vanishes, or eta is far out."""
        if not self._tape.measured:
            return False
        linear = self._inputs[: self._size].reshape(self._shape) - self.majoriser.offset
        sharpness = self.information[0] / self._usual_information
        return has_escaped(sharpness, linear / self.majoriser.spread)

    @property
    def _usual_information(self) -> Any:
        return self.majoriser.weight.sum() / self.majoriser.spread**2

    @lazy
    def curvature(self) -> RowCurvature | None:
        if not self._tape.separate_rows:
            return None
        by_row = self._compressed[0][: self._size]
        least = -np.inf if self.indefinite else 0.0  # below zero, a convex loss's is rounding
        if self._tape.diagonal:
            return RowCurvature(np.maximum(by_row.reshape(self._shape), least))
        return RowCurvature.of_matrices(by_row.reshape(*self._shape, -1), least)

    @property
    def border(self) -> Floats:
        """The Hessian's columns for the variables."""
        return self._compressed[1]

    @lazy
    @np.errstate(over="ignore", invalid="ignore")  # on the way to a runaway, which the loss names
    def _compressed(self) -> tuple[Floats, Floats]:
        """Entries that do not interact can share a direction, so a few products give them all."""
        shared = 1 if self._tape.diagonal else self._shape[1]
        count = len(self._inputs) - self._size
        directions = np.zeros((len(self._inputs), shared + count))
        for k in range(shared):
            directions[k : self._size : shared, k] = 1.0
        directions[self._size :, shared:] = np.eye(count)
        products = self.hessian_times(directions)
        return products[:, :shared], products[:, shared:]


def _finite(information: Any) -> Any:
    """Against an infinite curvature every slope would look small. NaN passes no test."""
    return information if np.isfinite(information).all() else information * np.nan


RowTerms = Any  # either of the two
