"""The convex bound that touches the objective at an answer, written out without the library.

An estimated scale or shape is held at its estimate. Functions take a point in each row.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, log_ndtr, logsumexp, softmax

import hal_cvx as hal


@dataclass
class Bound:
    """``smooth(eta) + kinks @ abs(eta - corners) + penalty``, with ``eta`` affine in ``x``."""

    x: np.ndarray
    eta: np.ndarray
    matrix: np.ndarray
    smooth: Callable
    curvature: np.ndarray  # roughly, by entry of eta; it only guides the search
    kinks: np.ndarray
    corners: np.ndarray
    blur: np.ndarray  # the rounding error of eta
    cells: list  # (entries, weight, power)
    slack: Callable  # not negative within the constraints, and of size one
    level: np.ndarray  # steps must be orthogonal to these rows

    def loss(self, eta):
        return self.smooth(eta) + np.abs(eta - self.corners) @ self.kinks

    def value(self, steps):
        total = self.loss(self.eta + steps @ self.matrix.T) + self.penalty(steps, self.cells)
        return np.where(np.isnan(total), np.inf, total)

    def penalty(self, steps, cells):
        x = self.x + steps
        return sum(min(w, 1e200) * np.linalg.norm(x[:, cell], axis=1) ** q for cell, w, q in cells)


def bound_at(problem, model):
    used = problem.weight > 0
    X, weight = problem.X[used], problem.weight[used]
    if problem.kind == "graph":
        return _graph(problem, model, X, weight)
    coef, y, intercept = (
        np.atleast_2d(model.coef_),
        problem.y[used],
        problem.options["fit_intercept"],
    )
    eta = (X @ coef.T + model.intercept_).T
    blur = 4e-16 * (np.abs(X) @ np.abs(coef.T) + np.abs(model.intercept_)).T
    scales, informative = column_scales(problem)
    columns = (X - np.median(X, axis=0) * (intercept or problem.family == "Cox")) / scales
    tasks = len(coef)
    matrix = np.kron(np.eye(tasks), columns)
    if intercept:
        matrix = np.hstack([matrix, np.kron(np.eye(tasks), np.ones((len(X), 1)))])
    x = np.append(coef * scales, np.zeros(tasks * intercept))
    cells = _cells(model.prior_, x, np.arange(coef.size).reshape(coef.shape), informative)
    factors = np.tile(1 / (scales * problem.sizes), tasks)

    def slack(x):
        b = x[:, : coef.size] * factors
        if problem.constraint == "box":
            return np.hstack([0.5 - b, b + 0.25])
        if problem.constraint == "ball":
            return 0.7 - np.linalg.norm(b, axis=1, keepdims=True)
        return b if problem.constraint else b[:, :0]

    level = np.append(factors, np.zeros(tasks * intercept))[None][: problem.constraint == "simplex"]
    if problem.family == "Firth":
        roots = matrix * np.sqrt(weight * expit(eta[0]) * expit(-eta[0]))[:, None]
        roots = roots[:, np.append(informative, [True] * intercept).astype(bool)]
        leverages = (np.linalg.qr(roots / np.linalg.norm(roots, axis=0))[0] ** 2).sum(axis=1)
        y, weight = (weight * y + leverages / 2) / (weight + leverages), weight + leverages
    weight = weight / getattr(model, "dispersion_", 1.0)
    parts = _terms(problem.family, getattr(model, "likelihood_", None), eta, y, weight)
    flat = [np.broadcast_to(part, eta.shape).ravel() for part in parts[1:]]
    return Bound(x, eta.ravel(), matrix, parts[0], *flat, blur.ravel(), cells, slack, level)


def column_scales(problem):
    """What standardising divides by, and which columns say anything."""
    X, weight = problem.X[problem.weight > 0], problem.weight[problem.weight > 0]
    centred = X - X[0] - np.average(X - X[0], axis=0, weights=weight)
    deviations = np.sqrt(np.average(centred**2, axis=0, weights=weight))
    shifts = problem.options["fit_intercept"] or problem.family == "Cox"
    informative = np.abs(centred if shifts else X).max(axis=0) > 0
    scales = np.where(deviations > 0, deviations, np.where(informative, np.abs(X[0]), 1.0))
    scales = scales if problem.options["standardize"] else np.ones(len(scales))
    return scales, informative | (problem.kind == "problem")


def _terms(family, fitted, eta, y, weight):
    """The smooth part, its curvature, and the weights and places of the kinks."""
    if family == "classes":
        hits = np.arange(3)[:, None] == y

        def classes(e):
            e = e.reshape(len(e), *eta.shape)
            return np.logaddexp.reduce(e - (e * hits).sum(axis=1, keepdims=True), axis=1) @ weight

        return classes, weight * (softmax(eta, axis=0) * (1 - softmax(eta, axis=0))), 0.0, 0.0
    if family == "Cox":
        return _cox(fitted.ties == "efron", eta[0], *y.T, weight)
    fitted, y = fitted if isinstance(fitted, list) else [fitted], y.reshape(len(weight), -1).T
    rows = [_rows(family.lower(), *task) for task in zip(fitted, eta, y, strict=True)]

    def smooth(e):
        return sum(
            row[0](part) @ weight for row, part in zip(rows, np.hsplit(e, len(y)), strict=True)
        )

    curvature, kinks, corners = (np.array([row[k] + 0 * weight for row in rows]) for k in (1, 2, 3))
    return smooth, curvature * weight, kinks * weight, corners


def _rows(family, fitted, eta, y):
    if family in ("logistic", "binary", "firth"):
        bend = expit(eta) * expit(-eta)
        return lambda e: y * np.logaddexp(0, -e) + (1 - y) * np.logaddexp(0, e), bend, 0, 0
    if family == "probit":
        return lambda e: -log_ndtr((2 * y - 1) * e), 2 * np.exp(log_ndtr((1 - 2 * y) * eta)), 0, 0
    if family == "hinge":
        return lambda e: (1 - (2 * y - 1) * e) / 2, 1, 0.5, 2 * y - 1
    if family == "absolute":
        return lambda e: 0 * e, 1, 1, y
    shape = getattr(fitted, "shape", 1.0)
    if family == "poisson" or shape == np.inf:
        return lambda e: np.exp(e) - y * e, np.exp(eta), 0, 0
    if family == "negativebinomial":
        k = np.log(shape)
        bend = (y + shape) * expit(eta - k) * expit(k - eta)
        return lambda e: y * np.logaddexp(0, k - e) + shape * np.logaddexp(0, e - k), bend, 0, 0
    if family == "gamma":
        k = np.log(y)
        return lambda e: shape * (np.expm1(k - e) - (k - e)), shape * np.exp(k - eta), 0, 0
    scale = fitted.variance**0.5 if family == "gaussian" else getattr(fitted, "scale", 1.0)
    if family == "quantile":
        return lambda e: (fitted.quantile - 0.5) * (y - e) / scale, scale**-2, 0.5 / scale, y
    if family == "huber":

        def huber(e):
            clipped = np.clip(z := (y - e) / scale, -1.345, 1.345)
            return clipped * (z - clipped / 2)

        return huber, 1 / (scale**2 + scale * np.abs(y - eta)), 0, 0
    precision = 5 / (4 * scale**2 + (y - eta) ** 2) if family == "studentt" else scale**-2
    return lambda e: precision * (y - e) ** 2 / 2, precision, 0, 0


def _cox(efron, eta, times, events, weight):
    shares, counts = [], []
    for time in np.unique(times[events > 0]):
        dying = (times == time) & (events > 0)
        total = weight @ dying
        steps = np.arange(np.ceil(total - 1e-9) if efron else 1)[:, None]
        shares += list(weight * ((times >= time) - dying * steps / total))
        counts += list(np.minimum(1, total - steps[:, 0])) if efron else [total]
    logs, counts = np.log(shares), np.array(counts)

    def smooth(e):
        return logsumexp(e[:, None, :] + logs, axis=2) @ counts - e @ (weight * events)

    chances = softmax(eta + logs, axis=1)
    return smooth, counts @ (chances * (1 - chances)), 0.0, 0.0


def _cells(prior, x, places, informative):
    """``places`` has a column for each feature, with its entries of ``x``."""
    features, shared = np.arange(places.shape[1]), isinstance(prior, hal.HierarchicalLasso)
    blocks = features * (not shared) if prior.groups is None else prior.groups
    if isinstance(blocks, dict):
        blocks = blocks.values()
    else:
        blocks = [features[blocks == label] for label in np.unique(blocks)]
    cells, q = [], prior.q
    for k, block in enumerate(blocks):
        members = list(places[:, block].T) if shared else [places[:, block].ravel()]
        norms = np.array([np.linalg.norm(x[cell]) for cell in members])
        scale = getattr(prior, prior.scale_name)
        scale = scale[k] if np.ndim(scale) else scale
        if prior.scale_name == "b":
            dimension = max(informative[block].sum() * len(places), 1) / q
            rate = (prior.a + dimension) / (scale + (norms**q).sum())
        else:
            rate = 1 / (2 * scale**2 if prior.scale_name == "sigma" else scale)
        for cell, norm in zip(members, norms, strict=True):
            if rate:
                cells.append((cell, rate, q) if q >= 1 else (cell, rate * q * norm ** (q - 1), 1))
    return cells


def _graph(problem, model, X, weight):
    seen = ~np.isnan(X)
    weight, p = weight * seen.any(axis=1), X.shape[1]
    counts, n = weight @ seen, weight.sum()
    centred = X - weight @ np.nan_to_num(X) / counts
    deviations = np.sqrt(weight @ np.nan_to_num(centred) ** 2 / counts)
    outer = np.outer(deviations, deviations)
    omega, Z = model.precision_ * outer, np.nan_to_num((X - model.location_) / deviations)
    assert np.array_equal(omega, omega.T), "the precision matrix is not symmetric"
    root, unknown = np.linalg.cholesky(omega), np.zeros((p, p))
    for k in np.flatnonzero(~seen.all(axis=1)):  # the expected covariance, given what was seen
        gaps = np.ix_(~seen[k], ~seen[k])
        inverse = np.linalg.inv(omega[gaps])
        Z[k, ~seen[k]] = -inverse @ (omega @ Z[k])[~seen[k]]
        unknown[gaps] += weight[k] * inverse
    # Eta is omega in the basis in which the answer is the identity.
    scatter = ((Z @ root).T * weight) @ (Z @ root) + root.T @ unknown @ root
    undo, (rows, columns) = solve_triangular(root, np.eye(p), lower=True), np.triu_indices(p)
    factors = (np.ones((p, p)) if problem.options["standardize"] else outer)[rows, columns]
    basis = np.zeros((len(rows), p, p))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = (
        factors
    )
    matrix, x = (undo @ basis @ undo.T).reshape(len(rows), -1).T, omega[rows, columns] / factors

    def smooth(e):
        values = np.linalg.eigvalsh(np.nan_to_num(e, posinf=0, neginf=0).reshape(-1, p, p))
        return (e @ scatter.ravel() - n * np.log(values).sum(axis=1)) / 2

    def slack(x):
        scaled = np.tensordot(x, basis, 1) * np.outer(problem.sizes, problem.sizes) / outer
        if problem.constraint in ("floor", "ceiling"):
            values = np.linalg.eigvalsh(np.nan_to_num(scaled, posinf=0, neginf=0))
            return values - 1.2 if problem.constraint == "floor" else 2 - values
        return -scaled[:, *np.triu_indices(p, 1)] if problem.constraint else x[:, :0]

    places = np.flatnonzero((rows != columns) | problem.options["penalize_diagonal"])[None]
    cells, none = _cells(model.prior_, x, places, np.ones(places.size, bool)), np.zeros(p * p)
    blur, level = 4e-16 * np.abs(matrix) @ np.abs(x), np.zeros((0, len(x)))
    eta = np.eye(p).ravel()
    return Bound(x, eta, matrix, smooth, none + n / 2, none, none, blur, cells, slack, level)
