"""The features that a prior acts on, and how a user refers to them."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hal_cvx._model._common import INTEGER, Ints, Mask


class Layout:
    """Features, each made of coefficients that are kept or dropped together.

    A feature is usually one coefficient. It has several when it is an encoded category, or a
    column shared by several tasks or classes.

    Parameters
    ----------
    index : the position in ``x`` of each coefficient.
    owner : the feature of each coefficient; by default, one each.
    names : the name of each feature, if they have names.
    shape : a shape, other than flat, in which a user may give a value for each feature.
    informative : False for coefficients of constant columns, which add no dimension to a block.
    """

    predictors: Sequence[str] = ()  # if each has features of its own

    def __init__(
        self,
        index: Ints,
        owner: Ints | None = None,
        names: Sequence[Hashable] | None = None,
        shape: tuple[int, ...] | None = None,
        informative: Mask | None = None,
    ) -> None:
        self.index = index
        self.owner = np.arange(len(index)) if owner is None else owner
        self.count = int(self.owner.max()) + 1
        self.names, self.shape, self.informative = names, shape, informative

    def flatten(self, values: np.ndarray) -> np.ndarray:
        return values.ravel() if values.shape == self.shape else values

    def label(self, feature: int) -> Hashable:
        return feature if self.names is None else self.names[feature]

    def find(self, name: Any) -> list[int]:
        """The features that a name or a position stands for."""
        if isinstance(name, Hashable) and name in self._positions:
            return [self._positions[name]]
        if isinstance(name, INTEGER) and not isinstance(name, bool) and 0 <= name < self.count:
            return [int(name)]
        known = f"positions 0 to {self.count - 1}"
        if self.names is not None:
            known = f"{listing(self.names)}, or {known}"
        raise ValueError(f"There is no column {name!r}. The columns are {known}.")

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {name: position for position, name in enumerate(self.names or ())}


class _ByPredictor(Layout):
    """Each predictor has features of its own. A column stands for its feature in all of them."""

    def __init__(
        self, index: Ints, columns: Layout, predictors: Sequence[str], **rest: Any
    ) -> None:
        owner = np.arange(len(predictors))[:, None] * columns.count + columns.owner
        super().__init__(index, owner.ravel(), shape=(len(predictors), columns.count), **rest)
        self._columns, self.predictors = columns, list(predictors)

    def flatten(self, values: np.ndarray) -> np.ndarray:
        """A value for each column, or a column with a value for each predictor, is broadcast."""
        if values.shape in ((self._columns.count,), (len(self.predictors), 1)):
            values = np.broadcast_to(values, (len(self.predictors), self._columns.count))
        return super().flatten(values)

    def label(self, feature: int) -> Hashable:
        predictor, column = divmod(feature, self._columns.count)
        return self.predictors[predictor], self._columns.label(column)

    def find(self, name: Any) -> list[int]:
        predictors = self.predictors
        if isinstance(name, tuple) and len(name) == 2:
            if name[0] not in predictors:
                raise ValueError(
                    f"There is no predictor {name[0]!r}. They are {listing(predictors)}."
                )
            predictors, name = [name[0]], name[1]
        (column,) = self._columns.find(name)
        return [self.predictors.index(each) * self._columns.count + column for each in predictors]


def regression_layout(
    index: Ints,
    owner: Ints,
    names: Sequence[Hashable] | None,
    predictors: Sequence[str] | None,
    informative: Mask | None = None,
) -> Layout:
    """``index`` has a row for each predictor. Unless those are named, they share their features."""
    if predictors is None:
        return Layout(index.ravel(), np.tile(owner, len(index)), names, informative=informative)
    columns = Layout(np.arange(len(owner)), owner, names)
    return _ByPredictor(index.ravel(), columns, predictors, informative=informative)


def listing(names: Sequence[Any], most: int = 8) -> str:
    return ", ".join(map(repr, names[:most])) + (", ..." if len(names) > most else "")
