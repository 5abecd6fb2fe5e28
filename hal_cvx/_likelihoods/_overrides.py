"""What a likelihood's methods and declarations mean once a subclass has overridden its loss.

`loss` is the model. Whatever a parent wrote for another loss is corrected, or set aside.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from hal_cvx._likelihoods._base import FunctionLikelihood, Likelihood
from hal_cvx._model._common import Floats

METHODS = tuple(name for name, each in vars(Likelihood).items() if callable(each))
_WIDEST_SCALE = 15.0  # the log of the most by which a new loss may move its parent's scale
_NUDGE = 1e-4  # in the log of a scale, for the slope of the objective


def overrides(likelihood: Likelihood, method: str) -> bool:
    return getattr(type(likelihood), method) is not getattr(Likelihood, method)


def follows_loss(likelihood: Likelihood, method: str) -> bool:
    """Whether a method was written for the `loss` in force, and not for one that it overrides."""
    kind = type(likelihood)
    return not overrides(likelihood, method) or _written_for(kind, method).loss is kind.loss


def has_derivatives(likelihood: Likelihood) -> bool:
    """Those of a loss that need not be convex are always read from its expression."""
    written = overrides(likelihood, "derivatives") and follows_loss(likelihood, "derivatives")
    return written and bool(likelihood.convex)


def has_users_loss(likelihood: Likelihood) -> bool:
    built_in = _written_for(type(likelihood), "loss").__module__.startswith("hal_cvx.")
    return isinstance(likelihood, FunctionLikelihood) or not built_in


def declares(likelihood: Any, name: str, about: tuple[str, ...] = ("loss",)) -> bool:
    """Whether an attribute is set, and no subclass has since overridden what it speaks of."""
    for namespace in map(vars, [likelihood, *type(likelihood).__mro__]):
        if name in namespace:
            return namespace[name] is not None and namespace[name] is not False
        if any(method in namespace for method in about):
            break
    return False


def scale_latent(likelihood: Likelihood, latents: dict[str, Any]) -> str | None:
    """The latent that is the estimated scale or shape, if there is exactly one."""
    if likelihood.scale_latent is not None:
        return likelihood.scale_latent
    numbers = [name for name, value in latents.items() if np.ndim(value) == 0]
    if len(numbers) > 1:
        # A class may be older than the declaration, and must keep working without it.
        numbers = [name for name in numbers if _is_held(likelihood, latents, name)]
    return numbers[0] if len(numbers) == 1 else None


def true_latents(
    likelihood: Likelihood, eta: Floats, y: Floats, weight: Floats, **variables: Any
) -> dict[str, Any]:
    """The E-step. A scale that a parent class estimates is estimated under the loss in force."""
    latents = likelihood.latents(eta, y, weight, **variables)
    if follows_loss(likelihood, "latents") or not is_only_a_scale(likelihood, latents):
        return latents
    ((name, parents),) = latents.items()

    def slope(log_ratio: float) -> float:
        low, high = (
            true_objective(likelihood, eta, y, weight, **variables, **{name: scale})
            for scale in parents * np.exp([log_ratio - _NUDGE, log_ratio + _NUDGE])
        )
        return high - low

    if likelihood.fixed(**latents) is likelihood:
        return latents
    return {name: parents * np.exp(brentq(slope, -_WIDEST_SCALE, _WIDEST_SCALE, xtol=1e-12))}


def is_only_a_scale(likelihood: Likelihood, latents: dict[str, Any]) -> bool:
    """Whether the one latent is a scale, which can be estimated under any loss."""
    has_scale = overrides(likelihood, "fixed") and len(latents) == 1
    return has_scale and scale_latent(likelihood, latents) in latents


def true_objective(
    likelihood: Likelihood, eta: Floats, y: Floats, weight: Floats, **extras: Any
) -> float:
    if follows_loss(likelihood, "objective"):
        return likelihood.objective(eta, y, weight, **extras)
    if not overrides(likelihood, "latents"):
        return Likelihood.objective(likelihood, eta, y, weight, **extras)
    inherited = _parent(likelihood).objective(eta, y, weight, **extras)
    return inherited + added_loss(likelihood, eta, y, weight, **extras)


def added_loss(
    likelihood: Likelihood, eta: Floats, y: Floats, weight: Floats, **extras: Any
) -> float:
    """What an overridden `loss` adds to the one for which `objective` was written."""
    own, parents = (
        Likelihood.objective(each, eta, y, weight, **extras)
        for each in (likelihood, _parent(likelihood))
    )
    return own - parents


def total_loss(
    likelihood: Likelihood, eta: Floats, y: Floats, weight: Floats, **variables: Any
) -> float:
    latents = true_latents(likelihood, eta, y, weight, **variables)
    return true_objective(likelihood, eta, y, weight, **variables, **latents)


def true_null_fit(
    likelihood: Likelihood, y: Floats, weight: Floats, offset: Floats, intercept: bool
) -> tuple[Any, Any]:
    """A parent's first guess was written for the parent's loss, and so for its shapes."""
    if y.ndim == offset.ndim == 1 or follows_loss(likelihood, "null_fit"):
        found = likelihood.null_fit(y, weight, offset, intercept)
        if not (np.iterable(found) and len(found) == 2):
            raise TypeError(
                "null_fit must return a pair: a guess at the intercept, and the typical size of a "
                "change in eta. Each may be an array with an entry for each predictor."
            )
        return found
    return 0.0, 1.0


@cache
def _written_for(kind: type, method: str) -> Any:
    """The most basic class that has both this version of the method and a loss."""
    owners = [cls for cls in kind.__mro__ if getattr(cls, method, None) is getattr(kind, method)]
    concrete = [c for c in owners if getattr(c, "loss", Likelihood.loss) is not Likelihood.loss]
    return concrete[-1]


def _parent(likelihood: Likelihood) -> Likelihood:
    """An instance of the class that wrote `objective`, with the same arguments."""
    kind = _written_for(type(likelihood), "objective")
    parent = kind.__new__(kind)
    vars(parent).update(vars(likelihood))
    return parent


def _is_held(likelihood: Likelihood, latents: dict[str, Any], name: str) -> bool:
    held, blanked = (vars(likelihood.fixed(**each)) for each in (latents, latents | {name: np.nan}))
    return not all(np.array_equal(blanked[key], held[key]) for key in held)
