"""A guess at the model's zeros and signs that needs no earlier one, by an interior-point method.

Each row's value is split into a positive and a negative part. Each part is complementary to the
room that the multiplier leaves on that side of its box. The steps are those of Mehrotra (1992),
"On the implementation of a primal-dual interior point method". Kim, Koh, Boyd and Gorinevsky
(2009), "l1 trend filtering", show that each takes linear time on a series.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, Mask
from hal_cvx._mstep._generalised._model import Model

_MOST_STEPS = 60  # a problem that has a minimum takes about a dozen
_TO_THE_EDGE = 0.99  # the share of the way there that a step may go
_UNREACHABLE = 1e12  # times the steepest slope; an edge so far off is left out
_FIRST_GUESS, _BETWEEN_GUESSES = 1e-7, 1e-3  # the gap at each, over the first gap or the last
_MOST_GUESSES = 4  # by then the gap is rounding error
_SIDES = np.array([[1.0], [-1.0]])


class _Point(NamedTuple):
    """Or a move of one. The last two have a row for the upper side and one for the lower."""

    step: Floats
    multipliers: Floats  # without the ridge's share
    room: Floats
    parts: Floats

    @property
    def gap(self) -> float:
        return float(np.vdot(self.room, self.parts))

    def moved(self, move: "_Point", share: float) -> "_Point":
        return _Point(*(own + share * change for own, change in zip(self, move, strict=True)))


def guesses(model: Model) -> Iterator[tuple[Floats, Floats]]:
    """Signs and multipliers, from ever nearer to the minimiser."""
    point, bounded = _first_point(model)
    goal, count = _FIRST_GUESS * point.gap, 0
    for _ in range(_MOST_STEPS):
        if count == _MOST_GUESSES or not 0 < point.gap < np.inf:
            return
        move, share = _predicted_and_corrected(model, point, bounded)
        # Of two complementary numbers, the one that is bound for zero shrinks faster.
        on_edge = bounded & (move.room * point.parts < move.parts * point.room)
        point = point.moved(move, _TO_THE_EDGE * share)
        if point.gap <= goal:
            yield on_edge[0] * 1.0 - on_edge[1], point.multipliers
            goal, count = _BETWEEN_GUESSES * point.gap, count + 1


def _first_point(model: Model) -> tuple[_Point, Mask]:
    """And the sides on which a box has an edge. The others keep a part of 0 and a room of 1."""
    (low, high, *_), errors = model.penalty, model.systems.row_errors
    size = max(model.slope, float(np.abs(model.z / errors).max())) or 1.0
    edges = np.array([high, -low])
    bounded = (edges * errors < _UNREACHABLE * size) & (low < high)
    inward = np.minimum(size / errors, (high - low) / 2)
    multipliers = np.where(high > 0, np.where(low < 0, 0.0, inward), -inward)
    room = np.where(bounded, edges - _SIDES * multipliers, 1.0)
    parts = bounded * size * np.minimum(errors, size / room)
    return _Point(np.zeros(len(model.centre)), multipliers, room, parts), bounded


def _predicted_and_corrected(model: Model, point: _Point, bounded: Mask) -> tuple[_Point, float]:
    """A move, and the share of it at which the first edge is reached."""
    systems, (low, high, ridge, _) = model.systems, model.penalty
    matrix, (step, multipliers, room, parts) = systems.rows.matrix, point
    z, ratios, divisors = model.z + matrix @ step, parts / room, np.where(bounded, parts, 1.0)
    firmness = (low < high) / (ratios[0] + ratios[1] + 1 / systems.rigid)
    solve, force = systems.factorised(firmness + ridge), model.force(step, multipliers + ridge * z)

    def towards(products: Floats | float) -> tuple[_Point, float]:
        wanted = bounded * products / room
        move, change = solve(force, firmness * (wanted[0] - wanted[1] - z))
        change -= ridge * (matrix @ move)
        widening = -_SIDES * change * bounded
        growth = wanted - parts - ratios * widening
        shrinking = -min((widening / room).min(), (growth / divisors).min())
        return _Point(move, change, widening, growth), 1 / max(shrinking, _TO_THE_EDGE)

    move, share = towards(0.0)
    centring = (point.moved(move, min(share, 1.0)).gap / point.gap) ** 3
    return towards(centring * point.gap / bounded.sum() - move.parts * move.room)
