"""A dataset joined to a prior, constraints and a solver."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from typing import Any

from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._em._loop import Run
from hal_cvx._em._result import Result, report
from hal_cvx._em._search import Limits, check_start, find_modes
from hal_cvx._em._terms import Posterior
from hal_cvx._model._common import INTEGER, Expression, Floats
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Tally
from hal_cvx._priors._base import Prior, with_scale
from hal_cvx._priors._term import BoundPrior
from hal_cvx._tuning._path import Path

CRITERIA = ("ebic", "bic", "aic", "cv")


@dataclass(frozen=True)
class Choice:
    """How to choose a scale that the prior leaves out."""

    criterion: str
    cv: Any
    one_standard_error: bool
    n_jobs: int | None

    def __post_init__(self) -> None:
        if not (isinstance(self.criterion, str) and self.criterion in CRITERIA):
            names = ", ".join(map(repr, CRITERIA))
            raise ValueError(f"criterion must be one of {names}; got {self.criterion!r}.")
        cv, n_jobs = self.cv, self.n_jobs
        splits = not isinstance(cv, str) and (hasattr(cv, "split") or isinstance(cv, Iterable))
        if not (splits or cv is None or (isinstance(cv, INTEGER) and cv >= 2)):
            raise ValueError(
                "cv must be a number of folds of at least 2, a scikit-learn splitter, or an "
                f"iterable of (train, test) indices; got {cv!r}."
            )
        if n_jobs is not None and (not isinstance(n_jobs, INTEGER) or n_jobs == 0):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
        if self.one_standard_error and self.criterion != "cv":
            raise ValueError(
                f"one_standard_error=True needs criterion='cv'; got criterion={self.criterion!r}."
            )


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
    path: Path | None = None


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

    def rescaled(self, scale: float) -> "Model":
        """This model, whose prior has the scale 1, at another. The solver's work carries over."""
        other = copy(self)
        other.prior = with_scale(self.prior, scale)
        terms = [BoundPrior(other.prior, self.scaled.layout)]
        other.posterior = self.posterior.with_priors(terms)
        other.pilot = self.pilot and self.pilot.with_priors(terms)
        return other

    def fit(self, runs: list[Run] | None = None) -> Fit:
        """The fit from the first of these runs, which by default are those of `modes`."""
        runs = runs or self.modes()
        ends = [(run, [self.scaled.standardised(self._reported(run.x))]) for run in runs]
        result = report(self.posterior, *ends[0], self.settings.limits, ends[1:])
        return Fit(self.estimate(runs[0].x), self.prior, result)

    def estimate(self, x: Floats) -> Estimate:
        return self.scaled.estimate(self._reported(x))

    def _reported(self, x: Floats) -> Floats:
        return x if self.posterior.constraints.present else self.posterior.loss.canonical(x)
