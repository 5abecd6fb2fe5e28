"""Harrell's concordance, in time n log n."""

import numpy as np

from hal_cvx._likelihoods._follow_up import FollowUp, tied_ranks
from hal_cvx._model._common import Floats, Ints


def concordance(risk: Floats, y: Floats, weight: Floats) -> float:
    """Of the pairs of an event and a row at risk then, the share where that has less risk."""
    follow_up, ranks = FollowUp.of(y), tied_ranks(risk)
    (keys, leaves), events = follow_up.keys(), weight * follow_up.event
    if leaves is not None:  # a copy of negative weight cancels each row from where it leaves
        keys, ranks = np.append(keys, leaves), np.tile(ranks, 2)
        weight, events = np.append(weight, -weight), np.append(events, 0 * events)
    segment = np.unique(keys, return_inverse=True)[1]

    def count(weight: Floats) -> float:
        before = np.cumsum(np.bincount(segment, weight))[:-1]
        return float(np.bincount(segment, events)[1:] @ before)

    if not count(np.sign(weight)):  # whole numbers cancel exactly
        raise ValueError("Concordance needs a row that outlasts an event, but y has none.")
    right, wrong = (
        _lower_before(segment, each, weight, events) for each in (ranks, ranks.max() - ranks)
    )
    return float(0.5 + (right - wrong) / (2 * count(weight)))


def _lower_before(segment: Ints, ranks: Ints, weight: Floats, events: Floats) -> float:
    """The weight of the pairs of an event and a row of lower rank in an earlier segment."""
    rows, total = np.lexsort((-ranks, segment)), 0.0
    # A radix sort. Each pair is counted at the highest bit in which its ranks differ.
    for bit in reversed(range(int(ranks.max()).bit_length())):
        prefix, high = np.divmod(ranks[rows] >> bit, 2)
        before = np.append(0.0, np.cumsum(weight[rows] * (1 - high)))[:-1]
        first = np.maximum.accumulate(np.arange(len(rows)) * (np.diff(prefix, prepend=-1) != 0))
        total += (events[rows] * high) @ (before - before[first])
        rows = np.concatenate([rows[high == 0], rows[high == 1]])
    return total
