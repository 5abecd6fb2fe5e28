"""Priors on affine maps of the unknowns, for any loss.

A map that only picks out entries needs nothing more. The image of any other is appended to ``x``,
where it can be exactly zero, and an equality ties it to the unknowns.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._em._levelling import Levelling
from hal_cvx._model._affine import Affine, AffineReader, flat
from hal_cvx._model._common import CVXPY_LOCK, Expression, Floats, Ints, NoRule
from hal_cvx._model._forms import ConicForm, Notation, Symbol
from hal_cvx._model._loss import Loss, State, Unpenalised
from hal_cvx._model._numeric import value_of
from hal_cvx._model._sum import SumExpansion, with_idle_entries
from hal_cvx._mstep._routes import suits_a_solver

Map = Callable[[Expression], Expression]  # of the loss's flat unknowns
_UNMOVED = 1e-10  # in an image's units; a smaller move is rounding error
_UNTIED = 1e-3  # of an image's size; ten times the most that is rounded to an exact zero


class Image(NamedTuple):
    """A map, and where its value stands in ``x``."""

    of: Map
    positions: Ints  # in the shape of the value
    affine: Affine | None  # for the present values of any Parameters; None if it cannot be read
    appended: bool


def with_images(loss: Loss, maps: Sequence[Map]) -> tuple[Loss, list[Ints]]:
    """The loss on an ``x`` that holds the value of each map, and where each value stands."""
    size, images = len(loss.origin), []
    for each in maps:
        with CVXPY_LOCK:
            value = each(unknowns := cp.Variable(len(loss.origin)))
            affine = _read(value, unknowns)
        appended = affine is None or bool(value.parameters()) or not _only_picks(affine)
        places = size + np.arange(value.size) if appended else affine.matrix.indices  # type: ignore[union-attr]
        images.append(Image(each, places.astype(np.intp).reshape(value.shape), affine, appended))
        size += value.size if appended else 0
    appended_images = [image for image in images if image.appended]
    lifted = LiftedLoss(loss, appended_images) if appended_images else loss
    return lifted, [image.positions for image in images]


class LiftedLoss(Loss):
    """``x`` holds the loss's unknowns, and then the images, on which the loss does not depend."""

    constrained = True

    def __init__(self, loss: Loss, images: Sequence[Image]) -> None:
        self._loss, self._images, self._size = loss, images, len(loss.origin)
        for name in _SAME_AS_THE_LOSS:
            setattr(self, name, getattr(loss, name))
        self.units = np.concatenate([loss.units, *(_units(each, loss.units) for each in images)])
        self.origin = np.append(loss.origin, np.zeros(len(self.units) - self._size))
        self.suits_a_solver = suits_a_solver(len(self.units), loss.n_numbers)
        self.pilot = loss.pilot and LiftedLoss(loss.pilot, images)
        self._levelling: dict[bytes, Levelling] = {}  # by the entries that are free
        if all(each.affine is not None for each in images):
            self.images = Affine.stack([each.affine for each in images if each.affine is not None])

    @property
    def unlifted(self) -> Loss:
        return self._loss

    def unlifted_state(self, state: Any) -> State:
        own = state.majoriser and state.majoriser.pieces[0]
        return replace(state, x=state.x[: self._size], majoriser=own)

    def noise(self, state: State) -> Floats:
        return with_idle_entries(self._loss.noise(self.unlifted_state(state)), self.units)

    def design_effects(self, state: State, groups: Ints) -> Floats:
        """An image gets the mean of those of its terms."""
        own = self._loss.design_effects(self.unlifted_state(state), groups)
        assert self.images is not None
        shares = self.images.matrix.power(2) @ sparse.diags_array(self._loss.units**2)
        return np.append(own, shares @ own / np.maximum(shares.sum(axis=1), np.finfo(float).tiny))

    def information(self, state: State, index: Ints) -> Floats:
        own, information = index[index < self._size], np.zeros((len(index), len(index)))
        if len(own):
            block = self._loss.information(self.unlifted_state(state), own)
            information[: len(own), : len(own)] = block
        return information

    def at(self, x: Floats, known: SumExpansion | None = None) -> State:
        state = self._loss.at(x[: self._size], known and known.pieces[0])
        readable = state.majoriser is not None and self.unreadable is None
        majoriser = SumExpansion(x, [state.majoriser], self.units) if readable else None
        return replace(state, x=x, majoriser=majoriser)

    def symbols(self, notation: Notation) -> list[Symbol]:
        return self._loss.symbols(notation)

    def conic(self, values: Mapping[str, Expression], notation: Notation) -> ConicForm:
        return self._loss.conic(values, notation)

    def form(self, notation: Notation = Notation.SOLVER) -> ConicForm:
        """A solver needs no tie, since each image can be the expression itself."""
        form = self._loss.form(notation)
        return replace(form, x=self._with_images(form.x))

    @property
    def interior(self) -> Floats:
        return self.lifted(self._loss.interior)

    def lifted(self, unknowns: Floats) -> Floats:
        with CVXPY_LOCK:
            values = [each.of(cp.Constant(unknowns)) for each in self._images]
            return np.concatenate([unknowns, *(flat(value_of(v), v.shape) for v in values)])

    def constraints(self, x: Expression) -> list[Any]:
        unknowns = x[: self._size]
        ties = [x[each.positions.ravel()] == _flat(each, unknowns) for each in self._images]
        return self._loss.constraints(unknowns) + ties

    def value_by_cvxpy(self, state: State) -> float:
        x, unknowns = state.x, state.x[: self._size]
        sizes = self.units * max(1.0, np.abs(x / self.units).max())
        if (np.abs(self.lifted(unknowns) - x) > _UNTIED * sizes).any():
            return np.inf
        own = self._loss.at(unknowns)
        return state.value + (self._loss.value_by_cvxpy(own) - own.value)

    def with_fixed_scale(self, x: Floats) -> "LiftedLoss":
        return self.around(self._loss.with_fixed_scale(x[: self._size]))

    def with_fitted(self, likelihoods: Sequence[Any]) -> "LiftedLoss":
        return self.around(self._loss.with_fitted(likelihoods))

    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        def constraints(unknowns: Expression) -> list[Any]:
            """An image stays where it is, unless it is free."""
            listed = free.constraints(self._with_images(unknowns))
            for each in self._images:
                places = each.positions.ravel()
                if (held := ~np.isin(places, free.index)).any():
                    listed.append(_flat(each, unknowns)[held] == state.x[places[held]])
            return listed

        if self.unreadable is not None or (failed and self.suits_a_solver):
            return
        if (key := free.index.tobytes()) not in self._levelling:
            self._levelling[key] = Levelling(self, free.index)
        own = self.unlifted_state(state)
        if failed or self._levelling[key].is_possible_at(own):
            index = free.index[free.index < self._size]
            self._loss.check_finite(own, Unpenalised(index, constraints), failed)

    def centred(self, x: Floats) -> Floats:
        """With an image's zeros carried back, where its entry is a multiple of one unknown."""
        unknowns = x[: self._size]
        centred = self._loss.centred(unknowns)
        if centred is not unknowns:
            moves = (self.lifted(centred) - self.lifted(unknowns))[self._size :]
            if (np.abs(moves) > _UNMOVED * self.units[self._size :]).any():
                centred = unknowns
        x = np.append(centred, x[self._size :])
        for each in self._images:
            if each.affine is not None:
                matrix, constant = each.affine
                alone = (np.diff(matrix.indptr) == 1) & (constant == 0)
                zeros = alone & (x[each.positions.ravel()] == 0)
                x[matrix.indices[matrix.indptr[:-1][zeros]]] = 0.0
        return x

    def _with_images(self, unknowns: Expression) -> Expression:
        return cp.hstack([unknowns, *(_flat(each, unknowns) for each in self._images)])

    def around(self, loss: Loss) -> "LiftedLoss":
        other = copy(self)
        other._loss, other.convex, other.estimates_scale = loss, loss.convex, loss.estimates_scale
        return other


_SAME_AS_THE_LOSS = (
    *("n_samples", "n_observations", "convex", "estimates_scale", "measures_noise"),
    *("identified_share", "task_spreads", "unreadable", "compiled"),
    *("indefinite", "has_conic_form", "floor", "may_level_off"),
)


def _flat(image: Image, unknowns: Expression) -> Expression:
    value = image.of(unknowns)
    return value if value.ndim == 1 else cp.vec(value, order="C")


def _read(value: Expression, unknowns: Expression) -> Affine | None:
    if any(parameter.value is None for parameter in value.parameters()):
        return None
    try:
        matrix, constant = AffineReader([unknowns], unknowns.size).read(value)
    except NoRule:
        return None
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return Affine(matrix, constant)


def _only_picks(affine: Affine) -> bool:
    matrix, constant = affine
    return (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all() and not constant.any()


def _units(image: Image, units: Floats) -> Floats:
    """How far each entry moves when every unknown moves by about one unit."""
    if image.affine is None:
        return np.ones(image.positions.size)
    sizes = np.sqrt(image.affine.matrix.power(2) @ units**2)
    known = sizes > 0
    return np.where(known, sizes, sizes[known].mean() if known.any() else 1.0)
