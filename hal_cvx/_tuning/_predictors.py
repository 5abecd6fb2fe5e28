"""A tuned scale for several predictors, which follows the standard errors of each."""

import numpy as np

from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Multiples, Prior
from hal_cvx._priors._scales import by_scale, left_out, under, with_scales
from hal_cvx._priors._term import AppliedPrior
from hal_cvx._tuning._penalties import Penalties


def has_predictors(posterior: Posterior) -> bool:
    return any(map(_is_by_predictor, posterior.priors))


def in_units_of_predictors(posterior: Posterior, prior: Prior, x: Floats) -> Prior:
    """The prior, with each scale that it leaves out tied to the standard errors at ``x``.

    The first predictor's multiple is 1. A group spans the predictors, so it has one scale.
    """
    noise, multiples = posterior.loss.noise(posterior.loss.at(x)), {}
    for name, term in zip(by_scale(prior), posterior.priors, strict=True):
        if name in left_out(prior) and _is_by_predictor(term):
            assert isinstance(term, AppliedPrior)
            layout, power = term.blocks.layout, Penalties(under(posterior.pilot, prior, name)).power
            by_predictor = np.median(
                noise[layout.index].reshape(len(layout.predictors), -1), axis=1
            )
            if np.ptp(by_predictor):
                errors = by_predictor[0] / by_predictor[:, None]
                multiples[name] = Multiples(errors ** (term.blocks.q / power))
    return with_scales(prior, multiples)


def _is_by_predictor(term: object) -> bool:
    if not isinstance(term, AppliedPrior):
        return False
    return term.blocks.labels is None and len(term.blocks.layout.predictors) > 1
