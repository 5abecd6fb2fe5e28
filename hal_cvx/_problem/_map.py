"""The public face of a user's own CVXPY model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._em._certificate import certified
from hal_cvx._em._loop import MAX_ITER, TOL, Limits
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._result import Result, report
from hal_cvx._em._search import check_start, find_modes
from hal_cvx._model._common import CVXPY_LOCK, NUMBER, Expression, NotConvexError
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._convexity import require_convex, require_convex_constraints
from hal_cvx._model._rewriting import plain
from hal_cvx._mstep._solvers import check_solver
from hal_cvx._priors._base import PriorOn
from hal_cvx._priors._layout import Layout
from hal_cvx._priors._term import AppliedPrior
from hal_cvx._problem._loss import UserLoss


class MAPProblem:
    """Minimise ``loss + sum(penalty(expression))`` over CVXPY variables, under constraints.

    Each EM iteration sets the priors' weights and solves the problem again: by Newton steps if
    they can read it, and otherwise in CVXPY, which compiles it once unless that would take
    far more memory. Between solves, your own Parameters and the priors' hyperparameters may change.

    Parameters
    ----------
    loss : cvxpy.Expression or 0
        The negative log-likelihood: convex, scalar, and summed over observations.
    priors : list
        One or more of ``prior.on(expression)``, each on an affine vector or matrix.
    constraints : list of cvxpy.Constraint, optional

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, hal_cvx as hal
    >>> y = np.repeat([0.0, 4.0], 10)
    >>> level = cp.Variable(20)
    >>> steps = hal.HAL(a=1, b=0.1).on(cp.diff(level))
    >>> result = hal.MAPProblem(cp.sum_squares(level - y) / 2, [steps]).solve()
    >>> np.flatnonzero(result.estimates[0])
    array([9])
    """

    def __init__(
        self, loss: Expression, priors: Sequence[PriorOn], constraints: Sequence[Any] | None = ()
    ) -> None:
        self._attached: list[Any] = list(priors) if isinstance(priors, list | tuple) else [priors]
        with CVXPY_LOCK:
            loss = cp.Constant(loss) if isinstance(loss, NUMBER) else loss
            _check_model(loss, self._attached)
            listed = require_convex_constraints(() if constraints is None else constraints)
            # Priors on one expression share its entries, so it is rewritten once.
            rewritten = {id(each.expression): plain(each.expression) for each in self._attached}
            expressions = [rewritten[id(each.expression)] for each in self._attached]
            self._loss = UserLoss(plain(loss, listed), expressions, listed)
        self._posteriors: dict[Any, Posterior] = {}
        self._terms()  # so that a bad prior is reported here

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
        start : {"auto", "zero", "mle", "tempered"}, Tempering, MultiStart, array-like or mapping
            Where the first weights come from. "auto" tries several starts and keeps the lowest
            objective. Values may be an array for the only variable, an array for each prior's
            expression, or a mapping from variable to array.
        solver : str, default="auto"
            Any installed CVXPY solver. "auto" takes Newton steps where it can read the model,
            and otherwise uses Clarabel or SCS, and the other if one stalls.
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
        loss, best = self._loss, None
        try:
            limits = Limits(max_iter, tol, verbose)
            loss.check_parameters()
            start = check_start(start, loss.point)
            posterior = self._posterior(check_solver(solver))
            posterior.counts.compiles = posterior.counts.solves = 0
            posterior.counts.finished = False
            runs = find_modes(posterior, start, limits)
            runs[0] = certified(self._readable(posterior), runs[0], limits)
            best = loss.with_exact_zeros(runs[0].x)
        finally:
            loss.assign(best)
        return report(posterior, runs, lambda x: loss.estimates(loss.with_exact_zeros(x)), limits)

    def subproblem(self) -> Any:
        """The parameterised ``cvxpy.Problem`` that each EM iteration solves."""
        priors, free = self._terms(), Constraints(None, self._loss.units)
        if not self._loss.measured:
            self._loss.measure_units()
        return Posterior.build(self._loss, priors, free, "auto").subproblem()

    def _terms(self) -> list[AppliedPrior]:
        return [
            AppliedPrior(part, Layout(index, shape=each.expression.shape))
            for each, index in zip(self._attached, self._loss.positions, strict=True)
            for part in each.prior._parts().values()
        ]

    def _readable(self, posterior: Posterior) -> Posterior:
        """With derivatives, which a named solver does without, for the last check."""
        unread = posterior.loss is self._loss
        return replace(posterior, loss=self._loss.differentiated()) if unread else posterior

    def _posterior(self, solver: str) -> Posterior:
        priors = self._terms()
        cells = [prior.cells for prior in priors]
        key = (solver, *(part.tobytes() for c in cells for part in (c.index, c.sizes, c.powers)))
        if key in self._posteriors:
            return self._posteriors[key].with_priors(priors)
        loss = self._loss
        if not loss.measured:
            loss.measure_units()
        if solver == "auto":
            loss = loss.differentiated()
        free = Constraints(None, loss.units)  # the user's belong to the loss
        posterior = Posterior.build(loss, priors, free, solver)
        # Derivatives hold the Parameters' values, so they are read again for each solve.
        if not (loss.unreadable is None and loss.parameters):
            self._posteriors[key] = posterior
        return posterior


def _check_model(loss: Any, priors: list[Any]) -> None:
    if not isinstance(loss, cp.Expression):
        raise TypeError(f"loss must be a CVXPY expression; got {type(loss).__name__}.")
    if loss.size != 1:
        raise ValueError(f"loss must be a scalar; got shape {loss.shape}. Wrap it in cp.sum.")
    if not priors or not all(isinstance(each, PriorOn) for each in priors):
        raise TypeError("priors must be a list of one or more of prior.on(expression).")
    expressions = [each.expression for each in priors]
    for expression in expressions:
        if not isinstance(expression, cp.Expression) or not expression.variables():
            raise TypeError("A prior must be put on a CVXPY expression with variables in it.")
    for root in [loss, *expressions]:
        for constant in root.constants():
            if not np.isfinite(abs(constant.value).sum()):
                raise ValueError("The loss or a prior's expression contains NaN or an infinity.")
    require_convex(loss, "The loss")
    for expression in expressions:
        if not expression.is_affine() or expression.is_complex():
            raise NotConvexError(f"A prior must be on a real affine expression; got {expression}.")
        require_convex(expression, "A prior's expression")
