"""Rows that belong together, such as the visits of one patient."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hal_cvx._data._dataset import Dataset
from hal_cvx._data._frames import Source
from hal_cvx._data._vectors import HasRows, read_row_labels
from hal_cvx._em._result import warn
from hal_cvx._model._common import Floats, Ints

_FEW_GROUPS = 20  # with fewer, the spread between groups is itself too poorly known


def read_groups(given: list[Any], tables: Sequence[HasRows], weights: list[Floats]) -> list[Any]:
    """For each design, the code of each row's group. A label means the same in every design."""
    if all(each is None for each in given):
        return given
    if any(each is None for each in given):
        raise ValueError("groups must label the rows of every design, or of none.")
    read = [
        read_row_labels(Source(each, "groups"), table)
        for each, table in zip(given, tables, strict=True)
    ]
    codes = [own for _, own in read]
    if len(read) > 1:
        labels = [own.tolist() for own, _ in read]
        if len({isinstance(own[0], str) for own in labels}) > 1:
            raise ValueError("groups must have labels of the same kind in every design.")
        known: dict[Any, int] = {}
        numbers = [[known.setdefault(label, len(known)) for label in own] for own in labels]
        codes = [np.array(own)[rows] for own, rows in zip(numbers, codes, strict=True)]
    _require_enough(len(np.unique(np.concatenate(codes)[np.concatenate(weights) > 0])))
    return codes


def _require_enough(count: int) -> None:
    if count < 2:
        raise ValueError(
            "groups puts every row in one group, but uncertainty is measured between groups. "
            "Label each row's subject or site, or leave groups out."
        )
    if count < _FEW_GROUPS:
        warn(
            f"There are only {count} groups. With fewer than about {_FEW_GROUPS}, intervals tend "
            "to be too short, and tuning and resampling are erratic.",
            UserWarning,
        )


def groups_by_stratum(data: Dataset) -> list[Ints]:
    """The groups of positive weight, each under the rarest of the `Dataset.strata` that it has.

    Dealing out each list evenly then leaves no fold or half without a rare class.
    """
    assert data.groups is not None
    present = data.weight > 0
    groups, members = np.unique(data.groups[present], return_inverse=True)
    if data.strata is None:
        return [groups]
    labels = data.strata[present]
    commonness = np.argsort(np.argsort(np.bincount(labels), kind="stable"))[labels]
    rarest = np.full(len(groups), commonness.max())
    np.minimum.at(rarest, members, commonness)
    return [groups[rarest == each] for each in np.unique(rarest)]
