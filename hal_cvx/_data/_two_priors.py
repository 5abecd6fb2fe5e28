"""What a graph with two priors offers to the code that tunes them."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Prior
from hal_cvx._priors._scales import under
from hal_cvx._priors._sum import Sum


class Size(NamedTuple):
    """The ``k`` and ``g`` of the criteria."""

    df: float
    selected: int


class TwoPriors(Dataset):
    """The priors come as a `Sum`: that on the edges, and then the one that is the model's own."""

    is_graph = True
    second_name: str  # of the estimator's argument

    @abstractmethod
    def parted(self, pair: Sum) -> tuple["TwoPriors", Prior]:
        """The data and the prior as `fit_model` takes them."""

    @abstractmethod
    def size(self, estimate: Estimate) -> Size: ...

    @abstractmethod
    def as_start(self, estimate: Estimate) -> Floats: ...

    @abstractmethod
    def second_strengths(self, posterior: Posterior) -> Floats:
        """The `strengths` to try for the second prior, from the strongest."""

    def under(self, posterior: Posterior, pair: Sum) -> Posterior:
        return under(posterior, self.parted(pair)[1])

    def strengths(self, posterior: Posterior) -> Floats:
        """Each weight at zero, over the slope that pure noise would give its cell."""
        loss = posterior.loss
        return posterior.weights_at_zero / posterior.cells.lengths(loss.noise(loss.at(loss.origin)))

    def tangent_at_zero(self, posterior: Posterior) -> Posterior:
        """The convex posterior with the same weights at zero."""
        return posterior.with_weights(posterior.weights_at_zero)

    def relaxed(self, posterior: Posterior, x: Floats, estimate: Estimate) -> Posterior:
        """Without shrinkage, and with the zeros of this mode."""
        kinked: Any = (posterior.cells.powers == 1) & (posterior.weights_at_zero > 0)
        return posterior.with_weights(
            np.where(kinked & (posterior.cells.lengths(x) == 0), np.inf, 0.0)
        )


def require_plain(prior: Any, name: str) -> None:
    """A second prior is one of a magnitude, and the model says which."""
    if not isinstance(prior, Prior):
        raise TypeError(f"{name} must be a Prior such as HAL(a=2, b=0.1); got {prior!r}.")
    if (
        len(prior._parts()) > 1
        or "" not in prior._parts()
        or prior.groups is not None
        or prior.pooling != "norm"
    ):
        raise ValueError(
            f"The model says what {name} acts on, so it must be a single prior without groups, "
            f"such as HAL() or Laplace(); got {prior!r}."
        )
