"""The Gaussian likelihood of a precision matrix."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import symmetric_wrap
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.sparse.csgraph import connected_components

from hal_cvx._model._cells import times
from hal_cvx._model._common import Expression, Floats, Ints, UnboundedError
from hal_cvx._model._loss import ConicForm, Escape, Loss

_PART_SIZE = 32  # small components are solved together, since each part has a fixed cost
_LIGHT_RIDGE = 0.05
_RUNAWAY = 1e4  # precision times variance: the others explain all but this share of a variable


class PrecisionLoss(Loss):
    """``n/2 * trace(S @ omega) - factor/2 * log det omega``.

    ``x`` holds the upper triangle of omega, diagonal included, row by row.
    """

    convex = smooth = True

    def __init__(
        self, covariance: Floats, n_samples: float, factor: float, names: Sequence[Hashable]
    ) -> None:
        self._covariance, self._factor, self._names = covariance, factor, names
        self.order = len(covariance)
        self.n_samples = n_samples
        self.n_observations = (n_samples - 1) * (self.order + 1) / 2
        self.splittable = self.order > _PART_SIZE
        self.rows, self.columns = np.triu_indices(self.order)
        self._flat = self.rows * self.order + self.columns
        self._diagonal = np.flatnonzero(self.rows == self.columns)
        # An entry off the diagonal stands twice in the matrix.
        self._share = np.where(self.rows == self.columns, 0.5, 1.0)
        self._linear = n_samples * self._share * covariance.take(self._flat)
        self._deviations = np.sqrt(covariance.diagonal())
        self.units = 1 / (self._deviations[self.rows] * self._deviations[self.columns])
        self.origin = np.zeros(len(self.rows))
        self.origin[self._diagonal] = factor / n_samples / covariance.diagonal()
        self._point: Floats | None = None
        self._parts: dict[bytes, tuple[Ints, Loss]] = {}

    @cached_property
    def positions(self) -> Ints:
        """For each entry of the matrix, its place in ``x``."""
        positions = np.empty((self.order, self.order), np.intp)
        positions[self.rows, self.columns] = np.arange(len(self.rows))
        positions[self.columns, self.rows] = np.arange(len(self.rows))
        return positions

    def matrix_expression(self, x: Expression, factors: Floats) -> Expression:
        """The matrix in CVXPY, with entry (i, j) multiplied by ``factors[i] * factors[j]``."""
        entries = np.outer(factors, factors).ravel()
        layout = (entries, self.positions.ravel(), np.arange(len(entries) + 1))
        unfold = sparse.csr_array(layout, shape=(len(entries), len(self.rows)))
        return symmetric_wrap(
            cp.reshape(cp.Constant(unfold, name="unfold") @ x, (self.order, self.order), order="C")
        )

    def _factorise(self, x: Floats) -> None:
        if x is not self._point:
            self._point = x
            self._cholesky, self._indefinite = dpotrf(x[self.positions].T, overwrite_a=True)
            self._known_inverse: Floats | None = None
            self._gradient: tuple[Floats, Floats] | None = None

    def _inverse(self, x: Floats) -> Floats:
        self._factorise(x)
        if self._known_inverse is None:
            upper = dpotri(self._cholesky)[0]
            self._known_inverse = upper + upper.T - np.diag(upper.diagonal())
        return self._known_inverse

    def value(self, x: Floats) -> float:
        self._factorise(x)
        if self._indefinite:
            return np.inf
        return float(self._linear @ x - self._factor * np.log(self._cholesky.diagonal()).sum())

    bound = value

    def noise(self, x: Floats) -> Floats:
        return np.sqrt(self.n_samples) / self.units

    def gradient(self, x: Floats) -> tuple[Floats, Floats]:
        inverse = self._inverse(x)
        if self._gradient is None:
            gradient = self._linear - self._factor * self._share * inverse.take(self._flat)
            # Near singularity, the same error in omega shows as a smaller gradient.
            inflation = max(1.0, (x[self._diagonal] * self._deviations**2).max())
            self._gradient = gradient, self.n_samples / inflation / self.units
        return self._gradient

    def hessian(self, x: Floats, index: Ints) -> Floats:
        inverse, rows, columns = self._inverse(x), self.rows[index], self.columns[index]
        first, second = inverse[rows] * self._share[index, None] * self._factor, inverse[columns]
        hessian = first.take(rows, 1) * second.take(columns, 1)
        hessian += first.take(columns, 1) * second.take(rows, 1)
        hessian *= self._share[index]
        return hessian

    def hessian_times(self, x: Floats, direction: Floats) -> Floats:
        inverse = self._inverse(x)
        product = inverse @ direction[self.positions] @ inverse
        return self._factor * self._share * product.take(self._flat)

    def unpenalised(self) -> Floats:
        outer = np.outer(self._deviations, self._deviations)
        correlation = self._covariance / outer
        if np.linalg.eigvalsh(correlation)[0] < 1e-8:
            correlation = correlation + _LIGHT_RIDGE * np.eye(self.order)
        return self._factor / self.n_samples * (np.linalg.inv(correlation) / outer).take(self._flat)

    def independent_parts(self, weights: Floats) -> list[tuple[Ints, Loss]] | None:
        """Omega is block diagonal where no covariance between blocks outweighs its penalty."""
        linked = np.flatnonzero(np.abs(self._linear) > weights)
        edges = (np.ones(len(linked)), (self.rows[linked], self.columns[linked]))
        graph = sparse.csr_array(edges, shape=(self.order, self.order))
        components = connected_components(graph, directed=False)[1]
        sizes = np.bincount(components)
        small = np.where(sizes < _PART_SIZE, sizes, 0)
        bins = np.where(small, np.cumsum(small) // _PART_SIZE, -1 - np.arange(len(sizes)))
        groups = [np.flatnonzero(bins[components] == label) for label in np.unique(bins)]
        if max(map(len, groups)) > 0.9 * self.order:
            return None
        self._parts = {g.tobytes(): self._parts.get(g.tobytes()) or self._part(g) for g in groups}
        return list(self._parts.values())

    def _part(self, members: Ints) -> tuple[Ints, Loss]:
        names = [self._names[member] for member in members]
        covariance = self._covariance[np.ix_(members, members)]
        part = PrecisionLoss(covariance, self.n_samples, self._factor, names)
        return self.positions[members[part.rows], members[part.columns]], part

    def conic_size(self, keep: Ints | None) -> tuple[int, list[int]]:
        return self.order**2, [2 * self.order, self.order]

    def conic(self, keep: Ints | None = None) -> ConicForm:
        x = times(self.units, cp.Variable(len(self.units), name="omega"), "units")
        omega = self.matrix_expression(x, self._deviations)
        objective = self._linear @ x - self._factor / 2 * cp.log_det(omega)
        return ConicForm(x, objective, [omega >> 0], restricts_x=False, arrays={"nS": self._linear})

    def check_finite(self, x: Floats, escape: Escape, failed: bool = False) -> None:
        inflation = x[self._diagonal] * self._deviations**2
        if not failed and inflation.max() < _RUNAWAY:
            return
        involved = np.flatnonzero(inflation > (0 if failed else 1e-3 * inflation.max()))
        deviations = self._deviations[involved]
        correlation = self._covariance[np.ix_(involved, involved)] / np.outer(
            deviations, deviations
        )
        values, vectors = np.linalg.eigh(correlation)
        if values[0] > 1e-10:
            return
        culprits = involved[np.linalg.norm(vectors[:, values <= 1e-10], axis=1) > 1e-6]
        listed = ", ".join(repr(self._names[member]) for member in culprits[:8])
        raise UnboundedError(
            f"The precision matrix has no finite estimate: the columns {listed}"
            f"{', ...' if len(culprits) > 8 else ''} are perfectly collinear, or outnumber the "
            "rows, and the prior is too weak to hold their precision. Drop a column, use a Laplace "
            "prior, or bound the eigenvalues from above."
        )
