"""The Gaussian likelihood of a precision matrix."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import symmetric_wrap
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.sparse.csgraph import connected_components

from hal_cvx._model._cells import times
from hal_cvx._model._common import Expression, Floats, Ints, SolverError, UnboundedError, lazy
from hal_cvx._model._expansion import Expansion, Operator
from hal_cvx._model._loss import ConicForm, Loss, State, Unpenalised

_PART_SIZE = 32  # small components are solved together, since each part has a fixed cost
LIGHT_RIDGE = 0.05
RUNAWAY = 1e4  # precision times variance: the others explain all but this share of a variable


class PrecisionLoss(Loss):
    """``n/2 * trace(S @ omega) - factor/2 * log det omega``.

    ``x`` holds the upper triangle of omega, diagonal included, row by row.
    """

    separable = True

    def __init__(
        self, covariance: Floats, n_samples: float, factor: float, names: Sequence[Hashable]
    ) -> None:
        self.covariance, self.factor, self._names = covariance, factor, names
        self.order = len(covariance)
        self.n_samples = n_samples
        self.n_observations = (n_samples - 1) * (self.order + 1) / 2
        self.rows, self.columns = np.triu_indices(self.order)
        self.flat = self.rows * self.order + self.columns
        self._diagonal = np.flatnonzero(self.rows == self.columns)
        # An entry off the diagonal stands twice in the matrix.
        self.share = np.where(self.rows == self.columns, 0.5, 1.0)
        self.linear = n_samples * self.share * covariance.take(self.flat)
        self._deviations = np.sqrt(covariance.diagonal())
        self.units = 1 / (self._deviations[self.rows] * self._deviations[self.columns])
        self.origin = np.zeros(len(self.rows))
        self.origin[self._diagonal] = factor / n_samples / covariance.diagonal()

    def with_covariance(self, covariance: Floats) -> "PrecisionLoss":
        """The loss of another covariance, in the same units and with the same origin."""
        other = copy(self)
        other.covariance = covariance
        other.linear = self.n_samples * self.share * covariance.take(self.flat)
        return other

    @lazy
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

    def at(self, x: Floats, known: "_LogDetExpansion | None" = None) -> State:
        majoriser = known or _LogDetExpansion(self, x)
        return State(x, majoriser.value, majoriser=majoriser)

    def noise(self, state: State) -> Floats:
        return np.sqrt(self.n_samples) / self.units

    def inflation(self, x: Floats) -> Floats:
        """Each variable's variance over the part of it that the others leave unexplained."""
        return x[self._diagonal] * self._deviations**2

    def maximum_likelihood(self) -> Floats:
        outer = np.outer(self._deviations, self._deviations)
        correlation = self.covariance / outer
        if (smallest := np.linalg.eigvalsh(correlation)[0]) < 1e-8:
            correlation = correlation + (LIGHT_RIDGE - smallest) * np.eye(self.order)
        return self.factor / self.n_samples * (np.linalg.inv(correlation) / outer).take(self.flat)

    def independent_parts(self, weights: Floats) -> list[tuple[Ints, Loss]] | None:
        """Omega is block diagonal where no covariance between blocks outweighs its penalty."""
        if self.order <= 2 * _PART_SIZE:
            return None
        linked = np.flatnonzero(np.abs(self.linear) > weights)
        edges = (np.ones(len(linked)), (self.rows[linked], self.columns[linked]))
        graph = sparse.csr_array(edges, shape=(self.order, self.order))
        components = connected_components(graph, directed=False)[1]
        sizes = np.bincount(components)
        small = np.where(sizes < _PART_SIZE, sizes, 0)
        bins = np.where(small, np.cumsum(small) // _PART_SIZE, -1 - np.arange(len(sizes)))
        groups = [np.flatnonzero(bins[components] == label) for label in np.unique(bins)]
        if max(map(len, groups)) > 0.9 * self.order:
            return None
        return list(map(self._part, groups))

    def _part(self, members: Ints) -> tuple[Ints, Loss]:
        names = [self._names[member] for member in members]
        covariance = self.covariance[np.ix_(members, members)]
        part = PrecisionLoss(covariance, self.n_samples, self.factor, names)
        return self.positions[members[part.rows], members[part.columns]], part

    def conic(self) -> ConicForm:
        x = times(self.units, cp.Variable(len(self.units), name="omega"), "units")
        omega = self.matrix_expression(x, self._deviations)
        objective = self.linear @ x - self.factor / 2 * cp.log_det(omega)
        return ConicForm(x, objective, [omega >> 0], arrays={"nS": self.linear})

    def plain_form(self, omega: Expression, covariance: Expression | None = None) -> ConicForm:
        """As the paper writes it, in this symmetric variable."""
        covariance = cp.Constant(self.covariance, name="S") if covariance is None else covariance
        fit = self.n_samples / 2 * cp.trace(covariance @ omega)
        objective = fit - self.factor / 2 * cp.log_det(omega)
        return ConicForm(omega[self.rows, self.columns], objective, [omega >> 0])

    def runaways(self, x: Floats, beyond: float) -> Ints:
        """Perfectly collinear variables, if an inflation is beyond this. Zero looks among all."""
        if (inflation := self.inflation(x)).max() < beyond:
            return np.zeros(0, np.intp)
        involved = np.flatnonzero(inflation > (1e-3 * inflation.max() if beyond else 0))
        deviations = self._deviations[involved]
        correlation = self.covariance[np.ix_(involved, involved)] / np.outer(deviations, deviations)
        values, vectors = np.linalg.eigh(correlation)
        return involved[np.linalg.norm(vectors[:, values <= 1e-10], axis=1) > 1e-6]

    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        if not (failed or np.isfinite(state.value)):
            raise SolverError(
                "The solver's precision matrix is not positive definite. The variables may be of "
                "very unlike size: rescale them, or use standardize=True."
            )
        if not len(culprits := self.runaways(state.x, 0.0 if failed else RUNAWAY)):
            return
        listed = ", ".join(repr(self._names[member]) for member in culprits[:8])
        raise UnboundedError(
            f"The precision matrix has no finite estimate: the columns {listed}"
            f"{', ...' if len(culprits) > 8 else ''} are perfectly collinear, or outnumber the "
            "rows, and the prior is too weak to hold their precision. Drop a column, use a Laplace "
            "prior with a finite scale, or bound the eigenvalues from above."
        )


class _LogDetExpansion(Expansion):
    definite = True

    def __init__(self, loss: PrecisionLoss, x: Floats) -> None:
        self._loss, self.x, self.value = loss, x, np.inf
        self.largest_matrix = max(500, 2 * loss.order)
        self._cholesky, indefinite = dpotrf(x[loss.positions].T, overwrite_a=True)
        if not indefinite:
            self.value = loss.linear @ x - loss.factor * np.log(self._cholesky.diagonal()).sum()

    def at(self, x: Floats) -> "_LogDetExpansion":
        return _LogDetExpansion(self._loss, x)

    @property
    def escaped(self) -> bool:
        return len(self._loss.runaways(self.x, 10 * RUNAWAY)) > 0

    @property
    def magnitude(self) -> float:
        return abs(self.value) + float(np.abs(self._loss.linear) @ np.abs(self.x))

    @lazy
    def noise(self) -> Floats:
        loss, deviations = self._loss, np.sqrt(self._inverse.diagonal())
        return np.sqrt(loss.factor) * deviations[loss.rows] * deviations[loss.columns]

    @lazy
    def _inverse(self) -> Floats:
        upper = dpotri(self._cholesky)[0]
        return upper + upper.T - np.diag(upper.diagonal())

    @lazy
    def gradient(self) -> Floats:
        loss = self._loss
        return loss.linear - loss.factor * loss.share * self._inverse.take(loss.flat)

    @lazy
    def gradient_scale(self) -> Floats:
        # Near singularity, the same error in omega shows as a smaller gradient.
        loss, roots = self._loss, np.sqrt(np.maximum(self._loss.inflation(self.x), 1.0))
        return loss.n_samples / loss.units / (roots[loss.rows] * roots[loss.columns])

    def hessian(self, index: Ints) -> Floats:
        loss, inverse = self._loss, self._inverse
        rows, columns, share = loss.rows[index], loss.columns[index], loss.share[index]
        first, second = inverse[rows] * share[:, None] * loss.factor, inverse[columns]
        hessian = first.take(rows, 1) * second.take(columns, 1)
        hessian += first.take(columns, 1) * second.take(rows, 1)
        hessian *= share
        return hessian

    def operator(self, index: Ints, added: Floats) -> Operator:
        """On all entries, ``omega @ R @ omega`` undoes the Hessian's ``W @ D @ W`` exactly."""
        loss, omega, share = self._loss, self.x[self._loss.positions], self._loss.share[index]
        sandwich = _sandwich(loss.rows[index], loss.columns[index], loss.order)
        diagonal = self.noise[index] ** 2 + added
        own = 1 - added / diagonal  # the loss's part of the curvature

        def precondition(residual: Floats) -> Floats:
            undone = sandwich(omega, own * residual / share) / loss.factor
            return own * undone + (1 - own) * residual / diagonal

        def times(direction: Floats) -> Floats:
            return loss.factor * share * sandwich(self._inverse, direction) + added * direction

        return Operator(times, precondition)

    def hessian_times(self, direction: Floats) -> Floats:
        loss = self._loss
        product = self._inverse @ direction[loss.positions] @ self._inverse
        return loss.factor * loss.share * product.take(loss.flat)


def _sandwich(rows: Ints, columns: Ints, order: int) -> Callable[[Floats, Floats], Floats]:
    """``A @ D @ A`` at these entries, for a symmetric ``D`` that is zero at all others."""
    if 25 * len(rows) > order**2 or order < 150:
        matrix, flat, mirrored = (
            np.zeros((order, order)),
            rows * order + columns,
            columns * order + rows,
        )

        def dense(outer: Floats, entries: Floats) -> Floats:
            matrix.flat[flat] = matrix.flat[mirrored] = entries
            return (outer @ matrix @ outer).take(flat)

        return dense
    off = np.flatnonzero(rows != columns)
    places = (np.r_[rows, columns[off]], np.r_[columns, rows[off]])
    pattern = sparse.csr_array((np.r_[: len(rows), off] + 1.0, places), shape=(order, order))
    source = pattern.data.astype(np.intp) - 1

    def thin(outer: Floats, entries: Floats) -> Floats:
        pattern.data = entries[source]
        return np.einsum(
            "ij,ij->i", outer[rows], np.ascontiguousarray((pattern @ outer).T)[columns]
        )

    return thin
