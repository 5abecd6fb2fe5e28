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
from hal_cvx._data._regression import RegressionData, Rows
from hal_cvx._likelihoods._base import overrides
from hal_cvx._likelihoods._huber import Huber
from hal_cvx._likelihoods._quantile import Quantile
from hal_cvx._model._common import Floats

# In median absolute residuals. Laplace errors pass the first about once in a million rows.
_GROSS, _PULLED_TO = 20.0, 8.0
_MOST_PASSES = 6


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
        moved = [each.pull(each.eta(found.estimate, k)) for k, each in enumerate(targets)]
        if not any(reached):
            valid = found
            if not any(moved):
                break
    return valid if valid and (not pulled or holds(valid)) else fit(data)


def without_outliers(data: Dataset) -> Dataset:
    """The data with gross outliers pulled in towards the median, for when there is no one fit."""
    return data if (targets := _targets(data)) is None else _with_targets(data, targets)


class _Target:
    """One task's ``y``, and the values that stand in for it."""

    def __init__(self, rows: Rows, y: Floats, likelihood: Any) -> None:
        self._rows, self._y, self._likelihood, self.values = rows, y, likelihood, y
        self._free = rows.weight == 0  # rows that are never pulled
        offset = np.zeros(len(y)) if rows.offset is None else rows.offset
        centre = offset + _median(y - offset, rows.weight)
        self._negligible = 0.0
        self._negligible = 1e-6 * self._typical(y - centre)
        self.pull(centre)

    @property
    def pulled(self) -> bool:
        return bool((self.values != self._y).any())

    def eta(self, estimate: Estimate, task: int) -> Floats:
        return self._rows.eta(estimate.coef[task], estimate.intercept[task])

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
        eta, scale = self.eta(estimate, task), estimate.likelihoods[task].scale
        beyond = np.sign(self._y - self.values) * (self.values - eta)
        linear_from = max(getattr(self._likelihood, "delta", 0.0), 1.0) * scale
        reached = (self.values != self._y) & (beyond < linear_from)
        self.values, self._free = np.where(reached, self._y, self.values), self._free | reached
        return bool(reached.any())

    def _typical(self, residuals: Floats) -> float:
        """Rows that are fitted exactly, as the zeros of a mostly zero ``y`` are, do not count."""
        weight = self._rows.weight * (np.abs(residuals) > self._negligible)
        return _median(np.abs(residuals), weight) if weight.any() else np.inf


def _targets(data: Dataset) -> list[_Target] | None:
    """None unless the likelihood has linear tails and estimates its scale."""
    if not isinstance(data, RegressionData):
        return None
    likelihood = data.likelihood
    kind = next((each for each in (Huber, Quantile) if isinstance(likelihood, each)), None)
    if kind is None or likelihood.scale is not None:
        return None
    if any(overrides(likelihood, name, kind) for name in ("loss", "latents", "fixed")):
        return None
    tasks = [(rows, y) for rows in data.parts for y in rows.targets]
    if not all(y.ndim == 1 and rows.weight.any() for rows, y in tasks):
        return None  # the fit says what is wrong
    return [_Target(rows, y, likelihood) for rows, y in tasks]


def _with_targets(data: Any, targets: list[_Target]) -> Dataset:
    values = (each.values for each in targets)
    parts = [replace(rows, targets=[next(values) for _ in rows.targets]) for rows in data.parts]
    return replace(data, parts=parts)


def _median(values: Floats, weight: Floats) -> float:
    return float(np.quantile(values, 0.5, weights=weight, method="inverted_cdf"))
