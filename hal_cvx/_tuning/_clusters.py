"""What a criterion charges when rows come in groups, and so tell less than their number says.

By chance alone, a column gains its design effect times what it would among independent rows. So
its charge is multiplied by that.
"""

import numpy as np

from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import Floats, Ints
from hal_cvx._tuning._method import emptiest, searched

_MOST_ROUNDS = 4


def settled_design_effects(posterior: Posterior, groups: Ints) -> Floats | None:
    """For each entry of ``x``, at the support that is best under those same effects."""
    guide, effects = emptiest(posterior), None
    for _ in range(_MOST_ROUNDS):
        if (run := guide.refits.run_at(guide.fit)) is None:
            break
        effects, before = guide.refits.loss.design_effects(run.end.loss, groups), guide.fit
        guide.refits.allow_for(effects)
        guide = searched(guide._replace(criterion=None), "ebic")
        if np.array_equal(guide.fit.support, before.support):
            break
    return effects
