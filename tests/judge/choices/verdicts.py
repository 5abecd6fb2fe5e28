"""What became of a problem: how far the library's choice is from the best rival's."""

import time
import warnings
from dataclasses import dataclass, field

import numpy as np
from sklearn.base import clone

from tests.judge.choices.excuses import excused
from tests.judge.choices.grids import held_out, losses_on_grid, supports_on_grid
from tests.judge.choices.problems import make_problem
from tests.judge.choices.rivals import rivals
from tests.judge.choices.score import Score

CLOSE, GROSS = 2.0, 10.0  # in a criterion: too little to tell two models apart, and decisive
CLOSE_SHARE = 0.02  # of a held-out loss
# The library's refits stop early and keep a trace of penalty. That may cost a quarter of CLOSE.
SAME_SCORE = 0.5

GOOD, MISSED, EXCUSED, BAD, FAILED = VERDICTS = "good", "missed", "excused", "bad", "failed"


@dataclass
class Outcome:
    """A convex prior that is not GOOD is BAD. A concave one may also be MISSED or EXCUSED."""

    problem: str
    kind: str
    convex: bool
    verdict: str = FAILED
    gap: float = np.nan  # our score less the best rival's; under "cv", as a share of the rival's
    misreport: float = 0.0  # the library's own score of its choice, less the judge's
    remarks: list = field(default_factory=list)
    said: list = field(default_factory=list)  # the fit's warnings
    fit_seconds: float = 0.0
    seconds: float = 0.0

    @property
    def misreported(self):
        return not abs(self.misreport) <= SAME_SCORE


def judge(seed):
    return judge_problem(make_problem(seed))


def judge_problem(problem):
    outcome, start = Outcome(str(problem), problem.name, problem.kind.convex), time.process_time()
    try:
        fitted = fit(problem, outcome.said)
    except Exception as error:  # every problem drawn has an answer
        fitted = None
        outcome.remarks.append(f"{type(error).__name__}: {error}")
    outcome.fit_seconds = time.process_time() - start
    if fitted is not None:
        assess(problem, fitted, outcome)
    outcome.seconds = time.process_time() - start
    return outcome


def fit(problem, said):
    """The fitted estimator. Its warnings are added to ``said``."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = clone(problem.estimator).fit(problem.X, problem.y)
        if problem.folds and problem.design == "sorted":
            # We cannot know the library's own folds, so they only have to give a fit.
            clone(problem.estimator).set_params(cv=5).fit(problem.X, problem.y)
    for warning in caught:  # raised afterwards, so that the library cannot catch it
        if issubclass(warning.category, RuntimeWarning):
            raise warning.message
    said += [str(warning.message) for warning in caught]
    return fitted


def assess(problem, fitted, outcome):
    """Fill in the outcome of a fit."""
    with np.errstate(all="ignore"):  # the judge's own line searches may overflow
        (_by_folds if problem.folds else _by_criterion)(problem, fitted, outcome)
    named = any(all(name in warning for name in problem.dependent) for warning in outcome.said)
    if problem.dependent and not named:
        outcome.verdict = FAILED
        outcome.remarks.append(f"no warning names {', '.join(problem.dependent)}")


def _by_criterion(problem, fitted, outcome):
    model, path = problem.model, fitted.path_
    score = Score(model, problem.criterion, getattr(fitted, "dispersion_", 1.0))
    ours = model.support_of(model.estimate_of(fitted))
    found = supports_on_grid(problem, fitted) if outcome.convex else rivals(score, problem.truth)
    name, rival = min(found.items(), key=lambda item: score(item[1]))
    outcome.gap = score(ours) - score(rival)
    outcome.remarks += [
        f"ours: {score(ours):.2f} {sorted(ours)}",
        f"{name}: {score(rival):.2f} {sorted(rival)}",
    ]
    if outcome.gap <= CLOSE:
        outcome.verdict = GOOD
    elif outcome.convex:
        outcome.verdict = BAD
    elif outcome.gap <= GROSS:
        outcome.verdict = MISSED
    else:
        outcome.verdict = EXCUSED if excused(outcome.said, score, ours, rival) else BAD
    # Scores agree only up to a constant of the data, so both are measured from the emptiest point.
    first = path.n_nonzero.argmin()
    reported = path.scores[path.best] - path.scores[first]
    outcome.misreport = reported - (score(ours) - score(model.support_of(path.coefs[first])))


def _by_folds(problem, fitted, outcome):
    scale = fitted.path_.scales[fitted.path_.best]
    ours, _ = held_out(problem, fitted, scale)
    name, rival = min(losses_on_grid(problem, fitted).items(), key=lambda item: item[1])
    outcome.gap = ours / rival - 1
    outcome.remarks += [f"ours at {scale:.3g}: {ours:.4g}", f"{name}: {rival:.4g}"]
    outcome.verdict = GOOD if outcome.gap <= CLOSE_SHARE else BAD
