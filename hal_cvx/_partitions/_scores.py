"""Scores in one pass, from parts that can be merged."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._data._tall import Partition, Tall, reduce_partitions
from hal_cvx._data._vectors import NO_WEIGHT, read_labels
from hal_cvx._likelihoods._base import Likelihood
from hal_cvx._likelihoods._scores import Squares, score_parts
from hal_cvx._partitions._reading import refuse, target_of


class _Mean(NamedTuple):
    total: float
    weight: float

    def merged(self, other: "_Mean") -> "_Mean":
        return _Mean(self.total + other.total, self.weight + other.weight)

    def score(self) -> float:
        return self.total / self.weight


def accuracy(design: Tall, predict: Callable[..., Any]) -> float:
    return _score(design, partial(_accuracy, predict))


def r_squared(design: Tall, predict: Callable[..., Any]) -> float:
    """The mean over targets."""
    return _score(design, partial(_squares, predict))


def likelihood_score(design: Tall, eta_of: Any, likelihood: Likelihood, variables: Any) -> float:
    if likelihood.couples_rows:
        refuse(f"the score of {type(likelihood).__name__} ties rows together")
    return _score(design, partial(_part, eta_of, likelihood, variables))


def _score(design: Tall, part: Callable[[Partition], Any]) -> float:
    (found,) = reduce_partitions([design], part)
    if found is None:
        raise ValueError(f"X has no rows, or {NO_WEIGHT}")
    return float(found.score())


def _squares(predict: Callable[..., Any], partition: Partition) -> Squares | None:
    y: Any = partition.numbers("y")
    offset = partition.numbers("offset")
    known = 0.0 if offset is None else offset
    predicted = predict(partition.matrix(), offset)
    return (
        Squares.of(predicted - known, y - known, partition.weight)
        if partition.weight.any()
        else None
    )


def _accuracy(predict: Callable[..., Any], partition: Partition) -> _Mean | None:
    classes, codes = read_labels(partition.source("y"), partition)
    labels = predict(partition.matrix(), partition.numbers("offset"))
    if isinstance(labels.tolist()[0], str) != isinstance(classes.tolist()[0], str):
        raise ValueError("The labels in y and those of the fit mix text with numbers.")
    weight = partition.weight
    return _Mean(weight @ (classes[codes] == labels), weight.sum()) if weight.any() else None


def _part(eta_of: Any, likelihood: Likelihood, variables: Any, partition: Partition) -> Any:
    offset, used = partition.numbers("offset"), partition.weight > 0
    eta, y = eta_of(partition.matrix(), offset)[0][used], target_of(likelihood, partition)[used]
    known = np.zeros(eta.shape) if offset is None else offset[used].reshape(eta.shape)
    weight = partition.weight[used]
    if not len(y):
        return None
    if (parts := score_parts(likelihood, eta, y, weight, known)) is not None:
        return parts

    def mean(rows: Any) -> _Mean:
        total = float(weight[rows].sum())
        return _Mean(total * likelihood.score(eta[rows], y[rows], weight[rows], **variables), total)

    whole, order = mean(slice(None)), np.argsort(y.reshape(len(y), -1)[:, 0])
    if cut := len(y) // 3 or len(y) // 2:
        one, other = mean(order[:cut]), mean(order[cut:])
        if not abs(one.total + other.total - whole.total) <= 1e-8 * (
            abs(one.total) + abs(other.total)
        ):
            refuse(f"the score of {type(likelihood).__name__} is not a mean over rows")
    return whole
