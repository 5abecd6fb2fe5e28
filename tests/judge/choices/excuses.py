"""Warnings that excuse a gross miss, each with the judge's check that it is true.

A warning that is not listed excuses nothing, since the judge cannot confirm it.
"""

import re

import numpy as np

NEAR_CAP = 0.75  # a path's last fit may be a step short of the cap, and steps grow by a third
CLOSE = 2.0
# Under HAL(a=1), m effects that need each other are a mode only if t**2 > 8 m. Allow for three.
HOLDS_A_MODE = 24.0
NO_DEVIANCE = 0.1  # what is left of the deviance of classes that are separated


def _saturates(score, ours, rival):
    return score.model.size(ours) >= NEAR_CAP * score.model.cap


def _separates(score, ours, rival):
    return any(0 <= score.deviance(support) < NO_DEVIANCE for support in (ours, rival))


def _is_no_mode(score, ours, rival, gap):
    """The library knows a support as good as the rival's, and the prior can shrink that away."""
    whole, size = score.deviance(rival), score.model.size
    costs = [(score.deviance(rival - {cell}) - whole) / size({cell}) for cell in rival]
    weakest = min(costs, default=np.inf)
    shrinks = weakest < HOLDS_A_MODE or not score.model.nested  # which a ridge makes it
    return shrinks and float(gap) >= score(ours) - score(rival) - CLOSE


CHECKS = {
    r"scores ([\d.]+) better": _is_no_mode,
    "densest|saturat": _saturates,
    "separat": _separates,
}


def excused(said, score, ours, rival):
    return any(
        (found := re.search(words, warning)) and is_true(score, ours, rival, *found.groups())
        for warning in said
        for words, is_true in CHECKS.items()
    )
