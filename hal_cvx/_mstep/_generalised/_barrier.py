"""A guess at the model's zeros and signs that needs no earlier one, by an interior-point method.

Each row's value is split into a positive and a negative part. Each part is complementary to the
room that the multiplier leaves on that side of its box. The steps are those of Mehrotra (1992),
"On the implementation of a primal-dual interior point method". Kim, Koh, Boyd and Gorinevsky
(2009), "l1 trend filtering", show that each takes linear time on a series.
"""

from collections.abc import Iterator

import numpy as np

from hal_cvx._model._common import Floats
from hal_cvx._mstep._generalised._faces import STATS
from hal_cvx._mstep._generalised._model import Model

_MOST_STEPS = 60  # a problem that has a minimum takes about twenty
_TO_THE_EDGE = 0.99  # the share of the way there that a step may go
_UNREACHABLE = 1e12  # times the steepest slope; an edge so far off is left out
_FIRST_GUESS, _BETWEEN_GUESSES = 1e-7, 1e-3  # the gap at each, over the first gap or the last
_MOST_GUESSES = 4  # by then the gap is rounding error
_SIDES = np.array([[1.0], [-1.0]])


def guesses(model: Model) -> Iterator[tuple[Floats, Floats]]:
    """Signs and multipliers, from ever nearer to the minimiser."""
    STATS["ip"] += 1
    systems, (low, high, ridge) = model.systems, model.penalty
    matrix, errors = systems.rows.matrix, systems.row_errors
    size = max(model.slope, float(np.abs(model.z / errors).max())) or 1.0
    edges, free = np.array([high, -low]), low == high
    bounded = (edges * errors < _UNREACHABLE * size) & ~free
    if not bounded.any():
        return
    inward = np.minimum(size / errors, (high - low) / 2)
    kink = np.where(edges[0] > 0, np.where(edges[1] > 0, 0.0, inward), -inward)
    room = np.where(bounded, edges - _SIDES * kink, 1.0)
    parts = bounded * size * np.minimum(errors, size / room)
    step, goal, count = np.zeros(len(model.centre)), _FIRST_GUESS * np.sum(parts * room), 0
    for _ in range(_MOST_STEPS):
        STATS["ipits"] += 1
        z, ratios = model.z + matrix @ step, parts / room
        firmness = np.where(free, 0.0, 1 / (ratios[0] + ratios[1] + 1 / systems.rigid))
        solve = systems.factorised(firmness + ridge)
        force = model.force(step, kink + ridge * z)

        def towards(products):
            wanted = bounded * products / room
            move, change = solve(force, firmness * (wanted[0] - wanted[1] - z))
            change -= ridge * (matrix @ move)
            widening = -_SIDES * change * bounded
            growth = wanted - parts - ratios * widening
            shrinking = min((widening / room).min(), (growth / np.where(bounded, parts, 1.0)).min())
            return move, change, widening, growth, 1 / max(-shrinking, _TO_THE_EDGE)

        gap = np.sum(parts * room)
        *_, widening, growth, reach = towards(0.0)
        reach = min(reach, 1.0)
        centring = (np.sum((parts + reach * growth) * (room + reach * widening)) / gap) ** 3
        move, change, widening, growth, reach = towards(centring * gap / bounded.sum() - growth * widening)
        share = _TO_THE_EDGE * reach
        if not np.isfinite(share * gap):
            return
        # Of two complementary numbers, the one that is bound for zero shrinks faster.
        on_edge = bounded & (widening * parts < growth * room)
        step, kink = step + share * move, kink + share * change
        room, parts = room + share * widening, parts + share * growth
        if (gap := np.sum(parts * room)) <= goal:
            yield on_edge[0] * 1.0 - on_edge[1], kink
            goal, count = _BETWEEN_GUESSES * gap, count + 1
            if count == _MOST_GUESSES:
                return
