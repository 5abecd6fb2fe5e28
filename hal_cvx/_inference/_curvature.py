"""The unpenalised minimum of a small smooth loss, and the curvature of its true value there."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dpstrf

from hal_cvx._inference._equalities import Space
from hal_cvx._model._common import Floats, Ints, SolverError
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._local import made_definite
from hal_cvx._model._loss import Loss, State, Unpenalised
from hal_cvx._model._singular import unit_diagonal

COLLINEAR = 1e-11  # the share of a column's variance below which the others determine it
_DECREMENT = 1e-11  # the squared length, in standard errors, of a step that is the last
_MOST_STEPS = 1000
_NUDGE = 1e-3  # in standard errors, for differences of the gradient
_SUSPECT = 1e4  # a variance that grows this much in a refit may belong to one that runs away

Solve = Callable[[Floats], Floats]


def independent(matrix: Floats) -> Ints:
    """As many columns of a semi-definite matrix as can be told apart."""
    _, order, rank, _ = dpstrf(unit_diagonal(matrix)[0], tol=COLLINEAR)
    return np.sort(order[:rank] - 1).astype(np.intp)


class Refit:
    """A loss at its minimum. Coordinates that the others make redundant stay where they start.

    The coordinates are the entries of ``x``, or those in the basis of a ``space``.
    """

    def __init__(self, loss: Loss, start: Floats, space: Space | None = None) -> None:
        self.loss, self._space = loss, space
        self.state = loss.at(start if space is None else space.nearest(start))
        assert self.state.majoriser is not None
        self._whole = _hessian(self.state.majoriser, np.arange(len(start)))
        self._first = self._whole if space is None else _within(space, self._whole)
        self.free = independent(self._first)
        self._solve = self._first_solve = self._solver(self._first[np.ix_(self.free, self.free)])
        self._descend()

    def confounded(self, contrast: Floats) -> Ints:
        """The entries that can change ``contrast @ x`` together, and leave the loss as it is."""
        if len(self.free) == len(self._first):
            return self.free[:0]
        basis = np.eye(len(contrast)) if self._space is None else self._space.basis
        held = np.delete(basis, self.free, axis=1)
        flat = held - self._first_solve(self._whole @ held)
        sizes = unit_diagonal(self._whole)[1]
        flat /= np.linalg.norm(sizes[:, None] * held, axis=0)
        harmful = np.abs(contrast @ flat) > 1e-5 * np.abs(contrast / sizes).max()
        return np.flatnonzero((np.abs(flat[:, harmful]) * sizes[:, None] > 1e-5).any(axis=1))

    def influence(self, contrast: Floats, loss: Loss) -> Floats:
        """The inverse of the true Hessian of ``loss``, times the contrast.

        EM's majoriser has the true gradient, so differences of it give the true curvature. The
        majoriser's Hessian only preconditions conjugate gradients, which mostly end in one step.
        """
        solution, residual = np.zeros(len(contrast)), contrast
        direction = self._solve(residual)
        first = size = float(residual @ direction)
        if first > _SUSPECT * (contrast @ self._first_solve(contrast)):
            self._require_finite()
        for _ in range(2 * len(self.free)):
            product = self._hessian_times(loss, direction, _NUDGE / size**0.5)
            if not (curvature := direction @ product) > 1e-7 * size:
                raise ValueError("The refitted loss is flat there, so the data do not bound it.")
            solution += size / curvature * direction
            residual = residual - size / curvature * product
            preconditioned = self._solve(residual)
            size, before = float(residual @ preconditioned), size
            if size < 1e-12 * first:
                break
            direction = preconditioned + size / before * direction
        return solution

    def _descend(self) -> None:
        """Newton steps on the majoriser, each followed by an E-step."""
        for _ in range(_MOST_STEPS):
            state, majoriser = self.state, self.state.majoriser
            assert majoriser is not None
            step = -self._solve(majoriser.gradient)
            decrement, rounding = -majoriser.gradient @ step, 1e-13 * majoriser.magnitude
            if decrement < _DECREMENT**2:
                return
            trials = (self.loss.at(state.x + step / 2**halvings) for halvings in range(60))
            lower = next((each for each in trials if each.value <= state.value + rounding), None)
            if lower is None:
                break
            assert lower.majoriser is not None
            self.state, self._solve = lower, self._solver(self._free_hessian(lower.majoriser))
            if lower.majoriser.escaped:
                break
            if decrement < _DECREMENT or np.array_equal(lower.x, state.x):
                return
        self._require_finite()
        raise SolverError("The unpenalised refit did not converge.")

    def _free_hessian(self, majoriser: Expansion) -> Floats:
        if self._space is None:
            return _hessian(majoriser, self.free)
        basis = self._space.basis[:, self.free]
        return basis.T @ _hessian(majoriser, np.arange(len(basis))) @ basis

    def _solver(self, hessian: Floats) -> Solve:
        for damping in (0.0, 1e-12, 1e-6):  # curvature may vanish on the way
            added = np.diag(damping * self._first.diagonal()[self.free])
            factor, singular = dpotrf(hessian + added)
            if not singular:
                break
        else:
            raise SolverError("The refitted loss has no curvature.")
        free = self.free

        def solve(right: Floats) -> Floats:
            solution = np.zeros(right.shape)
            if len(free):
                solution[free] = dpotrs(factor, right[free])[0]
            return solution

        if (space := self._space) is None:
            return solve
        return lambda right: space.basis @ solve(space.basis.T @ right)

    def _hessian_times(self, loss: Loss, direction: Floats, length: float) -> Floats:
        ahead, behind = (loss.at(self.state.x + side * direction) for side in (length, -length))
        return (_gradient(ahead) - _gradient(behind)) / (2 * length)

    def _require_finite(self) -> None:
        free = Unpenalised(self.free, lambda _: [])
        if (space := self._space) is not None:
            free = Unpenalised(np.flatnonzero(space.basis[:, self.free].any(axis=1)), space.conic)
        self.loss.check_finite(self.state, free, failed=True)


def _hessian(majoriser: Expansion, index: Ints) -> Floats:
    """For steps, and to precondition. Errors come from the true curvature."""
    hessian = majoriser.hessian(index)
    return made_definite(hessian, majoriser.noise[index], 0.0) if majoriser.indefinite else hessian


def _within(space: Space, hessian: Floats) -> Floats:
    """The Hessian in the basis, with exact zeros along a direction whose terms cancel."""
    reduced = space.basis.T @ hessian @ space.basis
    curved = reduced.diagonal() > COLLINEAR * (hessian.diagonal() @ space.basis**2)
    return reduced * np.outer(curved, curved)


def _gradient(state: State) -> Floats:
    assert state.majoriser is not None
    if not np.isfinite(state.value):
        raise ValueError("The refit lies on the edge of the likelihood's domain.")
    return state.majoriser.gradient
