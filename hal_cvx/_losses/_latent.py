"""A graph's loss at ``sparse - low_rank``, with a prior on the eigenvalues of the second.

Chandrasekaran, Parrilo and Willsky (2012), "Latent variable graphical model selection via convex
optimization". A concave penalty on eigenvalues lies below its tangent, which is a trace: Fazel,
Hindi and Boyd (2003), "Log-det heuristic for matrix rank minimization".
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._calculus._log_det import triangle
from hal_cvx._model._common import Expression, Floats
from hal_cvx._model._forms import ConicForm, Notation, Symbol
from hal_cvx._model._loss import Loss, MatrixTerm, State, Unpenalised
from hal_cvx._priors._layout import Layout
from hal_cvx._priors._term import AppliedPrior

_SOLVER_ERROR = 1e-6  # of the largest entry; an eigenvalue may be so far below zero


@dataclass(frozen=True)
class _LatentState(State):
    observed: Any = None  # the state of the graph's own loss
    rank: int | None = None  # the most that the low-rank part may have


class LatentLoss(Loss):
    """``x`` holds the upper triangle of the sparse part, and then that of the low-rank part."""

    splits = True
    unreadable = "only ADMM and CVXPY can hold the low-rank part semidefinite"

    def __init__(self, observed: Any, rank_prior: Any) -> None:
        (term,) = observed.matrix_terms
        self.observed, self._size, self.scales = observed, len(observed.origin), term.scales
        self.triangle = triangle(len(term.scales))
        self.origin = np.append(observed.origin, np.zeros(self._size))
        self.units = np.tile(observed.units, 2)
        self.n_samples, self.n_observations = observed.n_samples, observed.n_observations
        both = sparse.eye_array(2 * self._size, format="csr")
        own, hidden = both[: self._size], both[self._size :]
        self.matrix_terms = [
            term._replace(matrix=own - hidden),
            MatrixTerm(hidden, term.scales, 0.0),
        ]
        self._set_prior(rank_prior)

    def under(self, rank_prior: Any, rank: int | None = None) -> Self:
        """With another prior. Or, for a refit, with none and a greatest rank."""
        other = copy(self)
        other._set_prior(rank_prior, rank)
        return other

    @property
    def weight_at_zero(self) -> float:
        return 0.0 if self._prior is None else float(self._prior.weights_at_zero[0])

    def parts(self, x: Floats) -> tuple[Floats, Floats]:
        """The two matrices."""
        places = self.triangle.positions
        return x[places], x[self._size + places]

    def at(self, x: Floats, known: Any = None) -> State:
        penalty, weights = 0.0, np.zeros(self._size)
        if self._prior is not None:
            sizes, vectors = np.linalg.eigh(self.parts(x)[1])
            outside, sizes = sizes[0] < -_SOLVER_ERROR * np.abs(x).max(), np.maximum(sizes, 0.0)
            if outside:  # as a guess along a straight line is, when the eigenvectors turn
                nearest = (vectors * sizes) @ vectors.T
                x = np.append(x[: self._size], nearest.take(self.triangle.flat))
            penalty, by_eigenvalue, _ = self._prior.at(sizes)
            matrix = (vectors * by_eigenvalue) @ vectors.T
            weights = self.triangle.copies * matrix.take(self.triangle.flat)
        observed = self.observed.at(x[: self._size] - x[self._size :])
        latents = {**observed.latents, "rank_weights": weights}
        return _LatentState(x, observed.value + penalty, latents, None, observed, self._rank)

    def linear_part(self, state: Any) -> Floats:
        own = self.observed.linear_part(state.observed)
        return np.append(own, state.latents["rank_weights"] - own)

    def noise(self, state: Any) -> Floats:
        return np.tile(self.observed.noise(state.observed), 2)

    def symbols(self, notation: Notation) -> list[Symbol]:
        places = self.triangle.positions
        return [Symbol("sparse", places), Symbol("low_rank", self._size + places)]

    def conic(self, values: Mapping[str, Expression], notation: Notation) -> ConicForm:
        hidden, shape = values["low_rank"], self.triangle
        form = self.observed.conic({"omega": values["sparse"] - hidden}, notation)
        # The trace of a product, by its upper triangle, which takes far less memory to compile.
        weights = cp.Parameter(self._size, name="rank_weights")
        balanced = notation.balanced(np.outer(self.scales, self.scales), hidden)
        return replace(
            form,
            objective=form.objective + weights @ hidden[shape.rows, shape.columns],
            constraints=[*form.constraints, cone := balanced >> 0],
            snapped=lambda x: self._with_exact_rank(x, cone.dual_value),
            parameters={**form.parameters, "rank_weights": weights},
        )

    def _with_exact_rank(self, x: Floats, dual: Floats) -> Floats:
        """An eigenvalue of a solver's answer is zero where the dual of its cone outweighs it."""
        outer = np.outer(self.scales, self.scales)
        sizes, vectors = np.linalg.eigh(self.parts(x)[1] * outer)
        slack = np.einsum("ij,ij->j", vectors, dual @ vectors) / self.n_samples
        exact = (vectors * np.where(sizes > slack, sizes, 0.0)) @ vectors.T / outer
        return np.concatenate(
            [x[: self._size], exact.take(self.triangle.flat), x[2 * self._size :]]
        )

    def maximum_likelihood(self) -> Floats:
        return np.append(self.observed.maximum_likelihood(), np.zeros(self._size))

    def check_finite(self, state: Any, free: Unpenalised, failed: bool = False) -> None:
        self.observed.check_finite(state.observed, free, failed)

    def _set_prior(self, prior: Any, rank: int | None = None) -> None:
        layout = Layout(np.arange(self.triangle.order))
        self._prior, self._rank = prior and AppliedPrior(prior, layout), rank
        if self._prior and self._prior.improper:
            raise ValueError(f"rank_prior needs a positive scale; got {prior!r}.")
        self.convex = self.observed.convex and (self._prior is None or self._prior.convex)
