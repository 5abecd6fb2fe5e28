"""What a fit reports, and the warnings that go with it."""

import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from hal_cvx._em._loop import Limits, Run
from hal_cvx._em._modes import Mode, distinct_modes
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._search import saturated
from hal_cvx._model._common import Floats
from hal_cvx._mstep._solvers import SolveCounts

# A list that takes this thread's warnings. `warnings.catch_warnings` would take every thread's.
HELD_WARNINGS: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


@dataclass(frozen=True, eq=False)
class Result:
    """A mode of the posterior, and the run of EM that found it.

    Attributes
    ----------
    estimates : list of ndarray
        For each prior, the value of the expression that it acts on, with exact zeros.
    objective : float
        The negative log posterior at the mode, up to a constant.
    history : ndarray of shape (n_iter,)
        The objective after each iteration.
    weights : list of ndarray of shape (n_iter, n_blocks)
        For each prior, the weight of each block in each iteration's convex subproblem. A sum
        has an array for each of its parts, from left to right.
    n_iter : int
        Iterations of the run that was kept.
    converged : bool
        Whether the optimality conditions hold to ``tol``, or to the solver's own accuracy, and
        Newton steps from the answer gain less than 1e-6 in the objective.
    kkt_residual : float
        The largest violation of those conditions. It does not depend on units.
    n_compiles, n_solves : int
        How often CVXPY compiled and solved an M-step's problem in this fit, over all starts
        and folds.
    modes : list of Mode
        The distinct modes that the starts reached: this one, then the others from best to worst.
        A start that failed or did not converge is counted in none. See `MultiStart`.
    route : str
        How the M-steps were solved: "newton", "admm" for joint and latent graphs, or "cvxpy: " and
        why CVXPY took some or all of them, which is slower.
        It is "unknown" for a fit that was stored by version 0.1.0.
    priors : list of On or None
        Those of a `MAPProblem`, with any scales that were chosen. An estimator has ``prior_``.
    path : Path or None
        The fits among which a `MAPProblem` chose a scale. An estimator has ``path_``.
    """

    estimates: list[Floats]
    objective: float
    history: Floats = field(repr=False)
    weights: list[Floats] = field(repr=False)
    n_iter: int
    converged: bool
    kkt_residual: float
    n_compiles: int
    n_solves: int
    modes: list[Mode] = field(repr=False)
    route: str = "unknown"
    priors: list[Any] | None = field(default=None, repr=False)
    path: Any = field(default=None, repr=False)


def report(
    posterior: Posterior,
    runs: list[Run],
    estimates: Callable[[Floats], list[Floats]],
    limits: Limits,
) -> Result:
    """Warn of anything doubtful about the first run, and describe it and its rivals."""
    run, ends = runs[0], [(each, estimates(each.x)) for each in runs]
    one_step = posterior.improper and limits.max_iter == 1  # the adaptive lasso stops by design
    if run.rose:
        warn(
            f"EM stopped after {len(run.history)} iterations because the objective rose. If the "
            "prior or likelihood is your own, check that its weights or latents give an upper "
            "bound that touches it. Otherwise try another solver.",
            ConvergenceWarning,
        )
    elif not np.isfinite(run.end.loss.value):
        warn(
            "The solver's answer lies just outside the domain of the loss. Add a constraint that "
            "keeps it inside, or try another solver.",
            ConvergenceWarning,
        )
    elif run.overruled:
        warn(
            "The answer breaks a constraint or the domain of an atom, as CVXPY evaluates them. "
            "Rescale the model so that its numbers are of like size, or try another solver.",
            ConvergenceWarning,
        )
    elif run.gain:
        warn(
            f"EM stopped short of a mode: the objective can still fall by {run.gain:.1e}. Columns "
            "may be nearly collinear, or numbers of very unlike size. Drop or rescale them, use a "
            "stronger prior, raise max_iter, or use solver='auto'.",
            ConvergenceWarning,
        )
    elif (
        not run.converged and len(run.history) < limits.max_iter and run.solution.majoriser is None
    ):
        warn(
            f"The solver could not bring the optimality residual below {run.residual:.1e}. Try "
            "another, or rescale the data so that their numbers are of like size.",
            ConvergenceWarning,
        )
    elif not run.converged and not one_step:
        warn(
            f"EM did not converge in max_iter={limits.max_iter} iterations: the optimality "
            f"residual is {run.residual:.1e}, above tol={limits.tol:g}. Raise max_iter or tol, "
            "or try another start.",
            ConvergenceWarning,
        )
    if posterior.constraints.advice:
        warn(posterior.constraints.advice, UserWarning)
    for failure in run.failures:
        warn(f"{failure} The fit is from the other starts, and may be poorer.", ConvergenceWarning)
    if saturated(posterior, run.x):
        warn(
            "The fit has nearly as many non-zero coefficients as observations, so it interpolates "
            "and its estimate of the noise scale has collapsed. Use a stronger prior, leave its "
            "scale to be chosen, or fix the likelihood's variance or scale.",
            UserWarning,
        )
    return Result(
        estimates=ends[0][1],
        objective=float(run.objective),
        history=np.array(run.history),
        weights=[np.array(by_iteration) for by_iteration in zip(*run.weights, strict=True)],
        n_iter=len(run.history),
        converged=run.converged,
        kkt_residual=float(run.residual),
        n_compiles=posterior.counts.compiles,
        n_solves=posterior.counts.solves,
        modes=distinct_modes(ends),
        route=_route(posterior.counts),
    )


def _route(counts: SolveCounts) -> str:
    ending = "; Newton steps finished its inexact answer" if counts.finished else ""
    return f"cvxpy: {counts.reason}{ending}" if counts.reason else counts.method


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's own line."""
    if (held := HELD_WARNINGS.get()) is not None:
        held.append(message)
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("hal_cvx."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
