"""Detecting data that an unpenalised coefficient can fit ever better by growing without limit."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model._common import (
    CVXPY_LOCK,
    Floats,
    InfeasibleError,
    Mask,
    SolverError,
    UnboundedError,
)
from hal_cvx._model._loss import Unpenalised
from hal_cvx._mstep._solvers import Program, SolveCounts

SATURATED = 14.0  # a run towards infinity has passed this linear predictor when a solver stops
_FAR = 1000.0


def refuse_separation(margins: Floats, one_sided: Mask, x: Floats, free: Unpenalised) -> None:
    """Raise if some allowed direction raises a one-sided margin, and harms no other.

    ``margins`` has a row for each observation and a column for each free entry of ``x``.
    """
    sizes = np.abs(margins).max(axis=0)
    sizes[sizes == 0] = 1.0
    margins = margins / sizes
    with CVXPY_LOCK:
        direction = cp.Variable(len(sizes))
        gains = margins[one_sided] @ direction
        constraints: list[Any] = [gains >= 0, cp.sum(gains) <= 1]
        if not one_sided.all():
            constraints.append(margins[~one_sided] @ direction == 0)
        reach = _FAR * one_sided.sum() / sizes
        embedding = sparse.csc_array(
            (reach, (free.index, np.arange(len(sizes)))), shape=(len(x), len(sizes))
        )
        constraints += free.constraints(x + embedding @ direction)
        try:
            gain = -Program(-cp.sum(gains), constraints, "auto", SolveCounts()).solve()
        except (InfeasibleError, SolverError):
            return
    if gain > 0.5:
        raise UnboundedError(
            "There is no finite estimate because of separation: the unpenalised columns, with the "
            "intercept, fit some rows perfectly, so their coefficients grow without limit. Give "
            "those columns a finite prior scale, bound them with constraints, or for two classes "
            "use HALClassifier(jeffreys='prior')."
        )


def has_full_rank(rows: Floats) -> bool:
    """Whether rows that are not saturated already pin every direction."""
    gram = rows.T @ rows
    sizes = np.sqrt(gram.diagonal())
    return bool(sizes.all() and np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0] > 1e-9)
