"""Newton's method over passes: solve the model, make it again there, and shorten what fails."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._em._loop import Limits, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._losses._runaway import NO_FINITE_ESTIMATE, falls_to_a_limit
from hal_cvx._model._common import Floats, Mask, UnboundedError
from hal_cvx._partitions._model import Model
from hal_cvx._partitions._passes import with_ridge

_MOST_PASSES = 50
_EXACT = Limits(tol=1e-10)
_FIRST_RADIUS = 3.0  # how far a step may move the eta of a level, in spreads
_NEGLIGIBLE = 1e-7  # in log posterior
_RAY = 10.0  # in steps, each of which gains a factor of about e on the way to infinity
_COLLAPSED = 1e-3  # the share of its curvature that is left along a way to infinity


class Settled(NamedTuple):
    model: Model
    x: Floats  # the model's mode
    converged: bool


def refit(kept: Mask, constraints: Any = None, ridge: float = 1e-8) -> Callable[[Model], Posterior]:
    """The fit of these coefficients, with a trace of ridge to make it unique."""

    def posterior_of(model: Model) -> Posterior:
        index = model.passes.index.ravel()
        weights = ridge * model.loss.column_noise[index] ** 2
        weights = np.where(kept.ravel(), weights, np.inf)
        return with_ridge(model.loss, index, weights, constraints)

    return posterior_of


def settle(
    model: Model,
    posterior_of: Callable[[Model], Posterior],
    x: Floats,
    error: float,
    tol: float = 0.0,
    most: int = _MOST_PASSES,
) -> Settled:
    """Follow the mode that EM reaches from ``x``, until the model is made close enough to it.

    That is when the model's value there is off by about ``error``, or its mode by ``tol``.
    """
    passes = model.passes
    posterior, radius, fraction, previous = posterior_of(model), _FIRST_RADIUS, 1.0, np.inf
    # Until a step lands on a mode, the centre may break constraints or lie in another basin.
    landed = failed = False
    for _ in range(most):
        centre, run = model.loss.centre, run_em(posterior, x, _EXACT)
        # After a failure, one step of EM from the centre is sure to point downhill.
        drops = (run.x == 0)[centre != 0].any()
        cautious = landed and failed and (fraction < 1 or drops) and not posterior.convex
        run, x = (run_em(posterior, centre, Limits(1)), centre) if cautious else (run, run.x)
        step = model.with_scale(run.x) - model.point
        size, gain = model.length(step), step @ model.terms.hessian @ step / 2
        if fraction == 1 and not cautious:
            if error and model.doubt(x) <= error:
                return Settled(model, x, True)
            if not error and _has_stopped(model, posterior, x, previous, tol):
                return Settled(model, x, True)
        jumps = np.abs(passes.reach * step[: len(x)])[passes.indicator].max(initial=1e-300)
        allowed = max(radius, np.abs(passes.reach * centre).max() / 2)
        share = fraction * min(1.0, allowed / jumps)
        point = model.point + share * step
        trial = passes.at(point, model.doubtful(point[: len(x)]) if error else ())
        if trial is None:
            fraction /= 10
            continue
        # For a convex prior, a step falls by its gain or more, less what the model did not foresee.
        unforeseen = trial.terms.value - model.terms.value - share * model.terms.gradient @ step
        rise, following = unforeseen - 2 * share * gain, posterior_of(trial)
        if landed and not posterior.improper:
            rise = _objective(following, trial) - _objective(posterior, model)
        rounding = 1e-12 * (abs(model.terms.value) + model.terms.n_samples)
        if rise > rounding + 4 * run.solution.error + _NEGLIGIBLE:
            inside = not (posterior.constraints.present or x[centre == 0].any())
            failed, landed = True, landed or inside
            fraction *= np.clip(share * gain / max(unforeseen, 1e-300), 0.1, 0.5)
            continue
        if abs(unforeseen - share**2 * gain) < 0.05 * share**2 * gain and share < fraction:
            radius *= 10
        previous = size if share == 1 and not cautious else np.inf
        x = trial.loss.centre if cautious else x
        model, posterior, fraction, landed = trial, following, 1.0, landed or share == 1
    return Settled(model, run_em(posterior, x, _EXACT).x, False)


def _objective(posterior: Posterior, model: Model) -> float:
    """The true one, at the centre."""
    return model.terms.value + sum(each.at(model.loss.centre).value for each in posterior.priors)


def _has_stopped(
    model: Model, posterior: Posterior, x: Floats, previous: float, tol: float
) -> bool:
    step = model.with_scale(x) - model.point
    size, gain = model.length(step), step @ model.terms.hessian @ step / 2
    whole = np.abs(model.passes.reach * x).max()
    # The next step would be shorter than this one by at least the last ratio.
    if size * (min(size / previous, 1.0) if previous < np.inf else 1.0) <= tol * min(whole, 1.0):
        return True
    if size < previous / 2:
        return False
    free = np.zeros(len(step))
    free[posterior.unpenalised.index] = step[posterior.unpenalised.index]
    if gain < 1e-4 and model.length(free) > max(size / 2, 0.05):
        _refuse_runaway(model, posterior, x, free)
        return False
    # What is left is rounding, or the error of a conic solver.
    small = gain < _NEGLIGIBLE and size < 1e-5 * max(whole, 1)
    return bool(small or gain < _NEGLIGIBLE**2 * len(step))


def _refuse_runaway(model: Model, posterior: Posterior, x: Floats, step: Floats) -> None:
    """Steps that stay long while they gain nothing have lost their curvature on the way out."""
    collapsed = step @ (model.terms.hessian - _COLLAPSED * model.passes.first_hessian) @ step < 0
    if collapsed and posterior.constraints.slack(x + 1e3 * step[: len(x)]) > -1e-6:
        ray = _RAY * step[: len(x)]
        if falls_to_a_limit(lambda lengths: model.passes.losses(model, np.outer(lengths, ray))):
            raise UnboundedError(NO_FINITE_ESTIMATE)
