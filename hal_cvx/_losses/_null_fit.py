"""Where a regression starts, for a likelihood that gives no guess: a fit without any column."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from hal_cvx._losses._row_probes import Probe
from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._mstep._descent import descend
from hal_cvx._mstep._penalty import PINNED, Penalty

_ROUGH, _MOST_STEPS = 1e-2, 60  # it only has to show the size of the noise
_SMALL = 0.01  # an intercept that avoids 0 / 0, as in the shape of an extreme value
_VANISHED = 1e-20  # of the loss at the guess


def first_guesses(
    origin: Floats, n_coefficients: int, intercepts: Ints | None, sizes: Floats
) -> Iterator[Floats]:
    """Newton steps need a finite loss, which ``log(eta)`` or equal cut points do not give.

    These have a few intercepts that suit the ``sizes`` of the targets, with a few patterns of
    variables.
    """
    steps = np.arange(len(origin) - n_coefficients) + 1.0
    guesses = [origin[n_coefficients:], steps**0, steps / (len(steps) + 1), -steps]
    usual, largest = sizes.mean(axis=0), sizes.max(axis=0)
    usual = np.where(usual > 0, usual, 1.0)
    shifts: list[Any] = (
        [0.0] if intercepts is None else [0.0, usual, -1 / usual, 2 * largest, -2 * largest]
    )
    if intercepts is not None and len(intercepts) > 1:  # the first is often a location
        first = np.arange(len(intercepts)) == 0
        shifts[1:1] = [np.where(first, np.mean(usual), each) for each in (_SMALL, -_SMALL)] + [
            _SMALL
        ]
    for shift, guess in product(shifts, guesses if len(steps) else guesses[:1]):
        x = np.append(np.zeros(n_coefficients), guess)
        if intercepts is not None:
            x[intercepts] = shift
        yield x


def require_finite_rows(probe: Probe) -> None:
    """Say why no first guess gave a finite loss."""
    rows, y = np.flatnonzero(~np.isfinite(probe.by_rows())), probe.majoriser.y
    if np.isinf(y[rows]).any():
        row = rows[np.isinf(y[rows]).reshape(len(rows), -1).any(axis=1)][0]
        raise ValueError(
            f"y has an infinity in row {row}, and the likelihood is not finite there. Drop those "
            "rows, or give them a term of their own in the loss."
        )
    where = f", as in the row where y is {y[rows[0]]}" if 0 < len(rows) < len(y) else ""
    raise ValueError(
        f"The likelihood or its slope is not finite at any first guess{where}. Check that the "
        "loss has a value for every y. Or give a guess: a Likelihood has the method null_fit for "
        "the intercepts, and each of its variables takes a value."
    )


def null_fit(majoriser: Any, held: Mask, guess: Floats) -> Floats:
    """Starts and tuning measure the noise there, which at the guess may be off by any factor."""
    if held.all() or not np.isfinite(majoriser.value):
        return guess
    found = descend(majoriser, Penalty(held * PINNED), _ROUGH, _MOST_STEPS)
    # A loss that has all but vanished has no finite null fit, or is blind to the constraints.
    vanished = found is None or found.magnitude < _VANISHED * majoriser.magnitude
    return guess if found is None or vanished else found.x
