"""A convex quadratic model of a smooth loss, for a loss that has no conic form of its own."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpotrf

from hal_cvx._model._cells import times
from hal_cvx._model._common import Floats
from hal_cvx._model._forms import ConicForm, Notation
from hal_cvx._model._memory import require_memory

_LEAST_CURVATURE = 1e-8  # of the usual; it keeps the model's minimum finite
_BYTES_PER_ENTRY = 300  # of a matrix of Parameters, while CVXPY compiles it


def made_definite(hessian: Floats, noise: Floats, least: float = _LEAST_CURVATURE) -> Floats:
    """The matrix if it is positive definite, and otherwise with each eigenvalue's size.

    Nocedal and Wright (2006), "Numerical Optimization", section 3.4.
    """
    if not (np.isfinite(hessian).all() and dpotrf(hessian)[1]):
        return hessian
    units = np.outer(noise, noise)
    values, vectors = np.linalg.eigh(hessian / units)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T * units


def falling_direction(hessian: Floats, noise: Floats) -> Floats:
    """The direction of most negative curvature, in standard errors. Zeros if there is none."""
    if not (np.isfinite(hessian).all() and dpotrf(hessian)[1]):
        return np.zeros(len(noise))
    values, vectors = eigh(hessian / np.outer(noise, noise), subset_by_index=(0, 0))
    return vectors[:, 0] * (values[0] < -_LEAST_CURVATURE)


def with_local_model(form: ConicForm, units: Floats, notation: Notation) -> ConicForm:
    """The objective ``slope @ x + sum_squares(root @ x - centre) / 2``, in three Parameters."""
    size = len(units)
    reason = f"CVXPY would get a Hessian of {size:,} unknowns as Parameters. Use solver='auto'"
    require_memory(_BYTES_PER_ENTRY * size**2, reason)
    shapes = {"slope": (size,), "root": (size, size), "centre": (size,)}
    parameters = {name: cp.Parameter(shape, name=name) for name, shape in shapes.items()}
    slope, root, centre = parameters.values()
    x = times(1 / units, form.x) if notation is Notation.SOLVER else form.x
    objective = slope @ x + cp.sum_squares(root @ x - centre) / 2
    return replace(form, objective=objective, parameters=parameters)


def local_model(majoriser: Any, units: Floats) -> dict[str, Any]:
    """Those Parameters' values around a point, for unknowns that are counted in these units.

    The non-zeros get their exact Hessian where it is definite, so that the last steps are Newton's.
    """
    size = len(units)
    x, noise = majoriser.x[:size], majoriser.noise[:size]
    root, index = np.diag(noise), np.flatnonzero(x)
    if len(index):
        hessian = majoriser.hessian(index) / np.outer(noise[index], noise[index])
        values, vectors = np.linalg.eigh(hessian)
        sizes = np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))
        root[np.ix_(index, index)] = (vectors * sizes).T * noise[index]
    return {"slope": majoriser.gradient[:size] * units, "root": root * units, "centre": root @ x}
