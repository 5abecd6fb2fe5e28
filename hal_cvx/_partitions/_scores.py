"""Scores in one pass, from parts that can be merged."""

from collections.abc import Callable
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy.special import kl_div
from sklearn.metrics import r2_score

from hal_cvx._data._summary import Summary
from hal_cvx._data._tall import Partition, Tall, reduce_partitions
from hal_cvx._data._vectors import NO_WEIGHT, read_labels
from hal_cvx._likelihoods._base import Likelihood, overrides, require_rows
from hal_cvx._likelihoods._gaussian import Gaussian
from hal_cvx._likelihoods._poisson import Poisson
from hal_cvx._likelihoods._scale import ScaleFamily
from hal_cvx._partitions._reading import refuse, target_of


class _Mean(NamedTuple):
    total: float
    weight: float

    def merged(self, other: "_Mean") -> "_Mean":
        return _Mean(self.total + other.total, self.weight + other.weight)

    def score(self) -> float:
        return self.total / self.weight


class _Squares(NamedTuple):
    summary: Summary  # of predictions, and then of targets

    def merged(self, other: "_Squares") -> "_Squares":
        return _Squares(self.summary.merged(other.summary))

    def score(self) -> float:
        return r_squared_of(self.summary)


class _Deviance(NamedTuple):
    """Half the Poisson deviance of the fit, and of a constant rate."""

    fit: float
    null: float
    events: Any
    exposure: Any

    def merged(self, other: "_Deviance") -> "_Deviance":
        fit, null, events, exposure = map(add, self, other)
        between = (kl_div(each.events, each.exposure * events / exposure) for each in (self, other))
        return _Deviance(fit, null + sum(between), events, exposure)

    def score(self) -> float:
        if self.null <= 1e-14 * self.events:  # as for a constant y in R squared
            return float(self.fit <= 1e-14 * self.events)
        return 1 - self.fit / self.null


def r_squared_of(summary: Summary) -> float:
    """The mean over targets, from a summary of the predictions and then the targets."""
    rows, _ = summary.centred_rows()
    (predicted, actual), means = np.split(rows, 2, axis=1), np.split(summary.mean, 2)
    return float(r2_score(actual, predicted + (means[0] - means[1])))


def accuracy(design: Tall, predict: Callable[..., Any]) -> float:
    return _score(design, partial(_accuracy, predict))


def likelihood_score(design: Tall, eta_of: Any, likelihood: Likelihood, variables: Any) -> float:
    if likelihood.couples_rows:
        refuse(f"the score of {type(likelihood).__name__} ties rows together")
    return _score(design, partial(_part, eta_of, likelihood, variables))


def _score(design: Tall, part: Callable[[Partition], Any]) -> float:
    (found,) = reduce_partitions([design], part)
    if found is None:
        raise ValueError(f"X has no rows, or {NO_WEIGHT}")
    return float(found.score())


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
    known, weight = np.zeros(len(y)) if offset is None else offset[used, 0], partition.weight[used]
    if not len(y):
        return None
    if type(likelihood).score in (Gaussian.score, ScaleFamily.score):
        known = known * (not overrides(likelihood, "inverse_link"))
        columns = np.column_stack([likelihood.inverse_link(eta), y]) - known[:, None]
        return _Squares(Summary.of([columns], weight))
    if type(likelihood).score is Poisson.score:
        require_rows(y, y >= 0, "non-negative for a Poisson likelihood")
        events, exposure = weight @ y, weight @ np.exp(known)
        means = likelihood.inverse_link(eta), np.exp(known) * events / exposure
        return _Deviance(
            weight @ kl_div(y, means[0]), weight @ kl_div(y, means[1]), events, exposure
        )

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
