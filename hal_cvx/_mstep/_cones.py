"""Constraints in CVXPY's canonical form, scaled so that their terms are of size one."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model._common import CVXPY_LOCK, Floats, Ints, NoRule
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._cvxpy import FAULTS_OF_CVXPY, first_column
from hal_cvx._mstep._projections import Orthant, SecondOrder, Semidefinite, triangle

_MOST_BALANCING_ROUNDS = 8  # each reaches helper variables one atom deeper in an expression


class Cone(NamedTuple):
    """``limit - matrix @ x`` lies in a cone, and ``project`` maps onto the dual of that cone."""

    matrix: Any  # by columns, since working sets pick them
    transpose: Any
    limit: Floats
    project: Callable[[Floats], Any]


class Cones(NamedTuple):
    """Cones over the unknowns, then copies of some, then the canonical form's own variables."""

    members: list[Cone]
    units: Floats


def read_cones(constraints: Constraints, copied: Ints, units: Floats) -> Cones:
    size, parts = len(units), []  # each on the unknowns divided by their units
    copies = size + np.arange(len(copied))
    rows = constraints.rows
    if rows is not None:
        scaled = rows.matrix @ sparse.diags_array(units)
        parts.append((scaled, rows.limit, partial(Orthant, free=rows.equality)))
    if len(copied):
        entries = (
            np.repeat([1.0, -1.0], len(copied)),
            (np.tile(copies - size, 2), np.r_[copied, copies]),
        )
        ties = sparse.csr_array(entries), np.zeros(len(copied))
        parts.append((*ties, partial(Orthant, free=np.ones(len(copied), bool))))
    helpers = 0
    if constraints.others:
        matrix, limit, kinds = _canonical(constraints.others, constraints.scaled)
        matrix, limit = _balanced(matrix, limit, kinds, size)
        helpers, gap = matrix.shape[1] - size, sparse.csr_array((len(limit), len(copied)))
        matrix = sparse.hstack([matrix[:, :size], gap, matrix[:, size:]], format="csr")
        parts += [(matrix[place], limit[place], project) for place, project in kinds]
    units, members = np.concatenate([units, units[copied], np.ones(helpers)]), []
    for matrix, limit, project in parts:
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.resize((len(limit), len(units)))
        matrix = sparse.csc_array(matrix @ sparse.diags_array(1 / units))
        members.append(Cone(matrix, matrix.T, limit, project))
    return Cones(members, units)


def _canonical(listed: list[Any], variable: Any) -> tuple[Any, Floats, list[tuple[slice, Any]]]:
    """The matrix, with the variable's columns first; the limit; and the rows of each cone."""
    with CVXPY_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Defaulting to the SCIPY backend")
        problem = cp.Problem(cp.Minimize(cp.sum(variable)), listed)
        try:
            data = problem.get_problem_data(cp.SCS, ignore_dpp=True)[0]
        except (*FAULTS_OF_CVXPY, cp.SolverError) as error:
            raise NoRule("no rule for a constraint that CVXPY cannot compile alone") from error
    dims, matrix = data["dims"], sparse.csc_array(data["A"])
    if dims.exp or dims.p3d or getattr(dims, "pnd", None):
        raise NoRule("no rule for a constraint that needs an exponential or a power cone")
    own = first_column(data, variable) + np.arange(variable.size)
    matrix = sparse.csr_array(matrix[:, np.r_[own, np.delete(np.arange(matrix.shape[1]), own)]])
    matrix.eliminate_zeros()
    # Rows that hold whatever the point is, such as the symmetry of a symmetric matrix, are dropped.
    linear, limit = np.arange(dims.zero + dims.nonneg), data["b"]
    linear = linear[(np.diff(matrix.indptr)[linear] > 0) | (limit[linear] != 0)]
    kept = np.r_[linear, dims.zero + dims.nonneg : len(limit)]
    kinds: list[Any] = [(len(linear), partial(Orthant, free=linear < dims.zero))]
    kinds += [(k * len(list(run)), partial(SecondOrder, size=k)) for k, run in groupby(dims.soc)]
    kinds += [(k * (k + 1) // 2, partial(Semidefinite, order=k)) for k in dims.psd]
    ends = np.cumsum([count for count, _ in kinds])
    places = [(slice(end - n, end), kind) for end, (n, kind) in zip(ends, kinds, strict=True) if n]
    return matrix[kept], limit[kept], places


def _balanced(matrix: Any, limit: Floats, kinds: list[Any], size: int) -> tuple[Any, Floats]:
    """Sizes spread from the unknowns to their rows, on to the helper variables, and so on."""
    sizes, columns = abs(matrix), (np.arange(matrix.shape[1]) < size) * 1.0
    for _ in range(_MOST_BALANCING_ROUNDS):
        rows = (sizes @ sparse.diags_array(columns)).max(axis=1).toarray().ravel()
        for place, kind in kinds:
            rows[place] = _keeping_the_cone(rows[place], kind.keywords)
        factors = np.divide(1, rows, out=np.zeros(len(rows)), where=rows > 0)
        reach = (sparse.diags_array(factors) @ sizes).max(axis=0).toarray().ravel()
        found = (columns == 0) & (reach > 0)
        if not found.any():
            break
        columns[found] = 1 / reach[found]
    factors[factors == 0], columns[columns == 0] = 1.0, 1.0
    scaled = sparse.diags_array(factors) @ matrix @ sparse.diags_array(columns)
    return sparse.csr_array(scaled), limit * factors


def _keeping_the_cone(sizes: Floats, shape: dict[str, Any]) -> Floats:
    """Sizes for rows, such that dividing by them maps the cone onto itself."""
    if "size" in shape:
        return sizes.reshape(-1, shape["size"]).max(axis=1).repeat(shape["size"])
    if "order" not in shape:
        return sizes
    rows, columns, _, places = triangle(shape["order"])
    diagonal = sizes[places.diagonal()]
    diagonal = np.where(diagonal > 0, diagonal, sizes[places].max(axis=1))
    diagonal = np.sqrt(np.where(diagonal > 0, diagonal, sizes.max()))
    return diagonal[rows] * diagonal[columns]
