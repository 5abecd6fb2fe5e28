"""Keeping gross outliers out of the estimated scale of a robust loss.

Under linear tails, the estimate at a given scale depends only on which side of the fit an outlier
lies. But the estimated scale grows with its distance, until every effect looks like noise. So such
rows are pulled in towards the fit, which changes the scale and nothing else.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._regression import RegressionData, Task
from hal_cvx._em._result import warn
from hal_cvx._likelihoods._overrides import declares
from hal_cvx._likelihoods._scale import weighted_median
from hal_cvx._model._common import Floats

# In median absolute residuals. Laplace errors pass the first about once in a million rows.
_GROSS, _PULLED_TO = 20.0, 8.0
_MOST_PASSES = 6
_EXACT = 1e-6  # of the typical distance from the median; a smaller residual is an exact fit
_INFLATED = 3.0  # in median residuals, about twice the scale of ordinary errors


def fit_despite_outliers(
    data: Dataset, fit: Callable[[Dataset], Any], holds: Callable[[Any], bool]
) -> Any:
    """``fit(data)``, with gross outliers pulled in if the fit then leaves them in the tails.

    A slope too faint to matter up to a pulled row can add up on the way to the real one. So
    ``holds`` must confirm the fit on the real rows.
    """
    if (targets := _targets(data)) is None:
        return fit(data)
    valid, pulled = None, False
    for _ in range(_MOST_PASSES):
        found = fit(_with_targets(data, targets))
        pulled |= any(each.pulled for each in targets)
        reached = [each.release(found.estimate, k) for k, each in enumerate(targets)]
        moved = [each.pull(each.task.eta(found.estimate)) for each in targets]
        if not any(reached):
            valid = found
            if not any(moved):
                break
    return valid if valid and (not pulled or holds(valid)) else fit(data)


def without_outliers(data: Dataset) -> Dataset:
    """The data with gross outliers pulled in towards the median, for when there is no one fit."""
    return data if (targets := _targets(data)) is None else _with_targets(data, targets)


def warn_if_inflated(sample: RegressionData, estimate: Estimate) -> None:
    """For rows in Dask, which are not pulled in, since that takes the median of them all."""
    if not _has_linear_tails(sample.likelihood):
        return
    (task,), (fitted,) = sample.tasks(), estimate.likelihoods
    usual = np.median(np.abs(task.y - task.eta(estimate)))
    if (scale := fitted.scale) > _INFLATED * usual > 0:
        warn(
            f"Gross outliers in y have raised {type(fitted).__name__}'s scale to {scale:.3g}, "
            f"where a typical residual is {usual:.3g}, so real effects may look like noise. From "
            "Dask they are not pulled in. Give scale, clip y, or use StudentT().",
            UserWarning,
        )


class _Target:
    """One task's ``y``, and the values that stand in for it."""

    def __init__(self, task: Task) -> None:
        rows, y, _ = self.task = task
        self._rows, self._y, self.values = rows, y, y
        self._free = rows.weight == 0  # rows that are never pulled
        offset = np.zeros(len(y)) if rows.offset is None else rows.offset
        centre = offset + weighted_median(y - offset, rows.weight)
        self._negligible = 0.0
        self._negligible = _EXACT * self._typical(y - centre)
        self.pull(centre)

    @property
    def pulled(self) -> bool:
        return bool((self.values != self._y).any())

    def pull(self, eta: Floats) -> bool:
        """Pull in the rows that are far from ``eta``, and say whether there were any."""
        typical, residuals = self._typical(self._y - eta), self.values - eta
        gross = (np.abs(residuals) > _GROSS * typical) & ~self._free
        if gross.any():
            pulled = eta + np.sign(residuals) * _PULLED_TO * typical
            self.values = np.where(gross, pulled, self.values)
        return bool(gross.any())

    def release(self, estimate: Estimate, task: int) -> bool:
        """Restore for good the rows that the fit came near, and say whether there were any."""
        eta, fitted = self.task.eta(estimate), estimate.likelihoods[task]
        beyond = np.sign(self._y - self.values) * (self.values - eta)
        linear_from = max(fitted.linear_beyond, 1.0) * fitted.scale
        reached = (self.values != self._y) & (beyond < linear_from)
        self.values, self._free = np.where(reached, self._y, self.values), self._free | reached
        return bool(reached.any())

    def _typical(self, residuals: Floats) -> float:
        """Rows that are fitted exactly, as the zeros of a mostly zero ``y`` are, do not count."""
        weight = self._rows.weight * (np.abs(residuals) > self._negligible)
        return weighted_median(np.abs(residuals), weight) if weight.any() else np.inf


def _targets(data: Dataset) -> list[_Target] | None:
    """None unless the likelihood has linear tails and estimates its scale."""
    if not (isinstance(data, RegressionData) and _has_linear_tails(data.likelihood)):
        return None
    tasks = data.tasks(weighted_only=False)
    if not all(y.ndim == 1 and rows.weight.any() for rows, y, _ in tasks):
        return None  # the fit says what is wrong
    return list(map(_Target, tasks))


def _has_linear_tails(likelihood: Any) -> bool:
    """And whether it estimates a scale, which an outlier could then inflate."""
    linear = declares(likelihood, "linear_beyond", about=("loss", "latents", "fixed"))
    return linear and likelihood.scale is None


def _with_targets(data: Any, targets: list[_Target]) -> Dataset:
    values = (each.values for each in targets)
    parts = [replace(rows, targets=[next(values) for _ in rows.targets]) for rows in data.parts]
    return replace(data, parts=parts)
