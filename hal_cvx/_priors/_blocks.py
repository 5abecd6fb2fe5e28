"""Arranging features into a prior's blocks, and giving each block its hyperparameters."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, Ints
from hal_cvx._priors._layout import Layout, listing


class Blocks:
    """Blocks of cells. A block's magnitude is the sum of its cells' norms to the power ``q``.

    ``pooling`` says what a group of features becomes: "norm" one cell, "sum" a block with a cell
    for each feature. Without groups, "sum" pools everything and the others pool nothing.
    """

    def __init__(self, layout: Layout, groups: Any, pooling: str, q: float) -> None:
        self.layout, self.q = layout, q
        self.labels: list[Hashable] | None = None  # None when each feature is a block
        features = group_sizes = None
        if groups is not None:
            self.labels, features, group_sizes = _read_groups(groups, layout)
        elif pooling == "sum":
            self.labels, group_sizes = ["all"], np.array([layout.count])

        members = np.argsort(layout.owner, kind="stable")
        sizes = np.bincount(layout.owner)
        if features is not None:
            first = (np.cumsum(sizes) - sizes)[features]
            sizes = sizes[features]
            members = members[(first - _starts(sizes)).repeat(sizes) + np.arange(sizes.sum())]
        self._cell_starts = None
        if group_sizes is not None and pooling == "sum":
            self._cell_starts = _starts(group_sizes)
            self.of_cell: Ints | slice = np.arange(len(group_sizes)).repeat(group_sizes)
        else:
            sizes = sizes if group_sizes is None else np.add.reduceat(sizes, _starts(group_sizes))
            self.of_cell = slice(None)
        # Below q = 1 the majoriser is the tangent in the norm.
        self.cells = Cells(layout.index[members], sizes, max(q, 1.0))
        if layout.informative is not None:
            sizes = self.cells.sum(layout.informative[members] * 1.0)
        self.dimensions: Floats = np.maximum(self.sum(sizes), 1) / q
        self.count = len(self.dimensions)

    def sum(self, by_cell: np.ndarray) -> np.ndarray:
        if self._cell_starts is None:
            return by_cell
        return np.add.reduceat(by_cell, self._cell_starts, axis=-1)

    def lengths(self, x: Floats) -> Floats:
        """The norm of each cell, along the last axis."""
        entries = x[..., self.cells.index]
        if self.cells.single:
            return np.abs(entries)
        return np.sqrt(np.add.reduceat(entries * entries, _starts(self.cells.sizes), axis=-1))

    def magnitudes(self, lengths: Floats) -> Floats:
        return self.sum(lengths if self.q == 1 else lengths**self.q)

    def label(self, block: int) -> Hashable:
        return self.layout.label(block) if self.labels is None else self.labels[block]

    def spread(self, values: Any, name: str, default: float | None = None) -> Floats:
        """One number for each block, from a scalar, an array or a mapping by name."""
        mapping = as_mapping(values)
        if mapping is None:
            spread = _numbers(values, name)
            spread = self.layout.flatten(spread) if self.labels is None else spread
            if spread.shape not in ((), (self.count,)):
                unit = "group, in sorted label order" if self.labels else "feature"
                raise ValueError(
                    f"{name} must be a scalar or have one value for each {unit} ({self.count}); "
                    f"got shape {spread.shape}."
                )
            return np.full(self.count, spread)
        spread = np.full(self.count, np.nan if default is None else default)
        for key, value in mapping.items():
            if np.ndim(value):
                raise ValueError(f"{name}[{key!r}] must be one number; got {value!r}.")
            spread[self._find(key, name)] = _numbers(value, f"{name}[{key!r}]")
        if np.isnan(spread).any():
            missing = [self.label(int(block)) for block in np.flatnonzero(np.isnan(spread))]
            raise ValueError(
                f"{name} has no value for {listing(missing)}. Name them all, or give one value "
                "and put the exceptions in relative_scale."
            )
        return spread

    def _find(self, key: Any, name: str) -> list[int]:
        if self.labels is None:
            try:
                return self.layout.find(key)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        if key not in self.labels:
            raise ValueError(
                f"{name}: there is no group {key!r}. The groups are {listing(self.labels)}."
            )
        return [self.labels.index(key)]


def _starts(sizes: np.ndarray) -> Ints:
    return np.cumsum(sizes) - sizes


def _numbers(values: Any, name: str) -> Floats:
    numbers = np.asarray(values)
    if numbers.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a number, numbers, or a mapping to them; got {values!r}.")
    if np.isnan(numbers).any():
        raise ValueError(f"{name} contains NaN.")
    return numbers.astype(float)


def as_mapping(values: Any) -> Mapping[Any, Any] | None:
    """Mappings, and pandas series that are indexed by name."""
    if isinstance(values, Mapping):
        return values
    named = getattr(values, "ndim", 0) == 1 and hasattr(values, "index")
    return dict(values.items()) if named and values.index.dtype.kind == "O" else None


def _read_groups(groups: Any, layout: Layout) -> tuple[list[Hashable], Ints, Ints]:
    """The sorted labels, the features of each group in turn, and the size of each group."""
    if not isinstance(groups, Mapping) and (by_column := as_mapping(groups)) is not None:
        groups = {}
        for column, label in by_column.items():
            groups.setdefault(label, []).append(column)
    if not isinstance(groups, Mapping):
        labels = layout.flatten(np.asarray(groups, dtype=object))
        if labels.shape != (layout.count,):
            raise ValueError(
                f"groups must have one label for each feature ({layout.count}), or map each "
                f"group's name to its columns; got shape {labels.shape}."
            )
        members: dict[Hashable, list[int]] = {}
        for feature, label in enumerate(labels):
            members.setdefault(label, []).append(feature)
    else:
        members = {label: _columns(label, columns, layout) for label, columns in groups.items()}
    try:
        if any(label is None or label != label for label in members):
            raise TypeError
        names = sorted(members)  # type: ignore[type-var]
    except TypeError:
        raise ValueError(
            f"Group labels must be of one kind, and none missing; got {listing(list(members))}."
        ) from None
    features = np.array([feature for name in names for feature in members[name]], dtype=np.intp)
    left_out = np.flatnonzero(np.bincount(features, minlength=layout.count) == 0)
    if len(left_out):
        missing = listing([layout.label(int(feature)) for feature in left_out])
        raise ValueError(f"groups must cover every column, but leave out {missing}.")
    return names, features, np.array([len(members[name]) for name in names])


def listed(columns: Any) -> Any:
    """The columns of a group, which may be given as a single one."""
    return [columns] if isinstance(columns, str) or not np.iterable(columns) else columns


def _columns(label: Hashable, columns: Any, layout: Layout) -> list[int]:
    try:
        features = [feature for column in listed(columns) for feature in layout.find(column)]
    except ValueError as error:
        raise ValueError(f"groups[{label!r}]: {error}") from None
    if not features:
        raise ValueError(f"groups[{label!r}] is empty.")
    return list(dict.fromkeys(features))
