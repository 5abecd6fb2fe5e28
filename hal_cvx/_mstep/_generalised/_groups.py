"""Norms of groups of rows, by a sequence of models that have only kinks and ridges.

A group's multiplier lies in a ball. Turn the group's rows so that the first points along that
multiplier. To second order the norm is then a kink on the first row, and a ridge on the others,
which is rigid while the group is zero. This is sequential quadratic programming on the dual.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._model._common import Floats
from hal_cvx._mstep._generalised._model import Answer, Model, RowPenalty
from hal_cvx._mstep._generalised._systems import RowMatrix, Systems
from hal_cvx._mstep._penalty import Groups

_MOST_TURNS = 30  # near the answer each doubles the digits
_STIFFEST = 1e7  # a ridge, over the loss's curvature, beyond which its group is held at zero
_KEPT = 0.05  # of a group's length in one turn; to close it at once can cycle
_ALIGNED = 1e-11  # of the largest force; a multiplier that is so near a subgradient is one


def minimiser_with_groups(
    model: Model, multipliers: Floats, minimiser: Callable[[Model, Floats, Floats], Answer | None]
) -> Answer | None:
    """``minimiser`` solves a model without groups, from a guess at its signs and multipliers."""
    systems, penalty, groups, z = model.systems, model.penalty, model.penalty.groups, model.z
    assert groups is not None
    leads, curved = np.append(True, np.diff(groups.labels) != 0), groups.weights > 0
    multipliers = np.where(curved, penalty.subgradient(z, multipliers), multipliers)
    radial = size = groups.lengths(z)
    variances = groups.total(systems.row_errors**2) / groups.total(np.ones(len(z)))
    for _ in range(_MOST_TURNS):
        along = np.where(curved, groups.directions(multipliers - penalty.ridge * z), leads)
        turn = _reflection(groups, along, leads)
        rows = RowMatrix(sparse.csr_array(turn @ systems.rows.sparse).sorted_indices())
        rows.independent = systems.rows.independent
        rows.ill_conditioned = systems.rows.ill_conditioned
        turned = Systems(rows, systems.hessian, 1 / systems.errors)

        bend = np.maximum(groups.lengths(multipliers), groups.weights) / size
        held = curved & ~(bend * variances < _STIFFEST)
        edge = np.where(held, np.inf, groups.weights * leads)
        ridge = np.where(curved & ~(leads | held), bend, penalty.ridge)
        flat = RowPenalty(penalty.low - edge, penalty.high + edge, ridge)
        signs = np.sign(np.where(curved, radial * leads, z))
        local = replace(model, systems=turned, z=turn @ model.z, penalty=flat)
        if (answer := minimiser(local, signs, turn @ multipliers)) is None:
            return None
        systems.rows.ill_conditioned = rows.ill_conditioned

        radial = np.abs(groups.total(answer.z * leads))
        z, multipliers = turn @ answer.z, turn @ answer.multipliers
        # A group that strains at zero is given room to turn, and loses it only by degrees.
        strain = np.maximum(groups.lengths(multipliers) - groups.weights, 0.0) * (radial == 0)
        size = np.maximum(np.maximum(radial, strain * variances), _KEPT * size)
        gaps = np.abs(penalty.subgradient(z, multipliers) - multipliers)[curved]
        largest = max(model.slope, np.abs(multipliers * systems.row_errors).max())
        if (gaps * systems.row_errors[curved] <= _ALIGNED * largest).all():
            return answer._replace(z=z, multipliers=multipliers)
    return None


def _reflection(groups: Groups, along: Floats, leads: Any) -> Any:
    """The symmetric orthogonal matrix that swaps each group's first axis with its direction."""
    along = np.where(groups.lengths(along) > 0, along, leads)
    # Householder's vector, with the sign that cancels nothing. A second sign undoes that one.
    sign = np.where(groups.total(along * leads) > 0, 1.0, -1.0)
    normal = groups.directions(along + sign * leads)
    count = len(along)
    columns = sparse.csr_array((normal, groups.labels, np.arange(count + 1)))
    turn = sparse.diags_array(2 * sign) @ columns @ columns.T - sparse.diags_array(sign)
    return sparse.csr_array(turn)
