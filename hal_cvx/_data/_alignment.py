"""Whether the partitions of Dask inputs line up: their columns, and their rows with those of X.

Rows pair by position. Labels often start again in each partition, so it proves nothing that two
inputs have different ones. But the same labels in another order are a sure sign of a mistake.
"""

from typing import Any, NamedTuple

import pandas as pd

from hal_cvx._em._result import warn

_WRAP = 2**64  # of a sum of hashes


def with_columns(values: Any, labels: Any, name: str, number: int) -> Any:
    """A partition with the columns that its frame declares, matched by name as Dask does."""
    if labels is None or not isinstance(values, pd.DataFrame) or values.columns.equals(labels):
        return values
    own = values.columns
    if len(own) == len(labels) and own.is_unique and set(own) == set(labels):
        return values[labels]
    missing, extra = (list(a.difference(b, sort=False)) for a, b in [(labels, own), (own, labels)])
    found = [f"{verb} {odd[:5]}" for verb, odd in [("lacks", missing), ("adds", extra)] if odd]
    raise ValueError(
        f"Partition {number} of {name} does not have the columns of its Dask frame: it "
        f"{' and '.join(found) or 'repeats some'}. Give every file or partition the same columns."
    )


class Mismatch(NamedTuple):
    """How the row labels of one input differ from those of ``X``, over some partitions."""

    example: str
    surplus: int  # of the sum of its labels' hashes; zero if only their order differs


def mismatches(cells: dict[str, Any], number: int) -> dict[str, Mismatch]:
    labelled = {k: v.index for k, v in cells.items() if isinstance(v, pd.Series | pd.DataFrame)}
    if (expected := labelled.pop("X", None)) is None:
        return {}
    found = {}
    for name, given in labelled.items():
        if given.equals(expected):
            continue
        own, wanted = (_hashes(index) for index in (given, expected))
        if len(rows := (own != wanted).nonzero()[0]):
            one, other = (index[rows[:1]].tolist()[0] for index in (given, expected))
            example = f"row {rows[0]} of partition {number} is {one!r} in {name} and {other!r} in X"
            found[name] = Mismatch(example, (int(own.sum()) - int(wanted.sum())) % _WRAP)
    return found


def merged(first: dict[str, Mismatch], second: dict[str, Mismatch]) -> dict[str, Mismatch]:
    both = {
        name: Mismatch(each.example, (each.surplus + second[name].surplus) % _WRAP)
        for name, each in first.items()
        if name in second
    }
    return second | first | both


def refuse_reordered(found: dict[str, Mismatch]) -> None:
    for name, (example, surplus) in found.items():
        if not surplus:
            raise _reordered(name, example)


def refuse_unsorted(index: Any, divisions: tuple[Any, ...] | None, name: str) -> None:
    """For an input in memory this needs no pass, if Dask knows that ``X`` is sorted."""
    if index is None or divisions is None or index.is_monotonic_increasing:
        return
    if divisions[0] in index and divisions[-1] in index and index.nlevels == 1:
        ordered = index.sort_values()
        if (ordered[0], ordered[-1]) == (divisions[0], divisions[-1]):
            raise _reordered(name, f"X is sorted by it, and {name} is not")


def warn_of_shuffles(own: frozenset[str], designs: frozenset[str], name: str) -> None:
    """Inputs that come from one and the same shuffle are in the same order, whatever it is."""
    if own != designs:
        warn(
            f"The rows of X and {name} are paired by position, but may be in different orders: a "
            "merge, sort or shuffle in Dask gives its rows in no fixed order, and these two do "
            f"not come from the same one. Pass X and {name} as columns of one Dask frame, without "
            "converting or computing either, or call persist() on that frame first.",
            UserWarning,
        )


def _hashes(index: Any) -> Any:
    if index.dtype.kind in "iuf":  # equal labels may be stored in different dtypes
        index = pd.Index(index.to_numpy(dtype=float, na_value=float("nan")))
    return pd.util.hash_pandas_object(index).to_numpy()


def _reordered(name: str, example: str) -> ValueError:
    return ValueError(
        f"The index of {name} is in another order than that of X: {example}. Rows are paired by "
        "position, and dd.from_pandas sorts them unless it is given sort=False. Take X and "
        f"{name} from one Dask frame, or if their rows do match, drop the index of {name}."
    )
