"""A dataset joined to a prior, constraints and a solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hal_cvx._common import Expression
from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._em._loop import Run
from hal_cvx._em._result import Result, report
from hal_cvx._em._search import Limits, check_start, find_modes
from hal_cvx._em._terms import Posterior
from hal_cvx._mstep._constraints import Constraints
from hal_cvx._mstep._loss import Tally
from hal_cvx._priors._base import Prior
from hal_cvx._priors._term import BoundPrior


@dataclass(frozen=True)
class Choice:
    """How to choose a scale that the prior leaves out."""

    criterion: str
    cv: Any
    one_standard_error: bool
    n_jobs: int | None


@dataclass(frozen=True)
class Settings:
    """How to fit, apart from the data and the prior. It can be sent to other processes."""

    standardize: bool
    constraints: Callable[[Expression], Any] | None
    start: Any
    solver: str
    limits: Limits
    choice: Choice


@dataclass(frozen=True)
class Fit:
    estimate: Estimate
    prior: Prior
    result: Result
    path: Any = None


class Model:
    """The posterior of one dataset under a prior that has a scale."""

    def __init__(self, data: Dataset, prior: Prior, settings: Settings) -> None:
        self.prior, self.settings = prior, settings
        self.scaled = scaled = data.scaled(settings.standardize)
        term = BoundPrior(prior, scaled.layout)
        self.start = check_start(settings.start, scaled.point)
        user = settings.constraints
        on_x = None if user is None else lambda x: user(scaled.expression(x))
        parts = ([term], Constraints(on_x, scaled.loss.units), settings.solver, Tally())
        self.posterior = Posterior.build(scaled.loss, *parts)
        self.pilot = None if scaled.pilot is None else Posterior.build(scaled.pilot, *parts)

    def modes(self) -> list[Run]:
        """The runs from the user's starts, best first."""
        start, limits = self.start, self.settings.limits
        if self.pilot is not None:
            start = find_modes(self.pilot, start, limits)[0].x
        return find_modes(self.posterior, start, limits)

    def fit(self) -> Fit:
        best = self.modes()[0]
        estimates = [self.scaled.standardised(best.x)]
        result = report(self.posterior, best, estimates, self.settings.limits)
        return Fit(self.scaled.estimate(best.x), self.prior, result)
