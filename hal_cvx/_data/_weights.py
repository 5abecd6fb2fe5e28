"""Weights as evidence: balancing classes without adding any, and noticing those that do."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._em._result import warn
from hal_cvx._model._common import NUMBER, Floats, Ints

# Mean weights beyond these are unlikely to be frequencies. Fractions are suspect sooner.
_LEAST_MEAN, _MOST_MEAN, _MOST_MEAN_OF_FRACTIONS = 1 / 3, 100.0, 3.0


def class_factors(class_weight: Any, classes: np.ndarray, codes: Ints, weight: Floats) -> Floats:
    """What multiplies the sample weights of each class, such that they keep their sum."""
    if class_weight is None:
        return np.ones(len(classes))
    totals = np.bincount(codes, weight, len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        factors = np.divide(1.0, totals, out=np.zeros(len(totals)), where=totals > 0)
    else:
        factors = _by_class(class_weight, classes.tolist())
    if not factors[totals > 0].any():
        raise ValueError("class_weight is zero for every class. At least two must be positive.")
    factors = factors / factors.max()
    return factors * (totals.sum() / (factors @ totals))


def _by_class(class_weight: Any, classes: list[Any]) -> Floats:
    if not isinstance(class_weight, Mapping):
        raise ValueError(
            "class_weight must be None, 'balanced', or a dict from class to weight; "
            f"got {class_weight!r}."
        )
    for label, value in class_weight.items():
        if not isinstance(value, NUMBER) or not 0 <= value < np.inf:
            raise ValueError(
                f"class_weight must be finite and not negative; got {value!r} for {label!r}."
            )
    # A fold may lack a class, so a spare key is a mistake only beside a class without one.
    spare = [label for label in class_weight if label not in classes]
    if spare and any(label not in class_weight for label in classes):
        raise ValueError(f"class_weight names {spare[0]!r}, but the classes of y are {classes}.")
    return np.array([class_weight.get(label, 1.0) for label in classes], dtype=float)


class Tally(NamedTuple):
    """The sum of the sample weights, how many are positive, and whether all are whole numbers."""

    total: float
    n_rows: int
    whole: bool = True

    @classmethod
    def of(cls, weight: Floats) -> "Tally":
        return cls(float(weight.sum()), int(np.count_nonzero(weight)), not (weight % 1).any())

    def warn_unless_counts(self) -> None:
        total, n_rows, whole = self
        if _LEAST_MEAN <= total / n_rows <= (_MOST_MEAN if whole else _MOST_MEAN_OF_FRACTIONS):
            return
        warn(
            f"sample_weight sums to {total:.6g} over {n_rows} rows. Weights are frequencies, so "
            f"the prior's scale is chosen as if there were {total:.6g} observations, which "
            f"{'drops real effects' if total < n_rows else 'keeps noise'} unless that is true. "
            "If they are not counts, rescale them: sample_weight / sample_weight.mean().",
            UserWarning,
        )
