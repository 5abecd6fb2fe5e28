"""A prior applied to its coefficients, as a term of the EM loop."""

from copy import copy
from typing import Any

import numpy as np

from hal_cvx._em._posterior import PriorState
from hal_cvx._model._common import NUMBER, Floats
from hal_cvx._priors._blocks import Blocks
from hal_cvx._priors._layout import Layout

_ABSORBED = 1e200  # a weight that has grown this large is on its way to overflow


class AppliedPrior:
    """A prior with an array of each hyperparameter, one value for each penalised block.

    A part of a sum is ``held`` if it keeps its scale while that of another part is varied.
    """

    def __init__(self, prior: Any, layout: Layout, held: bool = False) -> None:
        if not isinstance(prior.q, NUMBER) or not 0 < prior.q < np.inf:
            raise ValueError(f"q must be a positive number; got {prior.q!r}.")
        self.prior, self.held = prior, held
        self.blocks = Blocks(layout, prior.groups, prior.pooling, float(prior.q))
        self.cells = self.blocks.cells
        values = {name: self._spread(name) for name in prior.hyperparameters}
        self.penalised: Any = slice(None)
        self.factors = np.ones(self.blocks.count)  # from relative_scale
        self.zeros = self.cells.index[:0]  # the entries of blocks whose factor is zero
        if prior.scale_name is not None:
            scale = values[prior.scale_name] = self._relative(values[prior.scale_name])
            if np.isinf(scale).any():
                self.penalised = np.isfinite(scale)
        self.dimensions = self.blocks.dimensions[self.penalised]
        self.per_block = copy(prior)
        vars(self.per_block).update({name: each[self.penalised] for name, each in values.items()})
        self.per_block.check(self.dimensions)
        at_zero = self.block_weights_at(np.zeros(self.blocks.count))
        self.weights_at_zero = self._cell_weights(at_zero, np.zeros(self.cells.count))
        self.improper = bool(np.isinf(at_zero).any())
        # Weights never rise, so they are constant if they are the same very far out.
        with np.errstate(all="ignore"):
            far = self.per_block.block_weight(np.full(len(self.dimensions), 1e150), self.dimensions)
        self.convex = bool(prior.q >= 1 and np.all(far == at_zero[self.penalised]))
        self._check_weights()

    def at(self, x: Floats) -> PriorState:
        """The E-step: each block's weight is the mean of ``1 / scale`` given its magnitude."""
        lengths = self.cells.lengths(x)
        magnitudes = self.blocks.magnitudes(lengths)
        by_block = self.block_weights_at(magnitudes)
        value = float(self.penalty_at(magnitudes))
        return PriorState(value, self._cell_weights(by_block, lengths), by_block)

    def penalty_at(self, magnitudes: Floats) -> Any:
        return self.per_block.block_penalty(magnitudes[..., self.penalised], self.dimensions).sum(
            -1
        )

    def block_weights_at(self, magnitudes: Floats) -> Floats:
        weights = np.zeros(magnitudes.shape)
        with np.errstate(divide="ignore", over="ignore"):
            weights[..., self.penalised] = self.per_block.block_weight(
                magnitudes[..., self.penalised], self.dimensions
            )
        if not weights.min(initial=0.0) >= 0:
            raise ValueError(
                f"{type(self.prior).__name__}.block_weight gave a negative or NaN weight. "
                "The penalty must not fall as the magnitude grows."
            )
        return weights

    def rescaled(self, factor: float) -> "AppliedPrior":
        other, name = copy(self), self.prior.scale_name
        if name is not None and not self.held:
            other.per_block = copy(self.per_block)
            setattr(other.per_block, name, getattr(self.per_block, name) * factor)
            at_zero = other.block_weights_at(np.zeros(self.blocks.count))
            other.weights_at_zero = other._cell_weights(at_zero, np.zeros(self.cells.count))
        return other

    def replaced(self, **hyperparameters: Any) -> "AppliedPrior":
        """The prior with other values of those hyperparameters, which it must have."""
        if unknown := set(hyperparameters) - set(self.prior.hyperparameters):
            if self.convex:
                return self  # it has one mode, so tempering has nothing to change
            raise ValueError(f"{type(self.prior).__name__} has no {min(unknown)} to temper.")
        prior = copy(self.prior)
        vars(prior).update(hyperparameters)
        return AppliedPrior(prior, self.blocks.layout, self.held)

    def _check_weights(self) -> None:
        """Wrong weights would give a wrong mode with no other sign."""
        # Each block is tried at every power of ten, or among many blocks at a few of them.
        count = len(self.dimensions)
        decades = (np.arange(16 if count <= 64 else 1)[:, None] + np.arange(count)) % 16 - 8
        m = np.multiply.outer([1.0, 1.001, 10.0], 10.0**decades)
        with np.errstate(all="ignore"):
            flat = m.reshape(3 * len(decades), count)
            values = self.per_block.block_penalty(flat, self.dimensions).reshape(m.shape)
            weights = self.per_block.block_weight(flat, self.dimensions)
            weights = np.broadcast_to(weights, flat.shape).reshape(m.shape)
            rises, steps = np.diff(values, axis=0), np.diff(m, axis=0)
            slack = 1e-5 * np.abs(rises) + 1e-11 * (1 + np.abs(values[1:]))
            wrong = (rises > weights[:-1] * steps + slack) | (rises < weights[1:] * steps - slack)
        if wrong.any():
            raise ValueError(
                f"{type(self.prior).__name__}.block_weight is not the derivative of block_penalty, "
                f"or the penalty is not concave in the magnitude, near m = {m[:-1][wrong][0]:g}."
            )

    def _cell_weights(self, by_block: Floats, lengths: Floats) -> Floats:
        """Below ``q = 1`` the power is concave too, and is bounded by its own tangent."""
        weights = by_block[self.blocks.of_cell]
        if (q := self.blocks.q) < 1:
            with np.errstate(divide="ignore", over="ignore"):
                weights = weights * np.where(weights > 0, q * lengths ** (q - 1), 0.0)
        return weights if q == 1 else np.where(weights > _ABSORBED, np.inf, weights)

    def _spread(self, name: str) -> Floats:
        values = getattr(self.prior, name)
        if values is None:
            raise ValueError(
                f"{type(self.prior).__name__} needs a value of {name} here. Only a fit can "
                "choose a scale from the data."
            )
        return self.blocks.spread(values, name)

    def _relative(self, scale: Floats) -> Floats:
        if (scale < 0).any():
            raise ValueError(f"{self.prior.scale_name} must not be negative; got {scale.min():g}.")
        if self.prior.relative_scale is None:
            return scale
        factors = self.blocks.spread(self.prior.relative_scale, "relative_scale", default=1.0)
        if (factors < 0).any():
            raise ValueError(f"relative_scale must not be negative; got {factors.min():g}.")
        # A constraint holds a known zero, so its block may keep any scale.
        self.zeros = self.cells.subset((factors == 0)[self.blocks.of_cell]).index
        self.factors = factors = np.where(factors == 0, 1.0, factors)
        return np.where(np.isinf(factors), 1.0, scale) * factors
