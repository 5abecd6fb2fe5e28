"""The sum of several losses, each with its own data and its own unknowns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from hal_cvx._likelihoods._tasks import MARK, by_task, numbered
from hal_cvx._losses._rows import RowLoss
from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._forms import ConicForm, Notation, Symbol
from hal_cvx._model._loss import Loss, State, Unpenalised
from hal_cvx._model._sum import SumExpansion


@dataclass(frozen=True)
class _SumState(State):
    pieces: Sequence[State] = ()


class SumLoss(Loss):
    """``x`` holds each piece's unknowns in turn."""

    def __init__(self, pieces: Sequence[Any]) -> None:
        self._pieces = pieces
        self._ends = np.cumsum([0, *(len(piece.origin) for piece in pieces)])
        self.origin = np.concatenate([piece.origin for piece in pieces])
        self.units = np.concatenate([piece.units for piece in pieces])
        self.n_samples = sum(piece.n_samples for piece in pieces)
        self.n_observations = len(pieces) * min(piece.n_samples for piece in pieces)
        self.convex = all(piece.convex for piece in pieces)
        self.indefinite = any(piece.indefinite for piece in pieces)
        self.has_conic_form = all(piece.has_conic_form for piece in pieces)
        self.estimates_scale = any(piece.estimates_scale for piece in pieces)
        self.unreadable = next((piece.unreadable for piece in pieces if piece.unreadable), None)
        self.constrained = any(piece.constrained for piece in pieces)

    def at(self, x: Floats, known: SumExpansion | None = None) -> State:
        earlier = [None] * len(self._pieces) if known is None else known.pieces
        states = [p.at(x[run], own) for (p, run), own in zip(self._runs(), earlier, strict=True)]
        majorisers = [state.majoriser for state in states]
        return _SumState(
            x,
            sum(state.value for state in states),
            numbered([state.latents for state in states]),
            None if None in majorisers else SumExpansion(x, majorisers, self.units),
            states,
        )

    def _added(self, forms: Sequence[ConicForm]) -> ConicForm:
        arrays = numbered([form.arrays for form in forms])
        return ConicForm(
            cp.sum(cp.hstack([form.objective for form in forms])),
            [constraint for form in forms for constraint in form.constraints],
            numbered([form.parameters for form in forms]),
            arrays={name.replace(MARK, ""): array for name, array in arrays.items()},
        )

    def constraints(self, x: Expression) -> list[Any]:
        return [each for piece, run in self._runs() for each in piece.constraints(x[run])]

    def noise(self, state: Any) -> Floats:
        return np.concatenate(
            [piece.noise(at) for piece, at in zip(self._pieces, state.pieces, strict=True)]
        )

    def information(self, state: Any, index: Ints) -> Floats:
        parts = zip(self._pieces, state.pieces, self._within(index), strict=True)
        return block_diag(*(piece.information(at, own) for piece, at, own in parts if len(own)))

    def check_finite(self, state: Any, free: Unpenalised, failed: bool = False) -> None:
        points = [piece.x for piece in state.pieces]
        for k, index in enumerate(self._within(free.index)):

            def constraints(own: Expression, k: int = k) -> list[Any]:
                return free.constraints(cp.hstack([*points[:k], own, *points[k + 1 :]]))

            self._pieces[k].check_finite(state.pieces[k], Unpenalised(index, constraints), failed)

    def _runs(self) -> Iterator[tuple[Any, slice]]:
        return zip(self._pieces, (slice(*ends) for ends in pairwise(self._ends)), strict=True)

    def _within(self, index: Ints) -> list[Ints]:
        """Sorted positions in ``x``, as positions within each piece."""
        parts = np.split(index, np.searchsorted(index, self._ends[1:-1]))
        return [part - start for part, start in zip(parts, self._ends, strict=False)]


class TasksLoss(SumLoss):
    """A piece is one task's regression."""

    relative = False

    def __init__(self, pieces: Sequence[RowLoss]) -> None:
        super().__init__(pieces)
        self.coefficients = np.vstack([p.coefficients + run.start for p, run in self._runs()])
        self.intercepts = np.hstack([p.intercepts + run.start for p, run in self._runs()])
        self.centre = np.array([piece.centre for piece in pieces])
        self.task_spreads = [piece.spread for piece in pieces]

    def symbols(self, notation: Notation) -> list[Symbol]:
        """Coefficients have a row for each piece, and the pieces' own variables are numbered."""
        stacked: dict[str, list[Symbol]] = {}
        own = []
        for k, (piece, run) in enumerate(self._runs()):
            for symbol in piece.symbols(notation):
                symbol = symbol._replace(positions=symbol.positions + run.start)
                if symbol.own is None:
                    stacked.setdefault(symbol.name, []).append(symbol)
                else:
                    own.append(symbol._replace(name=f"{symbol.name}{MARK}{k}"))
        return [
            Symbol(name, np.array([s.positions for s in rows]), np.array([s.shift for s in rows]))
            for name, rows in stacked.items()
        ] + own

    def conic(self, values: Mapping[str, Expression], notation: Notation) -> ConicForm:
        stacked = {name: value for name, value in values.items() if MARK not in name}
        own = by_task({n: v for n, v in values.items() if MARK in n}, len(self._pieces))
        forms = [
            piece.conic({name: value[k] for name, value in stacked.items()} | own[k], notation)
            for k, piece in enumerate(self._pieces)
        ]
        return self._added(forms)

    def fitted(self, x: Floats) -> tuple[list[Any], list[dict[str, Any]]]:
        found = [piece.fitted(x[run]) for piece, run in self._runs()]
        return [likelihood for (likelihood,), _ in found], [own for _, (own,) in found]

    def placed(self, variables: Sequence[Mapping[str, Any]], x: Floats) -> None:
        for (piece, run), own in zip(self._runs(), variables, strict=False):
            piece.placed([own], x[run])

    def with_fixed_scale(self, x: Floats) -> "TasksLoss":
        return TasksLoss([piece.with_fixed_scale(x[run]) for piece, run in self._runs()])

    def with_fitted(self, likelihoods: Sequence[Any]) -> "TasksLoss":
        pairs = zip(self._pieces, likelihoods, strict=True)
        return TasksLoss([piece.with_fitted([own]) for piece, own in pairs])

    def design_effects(self, state: Any, groups: Ints) -> Floats:
        """The pieces' rows follow each other, unless they all share the same ones."""
        ends = np.cumsum([piece.design.shape[0] for piece in self._pieces])
        own = np.split(groups, ends[:-1]) if ends[-1] == len(groups) else [groups] * len(ends)
        return np.concatenate(list(map(RowLoss.design_effects, self._pieces, state.pieces, own)))


class GraphsLoss(SumLoss):
    """A piece is one class's graph."""

    splits = True

    def __init__(self, pieces: Sequence[Any]) -> None:
        super().__init__(pieces)
        self.n_observations = sum(piece.n_observations for piece in pieces)
        whole = sparse.eye_array(len(self.origin), format="csr")
        self.matrix_terms = [
            term._replace(matrix=term.matrix @ whole[run])
            for piece, run in self._runs()
            for term in piece.matrix_terms
        ]

    def linear_part(self, state: Any) -> Floats:
        pairs = zip(self._pieces, state.pieces, strict=True)
        return np.concatenate([piece.linear_part(at) for piece, at in pairs])

    def symbols(self, notation: Notation) -> list[Symbol]:
        return [
            Symbol(f"omega_{k}", piece.symbols(notation)[0].positions + run.start)
            for k, (piece, run) in enumerate(self._runs())
        ]

    def conic(self, values: Mapping[str, Expression], notation: Notation) -> ConicForm:
        pairs = zip(self._pieces, values.values(), strict=True)
        return self._added([piece.conic({"omega": omega}, notation) for piece, omega in pairs])

    def maximum_likelihood(self) -> Floats:
        return np.concatenate([piece.maximum_likelihood() for piece in self._pieces])
