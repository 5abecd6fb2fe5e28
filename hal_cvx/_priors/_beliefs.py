"""Reading beliefs about the magnitude of each block."""

from typing import Any

import numpy as np

from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Prior, implied_layout
from hal_cvx._priors._blocks import Blocks, as_mapping


class Beliefs:
    """A mean for each block, and a way to give hyperparameters back in the form it came in."""

    def __init__(self, prior: Prior, n_features: int | None, mean: Any, *others: Any) -> None:
        given = [mean, *others]
        layout = implied_layout(prior, n_features, given)
        self.blocks = Blocks(layout, prior.groups, prior.pooling, prior.q)
        self.d, self.means = self.blocks.dimensions, self.blocks.spread(mean, "mean")
        self._named = any(as_mapping(value) is not None for value in given)
        if not np.all((self.means > 0) & np.isfinite(self.means)):
            raise ValueError(f"mean must be positive and finite; got {mean!r}.")

    def compact(self, values: Floats) -> Any:
        if np.ptp(values) == 0:
            return float(values[0])
        if self._named:
            return {self.blocks.label(k): float(value) for k, value in enumerate(values)}
        shape = self.blocks.layout.shape
        return values.reshape(shape) if shape and self.blocks.labels is None else values
