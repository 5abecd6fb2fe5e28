"""Priors on any affine expressions of any convex CVXPY model."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._common import Expression, Floats, Ints, NotConvexError
from hal_cvx._em._result import Result, report
from hal_cvx._em._search import MAX_ITER, TOL, Limits, check_start, find_modes
from hal_cvx._em._terms import Posterior
from hal_cvx._mstep._constraints import Constraints
from hal_cvx._mstep._convexity import require_convex, require_convex_constraints, walk
from hal_cvx._mstep._loss import ConicForm, Loss, Tally
from hal_cvx._mstep._solvers import CVXPY_LOCK, check_solver
from hal_cvx._priors._base import PriorOn
from hal_cvx._priors._layout import Layout
from hal_cvx._priors._term import BoundPrior


class MAPProblem:
    """Minimise ``loss + sum(penalty(expression))`` over CVXPY variables, under constraints.

    The problem is compiled once. Each EM iteration sets the priors' weights and solves it again.

    Parameters
    ----------
    loss : cvxpy.Expression
        The negative log-likelihood: convex, scalar, and summed over observations. It may have
        Parameters of your own, which can change between solves without compiling again.
    priors : list
        One or more of ``prior.on(expression)``, each on an affine vector or matrix.
    constraints : list of cvxpy.Constraint, optional

    Examples
    --------
    >>> y = np.repeat([0.0, 4.0], 10)
    >>> level = cp.Variable(20)
    >>> steps = HAL(a=1, b=0.1).on(cp.diff(level))
    >>> result = MAPProblem(cp.sum_squares(level - y) / 2, [steps]).solve()
    >>> np.flatnonzero(result.estimates[0])
    array([9])
    """

    def __init__(
        self, loss: Expression, priors: Sequence[PriorOn], constraints: Sequence[Any] = ()
    ) -> None:
        attached: list[Any] = list(priors) if isinstance(priors, list | tuple) else [priors]
        with CVXPY_LOCK:
            _check_model(loss, attached)
            listed = require_convex_constraints(constraints)
            self._loss = _UserLoss(loss, [each.expression for each in attached], listed)
        self._priors = [
            BoundPrior(each.prior, Layout(index, shape=each.expression.shape))
            for each, index in zip(attached, self._loss.positions, strict=True)
        ]
        self._posteriors: dict[str, Posterior] = {}

    def solve(
        self,
        start: Any = "auto",
        solver: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        verbose: bool = False,
    ) -> Result:
        """Find a mode of the posterior, and set each variable's ``value`` to it.

        Parameters
        ----------
        start : {"auto", "zero", "mle", "tempered"}, Tempering, array-like or mapping
            Where the first weights come from. "auto" tries several starts and keeps the lowest
            objective. Values may be an array for the only variable, an array for each prior's
            expression, or a mapping from variable to array.
        solver : str, default="auto"
            Any installed CVXPY solver. "auto" uses Clarabel or SCS, and the other if one stalls.
        max_iter : int
            The most EM iterations from each start.
        tol : float
            EM stops when the optimality residual falls below this.
        verbose : bool, default=False
            Print each iteration.

        Returns
        -------
        Result

        Raises
        ------
        InfeasibleError, UnboundedError, SolverError
            The variables' values are then None.
        """
        limits = Limits(max_iter, tol, verbose)
        posterior = self._posterior(check_solver(solver))
        start = check_start(start, self._loss.point)
        posterior.tally.compiles = posterior.tally.solves = 0
        best = None
        try:
            best = find_modes(posterior, start, limits)[0]
        finally:
            self._loss.assign(None if best is None else best.x)
        return report(posterior, best, self._loss.estimates(best.x), limits)

    def subproblem(self) -> Any:
        """The parameterised ``cvxpy.Problem`` that each EM iteration solves."""
        return self._posterior("auto").subproblem()

    def _posterior(self, solver: str) -> Posterior:
        if solver not in self._posteriors:
            free = Constraints(None, self._loss.units)  # the user's are part of the conic form
            self._posteriors[solver] = Posterior.build(
                self._loss, self._priors, free, solver, Tally()
            )
        return self._posteriors[solver]


class _UserLoss(Loss):
    """A CVXPY expression as a loss. ``x`` lists the variables, then the other prior expressions."""

    convex = True

    def __init__(self, loss: Expression, expressions: list[Expression], constraints: list) -> None:
        self._loss, self._expressions, self._constraints = loss, expressions, constraints
        found = (v for part in [loss, *expressions, *constraints] for v in part.variables())
        self._variables = list({variable.id: variable for variable in found}.values())
        self._parts = list({id(e): e for e in [*self._variables, *expressions]}.values())
        ends = np.cumsum([part.size for part in self._parts])
        self._index = {
            id(part): np.arange(end - part.size, end)
            for part, end in zip(self._parts, ends, strict=True)
        }
        self.positions: list[Ints] = [self._index[id(each)] for each in expressions]
        self.origin, self.units = np.zeros(ends[-1]), np.ones(ends[-1])

    def value(self, x: Floats) -> float:
        self.assign(x)
        with CVXPY_LOCK, np.errstate(all="ignore"):
            return float(np.real(self._loss.value).item())

    def conic(self, keep: Ints | None = None) -> ConicForm:
        x = cp.hstack([cp.vec(part, order="C") for part in self._parts])
        return ConicForm(x, cp.sum(self._loss), list(self._constraints))

    def conic_size(self, keep: Ints | None) -> tuple[int, list[int]]:
        nodes = [node for root in [self._loss, *self._constraints] for node in walk(root)]
        orders = [2 * node.args[0].shape[0] for node in nodes if isinstance(node, cp.log_det)]
        orders += [node.shape[-1] for node in nodes if isinstance(node, cp.constraints.PSD)]
        orders += [v.shape[-1] for v in self._variables if v.attributes["PSD"]]
        constants = [node.value for node in nodes if isinstance(node, cp.Constant)]
        return len(self.origin) + sum(np.size(value) for value in constants), orders

    def assign(self, x: Floats | None) -> None:
        for variable in self._variables:
            # The setter would project onto attributes such as PSD, and so spoil exact zeros.
            variable.save_value(None if x is None else self._read(x, variable))

    def estimates(self, x: Floats) -> list[Floats]:
        return [self._read(x, expression) for expression in self._expressions]

    def point(self, start: Any) -> Floats:
        """A user's starting values as a point. Only the priors' expressions matter."""
        only = self._variables[0]
        if not isinstance(start, Mapping) and len(self._variables) == 1 and _fits(start, only):
            start = {only: start}
        if isinstance(start, Mapping):
            for variable, value in start.items():
                variable.value = np.asarray(value, dtype=float)
            start = [expression.value for expression in self._expressions]
        elif len(self._expressions) == 1 and _fits(start, self._expressions[0]):
            start = [start]
        shapes = [expression.shape for expression in self._expressions]
        listed = isinstance(start, list | tuple) and len(start) == len(shapes)
        if not (listed and all(map(_fits, start, self._expressions))):
            raise ValueError(
                f"start must give an array for each prior's expression, of shapes {shapes}, or "
                "map each of their variables to its value."
            )
        x = self.origin.copy()
        for index, value in zip(self.positions, start, strict=True):
            x[index] = np.ravel(value)
        return x

    def _read(self, x: Floats, part: Expression) -> Floats:
        return x[self._index[id(part)]].reshape(part.shape)


def _fits(value: Any, expression: Expression) -> bool:
    try:
        return value is not None and np.shape(value) == expression.shape
    except ValueError:  # a ragged list
        return False


def _check_model(loss: Any, priors: list[Any]) -> None:
    if not isinstance(loss, cp.Expression):
        raise TypeError(f"loss must be a CVXPY expression; got {type(loss).__name__}.")
    if loss.size != 1:
        raise ValueError(f"loss must be a scalar; got shape {loss.shape}. Wrap it in cp.sum.")
    require_convex(loss, "The loss")
    if not priors or not all(isinstance(each, PriorOn) for each in priors):
        raise TypeError("priors must be a list of one or more of prior.on(expression).")
    for expression in (each.expression for each in priors):
        if not isinstance(expression, cp.Expression) or not expression.variables():
            raise TypeError("A prior must be put on a CVXPY expression with variables in it.")
        if not expression.is_affine() or expression.is_complex():
            raise NotConvexError(f"A prior must be on a real affine expression; got {expression}.")
        require_convex(expression, "A prior's expression")
    for root in [loss, *(each.expression for each in priors)]:
        for constant in root.constants():
            if not np.isfinite(abs(constant.value).sum()):
                raise ValueError("The loss or a prior's expression contains NaN or an infinity.")
