"""The fit without any column, for a likelihood that gives no guess at it."""

from typing import Any

import numpy as np

from hal_cvx._losses._design import Design
from hal_cvx._model._common import Floats
from hal_cvx._mstep._descent import descend
from hal_cvx._mstep._penalty import PINNED, Penalty


def null_fit(majoriser: Any, design: Design, guess: Floats) -> Floats:
    """Starts and tuning measure the noise there, which at the guess may be off by any factor."""
    held = np.arange(len(guess)) < design.shape[1] - design.intercept
    if held.all() or not np.isfinite(majoriser.value):
        return guess
    found = descend(majoriser, Penalty(held * PINNED), 1e-2, 60)
    # A loss that has all but vanished has no finite null fit, or is blind to the constraints.
    return guess if found is None or found.magnitude < 1e-20 * majoriser.magnitude else found.x
