"""One partition's share of a pass: the in-memory loss of its rows, to second order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._data._regression import Rows
from hal_cvx._data._tall import Partition
from hal_cvx._likelihoods._base import predictor_shape
from hal_cvx._likelihoods._overrides import true_latents, true_objective
from hal_cvx._losses._design import Design
from hal_cvx._losses._rows import RowLoss
from hal_cvx._model._common import Floats
from hal_cvx._partitions._shared import SharedScale

_NUDGE = 1e-4  # for differences of slopes, as a share of the spread
_LINEAR_IN_THE_LOSS = ("value", "gradient", "hessian", "rises")
_NUMBERS = 2**21  # in the part of a partition that is worked on at once


class Terms(NamedTuple):
    """A loss with two derivatives, in ``x`` and then in a scale if the rows share one."""

    value: float
    gradient: Floats
    hessian: Floats
    n_samples: float
    calls: int = 1  # of the likelihood's objective
    rises: Any = 0.0  # of the loss, along some steps
    scatter: Any = 0.0  # the products of the rows' gradients, if they were asked for

    def merged(self, other: "Terms") -> "Terms":
        return Terms._make(map(add, self, other))

    def divided(self, dispersion: float) -> "Terms":
        linear = {name: getattr(self, name) / dispersion for name in _LINEAR_IN_THE_LOSS}
        return self._replace(**linear, scatter=self.scatter / dispersion**2)

    @property
    def finite(self) -> bool:
        return all(np.isfinite(each).all() for each in self[:3])


@dataclass(frozen=True)
class PartitionLoss:
    """All that a worker needs beside its rows. It is the same for every partition."""

    target: Callable[
        [Partition], tuple[np.ndarray, Floats]
    ]  # y, and the weights with class weights
    means: Floats
    factors: Floats
    norms: Floats  # of the standardised columns and the intercept, for a total weight of 1
    intercept: bool
    likelihood: Any
    null: tuple[Any, Any] | None = None
    scale: SharedScale | None = None

    @property
    def predictors(self) -> tuple[int, ...]:
        return predictor_shape(self.likelihood)

    def of_partition(
        self, point: Floats, steps: Any, sandwich: bool, partition: Partition
    ) -> Terms | None:
        matrix, (y, weight), offset = (
            partition.matrix(),
            self.target(partition),
            partition.numbers("offset"),
        )
        offset = None if offset is None else offset.reshape(len(y), *self.predictors)
        rows, found = Rows(matrix, [y], weight, offset), None
        used, step = np.flatnonzero(weight), max(_NUMBERS // len(point), 4 * len(point))
        for top in range(0, len(used), step):
            part: Any = slice(top, top + step) if len(used) == len(y) else used[top : top + step]
            terms = self.terms(
                rows.take(part), point, steps, partition.weight[part] if sandwich else None
            )
            found = terms if found is None else found.merged(terms)
        return found

    def design(self, rows: Rows) -> Design:
        matrix = np.empty((len(rows.weight), len(self.norms)), order="F")
        body, matrix[:, len(self.means) :] = matrix[:, : len(self.means)], 1.0
        np.subtract(rows.matrix, self.means, out=body)
        body *= self.factors
        return Design(
            matrix, None, rows.weight, self.norms * rows.weight.sum() ** 0.5, self.intercept
        )

    def loss(self, design: Design, rows: Rows, scale: Any = None, shift: Any = 0.0) -> Any:
        (y,), offset = rows.targets, rows.offset
        likelihood = self.likelihood if scale is None else self.scale.held(scale)  # type: ignore[union-attr]
        offset = np.full((len(y), *self.predictors), shift) + (0.0 if offset is None else offset)
        return RowLoss(design, y, offset, likelihood, self.null)

    def terms(
        self, rows: Rows, point: Floats, steps: Any = (), frequency: Floats | None = None
    ) -> Terms:
        design, x, scale = self.design(rows), point, None
        if self.scale is not None:
            x, scale = point[:-1], point[-1]
        build = partial(self.loss, design, rows)
        with np.errstate(all="ignore"):  # a step may go far out, and is then shortened
            state = (loss := build(scale)).at(x)
            if loss.convex:
                hessian = state.majoriser.hessian(np.arange(len(x)))
            else:
                hessian = _true_hessian(loss, partial(build, scale), x)
            terms = Terms(state.value, state.majoriser.gradient, hessian, loss.n_samples)
            terms = terms._replace(
                rises=np.array([loss.at(x + s).value for s in steps]) - state.value
            )
            if frequency is not None:
                slopes = np.array([loss.row_slopes(state, unit) for unit in np.eye(len(x))])
                terms = terms._replace(scatter=(slopes / frequency) @ slopes.T)
            if scale is None:
                return terms
            return self._with_scale(
                terms, rows, x, scale, lambda s: loss if s == scale else build(s)
            )

    def _with_scale(self, terms: Terms, rows: Rows, x: Floats, scale: float, build: Any) -> Terms:
        """Derivatives in the scale are differences, so that any likelihood has them."""
        assert self.scale is not None
        nodes, first, second = self.scale.stencil(scale)
        values, gradients = [], []
        for node in nodes:
            loss = build(node)
            own = loss.eta(x), rows.targets[0], rows.weight
            extras = loss.variables(x) | true_latents(loss.likelihood, *own, **loss.variables(x))
            values.append(true_objective(self.likelihood, *own, **extras))
            gradients.append(terms.gradient if node == scale else loss.at(x).majoriser.gradient)
        cross = first @ np.array(gradients)
        return terms._replace(
            value=values[nodes.index(scale)],
            gradient=np.append(terms.gradient, first @ values),
            hessian=np.block([[terms.hessian, cross[:, None]], [cross, second @ values]]),
        )


def _true_hessian(loss: RowLoss, shifted: Callable[[Any], RowLoss], x: Floats) -> Floats:
    """EM's majoriser curves more than the loss, which would cost passes and mislead the criteria.

    It has the true slopes, so their differences give the true curvature.
    """
    count, hessian = len(loss.coefficients), np.empty((len(x), len(x)))
    width = count * loss.design.shape[1]

    def majoriser(loss: RowLoss, x: Floats) -> Any:
        return loss.at(x).majoriser

    def bend(step: Floats) -> Floats:
        ahead, behind = (majoriser(shifted(side), x).terms.slopes for side in (step, -step))
        return (ahead - behind).reshape(-1, count) / (2 * step.sum())

    by_row = np.stack([bend(_NUDGE * loss.spread * unit) for unit in np.eye(count)], axis=2)
    columns = loss.design.columns(np.arange(loss.design.shape[1]))
    hessian[:width, :width] = np.block(
        [[(columns.T * by_row[:, j, k]) @ columns for k in range(count)] for j in range(count)]
    )
    for k, unit in enumerate(np.eye(len(x))[width:], width):
        nudge = _NUDGE * (abs(x[k]) or 1.0)
        ahead, behind = (majoriser(loss, x + side * unit).gradient for side in (nudge, -nudge))
        hessian[k] = hessian[:, k] = (ahead - behind) / (2 * nudge)
    return hessian
