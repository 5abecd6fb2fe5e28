"""The coordinates in which a search sees the loss around a refit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hal_cvx._em._loop import Run
from hal_cvx._em._saddles import curvature_within_constraints
from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._tuning._freedom import bends
from hal_cvx._tuning._refits import Refit, Refits

LARGEST_SUPPORT = 2500  # coefficients; beyond this, a model's matrix is too costly


class Axes(NamedTuple):
    """Those of some cells, cell by cell, and then those that are in every support."""

    cells: Mask
    sizes: Ints  # how many axes each of those has
    widths: Floats  # and how many degrees of freedom
    others: float  # the degrees of freedom of the cells that stay as they are
    complete: bool  # whether every cell that may move is among them
    centre: Floats
    gradient: Floats  # with that of any part of the prior that shrinks
    hessian: Floats  # of the loss alone
    added: Floats | float  # the Hessian of those parts
    noise: Floats
    support: Callable[[Mask], Mask]  # from which of these cells are kept
    point: Callable[[Floats], Floats]  # x, from a value on each axis


def entry_axes(refits: Refits, fit: Refit, run: Run, movable: Mask, most_waiting: int) -> Axes:
    """The entries of a refit's cells, and of the most promising others."""
    state, loss, cells = run.end.loss, refits.loss, refits.cells
    gradient, noise = run.solution.gradient(state), loss.noise(state)
    z_scores = cells.lengths(gradient / noise) / np.sqrt(cells.sizes)
    waiting = np.flatnonzero(movable & ~fit.support)
    waiting = waiting[np.argsort(-z_scores[waiting], kind="stable")]
    chosen, complete = with_first(movable & fit.support, waiting, cells.sizes, most_waiting)
    always = np.ones(len(state.x), bool)
    always[cells.index[(chosen | ~fit.support)[cells.owner]]] = False
    index = np.append(cells.subset(chosen).index, np.flatnonzero(always))

    order = np.argsort(index)
    places = np.argsort(order)
    added = bends(refits.shrinking, state.x, loss.units)[index]

    def support(kept: Mask) -> Mask:
        found = fit.support.copy()
        found[chosen] = kept
        return found

    return Axes(
        cells=chosen,
        sizes=cells.sizes[chosen],
        widths=loss.identified_share * refits.widths[chosen],
        others=refits.size(fit.support & ~chosen),
        complete=complete,
        centre=state.x[index],
        gradient=gradient[index] + added * state.x[index],
        hessian=curvature_within_constraints(loss, run, index[order])[places][:, places],
        added=np.diag(added) if refits.shrinks else 0.0,
        noise=noise[index],
        support=support,
        point=lambda values: np.bincount(index, values, len(fit.x)),
    )


def with_first(kept: Mask, waiting: Ints, sizes: Ints, most: int) -> tuple[Mask, bool]:
    """The kept cells and the first that wait, up to so many axes, and whether that is all."""
    fitting = np.cumsum(sizes[waiting]) - sizes[waiting] < most
    chosen = kept.copy()
    chosen[waiting[fitting & (sizes[waiting] <= LARGEST_SUPPORT)]] = True
    return chosen, bool(fitting.all())
