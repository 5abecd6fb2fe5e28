"""Scores that are a share explained. Their null model keeps the offset, and their parts merge."""

from collections.abc import Callable
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import kl_div

from hal_cvx._likelihoods._base import Likelihood, require_rows
from hal_cvx._likelihoods._overrides import overrides
from hal_cvx._model._common import Floats
from hal_cvx._model._moments import Moments

Method = TypeVar("Method", bound=Callable[..., float])
_NO_DEVIANCE = 1e-14  # for each event, what rounding leaves of a perfect fit


def explains(what: str) -> Callable[[Method], Method]:
    """Declare that a ``score`` is the share explained of "variance", "pinball" or "deviance"."""

    def marked(score: Method) -> Method:
        score.explains = what  # type: ignore[attr-defined]
        return score

    return marked


class Squares(NamedTuple):
    """R squared, as the mean over targets."""

    residual: Floats
    targets: Moments

    @classmethod
    def of(cls, predicted: Floats, y: Floats, weight: Floats) -> "Squares":
        predicted, y = predicted.reshape(len(y), -1), y.reshape(len(y), -1)
        return cls(weight @ (y - predicted) ** 2, Moments.of(y, weight, joint=False))

    def merged(self, other: "Squares") -> "Squares":
        return Squares(self.residual + other.residual, self.targets.merged(other.targets))

    def score(self) -> float:
        totals = self.targets.variance * self.targets.n_samples
        return float(np.mean(list(map(_share, self.residual, totals))))


class Deviance(NamedTuple):
    """Half the Poisson deviance of the fit, and of a constant rate."""

    fit: float
    null: float
    events: Any
    exposure: Any

    @classmethod
    def of(cls, predicted: Floats, y: Floats, weight: Floats, offset: Floats) -> "Deviance":
        require_rows(y, y >= 0, "non-negative for a Poisson likelihood")
        events, exposure = weight @ y, weight @ np.exp(offset)
        null = np.exp(offset) * events / exposure
        return cls(weight @ kl_div(y, predicted), weight @ kl_div(y, null), events, exposure)

    def merged(self, other: "Deviance") -> "Deviance":
        fit, null, events, exposure = map(add, self, other)
        between = (kl_div(each.events, each.exposure * events / exposure) for each in (self, other))
        return Deviance(fit, null + sum(between), events, exposure)

    def score(self) -> float:
        return _share(self.fit, self.null, _NO_DEVIANCE * self.events)


def _share(left: float, at_first: float, rounding: float = 0.0) -> float:
    """Where there was nothing to explain, a perfect fit scores 1 and any other 0."""
    return float(left <= rounding) if at_first <= rounding else float(1 - left / at_first)


def score_parts(
    likelihood: Likelihood, eta: Floats, y: Floats, weight: Floats, offset: Floats
) -> Squares | Deviance | None:
    """These rows' part of the score, if it is a share whose parts merge."""
    what = getattr(likelihood.score, "explains", None)
    if what == "deviance":
        return Deviance.of(likelihood.inverse_link(eta), y, weight, offset)
    if what == "variance":
        eta, y = _less_offset(likelihood, eta, y, offset)
        return Squares.of(likelihood.inverse_link(eta), y, weight)
    return None


def score_beside(
    offset: Floats | None,
    likelihood: Likelihood,
    eta: Floats,
    y: Floats,
    weight: Floats,
    variables: dict[str, Any],
) -> float:
    """The likelihood's score, with no credit for what the offset in ``eta`` explains."""
    what = getattr(likelihood.score, "explains", None)
    if offset is not None and what == "deviance":
        return Deviance.of(likelihood.inverse_link(eta), y, weight, offset).score()
    if offset is not None and what is not None:
        eta, y = _less_offset(likelihood, eta, y, offset)
    return likelihood.score(eta, y, weight, **variables)


def _less_offset(
    likelihood: Likelihood, eta: Floats, y: Floats, offset: Floats
) -> tuple[Floats, Floats]:
    """Under the identity link, an offset is a known part of ``y``."""
    return (eta, y) if overrides(likelihood, "inverse_link") else (eta - offset, y - offset)
