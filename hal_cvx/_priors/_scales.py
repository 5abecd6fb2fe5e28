"""The scales that a prior leaves out, by their names in ``get_params``, and its terms."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import NUMBER
from hal_cvx._priors._base import Multiples, Prior, needs_tuning
from hal_cvx._priors._layout import Layout
from hal_cvx._priors._term import AppliedPrior


def left_out(prior: Prior) -> list[str]:
    """In the order of tuning. Parts that select come first, since a short grid would not do."""
    parts = {name: part for name, part in by_scale(prior).items() if needs_tuning(part)}
    return sorted(parts, key=lambda name: isinstance(q := parts[name].q, NUMBER) and q > 1)


def by_scale(prior: Prior) -> dict[str, Prior]:
    """The parts from left to right, each under the name of its scale, such as ``first__b``."""
    return {f"{prefix}{part.scale_name}": part for prefix, part in prior._parts().items()}


def with_scales(prior: Prior, scales: Mapping[str, Any]) -> Prior:
    """A copy. Unlike ``set_params``, it changes one side only of a prior added to itself."""
    for name, scale in scales.items():
        prior, (head, _, rest) = copy(prior), name.partition("__")
        if rest:
            scale = with_scales(getattr(prior, head), {rest: scale})
        elif isinstance(left := getattr(prior, head), Multiples):
            scale = scale * left.factors
        setattr(prior, head, scale)
    return prior


def terms_of(
    prior: Prior, layouts: Sequence[Layout], varied: str | None = None
) -> list[AppliedPrior]:
    """A term for each part, on its own layout, with 1 for a scale left out.

    If a scale is ``varied``, as by default the first left out is, all others are held.
    """
    names = left_out(prior)
    varied = varied or next(iter(names), None)
    parts = by_scale(with_scales(prior, dict.fromkeys(names, 1.0)))
    return [
        AppliedPrior(part, layout, varied not in (None, name))
        for (name, part), layout in zip(parts.items(), layouts, strict=True)
    ]


def under(posterior: Posterior, prior: Prior, varied: str | None = None) -> Posterior:
    """The posterior under a prior that differs from its own only in hyperparameters."""
    terms: Any = posterior.priors
    return posterior.with_priors(terms_of(prior, [term.blocks.layout for term in terms], varied))
