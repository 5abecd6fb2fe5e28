"""A whole fit from partitions: search on a quadratic model, move the model there, and repeat."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from hal_cvx._data._outliers import warn_if_inflated
from hal_cvx._em._loop import Limits, run_em
from hal_cvx._em._modes import same_mode
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._result import warn
from hal_cvx._em._search import check_start, find_modes
from hal_cvx._fit import Fit, Settings, dispersion_for, fit_model, prepare
from hal_cvx._partitions._model import Model
from hal_cvx._partitions._passes import Passes
from hal_cvx._partitions._reading import PartitionedRegression, refuse
from hal_cvx._partitions._steps import Settled, refit, settle
from hal_cvx._priors._base import Prior, needs_tuning
from hal_cvx._priors._scales import left_out, with_scales
from hal_cvx._tuning._path import Path

_MOST_SEARCHES, _MOST_TO_REFIT = 12, 8
# The error in log posterior that a model may have, before a search and before a comparison.
_ROUGH, _CLOSE = 2.0, 0.05
_STRONGER = 0.9  # a step in the scale of a prior


class _Candidate(NamedTuple):
    score: float  # on all the rows, and not by a model that was made elsewhere
    settled: Settled
    fit: Fit | None = None


def fit_in_passes(data: PartitionedRegression, prior: Prior, settings: Settings) -> Fit:
    if not data.complete:
        settings = replace(settings, dispersion=_dispersion(data, prior, settings))
        data = data.with_dispersion(settings.dispersion or 1.0)
    passes = Passes(data, settings.standardize, settings.limits.verbose)
    settings = replace(settings, limits=replace(settings.limits, verbose=False))
    model = passes.first()
    posterior = _posterior_of(prior, settings)(model)
    if posterior.improper and settings.limits.max_iter == 1:
        refuse("the one-step adaptive lasso needs the exact unpenalised fit beside its own")
    if data.complete:  # the sample is all that there is, and needs no model
        return fit_model(data.stand_in, prior, settings)
    model = settle(model, passes.lightly_shrunk, model.loss.centre, _ROUGH, most=5).model
    if needs_tuning(prior):
        final, prior, path = _with_its_support(_tuned(model, prior, settings), prior, settings)
    else:
        final, path = _exactly(_best_mode(model, prior, settings).settled, prior, settings), None
    fit = _reported(final, prior, settings)
    if not final.converged:
        message = "The passes over the partitions ended before the estimate had stopped moving."
        warn(f"{message} Use a stronger prior, or raise tol.", ConvergenceWarning)
        fit = replace(fit, result=replace(fit.result, converged=False))
    warn_if_inflated(data.stand_in, fit.estimate)
    if path is not None:
        path.coefs[path.best] = fit.estimate.coef.reshape(path.coefs.shape[1:])
        path.intercepts[path.best] = fit.estimate.intercept.reshape(path.intercepts.shape[1:])
        path.n_nonzero[path.best] = np.count_nonzero(fit.estimate.coef)
    return replace(fit, path=path)


def _dispersion(data: PartitionedRegression, prior: Prior, settings: Settings) -> float:
    """It is estimated on the sample, since a few percent of error changes no choice by much."""
    doubtful = data.stand_in.estimates_dispersion or data.stand_in.overdispersion_advice
    if settings.dispersion or not (needs_tuning(prior) and doubtful):
        return settings.dispersion or prior._known_dispersion()
    few = data.representative()
    return dispersion_for(few, prior, settings, prepare(few, prior, settings).posterior)[0]


def _posterior_of(prior: Prior, settings: Settings) -> Callable[[Model], Posterior]:
    """A solver that the user names gives the answer, but passes are steered by exact steps."""
    return lambda model: prepare(model, prior, replace(settings, solver="auto")).posterior


def _exactly(near: Settled, prior: Prior, settings: Settings) -> Settled:
    return settle(near.model, _posterior_of(prior, settings), near.x, 0.0, settings.limits.tol)


def _with_its_support(
    best: _Candidate, prior: Prior, settings: Settings
) -> tuple[Settled, Prior, Path]:
    """The true mode at the chosen scale, which is moved a little if it has another support.

    The support was judged at its refit, and a model made there may misplace the scale.
    """
    assert best.fit is not None and best.fit.path is not None
    path, chosen, near = best.fit.path, best.fit.prior, best.settled
    path.scores[path.best] = best.score
    kept, index = best.fit.estimate.coef != 0, near.model.passes.index
    for _ in range(2):
        final = settle(near.model, _posterior_of(chosen, settings), near.x, _CLOSE / 10)
        if np.array_equal(found := final.x[index] != 0, kept):
            break
        start = final.x.copy()
        start[index] = np.where(found == kept, final.x[index], near.x[index])
        factors = _STRONGER ** (np.arange(1, 30) * (1 if (found & ~kept).any() else -1))
        for factor in factors:
            posterior = _posterior_of(_rescaled(prior, chosen, factor), settings)(final.model)
            if np.array_equal((x := run_em(posterior, start, Limits()).x)[index] != 0, kept):
                break
        else:
            break
        chosen = _rescaled(prior, chosen, factor)
        path.scales[path.best] *= factor
        near = final = final._replace(x=x)
    return _exactly(final, chosen, settings), chosen, path


def _rescaled(prior: Prior, chosen: Prior, factor: float) -> Prior:
    name = left_out(prior)[0]  # the one that varies along the path
    return with_scales(chosen, {name: factor * chosen.get_params()[name]})


def _tuned(model: Model, prior: Prior, settings: Settings) -> _Candidate:
    """Tune, and tune again around the refit of the best support so far, until it comes back.

    A model is poor far from its centre, so supports are compared by their own refits. After one
    that proves worse, the model is stiffened, which keeps the next one closer.
    """
    best, seen, stiffness = None, set[bytes](), 1.0
    for _ in range(_MOST_SEARCHES):
        fit = fit_model(searched := model.for_search(stiffness), prior, settings)
        assert fit.path is not None
        kept, x = fit.estimate.coef != 0, model.scaled(True).point(fit.estimate.coef)
        if best and best.fit and np.array_equal(kept, best.fit.estimate.coef != 0):
            # This path was made around its own choice, so it places the scale better.
            return best if stiffness > 1 else _Candidate(best.score, Settled(model, x, True), fit)
        if kept.tobytes() not in seen:
            seen.add(kept.tobytes())
            relaxed = refit(kept, _posterior_of(prior, settings)(model).constraints)
            foreseen = run_em(relaxed(searched), x, Limits())
            settled = settle(model, relaxed, foreseen.x, _CLOSE, most=_MOST_TO_REFIT)
            error = settled.model.loss.at(settled.x).value - foreseen.end.loss.value
            score = fit.path.scores[fit.path.best] + 2 * error
            if best is None or score < best.score:
                best, model, stiffness = _Candidate(score, settled, fit), settled.model, 1.0
                continue
        stiffness *= 1.5
    assert best is not None
    return best


def _best_mode(model: Model, prior: Prior, settings: Settings) -> _Candidate:
    """Follow the best mode of the model, and any that it is too rough to rank below that one."""
    posterior_of, found = _posterior_of(prior, settings), dict[bytes, _Candidate]()
    start, index = check_start(settings.start, model.scaled(True).point), model.passes.index
    for _ in range(_MOST_SEARCHES // 3):
        runs = find_modes(posterior := posterior_of(model.for_search()), start, settings.limits)
        if posterior.convex:
            return _Candidate(0.0, Settled(model, runs[0].x, False))
        doubts = [model.doubt(run.x) for run in runs] if found else [0.0]
        rivals = (
            run
            for run, doubt in zip(runs, doubts, strict=False)
            if run.objective - doubt <= runs[0].objective + doubts[0]
        )
        run = next((each for each in rivals if (each.x[index] != 0).tobytes() not in found), None)
        if run is None:
            break
        settled = settle(model, posterior_of, run.x, _CLOSE / 10)
        # Under a pole at zero, objectives cannot be compared, and the latest search is the best.
        score = (
            -len(found)
            if posterior.improper
            else posterior_of(settled.model).e_step(settled.x).objective
        )
        for x in (run.x, settled.x):
            found[(x[index] != 0).tobytes()] = _Candidate(score, settled)
        model = min(found.values(), key=lambda each: each.score).settled.model
    return min(found.values(), key=lambda each: each.score)


def _reported(final: Settled, prior: Prior, settings: Settings) -> Fit:
    """From the user's own starts if they lead to this mode, so that there is a history to show."""
    scaled, posterior, _ = prepare(final.model, prior, replace(settings, solver="auto"))
    reached = find_modes(posterior, check_start(settings.start, scaled.point), settings.limits)[0]
    if not same_mode(scaled.standardised(reached.x), scaled.standardised(final.x)):
        settings = replace(settings, start=scaled.in_user_units(final.x).coef)
    return fit_model(final.model, prior, settings)
