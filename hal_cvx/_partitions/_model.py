"""The result of a pass, as a dataset that can be fitted in memory."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._data._dataset import Dataset
from hal_cvx._data._regression import RegressionData
from hal_cvx._data._scaled import ScaledRegression
from hal_cvx._losses._quadratic import QuadraticLoss, spectrum
from hal_cvx._model._common import Floats, Ints
from hal_cvx._partitions._partition_loss import Terms

_LEAST_CURVATURE = 1e-9  # under a unit diagonal
_MOST_PROBES = 16
_BEYOND_DOUBT = 500.0  # the chi-square of a unit effect, above which the model keeps a feature


class Probe(NamedTuple):
    """A step that drops one feature, whose entries these are, and refits the others."""

    entries: Ints
    step: Floats


@dataclass(frozen=True)
class Model(Dataset):
    """The result of a pass, as a dataset. A shared scale is at its best for each ``x``."""

    passes: Any
    point: Floats  # x, and then any scale
    terms: Terms
    loss: QuadraticLoss
    best_scale: Floats  # at the centre, and then its slopes in x
    probes: list[Probe]
    exact_hessian: Floats  # before it was made positive definite

    @classmethod
    def of(cls, passes: Any, point: Floats, terms: Terms, probes: list[Probe]) -> "Model":
        exact, terms = terms.hessian, terms._replace(hessian=_convex(terms.hessian))
        value, gradient, hessian = terms[:3]
        x, best, scale = point, np.zeros(0), passes.scale
        if scale is not None:
            x, slope, cross, bend = point[:-1], gradient[-1], hessian[-1, :-1], hessian[-1, -1]
            wanted = point[-1] - slope / bend
            change = (moved := scale.limited(point[-1], wanted)) - point[-1]
            best = np.append(moved, -cross / bend * (moved == wanted))
            value += change * (slope + change * bend / 2)
            gradient = gradient[:-1] + change * cross
            hessian = hessian[:-1, :-1] + np.outer(cross, best[1:])
        loss = QuadraticLoss(passes.like, x, value, gradient, hessian, terms.n_samples)
        return cls(passes, point, terms, loss, best, probes, exact)

    @property
    def stand_in(self) -> RegressionData:
        return self.passes.data.stand_in

    def with_scale(self, x: Floats) -> Floats:
        if (scale := self.passes.scale) is None:
            return x
        wanted = self.best_scale[0] + self.best_scale[1:] @ (x - self.loss.centre)
        return np.append(x, scale.limited(self.point[-1], wanted))

    def doubtful(self, x: Floats) -> list[Probe]:
        """For the features that have a large effect at ``x``, the weakest first."""
        passes, owner = self.passes, self.stand_in.owner
        large = (np.abs(passes.reach * x) > 1)[passes.index].any(axis=0)
        if not large.any():
            return []
        index, probes = np.flatnonzero(x), []
        ridge = np.diag(1e-9 * self.loss.column_noise[index] ** 2)
        inverse = np.linalg.inv(self.loss.hessian[np.ix_(index, index)] + ridge)
        for feature in np.unique(owner[large]):
            own, step = np.isin(index, passes.index[:, owner == feature]), np.zeros(len(x))
            step[index] = -inverse[:, own] @ np.linalg.solve(
                inverse[np.ix_(own, own)], x[index[own]]
            )
            probes.append(Probe(index[own], step))
        costs = [probe.step @ self.loss.hessian @ probe.step for probe in probes]
        sizes = [np.abs(passes.reach * x)[probe.entries].max() for probe in probes]
        strengths = np.divide(costs, np.square(sizes))
        return [
            probes[k] for k in np.argsort(strengths)[:_MOST_PROBES] if strengths[k] < _BEYOND_DOUBT
        ]

    def for_search(self, stiffness: float = 1.0) -> "Model":
        """With the curvature that makes dropping each probed feature cost what it truly does.

        A level that separates the classes has none at its own fit, and would seem to be idle.
        """
        loss, own = copy(self.loss), slice(len(self.loss.centre))
        loss.hessian = loss.hessian.copy()
        for (entries, step), rise in zip(
            self.probes, np.atleast_1d(self.terms.rises), strict=False
        ):
            foreseen = (self.terms.gradient[own] + self.terms.hessian[own, own] @ step / 2) @ step
            along = step[entries] / (step[entries] @ step[entries])
            if foreseen < rise < np.inf:
                loss.hessian[np.ix_(entries, entries)] += (
                    2 * (rise - foreseen) * np.outer(along, along)
                )
        loss.hessian *= stiffness
        return replace(self, loss=loss)

    def length(self, step: Floats) -> float:
        """The most that an entry of a step moves a typical eta, or a scale relative to itself."""
        reach, scale = self.passes.reach, self.passes.scale
        if scale is not None:
            reach = np.append(reach, 1 / max(self.point[-1], 1e4 * scale.step))
        return float(np.abs(reach * step).max())

    def doubt(self, x: Floats) -> float:
        """Roughly, the error of the model's value at ``x``."""
        step = self.with_scale(x) - self.point
        return float(step @ self.terms.hessian @ step / 2 * min(self.length(step), 1.0))

    def scaled(self, standardize: bool) -> ScaledRegression:
        return _ScaledModel(self)


class _ScaledModel(ScaledRegression):
    def __init__(self, model: Model) -> None:
        super().__init__(model.stand_in, model.passes.like, *model.passes.columns)
        self._model, self.loss = model, model.loss

    def _fitted(self, x: Floats) -> tuple[list[Any], list[dict[str, Any]]]:
        passes = self._model.passes
        likelihood = passes.like.likelihood
        if passes.scale is not None:
            held = replace(passes.scale, likelihood=likelihood)
            likelihood = held.held(self._model.with_scale(x)[-1])
        return [likelihood], [passes.like.variables(x)]


def _convex(hessian: Floats) -> Floats:
    """Far from its minimum a loss may curve down, and between copies of a column not at all.

    Curvature that is added around the centre changes the steps, but not where they end.
    """
    values, vectors, sizes = spectrum(hessian := (hessian + hessian.T) / 2)
    if values[0] >= _LEAST_CURVATURE:
        return hessian
    values = np.maximum(np.abs(values), _LEAST_CURVATURE)
    return (vectors * values) @ vectors.T * np.outer(sizes, sizes)
