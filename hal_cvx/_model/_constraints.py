"""A user's constraints on the unknowns, and their matrices where they are linear."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model._affine import Affine, AffineReader, flat, value_of
from hal_cvx._model._common import (
    CVXPY_LOCK,
    INFEASIBLE_MESSAGE,
    Expression,
    Floats,
    InfeasibleError,
    Ints,
    Mask,
    NoRule,
)
from hal_cvx._model._convexity import require_convex_constraints, require_values
from hal_cvx._model._memory import require_room_for


@dataclass(frozen=True)
class Rows:
    """``matrix @ x <= limit``, with equality in the marked rows. Terms are of size about one."""

    matrix: Any
    limit: Floats
    equality: Mask

    def conic(self, x: Expression) -> list[Any]:
        equal, below = np.flatnonzero(self.equality), np.flatnonzero(~self.equality)
        listed = [self.matrix[equal] @ x == self.limit[equal]] if len(equal) else []
        return listed + ([self.matrix[below] @ x <= self.limit[below]] if len(below) else [])


@dataclass(frozen=True)
class Signs:
    """Entries that may not be negative, or not positive. Both together mean a known zero."""

    nonnegative: Mask
    nonpositive: Mask

    def __getitem__(self, index: Ints) -> "Signs":
        return Signs(self.nonnegative[index], self.nonpositive[index])

    def padded(self, size: int) -> "Signs":
        more = np.zeros(size - len(self.nonnegative), bool)
        return Signs(np.append(self.nonnegative, more), np.append(self.nonpositive, more))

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

    They are read as ``signs``, general linear ``rows``, and ``others``, which stay in CVXPY as
    constraints on ``scaled``, a variable for ``x / units``.
    """

    def __init__(self, function: Callable[[Expression], Any] | None, units: Floats) -> None:
        self._function, self._units = function, units
        self.present = False
        self.signs: Signs | None = None
        self.rows: Rows | None = None
        self.others: list[Any] = []
        if function is None:
            return
        with CVXPY_LOCK:
            self.scaled = cp.Variable(len(units), name="x")
            listed = self(cp.multiply(units, self.scaled))
            reader, linear = AffineReader([self.scaled], len(units)), []
            for constraint in listed:
                try:
                    linear.append((_linear_side(reader, constraint), constraint))
                except NoRule:
                    self.others.append(constraint)
        self.present = bool(listed)
        if linear:
            equal = [isinstance(each, cp.constraints.Equality) for _, each in linear]
            sizes = [len(side.constant) for side, _ in linear]
            self._sort_rows(Affine.stack([side for side, _ in linear]), np.repeat(equal, sizes))

    def __call__(self, x: Expression) -> list[Any]:
        if self._function is None:
            return []
        with CVXPY_LOCK:
            listed = require_convex_constraints(self._function(x))
            require_values(listed)
            require_room_for(listed)
        return listed

    @property
    def general(self) -> bool:
        """Whether any is more than a sign."""
        return self.rows is not None or bool(self.others)

    def conic(self, x: Expression) -> list[Any]:
        if self.others:
            return self(x)
        listed = [] if self.signs is None else self.signs.conic(cp.multiply(1 / self._units, x))
        return listed if self.rows is None else listed + self.rows.conic(x)

    def slack(self, x: Floats) -> float:
        """The least room that a general constraint leaves, roughly relative to its terms.

        It is negative if one is violated, or if that cannot be told without solving for more.
        """
        slack = np.inf
        if (rows := self.rows) is not None:
            room = (rows.limit - rows.matrix @ x) / (1 + np.abs(rows.limit))
            slack = -1.0 if rows.equality.any() else room.min()
        for each in self.others:
            kinds = cp.constraints.Inequality | cp.constraints.PSD
            if not isinstance(each, kinds) or len(each.variables()) != 1:
                return -1.0
            with np.errstate(all="ignore"):
                leaves = {self.scaled.id: x / self._units}
                sides = [flat(value_of(arg, leaves), each.shape) for arg in each.args]
                if isinstance(each, cp.constraints.PSD):
                    matrix = sides[0].reshape(each.shape)
                    values = np.linalg.eigvalsh(matrix + matrix.swapaxes(-1, -2))
                    room = values / (np.abs(values).mean() or 1.0)
                else:
                    room = (sides[1] - sides[0]) / (np.abs(sides).max() or 1.0)
            slack = min(slack, np.nan_to_num(room, nan=-1.0).min())
        return float(slack)

    def active_at(self, x: Floats) -> bool:
        """Whether ``x`` is on a boundary, beyond one, or cannot be shown to be clear of them."""
        if (signs := self.signs) is not None:
            sizes = x / self._units
            if (signs.blocked(sizes - 1e-9) | signs.blocked(sizes + 1e-9)).any():
                return True
        return self.slack(x) < 1e-5

    def _sort_rows(self, sides: Affine, equality: Mask) -> None:
        matrix, limit, count = sides.matrix.copy(), -sides.constant, len(self._units)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if np.isnan(limit).any() or not np.isfinite(matrix.data).all():
            raise ValueError("The constraints contain NaN or an infinite coefficient.")
        terms = np.diff(matrix.indptr)
        decided = (terms == 0) | np.isinf(limit)
        if (decided & np.where(equality, limit != 0, limit < 0)).any():
            raise InfeasibleError(INFEASIBLE_MESSAGE)

        is_sign = (terms == 1) & (limit == 0)
        if is_sign.any():
            first = matrix.indptr[:-1][is_sign]
            entry, factor = matrix.indices[first], matrix.data[first]
            self.signs = Signs(np.zeros(count, bool), np.zeros(count, bool))
            self.signs.nonnegative[entry[(factor < 0) | equality[is_sign]]] = True
            self.signs.nonpositive[entry[(factor > 0) | equality[is_sign]]] = True
        general = np.flatnonzero(~is_sign & ~decided)
        if len(general):
            size = abs(matrix[general]).max(axis=1).toarray().ravel()
            rows = sparse.diags_array(1 / size) @ matrix[general]
            rows = sparse.csr_array(rows @ sparse.diags_array(1 / self._units))
            self.rows = Rows(rows, limit[general] / size, equality[general])


def _linear_side(reader: AffineReader, constraint: Any) -> Affine:
    """The left side less the right, if the constraint is linear and has no variables of its own."""
    if not isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
        raise NoRule("not a linear constraint")
    return reader.read(constraint.expr)
