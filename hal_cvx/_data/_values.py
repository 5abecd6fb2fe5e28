"""Checks on the values in one column, and errors that say where the bad value is."""

import datetime
import re
import unicodedata
import warnings
from decimal import Decimal
from numbers import Complex, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hal_cvx._model._common import Floats, Ints, Mask

MISSING = "a missing value (NaN, None or NA)"
_NUMBER_TEXT = re.compile(r"[-+(\u2212]?[$€£]? ?-?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[%$€£)]?")
_DATE_TEXT = re.compile(
    r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?)([T ]\d.*)?|\d\d?:\d\d(:[\d.]+)?"
)
_TIME_TYPES = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64


class Place(NamedTuple):
    """How errors name a column and its rows."""

    name: str
    row_labels: Any = None
    first_row: int = 0  # of a partition within a taller array
    kept: Ints | None = None  # the rows that positions count, if others were left out

    def row(self, position: int) -> str:
        position = position if self.kept is None else int(self.kept[position])
        if self.row_labels is not None:
            label = self.row_labels[position : position + 1].tolist()[0]
            if str(label) != str(position):
                return f"row {position} (index {label!r})"
        return f"row {self.first_row + position}"

    def error(self, what: str, position: int, advice: str) -> ValueError:
        return ValueError(f"{self.name} has {what}, first in {self.row(position)}. {advice}")

    def refuse_missing(self, missing: Mask) -> None:
        if missing.any():
            raise self.error(MISSING, first(missing), "Drop those rows or impute them.")

    def time_error(self, position: int = 0) -> ValueError:
        """The error for dates, times and durations, whose unit and origin we cannot guess."""
        advice = "Convert them to numbers, such as days since a start."
        return self.error("dates, times or durations", position, advice)


def first(mask: Mask) -> int:
    """Position of the first true entry."""
    return int(np.argmax(mask))


def plain_values(values: np.ndarray, place: Place) -> np.ndarray:
    """Return a 1-D array as booleans, integers, finite floats or strings, or raise."""
    if np.ma.isMaskedArray(values):
        place.refuse_missing(np.ma.getmaskarray(values))
    values = np.asarray(values)
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="backslashreplace")
    elif values.dtype.kind in "mM":
        raise place.time_error()
    elif values.dtype.kind not in "biufU":
        values = _unbox(values.tolist(), place)
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        row = first(~np.isfinite(values))
        place.refuse_missing(np.isnan(values[: row + 1]))
        raise place.error("an infinity", row, "Drop those rows or replace the values.")
    return values


def _unbox(cells: list[Any], place: Place) -> np.ndarray:
    """Turn Python objects into an array of numbers or of strings."""
    types = set(map(type, cells))
    kinds = {cls: _kind(cls) for cls in types}
    if set(kinds.values()) == {"text"}:
        # Members of a string enum print as their name, so take the characters themselves.
        return np.array(cells if types == {str} else [str.__str__(cell) for cell in cells])
    if set(kinds.values()) == {"number"}:
        values = np.array(cells)
        return values if values.dtype != object else np.array([_to_float(c) for c in cells])

    place.refuse_missing(
        np.array([pd.isna(cell) is True or cell is np.ma.masked for cell in cells])
    )
    found = [kinds[type(cell)] for cell in cells]
    if "time" in found:
        raise place.time_error(found.index("time"))
    if "complex" in found:
        raise place.error("complex numbers", found.index("complex"), "Complex data not supported.")
    if "other" in found:
        row = found.index("other")
        raise TypeError(
            f"{place.name} has a {type(cells[row]).__name__} in {place.row(row)}, but each "
            "value in the argument must be a string or a number."
        )
    text, number = found.index("text"), found.index("number")
    raise ValueError(
        f"{place.name} mixes text ({cells[text]!r} in {place.row(text)}) with numbers "
        f"({cells[number]} in {place.row(number)}). Convert it to one or the other."
    )


def _kind(cls: type) -> str:
    if issubclass(cls, str):
        return "text"
    # Before numbers, because NumPy counts its durations as integers.
    if issubclass(cls, _TIME_TYPES | pd.Period):
        return "time"
    if issubclass(cls, Real | Decimal | np.bool_):
        return "number"
    return "complex" if issubclass(cls, Complex) else "other"


def _to_float(cell: Any) -> float:
    try:
        return float(cell)
    except OverflowError:
        return np.inf


def as_floats(values: np.ndarray) -> Floats:
    """Convert to float64, without a copy if possible. What does not fit becomes infinite."""
    if values.dtype == np.float64:
        return values
    with np.errstate(over="ignore"):
        return values.astype(np.float64)


def refuse_disguised_text(
    levels: np.ndarray, codes: Ints, place: Place, *, categories_allowed: bool = True
) -> None:
    """Raise if text is mostly dates or numbers, which nobody means as categories by default."""
    alternative = (
        ", or to a categorical dtype if these are categories" if categories_allowed else ""
    )
    for pattern, what in [(_DATE_TEXT, "dates or times"), (_NUMBER_TEXT, "numbers")]:
        matches = np.array([bool(pattern.fullmatch(level.strip())) for level in levels.tolist()])
        # A majority, because such columns often hold a few stray entries like "n/a".
        if matches.mean() > 0.5 or matches[codes].mean() > 0.5:
            # Among plain numbers, a cell such as "1.2.3" fits the pattern and is still the cause.
            parsed = pd.notna(pd.to_numeric(levels, errors="coerce"))[codes]
            good = parsed if parsed.mean() > 0.5 else matches[codes]
            cells, row, bad = levels[codes].tolist(), first(good), first(~good)
            advice = f"Convert it to numbers{alternative}."
            if not good.all():
                advice = f"But {place.row(bad)} has {cells[bad]!r}. {advice}"
            raise place.error(f"{what} stored as text, such as {cells[row]!r}", row, advice)


def warn_of_spellings(levels: np.ndarray, place: Place) -> None:
    """Warn if two levels differ only in case, spacing or Unicode form."""
    spellings: dict[str, str] = {}
    for level in (level for level in levels.tolist() if isinstance(level, str)):
        normal = unicodedata.normalize("NFKD", level)
        if (other := spellings.setdefault(" ".join(normal.casefold().split()), level)) != level:
            # Two Unicode forms of one word print alike unless they are escaped.
            show = ascii if unicodedata.normalize("NFKD", other) == normal else repr
            warnings.warn(
                f"{place.name} has both {show(other)} and {show(level)}, which differ only in how "
                "they were typed. They are kept apart: merge them if they mean the same.",
                UserWarning,
                stacklevel=2,
            )
            return


def sums_of_squares(matrix: Floats) -> Floats:
    """Per column. One pass with no temporary shows NaN, infinity, overflow and underflow."""
    with np.errstate(all="ignore"):
        return np.einsum("ij,ij->j", matrix, matrix)


def out_of_range(squares: Floats) -> Ints:
    """The columns whose sum of squares calls for `check_magnitude`."""
    return (~((squares > 1e-300) & (squares < 1e300))).nonzero()[0]


def check_magnitude(values: Floats, place: Place, *, allow_tiny: bool) -> None:
    """Raise the error for a column flagged by `out_of_range`. Zeros pass."""
    sizes = np.abs(plain_values(values, place))
    largest = sizes.max()
    if largest > 1:
        what = f"values so large ({largest:.3g}) that sums of squares overflow"
        raise place.error(what, first(sizes >= largest / np.sqrt(len(sizes))), "Rescale it.")
    if largest > 0 and not allow_tiny:
        what = f"only values so small (at most {largest:.3g}) that their squares underflow"
        raise place.error(what, first(sizes > 0), "Rescale it.")
