"""Fitting a dataset under a prior, and choosing the prior's scale if it is left out."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._regression import RegressionData
from hal_cvx._em._loop import Run, continued
from hal_cvx._em._modes import same_mode
from hal_cvx._em._result import warn
from hal_cvx._em._search import find_modes
from hal_cvx._losses._tasks import TaskLoss
from hal_cvx._model._common import Floats, SolverError, UnboundedError
from hal_cvx._model._loss import Loss
from hal_cvx._priors._base import Prior, needs_tuning, with_scale
from hal_cvx._tuning._folds import cross_validate, read_splits
from hal_cvx._tuning._model import Fit, Model, Settings
from hal_cvx._tuning._path import Path
from hal_cvx._tuning._settle import settle
from hal_cvx._tuning._trace import trace_path


def fit_model(data: Dataset, prior: Prior, settings: Settings) -> Fit:
    if not needs_tuning(prior):
        return Model(data, prior, settings).fit()
    choice = settings.choice
    splits = read_splits(data, choice.cv) if choice.criterion == "cv" else None
    model = Model(data, with_scale(prior, 1.0), settings)
    _check_task_units(model.posterior.loss)
    trace = trace_path(model.pilot or model.posterior, choice.criterion)
    if splits is None:
        scores, errors = trace.scores(choice.criterion), None
        best = int(np.flatnonzero(scores == scores.min())[-1])
    else:
        scores, errors = cross_validate(data, model, trace, splits)
        best = int(scores.argmin())
        if choice.one_standard_error:
            best = int(np.argmax(scores <= scores[best] + errors[best]))
    points = trace.points[: len(scores)]
    if best == len(points) - 1 and not (trace.complete and len(points) == len(trace.points)):
        warn(
            f"criterion={choice.criterion!r} chose the densest fit on the path, which stops before "
            "the model saturates, so the choice may overfit or a weaker prior may do better. With "
            "many columns for the rows, use criterion='ebic' to select or 'cv' to predict.",
            UserWarning,
        )
    points[best], scale, x = settle(trace.walk, points[best], settings.limits)
    chosen = model.rescaled(scale)
    fit = chosen.fit(_runs(chosen, x))

    estimates = [model.estimate(point.x) for point in points]
    estimates[best] = fit.estimate
    coefs, intercepts, n_nonzero = _stack(data, estimates)
    scales = np.array([point.scale / points[best].scale for point in points]) * scale
    path = Path(scales, coefs, intercepts, n_nonzero, scores, errors, choice.criterion, best)
    return replace(fit, path=path)


def _check_task_units(loss: Loss) -> None:
    spreads = [task.spread for task in loss.tasks] if isinstance(loss, TaskLoss) else [1.0]
    if loss.estimates_scale and max(spreads) > 10 * min(spreads):
        warn(
            f"The spreads of the tasks' targets range from {min(spreads):.3g} to "
            f"{max(spreads):.3g}. One prior spans them all, so it cannot suit each, and may select "
            "badly. Divide each target by its standard deviation.",
            UserWarning,
        )


def _runs(model: Model, x: Floats) -> list[Run]:
    """The mode that was chosen, then the others that the user's starts reach at its scale."""
    posterior, limits = model.posterior, model.settings.limits
    (own,) = find_modes(posterior, x, limits)
    others: list[Run] = []
    if model.pilot is None:
        with suppress(UnboundedError, SolverError):
            others = model.modes()
    # A run that began at the chosen mode has no history to show, so prefer one that went there.
    scaled = own.x / posterior.loss.units
    twins = (r for r in others if r.converged and same_mode(r.x / posterior.loss.units, scaled))
    kept = next(twins, own)
    # Equivalent data may reach the mode by other paths. Going past tol lets them agree to tol.
    return [continued(posterior, kept, limits.tol / 100), *(r for r in others if r is not kept)]


def _stack(data: Dataset, estimates: list[Estimate]) -> tuple[Floats, Floats, Floats]:
    """Coefficients and intercepts in the estimator's shapes, and the count of non-zeros."""
    coefs = np.array([estimate.coef for estimate in estimates])
    intercepts = np.array([estimate.intercept for estimate in estimates])
    if not isinstance(data, RegressionData):
        return coefs, intercepts, np.count_nonzero(np.triu(coefs, 1), axis=(1, 2))
    counts = np.count_nonzero(coefs, axis=(1, 2))
    if len(data.shape) == 1:
        return coefs[:, 0], intercepts[:, 0], counts
    return coefs, intercepts, counts
