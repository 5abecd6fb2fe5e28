"""CVXPY variables as entries of a flat vector, and what their attributes demand."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hal_cvx._model._common import Expression, Floats, Ints, NoRule

_SYMMETRIC = ("symmetric", "PSD", "NSD")


def positions_of(variables: Iterable[Any], start: int = 0) -> tuple[list[Ints], int]:
    """Where each variable's entries stand when all are listed in turn, and where the list ends.

    Entries are listed row by row. A symmetric matrix lists only its upper triangle.
    """
    listed = []
    for variable in variables:
        positions = np.arange(variable.size).reshape(variable.shape)
        if any(variable.attributes[name] for name in _SYMMETRIC):
            upper = np.minimum(positions, positions.swapaxes(-1, -2))
            positions = (np.cumsum(upper == positions) - 1)[upper]
        listed.append(np.asarray(start + positions))
        start += int(positions.max(initial=-1)) + 1
    return listed, start


def write_values(variables: Iterable[Any], positions: Iterable[Ints], x: Floats) -> None:
    """Write into ``x`` the values of the variables that have one."""
    for variable, places in zip(variables, positions, strict=True):
        if variable.value is not None:
            x[places] = variable.value


def attribute_constraints(variables: Iterable[Any], stand_ins: Iterable[Expression]) -> list[Any]:
    """What attributes such as ``nonneg=True`` demand, of an expression in each variable's place.

    Symmetry needs no constraint, since a pair has one position.
    """
    listed = []
    for variable, value in zip(variables, stand_ins, strict=True):
        for name, setting in variable.attributes.items():
            if setting is None or setting is False or name == "symmetric":
                continue
            if name in ("nonneg", "pos"):
                listed.append(value >= 0)
            elif name in ("nonpos", "neg"):
                listed.append(value <= 0)
            elif name == "bounds":
                low, high = variable.bounds  # with an infinity where the setting has None
                listed += [value >= low, value <= high]
            elif name in ("PSD", "NSD") and variable.ndim == 2:
                listed.append(value >> 0 if name == "PSD" else value << 0)
            else:
                raise NoRule(f"no rule for a variable with the attribute {name}")
    return listed
