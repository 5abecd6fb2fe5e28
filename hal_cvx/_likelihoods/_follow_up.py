"""A survival target: when each row was under observation, in which stratum, and how that ended."""

from typing import NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, Ints

WITH_STRATA = 4  # columns of a target that `with_strata` made
_BEFORE_ALL = -1.0  # an entry that precedes every time, since none is negative
_TIED = 1e-11  # of both the size and the range of two values that differ only by rounding
_LAST_DIGIT = 1e-15  # relative; two values as near as this are tied whatever their range


class FollowUp(NamedTuple):
    """A row is at risk after its entry, up to and including its time."""

    entry: Floats | None
    time: Floats
    event: Floats
    stratum: Ints | None

    @classmethod
    def of(cls, y: Floats) -> "FollowUp":
        """From the columns time and event, after any entry and before any stratum."""
        if y.shape[1] == 2:
            return cls(None, y[:, 0], y[:, 1], None)
        stratum = y[:, -1].astype(np.intp) if y.shape[1] == WITH_STRATA else None
        return cls(y[:, 0], y[:, 1], y[:, 2], stratum)

    def keys(self) -> tuple[Ints, Ints | None]:
        """Where each row joins the risk set and where it leaves, as time runs backwards.

        Strata follow each other. An event has an odd key, which is one more than that of a row
        censored at the same time. A row is at risk at the keys from its first to below its second.
        """
        event = self.event.astype(np.intp)
        if self.entry is None:
            return event - 2 * tied_ranks(self.time), None
        ranks = tied_ranks(np.append(self.time, self.entry), np.ptp(self.time)).reshape(2, -1)
        if self.stratum is not None:
            ranks += self.stratum * (ranks.max() + 1)
        return event - 2 * ranks[0], -2 * ranks[1]


def with_strata(y: Floats, codes: Ints) -> Floats:
    """The target with a column for the strata, so that they follow its rows everywhere."""
    entry, time, event, _ = FollowUp.of(y)
    return np.column_stack(
        [np.full(len(y), _BEFORE_ALL) if entry is None else entry, time, event, codes]
    )


def tied_ranks(values: Floats, span: float | None = None) -> Ints:
    """Ranks from zero without gaps, shared by values that differ only by rounding."""
    order = np.argsort(values)
    ordered = values[order]
    size, span = np.abs(ordered[1:]), ordered[-1] - ordered[0] if span is None else span
    rounding = np.maximum(_TIED * np.minimum(size, span), _LAST_DIGIT * size)
    ranks = np.zeros(len(values), np.intp)
    ranks[order[1:]] = np.cumsum(np.diff(ordered) > rounding)
    return ranks


def require_columns(y: Floats, most: int) -> None:
    if y.ndim != 2 or not 2 <= y.shape[1] <= most:
        raise ValueError(
            "For Cox, y needs two columns, the time and then the event, or three with the entry "
            f"first, but has shape {y.shape}. MultiTaskHAL takes a list of designs, and such a y "
            "for each."
        )


def require_survival(y: Floats) -> None:
    require_columns(y, WITH_STRATA)
    _, time, event, _ = FollowUp.of(y)
    if (odd := (event != 0) & (event != 1)).any():
        advice = "Recode it, with 0 for every row that was censored."
        if np.isin(time, (0, 1)).all():
            advice = "The columns look swapped: put the time before the event."
        elif np.isin(event, (1, 2)).all():
            advice = "If it is coded 1 for censored and 2 for an event, subtract 1."
        raise ValueError(
            f"The last column of y is the event and must be 0 or 1, but it contains "
            f"{event[odd][0]:g}. {advice}"
        )
    if time.min() < 0:
        raise ValueError(f"y has a negative time, {time.min():g}.")
    if not event.any():
        raise ValueError("y has no event: every row of positive weight is censored.")
