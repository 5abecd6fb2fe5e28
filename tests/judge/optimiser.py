"""Trying to lower a bound, with SciPy's SLSQP and with searches along lines.

A claim is always a feasible point, valued exactly. So a weak search can miss a fault, but not
invent one.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

_LENGTHS = np.append(10.0 ** np.arange(-2.5, 2, 0.5), 10.0 ** np.arange(2, 11))
_STEP = 1e-4  # of central differences, in standard errors


def gain(bound):
    """How far the bound can be lowered, beyond rounding."""
    here = np.zeros((1, len(bound.x)))
    roots = bound.matrix * np.sqrt(bound.curvature)[:, None]
    stiffness = np.zeros(len(bound.x))
    for cell, weight, power in bound.cells:
        unit = min(weight, 1e100) ** (1 / power)
        stiffness[cell] += unit / (1 + unit * np.linalg.norm(bound.x[cell])) ** (1 - power / 2)
    roots = np.vstack([roots, np.diag(stiffness)])
    noise = np.linalg.norm(roots, axis=0)
    noise = np.where(
        noise > 1e-100, noise, np.linalg.norm(bound.matrix, axis=0) + ~roots.any(axis=0)
    )
    axes = np.diag(1 / noise)
    slopes = np.subtract(
        *(bound.loss(bound.eta + s * axes @ bound.matrix.T) for s in (_STEP, -_STEP))
    )
    lines = [*axes, *-axes]
    # A norm has no slope at zero, so such a group stays out of SLSQP, and gets a line of its own.
    shut = np.zeros(len(noise), bool)
    for cell, weight, power in bound.cells:
        if power == 1 and not bound.x[cell].any() and (len(cell) > 1 or weight == np.inf):
            shut[cell], line = True, np.zeros(len(noise))
            line[cell] = -(slopes * noise)[cell]
            lines.append(line / (np.linalg.norm(line * noise) or 1.0))
    steps = np.concatenate([length * np.array(lines) for length in _LENGTHS])
    steps = steps[~(steps @ bound.level.T).any(axis=1)]
    basis = np.eye(len(noise))[:, ~shut]
    if len(bound.level) and basis.size:
        basis = basis @ null_space(bound.level / noise @ basis)
    if basis.size:
        _, values, vectors = np.linalg.svd(roots / noise @ basis, full_matrices=False)
        found = _slsqp(bound, basis @ vectors.T / np.maximum(values, 1e-8) / noise[:, None])
        steps = np.vstack([steps, np.outer([1, 0.99, 0.5, 0.1, 0.01], found)])
    steps = steps[np.isfinite(steps).all(axis=1)]
    least = np.minimum(bound.slack(bound.x + here), 0) - 1e-15
    steps = np.vstack([here, steps[(bound.slack(bound.x + steps) >= least).all(axis=1)]])
    values = bound.value(steps)
    assert np.isfinite(values[0]), "the objective is not finite"
    best = values.argmin()
    return values[0] - values[best] - rounding(bound, steps[best]) if best else 0.0


def rounding(bound, step):
    """What the last digits of the answer, and of a step from it, are worth."""
    blur = np.diag(bound.blur + 4e-16 * np.abs(bound.matrix) @ np.abs(step))
    middle = bound.loss(bound.eta[None])[0]
    changes = [np.abs(bound.loss(bound.eta + sign * blur) - middle) for sign in (1, -1)]
    return np.maximum(*changes).sum() + 1e-13 * abs(bound.value(0 * step[None])[0])


def _slsqp(bound, whitening):
    """Each absolute value gets a variable that lies above it."""
    size = whitening.shape[1]
    lasso = [(c[0], w) for c, w, q in bound.cells if q == 1 and len(c) == 1 and w < np.inf]
    others = [(c, w, q) for c, w, q in bound.cells if q > 1 or (len(c) > 1 and bound.x[c].any())]
    kinked, through = bound.kinks > 0, bound.matrix @ whitening
    rows = np.vstack(
        [(bound.kinks[:, None] * through)[kinked], *(w * whitening[j] for j, w in lasso)]
    )
    start = (bound.kinks * (bound.eta - bound.corners))[kinked]
    start = np.append(start, [w * bound.x[j] for j, w in lasso])
    stencil = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def differences(function, z):
        values = function(z[:size] + stencil)
        return values[0], (values[1 : size + 1] - values[size + 1 :]).T / (2 * _STEP)

    def smooth(z):
        return bound.smooth(bound.eta + z @ through.T) + bound.penalty(z @ whitening.T, others)

    def slack(z):
        return bound.slack(bound.x + z @ whitening.T)

    def objective(z):
        value, slopes = differences(smooth, z)
        if not np.isfinite(slopes).all():
            return 1e30, np.zeros(len(z))
        return value - base + z[size:].sum(), np.append(slopes, np.ones(len(start)))

    def margins(z):
        inside, above = start + rows @ z[:size], z[size:] + np.abs(start)
        return np.concatenate([above - inside, above + inside, slack(z[None, :size])[0] / norms])

    def jacobian(z):
        own = differences(slack, z)[1] / norms[:, None]
        eye = np.eye(len(start))
        return np.block([[-rows, eye], [rows, eye], [own, np.zeros((len(own), len(start)))]])

    z = np.zeros(size + len(start))
    base, norms = smooth(stencil[:1])[0], np.linalg.norm(differences(slack, z)[1], axis=1)
    norms[norms == 0] = 1.0
    constraints = [{"type": "ineq", "fun": margins, "jac": jacobian}] if len(margins(z)) else []
    options = {"maxiter": 25, "ftol": 1e-8}
    found = minimize(
        objective, z, jac=True, method="SLSQP", constraints=constraints, options=options
    )
    return whitening @ found.x[:size]
