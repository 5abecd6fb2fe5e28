"""Data for the graphs of several classes, which are fitted together.

Danaher, Wang and Witten (2014), "The joint graphical lasso for inverse covariance estimation across
multiple classes".
"""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import combinations, pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._data._covariance import graph_layout
from hal_cvx._data._dataset import Estimate, Scaled, Shown, read_start
from hal_cvx._data._incomplete import graph_data
from hal_cvx._data._two_priors import Size, TwoPriors
from hal_cvx._em._posterior import Posterior
from hal_cvx._losses._sum import GraphsLoss
from hal_cvx._model._common import Expression, Floats, Ints, lazy
from hal_cvx._priors._base import Prior
from hal_cvx._priors._blocks import Blocks
from hal_cvx._priors._layout import Layout
from hal_cvx._priors._sum import Sum

COUPLINGS = ("group", "fused", "ordered")
_STRENGTHS = np.array([5.0, 3.2, 2.3, 1.6, 1.1, 0.6, 0.01])  # the last is as good as no coupling


@dataclass(frozen=True)
class JointData(TwoPriors):
    """An estimate has a precision matrix and a mean for each class."""

    matrix: Floats
    weight: Floats = field()  # which has no default here
    codes: Ints  # the number of each row's class
    classes: np.ndarray
    coupling: str
    names: Sequence[str] | None
    jeffreys: str | None
    penalize_diagonal: bool
    df: float | None
    standardize: bool
    second_name = "coupling_prior"

    @property
    def strata(self) -> Ints:
        return self.codes

    @lazy
    def graphs(self) -> dict[int, Any]:
        """The data of each class that has any."""
        options = self.names, self.jeffreys, self.penalize_diagonal, self.df
        rows = {k: self.codes == k for k in np.unique(self.codes[self.weight > 0])}
        return {
            k: graph_data(self.matrix[own], self.weight[own], *options) for k, own in rows.items()
        }

    @lazy
    def scales(self) -> Floats:
        """The pooled spread within the classes, if the variables are standardised."""
        self.require_rows()
        variances = [self.in_class(k, lambda graph: graph.variances) for k in self.graphs]
        counts = [graph.weight.sum() for graph in self.graphs.values()]
        return np.sqrt(np.average(variances, axis=0, weights=counts)) ** self.standardize

    def parted(self, pair: Sum) -> tuple["JointData", Prior]:
        """The second prior gets a block for each pair of variables, or for each difference."""
        order, second = self.matrix.shape[1], copy(pair.second)
        grouped = self.coupling == "group"
        layout = graph_layout(order, self.names, grouped and self.penalize_diagonal)
        pairs, copies = Blocks(layout, None, "norm", 1.0), 1 if grouped else len(self._compared)
        for name in (*second.hyperparameters, "relative_scale"):
            if (given := getattr(second, name)) is not None and not np.isscalar(given):
                default = 1.0 if name == "relative_scale" else None
                setattr(second, name, np.tile(pairs.spread(given, name, default), copies))
        if not grouped:
            return self, Sum(pair.first, second.on(_Map(self._differences)))
        second.groups = np.tile(np.arange(layout.count), len(self.classes))
        if self.penalize_diagonal:  # which is never coupled
            factors = 1.0 if second.relative_scale is None else second.relative_scale
            second.relative_scale = np.where(np.equal(*np.triu_indices(order)), np.inf, factors)
        return self, Sum(pair.first, second)

    def resampled(self, rows: Ints, weight: Floats | None = None) -> "JointData":
        weight = self.weight[rows] if weight is None else weight
        return replace(self, matrix=self.matrix[rows], weight=weight, codes=self.codes[rows])

    def scaled(self, standardize: bool) -> "_ScaledJoint":
        scales = self.scales
        return _ScaledJoint(
            self, [self.in_class(k, lambda g: g.scaled(scales)) for k in self.graphs]
        )

    def total_loss(self, estimate: Estimate) -> float:
        return sum(
            graph.total_loss(Estimate(estimate.coef[k], estimate.intercept[k]))
            for k, graph in self.graphs.items()
        )

    def size(self, estimate: Estimate) -> Size:
        rows, columns = np.triu_indices(self.matrix.shape[1], 1)
        values = np.sort(estimate.coef[:, rows, columns], axis=0)
        distinct = (values != 0) & (np.diff(values, axis=0, prepend=-np.inf) != 0)
        return Size(int(np.count_nonzero(distinct)), int(np.count_nonzero(values.any(axis=0))))

    def as_start(self, estimate: Estimate) -> Floats:
        return estimate.coef

    def second_strengths(self, posterior: Posterior) -> Floats:
        return _STRENGTHS

    def in_class(self, number: int, function: Any) -> Any:
        try:
            return function(self.graphs[number])
        except ValueError as error:
            raise ValueError(f"In the class {self.classes.tolist()[number]!r}: {error}") from None

    @property
    def _compared(self) -> list[tuple[int, int]]:
        numbers = range(len(self.classes))
        return list(combinations(numbers, 2) if self.coupling == "fused" else pairwise(numbers))

    @lazy
    def _differences(self) -> Any:
        """From the flattened estimate to each difference, in standardised units."""
        order, count = self.matrix.shape[1], len(self.classes)
        rows, columns = np.triu_indices(order, 1)
        units = sparse.diags_array(np.outer(self.scales, self.scales).ravel(), format="csr")
        contrasts = np.array([np.eye(count)[j] - np.eye(count)[k] for j, k in self._compared])
        return sparse.csr_array(sparse.kron(contrasts, units[rows * order + columns]))

    def require_rows(self) -> None:
        seen = (self.weight > 0) & ~np.isnan(self.matrix).all(axis=1)
        counts = np.bincount(self.codes[seen], minlength=len(self.classes))
        if counts.min() < 2:
            raise ValueError(
                f"The class {self.classes.tolist()[counts.argmin()]!r} has {counts.min()} "
                f"row{'' if counts.min() else 's'}, and a covariance needs at least two. "
                "Drop it, or merge it with another."
            )


@dataclass(frozen=True, eq=False)
class _Map:
    """A sparse matrix, as a function of the estimate."""

    matrix: Any

    def __call__(self, estimate: Expression) -> Expression:
        return self.matrix @ cp.vec(estimate, order="C")


class _ScaledJoint(Scaled):
    def __init__(self, data: JointData, graphs: Sequence[Any]) -> None:
        self._graphs, self.loss = graphs, GraphsLoss([graph.loss for graph in graphs])
        self._size, order = len(graphs[0].loss.origin), data.matrix.shape[1]
        self._shape = (len(graphs), order, order)
        self.layout = ByClass(graphs[0].layout, self._size, data.classes.tolist())

    def in_user_units(self, x: Floats) -> Estimate:
        found = [graph.in_user_units(own) for graph, own in self._each(x)]
        return Estimate(np.array([e.coef for e in found]), np.array([e.intercept for e in found]))

    def standardised(self, x: Floats) -> Floats:
        return np.array([graph.standardised(own) for graph, own in self._each(x)])

    def point(self, coef: Any) -> Floats:
        pairs = zip(self._graphs, read_start(coef, self._shape), strict=True)
        return np.concatenate([graph.point(each) for graph, each in pairs])

    def expression(self, x: Expression) -> Expression:
        return self._stacked([graph.expression(own) for graph, own in self._each(x)])

    def shown(self, estimate: Estimate) -> Shown:
        return self._graphs[0].shown(estimate)

    def on_paper(self, variables: Mapping[str, Expression]) -> tuple[Expression, Expression]:
        pairs = zip(self._graphs, variables.values(), strict=True)
        entries, matrices = zip(*(g.on_paper({"omega": each}) for g, each in pairs), strict=True)
        return cp.hstack(entries), self._stacked(matrices)

    def _each(self, x: Any) -> list[tuple[Any, Any]]:
        return [(g, x[k * self._size : (k + 1) * self._size]) for k, g in enumerate(self._graphs)]

    def _stacked(self, matrices: Sequence[Expression]) -> Expression:
        return cp.reshape(cp.vstack(matrices), self._shape, order="C")


class ByClass(Layout):
    """Each class has its own entries. A pair of variables stands for its entry in all of them."""

    def __init__(self, pairs: Layout, size: int, classes: Sequence[Hashable]) -> None:
        super().__init__((size * np.arange(len(classes))[:, None] + pairs.index).ravel())
        self._pairs, self._classes = pairs, list(classes)

    def flatten(self, values: np.ndarray) -> np.ndarray:
        if values.ndim == 2:
            values = np.array([values] * len(self._classes))
        return (
            np.concatenate(list(map(self._pairs.flatten, values))) if values.ndim == 3 else values
        )

    def label(self, feature: int) -> Hashable:
        number, pair = divmod(feature, self._pairs.count)
        return self._classes[number], *self._pairs.label(pair)  # type: ignore[misc]

    def find(self, name: Any) -> list[int]:
        numbers: Sequence[int] = range(len(self._classes))
        if isinstance(name, tuple) and len(name) == 3:
            if name[0] not in self._classes:
                raise ValueError(f"There is no class {name[0]!r}.")
            numbers, name = [self._classes.index(name[0])], name[1:]
        return [k * self._pairs.count + each for k in numbers for each in self._pairs.find(name)]
