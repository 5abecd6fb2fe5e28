"""Harrell's concordance, in time n log n."""

import numpy as np

from hal_cvx._likelihoods._risk_sets import RiskSets, tied_ranks
from hal_cvx._model._common import Floats, Ints


def concordance(risk: Floats, y: Floats, weight: Floats) -> float:
    """Of the pairs in which one row outlasts another's event, the share with the lower risk."""
    sets, ranks = RiskSets(y, weight, efron=False), tied_ranks(risk)
    pairs = sets.deaths[1:] @ np.cumsum(np.bincount(sets.segment, weight))[:-1]
    if not pairs:
        raise ValueError("Concordance needs a row that outlasts an event, but y has none.")
    right, wrong = (_lower_before(sets, each) for each in (ranks, ranks.max() - ranks))
    return float(0.5 + (right - wrong) / (2 * pairs))


def _lower_before(sets: RiskSets, ranks: Ints) -> float:
    """The weight of the pairs of an event and a row of lower rank in an earlier segment."""
    rows, total = np.lexsort((-ranks, sets.segment)), 0.0
    # A radix sort. Each pair is counted at the highest bit in which its ranks differ.
    for bit in reversed(range(int(ranks.max()).bit_length())):
        prefix, high = np.divmod(ranks[rows] >> bit, 2)
        before = np.append(0.0, np.cumsum(sets.weight[rows] * (1 - high)))[:-1]
        first = np.diff(prefix, prepend=-1) != 0
        total += (sets.events[rows] * high) @ (before - np.maximum.accumulate(before * first))
        rows = np.concatenate([rows[high == 0], rows[high == 1]])
    return total
