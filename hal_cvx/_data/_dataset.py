"""What every kind of data offers to the code that fits, tunes and resamples."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._loss import Loss
from hal_cvx._priors._layout import Layout


@dataclass(frozen=True)
class Estimate:
    """A fit in the user's units. A regression has a row, or an entry, for each predictor."""

    coef: Floats  # for a graphical model, the precision matrix
    intercept: Floats  # and its mean
    likelihoods: list[Any] = field(default_factory=list)  # by task, with estimated scales fixed
    variables: list[dict[str, Any]] = field(default_factory=list)


class Shown(NamedTuple):
    """An estimate in the shapes that its estimator gives it."""

    coef: Floats
    intercept: Any
    n_nonzero: int


class Scaled(ABC):
    """Data as the EM loop sees it, with the maps between ``x`` and the user's units."""

    loss: Loss
    layout: Layout  # of the estimate, for a prior that is on no expression of it
    has_estimate = True  # whether x is one, as coefficients are, and not several variables
    zeros: Ints = np.zeros(0, np.intp)  # the entries of x that are held at zero

    @abstractmethod
    def in_user_units(self, x: Floats) -> Estimate: ...

    @abstractmethod
    def point(self, coef: Any) -> Floats:
        """The user's coefficients as ``x``."""

    @abstractmethod
    def expression(self, x: Expression) -> Expression:
        """The user's estimate in CVXPY, for their constraints and their priors' expressions."""

    def standardised(self, x: Floats) -> Floats:
        """What the prior acts on, in the shape of the user's coefficients."""
        return x[self.layout.index]

    def located(self, estimate: Estimate) -> Floats:
        """The inverse of `in_user_units`."""
        return self.point(estimate.coef)

    def shown(self, estimate: Estimate) -> Shown:
        return Shown(estimate.coef, estimate.intercept, int(np.count_nonzero(estimate.coef)))

    def on_paper(self, variables: Mapping[str, Expression]) -> tuple[Expression, Expression]:
        """From the paper's variables, the entries of the layout and the user's estimate."""
        raise NotImplementedError


class Dataset(ABC):
    """Checked data in the user's units, with the model of it. It can be sent to other processes.

    The defaults are for data that have no rows, or that have kept only summaries of them.
    """

    weight: Any = None  # the frequency of each row
    couples_rows = False  # whether a row has no loss of its own
    is_graph = False
    estimates_dispersion = False  # whether its loss may be no likelihood
    overdispersion_advice: str | None = None  # for a likelihood whose variance is not free

    @abstractmethod
    def scaled(self, standardize: bool) -> Scaled: ...

    def with_dispersion(self, dispersion: float) -> "Dataset":
        """The same data, whose loss is divided by this."""
        return self

    def for_tuning(self) -> "Dataset":
        """These data, with anything set aside that would make the criteria meaningless."""
        return self

    def resampled(self, rows: Ints, weight: Floats | None = None) -> "Dataset":
        """These rows, with their own weights unless others are given."""
        raise ValueError("Only summaries of the data are kept, so they cannot be resampled.")

    def held_out(self, rows: Ints, train: "Dataset") -> "Dataset":
        """These rows, coded by what was learned from ``train``, which is a resample."""
        return self.resampled(rows)

    def total_loss(self, estimate: Estimate) -> float:
        """The negative log-likelihood of these rows under an estimate made on any rows."""
        raise ValueError("Only summaries of the data are kept, so their rows cannot be scored.")

    @property
    def strata(self) -> Ints | None:
        """A label for each row, if every fold and resample needs rows of every label."""
        return None

    @property
    def groups(self) -> Ints | None:
        """A code for each row, shared by rows that belong together. Codes may skip numbers."""
        return None

    @property
    def target(self) -> Any:
        """What a splitter sees as ``y``."""
        return self.strata

    @property
    def class_weight(self) -> Floats | float:
        """For each row, the factor in its weight that is not a frequency."""
        return 1.0

    def takes_weights(self) -> bool:
        """Whether reweighting the rows is the same as repeating them."""
        return True


def read_start(start: Any, shape: tuple[int, ...]) -> Floats:
    try:
        values = np.asarray(start, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"start must be an array of numbers; got {start!r}.") from None
    if np.squeeze(values).shape != tuple(size for size in shape if size != 1):
        raise ValueError(f"start must have the shape {shape} of the estimate; got {values.shape}.")
    return values.reshape(shape)
