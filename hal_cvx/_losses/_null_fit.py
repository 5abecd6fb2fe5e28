"""Where a regression starts, for a likelihood that gives no guess: a fit without any column."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from hal_cvx._em._saddles import is_clearly_lower, nudges
from hal_cvx._losses._row_probes import Probe
from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._mstep._descent import descend
from hal_cvx._mstep._penalty import PINNED, Penalty

_ROUGH, _MOST_STEPS = 1e-2, 60  # it only has to show the size of the noise
_CLOSE = 1e-6  # a saddle shows only from near by
_CANCELLED = 1e-6  # of the curvature of a loss's terms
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


@np.errstate(all="ignore")  # the first guess may be off by any factor
def measured_null_fit(majoriser: Any, held: Mask) -> tuple[Floats, Any]:
    """For a loss that is not convex: a local minimum, and each predictor's spread there."""
    penalty, free = Penalty(held * PINNED), np.flatnonzero(~held)
    found = descend(majoriser, penalty, _CLOSE) if len(free) else None
    if found is None:  # as when y is constant; the fit will say so
        return majoriser.x, _spread(majoriser)
    for _ in range(len(free)):  # each nudge may part one more component of a mixture
        if (lower := _lower(found, free, penalty)) is None:
            break
        found = lower
    return found.x.copy(), _spread(found)


def _lower(found: Any, free: Ints, penalty: Penalty) -> Any:
    noise = _sound_noise(found)
    units = found.terms.majoriser.weight.sum() ** 0.5 / noise
    starts = nudges(found.x, free, found.hessian(free), noise, units, lambda x: found.at(x).value)
    ends = (descend(found.at(x), penalty, _CLOSE) for x in starts)
    return next((each for each in ends if each and is_clearly_lower(each.value, found.value)), None)


def _information(expansion: Any) -> tuple[Any, Floats]:
    """Where it has cancelled out, as for the weight between equal components, that of its terms."""
    terms = expansion.terms
    pairs = zip(terms.information, terms.uncancelled_information, strict=True)
    by_predictor, by_variable = (
        np.where(own > _CANCELLED * all_, own, all_) for own, all_ in pairs
    )
    return by_predictor, by_variable


def _spread(expansion: Any) -> Any:
    majoriser, information = expansion.terms.majoriser, _information(expansion)[0]
    known = np.isfinite(information) & (information > 0)
    spread = np.sqrt(majoriser.weight.sum() / np.where(known, information, 1.0))
    return np.where(known, spread, majoriser.spread)[()]


def _sound_noise(expansion: Any) -> Floats:
    """For the intercepts and the variables."""
    noise, by_variable = expansion.noise.copy(), _information(expansion)[1]
    by_predictor = expansion.terms.majoriser.weight.sum() ** 0.5 / np.ravel(_spread(expansion))
    size = len(noise) - len(by_variable)
    noise[:size] = by_predictor.repeat(size // len(by_predictor))
    noise[size:] = np.where(by_variable > 0, np.sqrt(by_variable), noise[size:])
    return noise


def null_fit(majoriser: Any, held: Mask, guess: Floats) -> Floats:
    """Starts and tuning measure the noise there, which at the guess may be off by any factor."""
    if held.all() or not np.isfinite(majoriser.value):
        return guess
    found = descend(majoriser, Penalty(held * PINNED), _ROUGH, _MOST_STEPS)
    # A loss that has all but vanished has no finite null fit, or is blind to the constraints.
    vanished = found is None or found.magnitude < _VANISHED * majoriser.magnitude
    return guess if found is None or vanished else found.x
