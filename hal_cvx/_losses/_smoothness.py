"""What a loss without a conic form must be, and how to tell that it falls without end."""

from typing import Any

import numpy as np

from hal_cvx._calculus._tape import Tape
from hal_cvx._model._common import NoRule

_SHARPEST = 1e18  # of the curvature at the start: a spread that has shrunk a billion times
_FARTHEST = 1e8  # in typical sizes

FALLS_WITHOUT_END = (
    "There is no local minimum from this start: the loss falls without end{where}. The usual cause "
    "is a spread that shrinks to zero, because the coefficients fit some rows exactly. Use a "
    "stronger prior, fewer columns for the spread, or a loss that keeps it away from zero. Or "
    "check the sign of the loss, which is minimised."
)


def has_escaped(sharpness: Any, distance: Any) -> bool:
    """From the curvature over that at the start, and the way gone in typical sizes."""
    return bool(np.max(sharpness) > _SHARPEST or np.abs(distance).max() > _FARTHEST)


def require_smooth(tape: Tape, what: str, declared: bool) -> None:
    """``declared`` says whether the user wrote ``convex=False``."""
    if not (tape.kinked or tape.tips):
        return
    opening = (
        "With convex=False it must be smooth. If it is convex, leave that word out. Otherwise"
        if declared
        else "Beside hal.atoms or an infinity in y it must be smooth, so"
    )
    raise ValueError(
        f"{what} has a kink, as cp.abs, cp.maximum and the norms do. {opening} round the kink "
        "off: write cp.huber(x) or cp.sqrt(cp.square(x) + 1e-4) for cp.abs(x), and "
        "cp.logistic(x) for cp.pos(x). For cp.loggamma and cp.log_normcdf, which are made of "
        "pieces, use those of hal.atoms."
    )


def unreadable(error: NoRule, what: str) -> ValueError:
    return ValueError(
        f"{what} has no conic form, so it needs derivatives, but there is {error}. Write that "
        "part in other atoms."
    )
