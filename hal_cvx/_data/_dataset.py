"""What every kind of data offers to the code that fits, tunes and resamples."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._loss import Loss, Written
from hal_cvx._priors._layout import Layout


@dataclass(frozen=True)
class Estimate:
    """A fit in the user's units. Regressions have a row, or an entry, for each task or class."""

    coef: Floats  # for a graphical model, the precision matrix
    intercept: Floats  # and its mean
    likelihoods: list[Any] = field(default_factory=list)  # with estimated scales fixed
    variables: list[dict[str, Any]] = field(default_factory=list)


class Scaled(Protocol):
    """Data as the EM loop sees it, with the maps between ``x`` and the user's units."""

    loss: Loss
    layout: Layout

    def in_user_units(self, x: Floats) -> Estimate: ...

    def standardised(self, x: Floats) -> Floats:
        """What the prior acts on, in the shape of the user's coefficients."""

    def point(self, coef: Any) -> Floats:
        """The user's coefficients as ``x``."""

    def expression(self, x: Expression) -> Expression:
        """The user's coefficients in CVXPY, for their constraints."""

    def located(self, estimate: Estimate) -> Floats:
        """The inverse of `in_user_units`."""

    def written(self) -> Written:
        """The loss as the paper writes it."""


class Dataset(Protocol):
    """Checked data in the user's units, with the model of it. It can be sent to other processes."""

    @property
    def weight(self) -> Floats | None:
        """The frequency of each row; None if only summaries of the rows are known."""

    def resampled(self, rows: Ints, weight: Floats | None = None) -> "Dataset":
        """These rows, with their own weights unless others are given."""

    def scaled(self, standardize: bool) -> Scaled: ...

    def total_loss(self, estimate: Estimate) -> float:
        """The negative log-likelihood of these rows under an estimate made on any rows."""


def read_start(start: Any, shape: tuple[int, ...]) -> Floats:
    try:
        values = np.asarray(start, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"start must be an array of numbers; got {start!r}.") from None
    if np.squeeze(values).shape != tuple(size for size in shape if size != 1):
        raise ValueError(f"start must have the shape {shape} of the estimate; got {values.shape}.")
    return values.reshape(shape)
