"""The CVXPY form of a loss. A loss writes itself once, in symbols, and gets its variables here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from hal_cvx._model._cells import pick, times
from hal_cvx._model._common import Expression, Floats, Ints


class Symbol(NamedTuple):
    """A named part of ``x``, such as ``beta`` or ``omega``."""

    name: str
    positions: Ints  # in x, in the symbol's shape; a symmetric matrix has each pair twice
    shift: Any = 0.0  # a first guess that the paper's symbol includes, and x leaves out
    own: Expression = None  # if the model brings its own variable, with its attributes


class Notation(Enum):
    """What stands for the symbols."""

    SOLVER = auto()  # one flat variable, in units that suit a solver
    FLAT = auto()  # the same in the units of x, to be read
    PAPER = auto()  # a variable for each symbol

    def balanced(self, factors: Floats, expression: Expression) -> Expression:
        """For a solver, the expression times factors that make it of size one."""
        return times(factors, expression, "balance") if self is Notation.SOLVER else expression

    def named(self, expression: Expression, name: str, unit: Any) -> tuple[Expression, list[Any]]:
        """A variable tied to a costly expression, so that CVXPY compiles that only once."""
        if self is Notation.PAPER:
            return expression, []
        unit = unit if self is Notation.SOLVER else 1.0
        variable = cp.Variable(expression.shape, name=name)
        return times(unit, variable), [times(1 / unit, expression) == variable]


@dataclass(frozen=True)
class ConicForm:
    """The majoriser of a loss, in CVXPY."""

    objective: Expression
    constraints: list[Any] = field(default_factory=list)
    parameters: dict[str, Any] = field(default_factory=dict)  # named as in State.latents
    restricts_x: bool = False  # whether the constraints do more than define helper variables
    unit: float = 1.0  # what the loss was divided by
    arrays: dict[str, Floats] = field(default_factory=dict)  # names for data, when it is printed
    snapped: Callable[[Floats], Floats] | None = None  # makes exact what else the duals show
    x: Expression = None  # all the unknowns, flat
    variables: Sequence[Symbol] = ()  # each as the `own` of the part of x that it holds


def substituted_form(
    conic: Callable[[Mapping[str, Expression], Notation], ConicForm],
    symbols: Sequence[Symbol],
    units: Floats,
    notation: Notation,
) -> ConicForm:
    variables = [each for each in symbols if each.own is not None]
    values = {each.name: each.own for each in variables}
    others = [each for each in symbols if each.own is None]
    if notation is Notation.PAPER:
        for each in others:
            symmetric = _is_symmetric(each.positions)
            values[each.name] = cp.Variable(each.positions.shape, each.name, symmetric=symmetric)
        variables = [each._replace(own=values[each.name]) for each in others] + variables
    elif others:
        covered = np.unique(np.concatenate([each.positions.ravel() for each in others]))
        flat = cp.Variable(len(covered), name=others[0].name)
        flat = times(units[covered], flat, "units") if notation is Notation.SOLVER else flat
        for each in others:
            values[each.name] = arranged(flat, np.searchsorted(covered, each.positions))
        variables = [Symbol(others[0].name, covered, own=flat), *variables]
    return replace(conic(values, notation), x=_flattened(variables), variables=variables)


def arranged(x: Expression, positions: Ints) -> Expression:
    """The entries of a flat expression at these positions, in their shape."""
    if not positions.ndim:
        return x[int(positions)]
    entries = pick(x, positions.ravel())
    if positions.ndim == 1:
        return entries
    entries = cp.reshape(entries, positions.shape, order="C")
    return cp.symmetric_wrap(entries) if _is_symmetric(positions) else entries


def _is_symmetric(positions: Ints) -> bool:
    is_matrix = positions.ndim == 2 and positions.size > 1
    return is_matrix and np.array_equal(positions, positions.T)


def _flattened(variables: Sequence[Symbol]) -> Expression:
    """The inverse of `arranged`: ``x``, from the variables that hold its parts."""
    pieces = []
    for _, _, shift, variable in variables:
        piece = variable - shift if np.any(shift) else variable
        pieces.append(piece if piece.ndim == 1 else cp.vec(piece, order="C"))
    positions = np.concatenate([each.positions.ravel() for each in variables])
    first_places = np.unique(positions, return_index=True)[1]
    return pick(pieces[0] if len(pieces) == 1 else cp.hstack(pieces), first_places)
