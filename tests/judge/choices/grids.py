"""A convex prior's only rival: a long grid of its own path.

The fits are the library's at a given scale, which the judge of optimality answers for. How far
the grid goes, and what each fit is worth, are decided here.
"""

import warnings

import numpy as np
from sklearn.base import clone

# As multiples of the path's first scale. Effects that cancel can enter five decades later.
FOR_SUPPORTS = np.geomspace(1, 1e6, 91)
# A held-out loss is smooth, so wider steps miss little. No scale empties a ridge, so start sooner.
FOR_FOLDS = np.geomspace(0.3, 1e6, 40)
UNSHRUNK = 1e-3  # once all cells are in, a step that moves the estimate by this share is the last
CV_CAP = 0.75  # the documented share of the rows at which a cross-validated path may end


def supports_on_grid(problem, fitted):
    """By name, each support that the path visits below the cap."""
    model, found = problem.model, {}
    for scale in fitted.path_.scales[0] * FOR_SUPPORTS:
        support = model.support_of(model.estimate_of(_fit_at(problem, fitted, scale)))
        if model.size(support) > model.cap:
            break
        found.setdefault(support, f"grid at {scale:.3g}")
        if len(support) == model.cells:
            break
    return {name: support for support, name in found.items()}


def losses_on_grid(problem, fitted):
    """By name, the held-out loss at each scale."""
    model, found, before = problem.model, {}, np.inf
    for scale in fitted.path_.scales[0] * FOR_FOLDS:
        loss, folds = held_out(problem, fitted, scale)
        estimates = np.array([model.estimate_of(fold) for fold in folds])
        sizes = [model.size(model.support_of(estimate)) for estimate in estimates]
        rows = len(problem.folds[0][0]) / len(problem.X) * model.observations
        if problem.kind.has_zeros and min(sizes) > CV_CAP * rows:
            break
        found[f"grid at {scale:.3g}"] = loss
        all_in = min(sizes) == model.size(range(model.cells))
        if all_in and np.linalg.norm(estimates - before) < UNSHRUNK * np.linalg.norm(estimates):
            break
        before = estimates
    return found


def held_out(problem, fitted, scale):
    """The held-out loss for each row, and the folds' fits."""
    folds = [_fit_at(problem, fitted, scale, train) for train, _ in problem.folds]
    pairs = zip(folds, problem.folds, strict=True)
    total = sum(problem.model.held_out(fold, *rows) for fold, rows in pairs)
    return total / len(problem.X), folds


def _fit_at(problem, fitted, scale, rows=slice(None)):
    given = clone(fitted.prior_).set_params(**{fitted.path_.scale_name: scale})
    estimator = clone(problem.estimator).set_params(prior=given, criterion="ebic", cv=5)
    if hasattr(fitted, "likelihood_"):  # a path holds an estimated noise scale at its final value
        estimator.set_params(likelihood=clone(fitted.likelihood_))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a rough rival can only be easier to beat
        return estimator.fit(problem.X[rows], None if problem.y is None else problem.y[rows])
