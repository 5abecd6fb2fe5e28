"""Column labels of any type: checking their order, and lining up a labelled start with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


def as_text(labels: Sequence[Any] | None) -> list[str] | None:
    """Labels in a form that compares alike across dtypes, and pickles without pandas."""

    def text(label: Any) -> str:
        return f"({', '.join(map(text, label))})" if isinstance(label, tuple) else str(label)

    return None if labels is None else [text(label) for label in labels]


def require_same_order(
    given: list[str] | None, expected: list[str] | None, name: str, where: str
) -> None:
    """Raise if a column is not in the place that its label had before."""
    if given is None or expected is None or given == expected:
        return
    known = set(expected)
    for j, (label, wanted) in enumerate(zip(given, expected, strict=False)):
        if label != wanted and label in known:
            raise ValueError(
                f"The columns of {name} must be in the same order as they were in {where}. Column "
                f"{j} is {label}, but was {wanted}. Reorder them, or pass {name}.to_numpy() to "
                "match them by position."
            )


def coef_labels(coef_names: list[str], labels: list[str] | None, levels: Any) -> list[str]:
    """What a user calls each coefficient: its column's label, unless columns were encoded."""
    return coef_names if labels is None or levels or len(labels) < len(coef_names) else labels


def start_by_name(start: Any, names: list[str], square: bool) -> Any:
    """A pandas start in the order of the coefficients. Anything else is returned as it is."""
    if isinstance(start, pd.Series):
        return start.to_numpy()[_order(start.index, names)]
    if not isinstance(start, pd.DataFrame):
        return start
    if start.shape[1] == 1 < len(names):
        return start_by_name(start.iloc[:, 0], names, square)
    values = start.to_numpy()[:, _order(start.columns, names)]
    return values[_order(start.index, names)] if square else values


def _order(index: Any, names: list[str]) -> Any:
    labels, numbered = as_text(index) or [], [str(j) for j in range(len(names))]
    if len(labels) != len(names):
        return slice(None)  # the check of its shape says more
    for wanted in (names, numbered):
        if set(labels) == set(wanted):
            return np.asarray(pd.Index(labels).get_indexer(wanted))
    if names == [f"x{j}" for j in numbered]:
        return slice(None)  # X has no labels to match
    missing = next(name for name in names if name not in set(labels))
    raise ValueError(
        f"start is matched to the coefficients by name, but has no value for {missing!r}. "
        "Pass start.to_numpy() to match it by position."
    )
