"""Where a loss that is not convex starts, and in what units: at a local fit without any column."""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._em._saddles import is_clearly_lower, nudges
from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._mstep._descent import descend
from hal_cvx._mstep._penalty import PINNED, Penalty

_CLOSE = 1e-6  # a saddle shows only from near by
_MOST_GUESSES = 4
_CANCELLED = 1e-6  # of the curvature of a loss's terms
_FAR, _LEVEL = (
    4.0,
    1e-3,
)  # so many times the way gone changes a loss that has levelled off so little
_HARMLESS = 1.0  # a rise in the loss that the data cannot tell from none


class LocalStart(NamedTuple):
    x: Floats
    spread: Any  # for each predictor
    levelled: Ints  # the entries that were on their way to a limit, and have been brought back


@np.errstate(all="ignore")  # the first guess may be off by any factor
def local_start(guesses: Iterable[Any], held: Mask, intercepts: Ints | None) -> LocalStart:
    """From the first of the expansions that leads to a minimum, with ``held`` entries at zero."""
    penalty, free = Penalty(held * PINNED), np.flatnonzero(~held)
    guesses = list(islice(guesses, _MOST_GUESSES))
    ends = ((each, descend(each, penalty, _CLOSE)) for each in guesses if len(free))
    guess, found = next((each for each in ends if each[1]), (guesses[0], None))
    if found is None:  # as when y is constant; the fit will say so
        return LocalStart(guess.x, _spread(guess), free[:0])
    for _ in range(len(free)):  # each nudge may part one more component of a mixture
        if (lower := _lower(found, free, penalty)) is None:
            break
        found = lower
    levelled = np.array([k for k in free if _levels_off(found, guess.x, k)], np.intp)
    if len(levelled):
        found = _brought_back(found, guess.x, levelled)
    spread = _spread(found)
    if intercepts is not None:  # near a limit, the curvature says nothing of a predictor's units
        is_level = np.isin(intercepts, levelled).reshape(np.shape(spread))
        spread = np.where(is_level, guess.terms.majoriser.spread, spread)[()]
    return LocalStart(found.x.copy(), spread, levelled)


def _levels_off(found: Any, guess: Floats, entry: Any) -> bool:
    """As the share of excess zeros does, if only some columns give a reason for it."""
    way = np.where(np.arange(len(guess)) == entry, found.x - guess, 0.0)
    further, back = (found.at(found.x + k * way).value - found.value for k in (_FAR, -1))
    return bool(abs(further) < _LEVEL < back)


def _brought_back(found: Any, guess: Floats, levelled: Ints) -> Any:
    """From a limit, nothing has a slope. So go back as far as costs next to nothing."""
    way = np.where(np.isin(np.arange(len(guess)), levelled), found.x - guess, 0.0)
    trials = (found.at(found.x - share * way) for share in np.linspace(1, 0, 41))
    return next(each for each in trials if each.value <= found.value + _HARMLESS)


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
