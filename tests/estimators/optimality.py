"""How far a fitted estimator is from a stationary point, worked out without the library."""

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import expit, softmax

import hal_cvx as hal
from tests.helpers import poisson


def _slopes(model, X, y, weight):
    """By row and task: the loss's least and greatest slope in eta, and its typical curvature."""
    eta = X @ np.atleast_2d(model.coef_).T + model.intercept_
    if isinstance(model, hal.HALClassifier):
        hits = y[:, None] == model.classes_
        if eta.shape[1] > 1:
            return *[softmax(eta, axis=1) - hits] * 2, np.full(eta.shape[1], 0.25)
        mean = expit(eta)
        slope = mean - hits[:, 1:]
        if model.jeffreys:
            columns = np.column_stack([X - X[0], np.ones(len(X))]) if model.fit_intercept else X
            columns = columns * np.sqrt(weight[:, None] * mean * expit(-eta))
            columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
            leverage = np.diag(columns @ np.linalg.pinv(columns, rcond=1e-9))
            slope -= (leverage / weight)[:, None] * (0.5 - mean)
        return slope, slope, np.full(1, 0.25)
    fitted = model.likelihood_ if isinstance(model.likelihood_, list) else [model.likelihood_]
    tasks = zip(fitted, eta.T, y.reshape(eta.shape).T, strict=True)
    low, high, curvature = zip(*(_task_slopes(*task) for task in tasks), strict=True)
    return np.transpose(low), np.transpose(high), np.array(curvature)


def _task_slopes(likelihood, eta, y):
    if isinstance(likelihood, hal.Poisson) or likelihood is poisson:
        return *[np.exp(eta) - y] * 2, max(np.exp(eta).mean(), 0.1)
    if isinstance(likelihood, hal.Logistic):
        return *[expit(eta) - y] * 2, 0.25
    scale = likelihood.variance**0.5 if isinstance(likelihood, hal.Gaussian) else likelihood.scale
    z = (eta - y) / scale
    if isinstance(likelihood, hal.Quantile):
        kink = np.abs(z) < 1e-5 * max(1, np.abs(y).max() / scale)
        low, high = (np.where(kink, side, np.sign(z)) / 2 / scale for side in (-1, 1))
        return low, high, scale**-2
    if isinstance(likelihood, hal.Huber):
        z = np.clip(z, -1.345, 1.345)
    elif isinstance(likelihood, hal.StudentT):
        z = 5 * z / (4 + z**2)
    return z / scale, z / scale, scale**-2


def _pulls(prior, values, informative, noise):
    """The cells, as masks of features, with the penalty's slope in the norm of each."""
    features = np.arange(values.shape[1])
    shared = isinstance(prior, hal.HierarchicalLasso)
    labels = np.asarray(features * (not shared) if prior.groups is None else prior.groups)
    for k, label in enumerate(np.unique(labels)):
        block = labels == label
        cells = [features == j for j in features[block]] if shared else [block]
        norms = np.array([np.linalg.norm(values[:, cell]) for cell in cells])
        scale = getattr(prior, prior.scale_name)
        scale, q = scale[k] if np.ndim(scale) else scale, prior.q
        if prior.scale_name == "b":
            dimension = max(informative[block].sum() * len(values), 1) / q
            rate = (prior.a + dimension) / (scale + (norms**q).sum())
        else:
            rate = 1 / (2 * scale**2 if prior.scale_name == "sigma" else scale)
        for cell, norm in zip(cells, norms, strict=True):
            if q > 1 and not norm:  # a zero may stand for a negligible share of a standard error
                norm = 1e-4 / np.max(noise[..., cell])
            with np.errstate(divide="ignore"):
                yield cell, rate * q * norm ** (q - 1) if rate else 0.0


def _violation(prior, values, gradient, noise, informative, signed=False):
    worst = 0.0
    for cell, pull in _pulls(prior, values, informative, noise):
        own, slope, unit = values[:, cell], gradient[:, cell], noise[:, cell]
        norm = np.linalg.norm(own)
        slope = slope + pull * own / norm if norm else slope
        if signed:  # the constraint absorbs any push below zero
            slope = np.where(own * unit <= 1e-5, np.minimum(slope, 0), slope)
        if not norm and slope.any():
            slope = slope * max(0.0, 1 - pull / np.linalg.norm(slope))
        # A smooth penalty's own curvature also turns a slope into a distance.
        stiffness = pull / norm if norm else 0.0
        worst = max(worst, (np.abs(slope) / (unit + stiffness / unit)).max())
    return worst


def linear_violation(model, X, y, weight):
    """The largest unexplained gradient, in standard errors."""
    low, high, curvature = _slopes(model, X, y, weight)
    centred = X - X[0] - np.average(X - X[0], axis=0, weights=weight)
    deviations = np.sqrt(np.average(centred**2, axis=0, weights=weight))
    columns = centred if model.fit_intercept else X
    informative = np.abs(columns).max(axis=0) > 0
    scales = np.where(deviations > 0, deviations, np.where(informative, np.abs(X[0]), 1.0))
    scales = scales if model.standardize else np.ones(len(scales))
    columns, values = columns / scales, np.atleast_2d(model.coef_) * scales
    if model.constraints is None:
        assert not values[:, ~informative].any(), "a constant column has a coefficient"
    # A fit that is many standard errors from zero is judged against a hundredth of its size.
    size = np.sqrt(curvature * (weight @ (columns @ values.T) ** 2))
    unit = np.sqrt(curvature) * np.maximum(1, size / 100)
    noise = np.outer(unit, np.where(informative, np.sqrt(weight @ columns**2), 1.0))
    signed = model.constraints is not None
    assert not signed or (values * noise).min() > -1e-4, "the constraint is broken"
    level = weight * model.fit_intercept / np.sqrt(weight.sum())
    if (low != high).any():
        terms = np.vstack([columns.T * weight / noise.T, level / unit])
        low = _best_subgradient(model, values, informative, terms, low[:, 0], high[:, 0], noise[0])
    gradient = (low.T * weight) @ columns
    worst = _violation(model.prior_, values, gradient, noise, informative, signed)
    return max(worst, np.abs(level @ low / unit).max())


def _best_subgradient(model, values, informative, terms, low, high, noise):
    """The slopes, within their intervals, that come closest to balancing the penalty."""
    pulls = np.zeros(len(noise))
    for cell, pull in _pulls(model.prior_, values, informative, noise):
        pulls[cell] = min(pull / noise[cell][0], 1e9)
    signs = np.sign(values[0])
    least, most = np.where(signs, signs, -1) * pulls, np.where(signs, signs, 1) * pulls
    if model.constraints is not None:
        least[values[0] * noise <= 1e-5] = -np.inf
    size = np.abs(high).max()
    matrix = np.hstack([terms * size, np.eye(len(terms))[:, :-1]])
    lower, upper = np.append(low / size, least), np.append(high / size, most)
    free = lower < upper
    target = -matrix[:, ~free] @ lower[~free]
    lower[free] = lsq_linear(matrix[:, free], target, (lower[free], upper[free]), "bvls", 1e-14).x
    return lower[: len(low), None] * size
