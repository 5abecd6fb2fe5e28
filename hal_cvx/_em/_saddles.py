"""Leaving a saddle of a loss that is not convex, such as the symmetric start of a mixture."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf

from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import Floats, Ints, SolverError, UnboundedError
from hal_cvx._model._feasibility import generic
from hal_cvx._model._loss import Loss

_FLAT = 1e-3  # of the usual curvature; along such a direction, higher terms may lead down
_LENGTHS = 0.5 ** np.arange(1, 12, 2)  # in units
_MOST_SADDLES = 10  # a mixture may pass one for each component
_LARGEST_MATRIX = 3000
_STIFFNESS = 10.0  # of an active constraint, over the loss's curvature; it may yet be left
_CLEARLY = 1e-8  # of the objective; a smaller fall may be the error of a solve


def is_clearly_lower(objective: float, other: float) -> bool:
    return objective < other - _CLEARLY * (1 + abs(other))


def past_saddles(posterior: Posterior, run: Run, limits: Limits) -> Run:
    """The run, carried on for as long as a nudge along a flat or falling direction leads lower."""
    if not posterior.loss.indefinite or limits.tol == np.inf:
        return run
    for _ in range(_MOST_SADDLES):
        if (lower := _lower(posterior, run, limits)) is None:
            break
        run = lower
    return run


def nudges(
    x: Floats,
    index: Ints,
    hessian: Floats,
    noise: Floats,
    units: Floats,
    value: Callable[[Floats], float],
) -> list[Floats]:
    """Points on each side of ``x`` from which to descend again, unless it is a strict minimum."""
    curvature = hessian / np.outer(noise[index], noise[index])
    if not np.isfinite(curvature).all() or not dpotrf(curvature - _FLAT * np.eye(len(index)))[1]:
        return []
    values, vectors = np.linalg.eigh(curvature)
    flat = vectors[:, : max(np.count_nonzero(values < _FLAT), 1)]
    along = vectors[:, 0] if values[0] < -_FLAT else flat @ generic(flat.shape[1])
    direction = np.zeros(len(x))
    direction[index] = along / noise[index]
    direction /= np.abs(direction / units).max()
    here, points = value(x), []
    for sign in (1, -1):
        trials = [x + sign * length * direction for length in _LENGTHS]
        finite = [(found, each) for each in trials if np.isfinite(found := value(each))]
        # A valley may curve, so that no point on the line is lower. Then the longest step is best.
        lower = [each for each in finite if is_clearly_lower(each[0], here)]
        points += [point for _, point in (lower or finite)[:1]]
    return points


def curvature_within_constraints(loss: Loss, run: Run, index: Ints) -> Floats:
    """The loss's, with that of any active constraints, which a move must follow."""
    lagrangian = getattr(run.solution, "lagrangian", None)
    if lagrangian is None or lagrangian.kinked or loss.estimates_scale:
        return loss.information(run.end.loss, index)
    helpers = np.arange(len(run.x), len(lagrangian.x))
    whole = lagrangian.recentred(_STIFFNESS).hessian(np.append(index, helpers))
    own, others = slice(len(index)), slice(len(index), None)
    solved = np.linalg.solve(whole[others, others], whole[others, own])
    return whole[own, own] - whole[own, others] @ solved


def _lower(posterior: Posterior, run: Run, limits: Limits) -> Run | None:
    cells, loss, weights = posterior.cells, posterior.loss, run.end.weights
    held = (cells.lengths(run.x) == 0) & (np.isinf(weights) | ((cells.powers == 1) & (weights > 0)))
    index = np.setdiff1d(np.arange(len(run.x)), cells.subset(held).index)
    if not (run.converged and 0 < len(index) <= _LARGEST_MATRIX):
        return None

    def objective(x: Floats) -> float:
        with np.errstate(all="ignore"):
            return posterior.e_step(x).objective

    hessian, noise = curvature_within_constraints(loss, run, index), loss.noise(run.end.loss)
    runaway = None
    for x in nudges(run.x, index, hessian, noise, loss.units, objective):
        try:
            other = run_em(posterior, x, limits, run.solution)
        except (UnboundedError, SolverError) as error:
            downhill = is_clearly_lower(objective(x), run.objective)
            runaway = error if downhill and posterior.constraints.hold_at(x) else runaway
        else:
            if is_clearly_lower(other.objective, run.objective):
                return other
    if runaway is not None:  # this is no minimum, and there is none below it
        raise runaway
    return None
