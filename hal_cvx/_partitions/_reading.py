"""From a Dask design to a regression that is read pass by pass, or to the reason why it cannot."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hal_cvx._data._census import Census, Spread, coding, require_room, stack, take_census
from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._regression import RegressionData, Rows, has_constant
from hal_cvx._data._table import Table
from hal_cvx._data._tall import Partition, Tall
from hal_cvx._data._values import Place, warn_of_spellings
from hal_cvx._data._vectors import read_labels
from hal_cvx._data._weights import Tally, class_factors
from hal_cvx._likelihoods._base import Likelihood, as_likelihood, predictor_shape
from hal_cvx._likelihoods._multinomial import for_classes
from hal_cvx._likelihoods._overrides import overrides, true_null_fit
from hal_cvx._model._common import Floats, Ints, UnboundedError

IN_MEMORY = "If the rows fit in memory, pass X.compute() and y.compute()."


@dataclass(frozen=True)
class PartitionedRegression(Dataset):
    """What the census found. It has no loss of its own: each pass makes a model of one."""

    tall: Tall
    read_target: Any  # from a partition to its y and weights
    stand_in: RegressionData  # a few rows, with their own weights
    inflation: Floats  # for each of them, the weight that it stands for over its own
    spread: Spread
    complete: bool  # whether the few rows are all of them

    @property
    def classes(self) -> np.ndarray | None:
        return self.stand_in.classes

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stand_in.shape

    def with_dispersion(self, dispersion: float) -> "PartitionedRegression":
        return replace(self, stand_in=self.stand_in.with_dispersion(dispersion))

    def representative(self) -> RegressionData:
        """The few rows, with each stratum at its share of all the rows."""
        if not self.stand_in.takes_weights():
            return self.stand_in
        (rows,), frequency = self.stand_in.parts, self.stand_in.weight / self.stand_in.class_weight
        inflation = self.inflation * frequency.sum() / (self.inflation @ frequency)
        return replace(self.stand_in, parts=[replace(rows, weight=rows.weight * inflation)])

    def scaled(self, standardize: bool) -> NoReturn:
        raise ValueError(f"This needs the rows in memory, but X is in Dask. {IN_MEMORY}")

    def fitted_likelihoods(self, estimate: Estimate) -> list[Any]:
        return estimate.likelihoods


def refuse(reason: str) -> NoReturn:
    raise ValueError(f"X is in Dask, and is read partition by partition, but {reason}. {IN_MEMORY}")


def read_regression(tall: Tall, given: Any, intercept: bool) -> tuple[PartitionedRegression, Table]:
    likelihood = as_likelihood(given)
    if likelihood.couples_rows:
        refuse(
            f"{type(likelihood).__name__} ties rows together, so it is not a sum over partitions"
        )
    if not likelihood.convex:
        refuse("a loss with convex=False needs several starts, each with many passes")
    if overrides(likelihood, "after_fit"):
        refuse(f"{type(likelihood).__name__}.after_fit needs all the rows at once")
    intercept = intercept and likelihood.has_intercept
    census = take_census([tall], partial(_by_zero, likelihood, intercept))
    target = partial(_numbers, likelihood)
    return _regression(tall, census, dict.fromkeys(census.strata, 1.0), target, given, intercept)


def read_classes(
    tall: Tall, class_weight: Any, intercept: bool
) -> tuple[PartitionedRegression, Table]:
    census = take_census([tall], _by_class)
    classes = census.names()
    warn_of_spellings(classes, Place("y"))
    totals = np.array([census.strata[name].total for name in classes.tolist()])
    factors = class_factors(class_weight, classes, np.arange(len(classes)), totals)
    classes, factors = classes[factors > 0], factors[factors > 0]
    if len(classes) < 2:
        raise ValueError(f"y needs two classes or more, but has one class: {classes[0]}.")
    by_class = dict(zip(classes.tolist(), factors, strict=True))
    tall.require_width("offset", len(classes) if len(classes) > 2 else None)
    target = partial(_codes, classes, factors)
    return _regression(
        tall, census, by_class, target, for_classes(len(classes)), intercept, classes
    )


def _regression(
    tall: Tall,
    census: Census,
    factors: dict[Any, float],
    target: Any,
    likelihood: Any,
    intercept: bool,
    classes: np.ndarray | None = None,
) -> tuple[PartitionedRegression, Table]:
    drop_first = has_constant(likelihood, intercept)
    table = census.table(tall, drop_first)
    tall = replace(tall, coding=coding(tall, table.levels, drop_first, table.unseen_levels))
    predictors = predictor_shape(likelihood)
    require_room(prod(predictors) * (len(table.owner) + 1), "Use fewer columns, levels or classes")
    samples = []
    for k, (name, factor) in enumerate(factors.items()):
        own = dict(census.strata[name].sample)
        ones = np.ones(len(own["weight"]))
        own["inflation"] = ones * census.strata[name].total / own["weight"].sum()
        first = own["y"].reshape(len(ones), -1)[:, 0]
        if first.min() < first.max():  # these were not drawn at random
            own["inflation"][[first.argmin(), first.argmax()]] = 1.0
        if classes is not None:
            own["y"] = np.full(len(ones), float(k))
        samples.append(own | {"weight": own["weight"] * factor})
    few = stack(samples)
    offset = few["offset"].reshape(-1, *predictors) if "offset" in few else None
    rows = Rows(tall.coding(few["X"]).matrix, [few["y"]], few["weight"], offset)
    shape = (*(predictors if classes is None else predictors or (1,)), len(table.owner))
    data = RegressionData(
        [rows], table.owner, table.names, shape, intercept, likelihood, classes=classes
    )
    if classes is not None:
        data = replace(data, class_factors=np.array(list(factors.values())))
    spread = census.spread(table, factors)
    largest = np.maximum(np.abs(spread.low), np.abs(spread.high))
    if (tiny := (largest > 0) & (largest < 1e-150)).any():
        name = census.places[table.owner[tiny.argmax()]]
        raise ValueError(f"{name} has values so small that their squares underflow. Rescale it.")
    complete = census.n_rows == sum(len(each.sample["key"]) for each in census.strata.values())
    total = sum(each.total for each in census.strata.values())
    table = replace(table, tally=Tally(total, census.n_rows, census.whole))
    return PartitionedRegression(tall, target, data, few["inflation"], spread, complete), table


def target_of(likelihood: Likelihood, partition: Partition) -> Floats:
    y: Any = partition.numbers("y", likelihood.arrange_y)
    return y[:, 0] if y.shape[1] == 1 else y


def _numbers(likelihood: Likelihood, partition: Partition) -> tuple[Floats, Floats]:
    return target_of(likelihood, partition), partition.weight


def _by_zero(
    likelihood: Likelihood, intercept: bool, partition: Partition
) -> tuple[Floats, Any, Ints]:
    """Events may be rare, and the sample must have some."""
    y, used, offset = (
        target_of(likelihood, partition),
        partition.weight > 0,
        partition.numbers("offset"),
    )
    if used.any() and y.ndim == 1:
        shape = (len(y), *predictor_shape(likelihood))
        known = np.zeros(shape) if offset is None else offset.reshape(shape)
        with suppress(UnboundedError), np.errstate(all="ignore"):  # other partitions may bound it
            true_null_fit(
                likelihood, y[used], partition.weight[used], known[used], intercept
            )  # checks y
    return y, np.arange(2), (y.reshape(len(y), -1)[:, -1] != 0).astype(np.intp)


def _by_class(partition: Partition) -> tuple[Ints, np.ndarray, Ints]:
    classes, codes = read_labels(partition.source("y"), partition)
    return 0 * codes, classes, codes


def _codes(classes: np.ndarray, factors: Floats, partition: Partition) -> tuple[np.ndarray, Floats]:
    own, codes = read_labels(partition.source("y"), partition)
    places = pd.Index(classes.tolist(), dtype=object).get_indexer(pd.Index(own, dtype=object))
    codes, weight = places[codes], partition.weight * np.append(factors, 0.0)[places][codes]
    return codes.astype(float), weight
