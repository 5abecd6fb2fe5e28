"""Passes over the partitions, each of which gives a quadratic model to be fitted in memory."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from hal_cvx._data._regression import Rows
from hal_cvx._data._scaling import column_scales
from hal_cvx._data._tall import reduce_partitions
from hal_cvx._em._loop import Limits, run_em
from hal_cvx._em._posterior import FixedWeights, Posterior
from hal_cvx._likelihoods._base import as_likelihood, with_value
from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, Ints, SolverError
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Loss
from hal_cvx._partitions._model import Model, Probe
from hal_cvx._partitions._partition_loss import PartitionLoss
from hal_cvx._partitions._reading import PartitionedRegression, refuse
from hal_cvx._partitions._shared import SharedScale
from hal_cvx._tuning._progress import progress


class Passes:
    """The loss of all the rows, in the coordinates that it would have in memory."""

    def __init__(
        self, data: PartitionedRegression, standardize: bool, verbose: bool = False
    ) -> None:
        self.data, self._verbose, self._ticks = data, verbose, progress(count(1), "passes")
        few, spread = data.stand_in, data.spread
        mean, variance = spread.moments.mean, spread.moments.variance
        scales, factors, squares = column_scales(
            mean, variance.copy(), few.centres_columns, standardize
        )
        means = mean * few.centres_columns
        norms = np.sqrt(np.append(squares * factors**2, np.ones(int(few.intercept))))
        likelihood = as_likelihood(few.likelihood)
        self._partition = PartitionLoss(
            data.read_target, means, factors, norms, few.intercept, likelihood
        )
        self.like: Any = self._sample_loss().divided(few.dispersion)
        self.index, self.scales = self.like.coefficients, scales
        by_predictor = (np.broadcast_to(a, self.index.shape) for a in (means, scales, squares > 0))
        self.columns = tuple(by_predictor)
        # What a unit of each entry does to the eta of a row. A rare level does much to few rows.
        most = (spread.high - mean) * (mean - spread.low)
        self.indicator = np.zeros(len(self.like.units), bool)
        self.indicator[self.index] = two = (variance >= 0.999 * most) & (most > 0)
        self.reach = 1 / self.like.units
        jumps = (spread.high - spread.low) * factors / np.reshape(self.like.spread, (-1, 1))
        self.reach[self.index] = np.where(two, jumps, self.reach[self.index])

    def lightly_shrunk(self, model: Model | None = None) -> Posterior:
        """Under a ridge that leaves a finite fit under separation. By default, of the sample."""
        index = self.index.ravel()
        return with_ridge(model.loss if model else self.like, index, self.reach[index] ** 2 / 50)

    def first(self) -> Model:
        """The model around a fit of the sample, which saves about three passes."""
        x = self.like.origin
        with suppress(SolverError):
            x = run_em(self.lightly_shrunk(), x, Limits(50, 1e-3)).x
        point = self._prepare(x)
        for _ in range(8):
            if (model := self.at(point)) is not None:
                self.first_hessian = model.terms.hessian  # against which a later one may collapse
                return model
            point = np.append((point[: len(x)] + 3 * self.like.origin) / 4, point[len(x) :])
        refuse("the loss is not finite on all of them near a fit to some")

    def at(
        self, point: Floats, probes: Sequence[Probe] = (), sandwich: bool = False
    ) -> Model | None:
        """One pass. None if the loss is not finite there."""
        number, scale = next(self._ticks), self._partition.scale
        job = partial(
            self._partition.of_partition, point, [probe.step for probe in probes], sandwich
        )
        (terms,) = reduce_partitions([self.data.tall], job)
        if self._verbose:
            print(f"pass {number}: loss {terms.value:.12g}")
        if not terms.finite:
            return None
        if scale is not None:  # every partition counted these terms, which belong to the whole
            value, slope, bend = (terms.calls - 1) * scale.overhead(point[-1])
            terms.gradient[-1] -= slope
            terms.hessian[-1, -1] -= bend
            terms = terms._replace(value=terms.value - value)
        return Model.of(self, point, terms.divided(self.like.dispersion), list(probes))

    def losses(self, model: Model, steps: Floats) -> Floats:
        """One pass: the loss at these steps in ``x`` from the model's centre."""
        job = partial(self._partition.of_partition, model.point, list(steps), False)
        rises = reduce_partitions([self.data.tall], job)[0].rises
        return model.terms.value + rises / self.like.dispersion

    @property
    def scale(self) -> SharedScale | None:
        return self._partition.scale

    def _sample_loss(self) -> Any:
        (rows,), partition = self.data.stand_in.parts, self._partition
        loss = partition.loss(partition.design(rows), rows)
        if loss.by_row:  # a total takes no weights
            weight = rows.weight * self.data.inflation
            rows = replace(rows, weight=weight * (len(weight) / weight.sum()))
            loss = partition.loss(partition.design(rows), rows)
        if loss.unreadable:
            refuse(f"that needs the derivatives of the loss, and there is {loss.unreadable}")
        if loss.at(loss.origin).majoriser.kinked:
            refuse("this loss has a kink, which no quadratic describes. Huber() is a smooth one")
        self._rows = rows
        return loss

    def _prepare(self, x: Floats) -> Floats:
        """Fix what the partitions share, check that they add up, and append any scale to ``x``."""
        like, rows = self.like, self._rows
        likelihood, scale, (y,) = like.likelihood, None, rows.targets
        if variables := like.variables(x):  # a partition's own y might ask for fewer cut points
            likelihood = with_value(likelihood, variables=partial(_declare, like.likelihood, y))
        if like.estimates_scale:
            scale = SharedScale.of(likelihood, (like.eta(x), y, rows.weight), variables)
            x = np.append(x, scale.guess)
        null = like.centre, like.spread
        self._partition = replace(self._partition, likelihood=likelihood, null=null, scale=scale)
        _require_sum(self._partition, rows, x, like.units)
        return x


def with_ridge(loss: Loss, index: Ints, weights: Floats, constraints: Any = None) -> Posterior:
    ridge = FixedWeights(Cells(index, np.ones(len(index), np.intp), 2.0), weights)
    return Posterior.build(loss, [ridge], constraints or Constraints(None, loss.units), "auto")


def _declare(likelihood: Any, y: Floats, _: Floats) -> dict[str, Any]:
    return likelihood.variables(y)


def _require_sum(partition: PartitionLoss, rows: Rows, point: Floats, units: Floats) -> None:
    """Split by y, the parts differ in every statistic of it that a loss might use."""
    order, size = np.argsort(rows.targets[0].reshape(len(rows.weight), -1)[:, 0]), len(units)
    if len(order) < 2:
        return
    point = np.append(point[:size] + 1e-3 * units * np.cos(np.arange(size)), point[size:])
    whole, cut = partition.terms(rows, point), max(len(order) // 3, 1)
    reason = (
        "this loss is not a sum over rows: on two parts of a sample, it does not add up to that "
        "of the whole. Compute anything like y.mean() or len(y) beforehand, and pass it as a number"
    )
    try:
        one, other = (
            partition.terms(rows.take(part), point) for part in (order[:cut], order[cut:])
        )
    except (ValueError, ArithmeticError) as error:
        refuse(f"{reason} (a part gave: {error})")
    sizes = np.abs(one.gradient) + np.abs(other.gradient) + np.sqrt(abs(whole.hessian.diagonal()))
    if (np.abs(one.merged(other).gradient - whole.gradient) > 1e-8 * sizes)[:size].any():
        refuse(reason)
