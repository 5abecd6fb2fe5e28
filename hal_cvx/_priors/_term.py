"""A prior bound to its coefficients, as a term of the EM loop."""

from copy import copy
from typing import Any

import numpy as np

from hal_cvx._model._common import NUMBER, Floats
from hal_cvx._priors._blocks import Blocks
from hal_cvx._priors._layout import Layout

_ABSORBED = 1e200  # a weight that has grown this large is on its way to overflow


class BoundPrior:
    """A prior with an array of each hyperparameter, one value for each penalised block."""

    def __init__(self, prior: Any, layout: Layout) -> None:
        if not isinstance(prior.q, NUMBER) or not 0 < prior.q < np.inf:
            raise ValueError(f"q must be a positive number; got {prior.q!r}.")
        self.prior = prior
        self.blocks = Blocks(layout, prior.groups, prior.pooling, float(prior.q))
        self.cells = self.blocks.cells
        values = {name: self._spread(name) for name in prior.hyperparameters}
        self.penalised: Any = slice(None)
        if prior.scale_name is not None:
            scale = values[prior.scale_name] = self._relative(values[prior.scale_name])
            if np.isinf(scale).any():
                self.penalised = np.isfinite(scale)
        self.dimensions = self.blocks.dimensions[self.penalised]
        self.spread = copy(prior)
        vars(self.spread).update({name: each[self.penalised] for name, each in values.items()})
        self.spread.check(self.dimensions)
        self._weigh_zero()
        # Weights never rise, so they are constant if they are the same very far out.
        with np.errstate(all="ignore"):
            far = self.spread.block_weight(np.full(len(self.dimensions), 1e150), self.dimensions)
        self.convex = prior.q >= 1 and bool(np.all(far == self.block_weights[self.penalised]))
        if type(prior).__module__.partition(".")[0] != "hal_cvx":
            self._audit()

    def update(self, x: Floats) -> None:
        lengths = self.cells.lengths(x)
        self._magnitudes = self.blocks.magnitudes(lengths)
        self._weigh(lengths)

    def value(self, x: Floats) -> float:
        return float(self.penalty_at(self._magnitudes))

    def penalty_at(self, magnitudes: Floats) -> Any:
        return self.spread.block_penalty(magnitudes[..., self.penalised], self.dimensions).sum(-1)

    def block_weights_at(self, magnitudes: Floats) -> Floats:
        weights = np.zeros(magnitudes.shape)
        with np.errstate(divide="ignore", over="ignore"):
            weights[..., self.penalised] = self.spread.block_weight(
                magnitudes[..., self.penalised], self.dimensions
            )
        if not weights.min(initial=0.0) >= 0:
            raise ValueError(
                f"{type(self.prior).__name__}.block_weight gave a negative or NaN weight. "
                "The penalty must not fall as the magnitude grows."
            )
        return weights

    def rescaled(self, factor: float) -> "BoundPrior":
        other, name = copy(self), self.prior.scale_name
        if name is not None:
            other.spread = copy(self.spread)
            setattr(other.spread, name, getattr(self.spread, name) * factor)
            other._weigh_zero()
        return other

    def replaced(self, **hyperparameters: Any) -> "BoundPrior":
        """The prior with other values of those hyperparameters, which it must have."""
        if unknown := set(hyperparameters) - set(self.prior.hyperparameters):
            if self.convex:
                return self  # it has one mode, so tempering has nothing to change
            raise ValueError(f"{type(self.prior).__name__} has no {min(unknown)} to temper.")
        prior = copy(self.prior)
        vars(prior).update(hyperparameters)
        return BoundPrior(prior, self.blocks.layout)

    def _audit(self) -> None:
        """Check a user's own prior: wrong weights would give a wrong mode with no other sign."""
        m = np.outer(np.logspace(-8, 8, 17), [1.0, 1.001]).reshape(-1, 1)
        m = m * np.ones(len(self.dimensions))
        with np.errstate(all="ignore"):
            values = self.spread.block_penalty(m, self.dimensions)
            weights = np.broadcast_to(self.spread.block_weight(m, self.dimensions), m.shape)
            rises, steps = np.diff(values, axis=0), np.diff(m, axis=0)
            slack = 1e-5 * np.abs(rises) + 1e-11 * (1 + np.abs(values[1:]))
            wrong = (rises > weights[:-1] * steps + slack) | (rises < weights[1:] * steps - slack)
        if wrong.any():
            raise ValueError(
                f"{type(self.prior).__name__}.block_weight is not the derivative of block_penalty, "
                f"or the penalty is not concave in the magnitude, near m = {m[:-1][wrong][0]:g}."
            )

    def _weigh(self, lengths: Floats) -> None:
        self.block_weights = self.block_weights_at(self._magnitudes)
        weights = self.block_weights[self.blocks.of_cell]
        if (q := self.blocks.q) < 1:
            with np.errstate(divide="ignore", over="ignore"):
                weights = weights * np.where(weights > 0, q * lengths ** (q - 1), 0.0)
        self.weights = weights if q == 1 else np.where(weights > _ABSORBED, np.inf, weights)

    def _weigh_zero(self) -> None:
        self._magnitudes = np.zeros(self.blocks.count)
        self._weigh(np.zeros(self.cells.count))
        self.weights_at_zero = self.weights
        self.improper = bool(np.isinf(self.block_weights).any())

    def _spread(self, name: str) -> Floats:
        values = getattr(self.prior, name)
        if values is None:
            raise ValueError(
                f"{type(self.prior).__name__} needs a value of {name} here. Only the estimators "
                "can choose a scale from the data."
            )
        return self.blocks.spread(values, name)

    def _relative(self, scale: Floats) -> Floats:
        if (scale < 0).any():
            raise ValueError(f"{self.prior.scale_name} must not be negative; got {scale.min():g}.")
        if self.prior.relative_scale is None:
            return scale
        factors = self.blocks.spread(self.prior.relative_scale, "relative_scale", default=1.0)
        if (factors <= 0).any():
            raise ValueError(f"relative_scale must be positive; got {factors.min():g}.")
        return np.where(np.isinf(factors), 1.0, scale) * factors
