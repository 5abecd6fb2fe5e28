"""A user's constraints on the unknowns, and their matrices where they are linear."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model._common import (
    CVXPY_LOCK,
    INFEASIBLE_MESSAGE,
    Expression,
    Floats,
    InfeasibleError,
    Ints,
    Mask,
)
from hal_cvx._model._convexity import require_convex_constraints

ROW_TOLERANCE = 1e-9  # rows are scaled so that their terms are typically of size one


@dataclass(frozen=True)
class Rows:
    """``matrix @ x <= bound``, with equality in the marked rows."""

    matrix: Any
    bound: Floats
    equality: Mask

    def excess(self, x: Floats) -> Floats:
        """Each row's left side less its right side, relative to the size of its terms."""
        return (self.matrix @ x - self.bound) / (1.0 + abs(self.matrix) @ np.abs(x))

    def tight(self, x: Floats) -> Mask:
        return self.equality | (self.excess(x) >= -ROW_TOLERANCE)

    def violated(self, x: Floats) -> Mask:
        excess = self.excess(x)
        return np.where(self.equality, np.abs(excess), excess) > ROW_TOLERANCE

    def touching(self, index: Ints) -> Ints:
        return np.flatnonzero(abs(self.matrix[:, index]).sum(axis=1))

    def __getitem__(self, rows: Ints) -> "Rows":
        return Rows(self.matrix[rows], self.bound[rows], self.equality[rows])

    def conic(self, x: Expression, sizes: Floats | float = 1.0) -> list[tuple[Mask, Any]]:
        """The equalities and the inequalities in CVXPY, each beside the rows that it holds."""
        if not len(self.bound):
            return []
        gap = (self.matrix @ x - self.bound) / sizes
        kinds = [rows for rows in (self.equality, ~self.equality) if rows.any()]
        return [
            (rows, gap[rows] == 0 if rows is self.equality else gap[rows] <= 0) for rows in kinds
        ]

    def multipliers(self, blocks: list[tuple[Mask, Any]]) -> Floats:
        """The duals of what `conic` gave, once it is solved."""
        multipliers = np.zeros(len(self.bound))
        for rows, constraint in blocks:
            multipliers[rows] = constraint.dual_value
        return multipliers


@dataclass(frozen=True)
class Signs:
    """Entries that may not be negative, or not positive. Both together mean a known zero."""

    nonnegative: Mask
    nonpositive: Mask

    def __getitem__(self, index: Ints) -> "Signs":
        return Signs(self.nonnegative[index], self.nonpositive[index])

    def blocked(self, direction: Floats) -> Mask:
        """Where a move from zero in this direction is forbidden."""
        return (self.nonnegative & (direction < 0)) | (self.nonpositive & (direction > 0))

    def conic(self, x: Expression) -> list[Any]:
        above, below = self.nonnegative, self.nonpositive
        listed = [x[above & below] == 0] if (above & below).any() else []
        listed += [x[above & ~below] >= 0] if (above & ~below).any() else []
        return listed + ([x[below & ~above] <= 0] if (below & ~above).any() else [])


class Constraints:
    """Constraints given as a function of ``x``.

    Linear ones are split into ``signs`` and general ``rows``, because a sign is a kink at zero,
    which an active set handles as cheaply as the l1 penalty itself.
    """

    def __init__(self, function: Callable[[Expression], Any] | None, units: Floats) -> None:
        self._function = function
        self._units = units
        self.present = self.linear = False
        self.signs: Signs | None = None
        self.rows: Rows | None = None
        with CVXPY_LOCK:
            scaled = cp.Variable(len(units), name="x") if function else None
            listed = self(cp.multiply(units, scaled)) if function else []
            self.present = bool(listed)
            self.linear = all(_is_linear(constraint, scaled) for constraint in listed)
            if self.present and self.linear:
                self._read_matrices(listed, scaled)

    def __call__(self, x: Expression) -> list[Any]:
        return require_convex_constraints(self._function(x)) if self._function else []

    def conic(self, x: Expression, keep: Ints | None = None) -> tuple[list[Any], Callable]:
        """CVXPY constraints on the entries ``keep``, and a reader of the rows' gradient."""
        if not self.linear:
            return self(x), lambda: 0.0
        keep = np.arange(len(self._units)) if keep is None else keep
        listed = []
        if self.signs is not None:
            listed = self.signs[keep].conic(cp.multiply(1 / self._units[keep], x[keep]))
        if self.rows is None:
            return listed, lambda: 0.0
        needed = self.rows.violated(np.zeros(len(self._units)))
        needed[self.rows.touching(keep)] = True
        rows = self.rows[np.flatnonzero(needed)]
        blocks = rows.conic(x)
        listed += [constraint for _, constraint in blocks]
        return listed, lambda: rows.matrix.T @ rows.multipliers(blocks)

    def _read_matrices(self, listed: list[Any], scaled: Expression) -> None:
        scaled.value = np.zeros(scaled.size)
        matrix = sparse.vstack([_jacobian(each.expr, scaled) for each in listed], format="csr")
        matrix.eliminate_zeros()
        bound = -np.concatenate([np.ravel(_constant(each.expr), order="F") for each in listed])
        equality = np.repeat(
            [isinstance(each, cp.constraints.Equality) for each in listed],
            [each.expr.size for each in listed],
        )
        if np.isnan(bound).any() or not np.isfinite(matrix.data).all():
            raise ValueError("The constraints contain NaN or an infinite coefficient.")
        terms = np.diff(matrix.indptr)
        decided = (terms == 0) | np.isinf(bound)
        if (decided & np.where(equality, bound != 0, bound < 0)).any():
            raise InfeasibleError(INFEASIBLE_MESSAGE)

        is_sign = (terms == 1) & (bound == 0)
        if is_sign.any():
            first = matrix.indptr[:-1][is_sign]
            entry, factor = matrix.indices[first], matrix.data[first]
            self.signs = Signs(np.zeros(scaled.size, bool), np.zeros(scaled.size, bool))
            self.signs.nonnegative[entry[(factor < 0) | equality[is_sign]]] = True
            self.signs.nonpositive[entry[(factor > 0) | equality[is_sign]]] = True
        general = np.flatnonzero(~is_sign & ~decided)
        if len(general):
            size = abs(matrix[general]).max(axis=1).toarray().ravel()
            rows = sparse.diags_array(1 / size) @ matrix[general]
            rows = sparse.csr_array(rows @ sparse.diags_array(1 / self._units))
            self.rows = Rows(rows, bound[general] / size, equality[general])


def _is_linear(constraint: Any, x: Expression) -> bool:
    return (
        isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality)
        and constraint.expr.is_affine()
        and [variable.id for variable in constraint.variables()] == [x.id]
    )


def _constant(affine: Expression) -> Any:
    """``affine.value``, which CVXPY gets wrong by broadcasting after a flat ``upper_tri``."""
    if affine.args and not affine.is_constant():
        value = affine.numeric([_constant(arg) for arg in affine.args])
    else:
        value = affine.value
    return value if sparse.issparse(value) else np.reshape(value, affine.shape)


def _jacobian(affine: Expression, x: Expression) -> Any:
    gradient = affine.grad[x]
    if not sparse.issparse(gradient):
        gradient = np.reshape(gradient, (x.size, affine.size))
    return sparse.csr_array(gradient.T)
