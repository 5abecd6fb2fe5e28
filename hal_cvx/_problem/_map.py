"""The public face of a user's own CVXPY model."""

from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._em._loop import MAX_ITER, TOL, Limits, run_em
from hal_cvx._em._result import Result, warn
from hal_cvx._em._search import is_point
from hal_cvx._em._starts import STAGE
from hal_cvx._fit import Settings, fit_model, prepare
from hal_cvx._model._common import (
    CVXPY_LOCK,
    NUMBER,
    Expression,
    InfeasibleError,
    NotConvexError,
    SolverError,
    UnboundedError,
)
from hal_cvx._model._convexity import broadcast_advice, require_convex, require_convex_constraints
from hal_cvx._model._rewriting import plain, substituted
from hal_cvx._model._threads import threads_for
from hal_cvx._mstep._solvers import check_solver
from hal_cvx._priors._base import Prior, needs_tuning
from hal_cvx._priors._layout import Layout
from hal_cvx._priors._on import On
from hal_cvx._priors._scales import by_scale, left_out, terms_of
from hal_cvx._priors._sum import total
from hal_cvx._problem._model import UserModel
from hal_cvx._tuning._choice import Choice, warn_of_idle_criterion
from hal_cvx._tuning._criteria import EBIC
from hal_cvx._tuning._path import Path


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
    convex : bool, default=True
        False says that the loss is smooth and need not be convex. The answer is then a local
        minimum, and ``start`` may give a value to every variable.
    n_samples : float, optional
        The number of observations in the loss. With it, a scale that a prior leaves out is chosen
        as in an estimator. The loss must then be a true negative log-likelihood: squares must be
        divided by twice the noise variance.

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
        self,
        loss: Expression,
        priors: Sequence[Prior],
        constraints: Sequence[Any] | None = (),
        convex: bool = True,
        n_samples: float | None = None,
    ) -> None:
        _check_n_samples(n_samples)
        self._n_samples = n_samples
        self._attached: list[Any] = list(priors) if isinstance(priors, list | tuple) else [priors]
        with CVXPY_LOCK:
            loss = cp.Constant(loss) if isinstance(loss, NUMBER) else loss
            _check_model(loss, self._attached, convex)
            listed = require_convex_constraints(() if constraints is None else constraints)
            if advice := broadcast_advice(listed):
                warn(advice, UserWarning)
            # Priors on one expression share its entries, so it is rewritten once.
            rewritten = {id(each.function): plain(each.function) for each in self._attached}
            expressions = [rewritten[id(each.function)] for each in self._attached]
            self._model = UserModel(plain(loss, listed), expressions, listed, convex)
        maps = {key: partial(substituted, each) for key, each in rewritten.items()}
        self._prior = total([each.prior.on(maps[id(each.function)]) for each in self._attached])
        self._check_priors()

    def solve(
        self,
        start: Any = "auto",
        solver: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        verbose: bool = False,
        criterion: str | EBIC = "ebic",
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
        criterion : {"ebic", "bic", "aic"} or EBIC, default="ebic"
            How a scale that a prior leaves out is chosen. The result's ``priors`` have the choice,
            and its ``path`` has the alternatives.

        Returns
        -------
        Result

        Raises
        ------
        InfeasibleError, UnboundedError, SolverError
            The variables' values are then None.
        """
        best = None
        try:
            self._model.check_parameters()
            if needs_tuning(self._prior):
                self._check_priors()
            start = self._model.read_start(start) if is_point(start) else start
            limits, solver = Limits(max_iter, tol, verbose), check_solver(solver)
            settings = Settings(
                start=start, solver=solver, limits=limits, choice=self._choice(criterion)
            )
            with threads_for(self._model.size, self._model.size):
                fit = fit_model(self._data(settings), self._prior, settings)
            best = fit.estimate.coef
        finally:
            self._model.assign(best)
        pairs = zip(fit.prior._targets(), self._attached, strict=True)
        priors = [deepcopy(chosen).on(given.function) for (chosen, _), given in pairs]
        return replace(fit.result, priors=priors, path=fit.path and self._renamed(fit.path))

    def subproblem(self) -> Any:
        """The parameterised ``cvxpy.Problem`` that each EM iteration solves."""
        return prepare(self._model, self._prior, Settings()).posterior.subproblem()

    def _data(self, settings: Settings) -> UserModel:
        """Tuning measures the noise at the origin, so that becomes the fit with every zero."""
        if self._n_samples is None or not needs_tuning(self._prior):
            return self._model
        model = self._model.as_likelihood(self._n_samples, None)
        posterior = prepare(model, self._prior, settings).posterior
        loss, penalised = posterior.loss, posterior.weights_at_zero > 0
        # Where the domain or the constraints forbid those zeros, any finite point will do.
        for weights in np.where(penalised, np.inf, 0.0), penalised * 1.0:
            with suppress(InfeasibleError, SolverError, UnboundedError):
                x = run_em(posterior.with_weights(weights), loss.origin, STAGE).x
                zeroed = x.copy()
                zeroed[posterior.cells.subset(penalised).index] = 0.0
                for origin in zeroed, x:
                    if np.isfinite(loss.at(origin).value):
                        return model.as_likelihood(self._n_samples, origin[: model.size])
        return model

    def _choice(self, criterion: str | EBIC) -> Choice:
        choice = Choice(criterion)
        if criterion == "cv":
            raise ValueError(
                "criterion='cv' needs rows to hold out, which a MAPProblem cannot tell apart. Use "
                "'ebic', 'bic' or 'aic', or an estimator."
            )
        warn_of_idle_criterion(self._prior, choice)
        return choice

    def _renamed(self, path: Path) -> Path:
        """With each scale named as in its own prior, after that prior's place among several."""
        several = len(self._attached) > 1
        own = [
            f"priors[{k}].{name}" if several else name
            for k, each in enumerate(self._attached)
            for name in by_scale(each.prior)
        ]
        names: dict[Any, str] = dict(zip(by_scale(self._prior), own, strict=True))
        grids = path.grids and {names[name]: rows for name, rows in path.grids.items()}
        return replace(path, scale_name=names[path.scale_name], grids=grids)

    def _check_priors(self) -> None:
        for each in self._attached:
            each._targets()  # which checks it
            if needs_tuning(each) and self._n_samples is None:
                name = left_out(each.prior)[0]
                raise ValueError(
                    f"{type(by_scale(each.prior)[name]).__name__} needs a value of "
                    f"{name.split('__')[-1]} here. Give one, or pass n_samples to MAPProblem to "
                    "have it chosen from the data."
                )
            layout = Layout(np.arange(each.function.size), shape=each.function.shape)
            terms_of(each.prior, [layout] * len(each._parts()))


def _check_n_samples(n_samples: Any) -> None:
    number = isinstance(n_samples, NUMBER) and not isinstance(n_samples, bool)
    if not (n_samples is None or (number and 1 <= n_samples < np.inf)):
        raise ValueError(f"n_samples must be the number of observations; got {n_samples!r}.")


def _check_model(loss: Any, priors: list[Any], convex: bool) -> None:
    if not isinstance(convex, bool | np.bool_):
        raise TypeError(f"convex must be True or False; got {convex!r}.")
    if not isinstance(loss, cp.Expression):
        raise TypeError(f"loss must be a CVXPY expression; got {type(loss).__name__}.")
    if loss.size != 1:
        raise ValueError(f"loss must be a scalar; got shape {loss.shape}. Wrap it in cp.sum.")
    if not priors or not all(isinstance(each, On) for each in priors):
        raise TypeError("priors must be a list of one or more of prior.on(expression).")
    expressions = [each.function for each in priors]
    for expression in expressions:
        if not isinstance(expression, cp.Expression) or not expression.variables():
            raise TypeError("A prior must be put on a CVXPY expression with variables in it.")
    for root in [loss, *expressions]:
        for constant in root.constants():
            if not np.isfinite(abs(constant.value).sum()):
                raise ValueError("The loss or a prior's expression contains NaN or an infinity.")
    if convex:
        require_convex(loss, "The loss", "pass convex=False")
    for expression in expressions:
        if not expression.is_affine() or expression.is_complex():
            raise NotConvexError(f"A prior must be on a real affine expression; got {expression}.")
        require_convex(expression, "A prior's expression")
