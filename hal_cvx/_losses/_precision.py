"""The Gaussian likelihood of a precision matrix."""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from typing import NoReturn

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hal_cvx._calculus._log_det import LogDet, triangle
from hal_cvx._model._common import Expression, Floats, Ints, SolverError, UnboundedError, lazy
from hal_cvx._model._expansion import Expansion, Operator
from hal_cvx._model._forms import ConicForm, Notation, Symbol
from hal_cvx._model._loss import Loss, MatrixTerm, State, Unpenalised
from hal_cvx._model._singular import dependent_columns
from hal_cvx._priors._layout import listing

_PART_SIZE = 32  # small components are solved together, since each part has a fixed cost
_LARGEST_PART = 0.9  # of the variables; beyond this, splitting saves nothing
_INVERTIBLE = 1e-8  # the least eigenvalue of a correlation matrix whose inverse is a sound start
LIGHT_RIDGE = 0.05
RUNAWAY = 1e4  # precision times variance: the others explain all but this share of a variable
_INVOLVED = 1e-3  # of the largest inflation; a variable with less is not running away


class PrecisionLoss(Loss):
    """``n/2 * trace(S @ omega) - factor/2 * log det omega``.

    ``x`` holds the upper triangle of omega, diagonal included, row by row.
    """

    separable = True

    def __init__(
        self, covariance: Floats, n_samples: float, factor: float, names: Sequence[Hashable]
    ) -> None:
        self.covariance, self.factor, self.names = covariance, factor, names
        self.order = len(covariance)
        self.triangle = shape = triangle(self.order)
        self.n_samples = n_samples
        self.n_observations = (n_samples - 1) * (self.order + 1) / 2
        self.linear = n_samples / 2 * shape.copies * covariance.take(shape.flat)
        self._deviations = np.sqrt(covariance.diagonal())
        self.units = 1 / shape.outer(self._deviations)
        self.origin = np.zeros(len(shape.rows))
        self.origin[shape.diagonal] = factor / n_samples / covariance.diagonal()

    def with_covariance(self, covariance: Floats) -> "PrecisionLoss":
        """The loss of another covariance, in the same units and with the same origin."""
        other, shape = copy(self), self.triangle
        other.covariance = covariance
        other.linear = self.n_samples / 2 * shape.copies * covariance.take(shape.flat)
        return other

    @lazy
    def matrix_terms(self) -> list[MatrixTerm]:  # type: ignore[override]
        whole = sparse.eye_array(len(self.origin), format="csr")
        return [MatrixTerm(whole, self._deviations, self.factor / 2)]

    def linear_part(self, state: State) -> Floats:
        return self.linear

    def at(self, x: Floats, known: "_PrecisionExpansion | None" = None) -> State:
        majoriser = known or _PrecisionExpansion(self, x)
        return State(x, majoriser.value, majoriser=majoriser)

    def symbols(self, notation: Notation) -> list[Symbol]:
        return [Symbol("omega", self.triangle.positions)]

    def conic(
        self, values: Mapping[str, Expression], notation: Notation, fit: Expression = None
    ) -> ConicForm:
        """``fit`` may stand for ``n/2 * trace(S @ omega)``."""
        omega = values["omega"]
        if fit is None:
            fit = self.n_samples / 2 * cp.trace(cp.Constant(self.covariance, name="S") @ omega)
        balanced = notation.balanced(np.outer(self._deviations, self._deviations), omega)
        balanced = balanced if balanced.is_symmetric() else cp.symmetric_wrap(balanced)
        objective = fit - self.factor / 2 * cp.log_det(balanced)
        return ConicForm(objective, [balanced >> 0])

    def noise(self, state: State) -> Floats:
        return np.sqrt(self.n_samples) / self.units

    def inflation(self, x: Floats) -> Floats:
        """Each variable's variance over the part of it that the others leave unexplained."""
        return x[self.triangle.diagonal] * self._deviations**2

    def maximum_likelihood(self) -> Floats:
        outer = np.outer(self._deviations, self._deviations)
        correlation = self.covariance / outer
        if (smallest := np.linalg.eigvalsh(correlation)[0]) < _INVERTIBLE:
            correlation = correlation + (LIGHT_RIDGE - smallest) * np.eye(self.order)
        inverse = np.linalg.inv(correlation) / outer
        return self.factor / self.n_samples * inverse.take(self.triangle.flat)

    def independent_parts(self, weights: Floats) -> list[tuple[Ints, Loss]] | None:
        """Omega falls apart where no covariance between two parts outweighs its penalty."""
        if self.order <= 2 * _PART_SIZE:
            return None
        linked = np.flatnonzero(np.abs(self.linear) > weights)
        ends = self.triangle.rows[linked], self.triangle.columns[linked]
        graph = sparse.csr_array((np.ones(len(linked)), ends), shape=(self.order, self.order))
        components = connected_components(graph, directed=False)[1]
        sizes = np.bincount(components)
        small = np.where(sizes < _PART_SIZE, sizes, 0)
        bins = np.where(small, np.cumsum(small) // _PART_SIZE, -1 - np.arange(len(sizes)))
        groups = [np.flatnonzero(bins[components] == label) for label in np.unique(bins)]
        if max(map(len, groups)) > _LARGEST_PART * self.order:
            return None
        return list(map(self._part, groups))

    def _part(self, members: Ints) -> tuple[Ints, Loss]:
        names = [self.names[member] for member in members]
        covariance = self.covariance[np.ix_(members, members)]
        part = PrecisionLoss(covariance, self.n_samples, self.factor, names)
        rows, columns = members[part.triangle.rows], members[part.triangle.columns]
        return self.triangle.positions[rows, columns], part

    def runaways(self, x: Floats, beyond: float) -> Ints:
        """Perfectly collinear variables, if an inflation is beyond this. Zero looks among all."""
        if (inflation := self.inflation(x)).max() < beyond:
            return np.zeros(0, np.intp)
        involved = np.flatnonzero(inflation > (_INVOLVED * inflation.max() if beyond else 0))
        return involved[dependent_columns(self.covariance[np.ix_(involved, involved)])]

    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        if not (failed or np.isfinite(state.value)):
            raise SolverError(
                "The solver's precision matrix is not positive definite. The variables may be of "
                "very unlike size: rescale them, or use standardize=True."
            )
        if len(culprits := self.runaways(state.x, 0.0 if failed else RUNAWAY)):
            self.refuse_collinear(culprits, ", or outnumber the rows")

    def refuse_collinear(self, culprits: Ints, or_else: str) -> NoReturn:
        raise UnboundedError(
            "The precision matrix has no finite estimate: the columns "
            f"{listing([self.names[each] for each in culprits])} are perfectly collinear{or_else}, "
            "and the prior is too weak to hold their precision. Drop a column, use a Laplace "
            "prior with a finite scale, or bound the eigenvalues from above."
        )


class _PrecisionExpansion(Expansion):
    definite = True

    def __init__(self, loss: PrecisionLoss, x: Floats) -> None:
        self._loss, self.x, self._factor = loss, x, loss.factor / 2
        self.largest_matrix = max(500, 2 * loss.order)
        self._log_det = LogDet(loss.triangle, x)
        self.value = float(loss.linear @ x) - self._factor * self._log_det.value

    def at(self, x: Floats) -> "_PrecisionExpansion":
        return _PrecisionExpansion(self._loss, x)

    @property
    def escaped(self) -> bool:
        return len(self._loss.runaways(self.x, 10 * RUNAWAY)) > 0

    @property
    def magnitude(self) -> float:
        return abs(self.value) + float(np.abs(self._loss.linear) @ np.abs(self.x))

    @lazy
    def noise(self) -> Floats:
        return np.sqrt(self._factor * self._log_det.usual_curvature)

    @lazy
    def gradient(self) -> Floats:
        return self._loss.linear - self._factor * self._log_det.gradient

    @lazy
    def gradient_scale(self) -> Floats:
        # Near singularity, the same error in omega shows as a smaller gradient.
        loss, roots = self._loss, np.sqrt(np.maximum(self._loss.inflation(self.x), 1.0))
        return loss.n_samples / loss.units / loss.triangle.outer(roots)

    def hessian(self, index: Ints) -> Floats:
        return self._log_det.curvature(index, self._factor)

    def hessian_times(self, direction: Floats) -> Floats:
        return self._factor * self._log_det.curvature_times(direction)

    def operator(self, index: Ints, added: Floats) -> Operator:
        return self._log_det.operator(index, self._factor, added)
