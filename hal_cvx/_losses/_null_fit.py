"""Where a regression starts, for a likelihood that gives no guess: a fit without any column."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._mstep._descent import descend
from hal_cvx._mstep._penalty import PINNED, Penalty

_ROUGH, _MOST_STEPS = 1e-2, 60  # it only has to show the size of the noise
_VANISHED = 1e-20  # of the loss at the guess


def inside_domain(
    is_finite: Callable[[Floats], bool],
    origin: Floats,
    n_coefficients: int,
    intercepts: Ints | None,
    sizes: Floats,
) -> Floats:
    """Newton steps need a finite loss, which ``log(eta)`` or equal cut points do not give.

    Tries a few intercepts that suit the ``sizes`` of the targets, with a few patterns of variables.
    """
    steps = np.arange(len(origin) - n_coefficients) + 1.0
    guesses = [origin[n_coefficients:], steps**0, steps / (len(steps) + 1), -steps]
    usual, largest = sizes.mean(axis=0), sizes.max(axis=0)
    usual = np.where(usual > 0, usual, 1.0)
    shifts = [0.0] if intercepts is None else [0.0, usual, -1 / usual, 2 * largest, -2 * largest]
    for shift, guess in product(shifts, guesses):
        x = np.append(np.zeros(n_coefficients), guess)
        if intercepts is not None:
            x[intercepts] = shift
        if is_finite(x):
            return x
    return origin


def null_fit(majoriser: Any, held: Mask, guess: Floats) -> Floats:
    """Starts and tuning measure the noise there, which at the guess may be off by any factor."""
    if held.all() or not np.isfinite(majoriser.value):
        return guess
    found = descend(majoriser, Penalty(held * PINNED), _ROUGH, _MOST_STEPS)
    # A loss that has all but vanished has no finite null fit, or is blind to the constraints.
    vanished = found is None or found.magnitude < _VANISHED * majoriser.magnitude
    return guess if found is None or vanished else found.x
