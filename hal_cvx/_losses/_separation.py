"""Detecting data that an unpenalised coefficient can fit ever better by growing without limit."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._likelihoods._base import evaluate_loss
from hal_cvx._losses._design import Design
from hal_cvx._losses._row_terms import RowMajoriser
from hal_cvx._model._common import (
    CVXPY_LOCK,
    Floats,
    InfeasibleError,
    Mask,
    SolverError,
    UnboundedError,
    lazy,
)
from hal_cvx._model._loss import Unpenalised
from hal_cvx._mstep._solvers import Program, SolveCounts

SATURATED = 14.0  # a run towards infinity has passed this linear predictor when a solver stops
_FAR = 1000.0


class RowSeparation:
    """The check for a loss with a term for each row. A set of columns is examined only once."""

    def __init__(self, design: Design, majoriser: RowMajoriser) -> None:
        self._design, self._majoriser, self._cleared = design, majoriser, set[bytes]()

    def check(self, eta: Floats, x: Floats, free: Unpenalised, failed: bool) -> None:
        if not (failed or np.abs(eta).max() > SATURATED):
            return
        index = free.index[self._design.informative[free.index]]
        if not len(index) or index.tobytes() in self._cleared:
            return
        columns = self._design.columns(index)
        if not failed and _has_full_rank(columns[np.abs(eta) <= SATURATED]):
            return
        if (sides := self._open_sides).any():
            margins = columns * np.where(sides == 0, 1, sides)[:, None]
            refuse_separation(margins, sides != 0, x, Unpenalised(index, free.constraints))
        self._cleared.add(index.tobytes())

    @lazy
    def _open_sides(self) -> Floats:
        """For each row, the sign of eta along which its loss keeps falling to a limit, or zero."""
        likelihood, latents, y, *_ = self._majoriser
        sides = np.zeros(len(y))
        for sign in (1.0, -1.0):
            near, middle, far, farther = (
                evaluate_loss(likelihood, np.full(len(y), sign * size), y, **latents)
                for size in (5.0, 10.0, 100.0, 500.0)
            )
            with np.errstate(invalid="ignore"):
                sides[(near > middle) & (middle >= far) & (np.abs(farther - far) < 1e-9)] = sign
        return sides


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


def _has_full_rank(rows: Floats) -> bool:
    """Whether rows that are not saturated already pin every direction."""
    gram = rows.T @ rows
    sizes = np.sqrt(gram.diagonal())
    return bool(sizes.all() and np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0] > 1e-9)
