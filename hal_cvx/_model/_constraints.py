"""A user's constraints on the unknowns, and their matrices where they are linear."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model._affine import Affine, AffineReader
from hal_cvx._model._common import (
    CVXPY_LOCK,
    INFEASIBLE_MESSAGE,
    Expression,
    Floats,
    InfeasibleError,
    Ints,
    Mask,
    NoRule,
    lazy,
)
from hal_cvx._model._convexity import broadcast_advice, require_convex_constraints, require_values
from hal_cvx._model._feasibility import generic, implied_by, is_measurable, room, satisfies
from hal_cvx._model._memory import require_room_for

_ON_A_SIGN = 1e-9  # in units; an entry this near to zero is held there by its sign
_ON_A_BOUNDARY = 1e-5  # relative; more room than a solver leaves in an active constraint
_ROUNDING = 1e-13  # relative; an equality that holds so well at any point is an identity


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
        self.advice: str | None = None  # about one that may not mean what was intended
        if function is None:
            return
        with CVXPY_LOCK:
            self.scaled = cp.Variable(len(units), name="x")
            self._listed = listed = self(cp.multiply(units, self.scaled))
            reader, linear = AffineReader([self.scaled], len(units)), []
            for constraint in listed:
                try:
                    linear.append((_linear_side(reader, constraint), constraint))
                except NoRule:
                    self.others.append(constraint)
        self.present, self.advice = bool(listed), broadcast_advice(self.others)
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
            inside = (rows.limit - rows.matrix @ x) / (1 + np.abs(rows.limit))
            slack = -1.0 if rows.equality.any() else inside.min()
        if not self.others:
            return float(slack)
        if len(self._measurable) < len(self.others) or self._least_room(self._implied, x) < 0:
            return -1.0
        return float(min(slack, self._least_room(self.others, x)))

    def active_at(self, x: Floats) -> bool:
        """Whether ``x`` is on a boundary, beyond one, or cannot be shown to be clear of them."""
        if (signs := self.signs) is not None:
            sizes = x / self._units
            if (signs.blocked(sizes - _ON_A_SIGN) | signs.blocked(sizes + _ON_A_SIGN)).any():
                return True
        return min(self.slack(x), self._least_room(self._implied, x)) < _ON_A_BOUNDARY

    def hold_at(self, x: Floats) -> bool:
        """Whether CVXPY's own values find no fault with ``x``."""
        if not self.present:
            return True
        listed = [*filter(self._can_measure, self._listed), *self._implied]
        return satisfies(listed, self._leaves, x, self._units)

    def _leaves(self, x: Floats) -> dict[int, Floats]:
        return {self.scaled.id: x / self._units}

    def _can_measure(self, constraint: Any) -> bool:
        """One with variables of its own could be judged only by solving for them."""
        alone = all(variable is self.scaled for variable in constraint.variables())
        return alone and is_measurable(constraint)

    @lazy
    def _measurable(self) -> list[Any]:
        return list(filter(self._can_measure, self.others))

    @lazy
    def _implied(self) -> list[Any]:
        """The domains of their atoms, but for the symmetry of a matrix that always has it."""
        listed = implied_by(arg for each in self._measurable for arg in each.args)
        anywhere = self._units * generic(len(self._units))

        def is_identity(constraint: Any) -> bool:
            inside, size = room(constraint, self._leaves(anywhere))
            return bool(inside.min() >= -_ROUNDING * size)

        equality = cp.constraints.Equality
        return [each for each in listed if not (isinstance(each, equality) and is_identity(each))]

    def _least_room(self, constraints: list[Any], x: Floats) -> float:
        least = np.inf
        for each in constraints:
            if isinstance(each, cp.constraints.Equality):
                return -1.0
            inside, size = room(each, self._leaves(x))
            least = min(least, np.nan_to_num(inside / (size or 1.0), nan=-1.0).min())
        return float(least)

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
