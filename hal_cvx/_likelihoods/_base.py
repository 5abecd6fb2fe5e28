"""The base class of all likelihoods."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq
from sklearn.base import BaseEstimator

from hal_cvx._calculus._tape import Evaluation, Tape
from hal_cvx._model._affine import NoRule
from hal_cvx._model._common import CVXPY_LOCK, NUMBER, Expression, Floats
from hal_cvx._model._rewriting import least_value, plain


class Likelihood(BaseEstimator, ABC):
    """Base class for a likelihood that needs more than a function ``(eta, y)``.

    The fit minimises ``sum(weight * loss(eta, y)) + penalty``, where ``eta`` is the linear
    predictor. Only `loss` is required. Add `inverse_link` for ``predict``, `variables` for unknowns
    such as thresholds, and `latents` with `objective` for quantities that EM updates.

    A subclass stores its arguments unchanged, as in scikit-learn, and keeps no state. In every
    method ``y`` and ``weight`` are arrays with an entry for each row.

    `loss` is the model. If a subclass overrides it, the parent's `derivatives` are not used, and
    the parent's `objective` and estimate of the scale are corrected by the change.

    Attributes
    ----------
    signed_latents : tuple of str
        Latents that may be negative. The rest become non-negative CVXPY Parameters.
    couples_rows : bool
        Set it if the loss is not a sum over rows, so that weights do more than multiply its terms.
        `loss` and `derivatives` then get the keyword ``weight``. `loss` returns the weighted total,
        or that and a list of constraints on helper variables of its own. `derivatives` returns the
        total, its gradient in ``eta``, and a function that multiplies a matrix by the Hessian.
        A fold is scored by the loss of all its rows less that of its training rows.
    has_intercept : bool
        Clear it if adding a constant to ``eta`` changes nothing, or if your variables can absorb
        it. ``fit_intercept`` is then ignored, and a categorical column still drops its first
        level. With variables, ``intercept_`` is set to centre ``eta`` on the training rows.
    is_likelihood : bool
        Set it, beside `loss`, if the objective is the exact negative log-likelihood. ``intervals``
        then takes its errors from the curvature alone, and not from a sandwich. A subclass that
        overrides `loss` must set it again.
    """

    signed_latents: tuple[str, ...] = ()
    couples_rows = False
    has_intercept = True
    is_likelihood = False

    @abstractmethod
    def loss(self, eta: Expression, y: Floats, *args: Any, **extras: Any) -> Expression:
        """The negative log-likelihood in CVXPY, for each row or as one total.

        ``extras`` holds the `variables`, and the `latents` as Parameters. With latents, this is a
        convex upper bound on `objective`, up to a constant, that touches it where they were made.
        """

    def inverse_link(self, eta: Floats) -> Floats:
        """What ``predict`` returns for a linear predictor."""
        return eta

    def variables(self, y: Floats) -> dict[str, Any]:
        """New ``cvxpy.Variable`` objects by name, fitted with the coefficients and unpenalised."""
        return {}

    def constraints(self, **variables: Any) -> list[Any]:
        """CVXPY constraints on the `variables`."""
        return []

    def latents(self, eta: Floats, y: Floats, weight: Floats, **variables: Any) -> dict[str, Any]:
        """The E-step: numbers or arrays by name, computed from the current fit."""
        return {}

    def objective(self, eta: Floats, y: Floats, weight: Floats, *args: Any, **extras: Any) -> float:
        """The true negative log-likelihood, summed with weights, given this point's ``extras``.

        The default evaluates `loss`, which is right when there are no latents.
        """
        if self.couples_rows:
            with CVXPY_LOCK:
                constants = {name: cp.Constant(value) for name, value in extras.items()}
                return float(loss_expression(self, cp.Constant(eta), y, weight, constants)[0].value)
        values = evaluate_loss(self, eta, y, **extras)
        return float(weight @ values if values.size == len(weight) else values.item())

    def derivatives(self, eta: Floats, y: Floats, *args: Any, **latents: Any) -> Any:
        """Each row's `loss`, and its first and second derivatives in ``eta``.

        By default they are read from the expression. A fit uses an overriding version in its
        place, which can be faster. A scalar second derivative says that the loss is a quadratic.
        If `loss` is a bound on a convex `objective`, it may describe that objective instead.
        """
        with CVXPY_LOCK:
            symbol = cp.Variable(len(eta))
            constants = [cp.Constant(each) for each in args]
            named = {name: cp.Constant(value) for name, value in latents.items()}
            loss = self.loss(symbol, y, *constants, **named)
            symbol.value = eta
            try:
                tape = Tape(loss, [symbol])
            except NoRule as error:
                raise NotImplementedError(f"There is {error}.") from None
            if loss.size != len(eta) or not tape.separates(len(eta)):
                raise NotImplementedError("The loss does not have a separate term for each row.")
            values = np.ravel(loss.value)
        here = Evaluation(tape, eta, tape.constants({}))
        return values, here.gradient, here.hessian_times(np.ones((len(eta), 1)))[:, 0]

    def arrange_y(self, y: Any) -> Any:
        """The ``y`` that was passed, rearranged if need be before it is read as numbers."""
        return y

    def count_observations(self, y: Floats, weight: Floats) -> float:
        """The number of observations that information criteria count."""
        return float(weight.sum())

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[float, float]:
        """A first guess at the intercept, and the typical size of a change in ``eta``.

        This is the place to refuse a ``y`` or an argument that is out of range.
        """
        return 0.0, 1.0

    def prepared(self, spread: float, intercept: bool) -> "Likelihood":
        """The likelihood to fit, with defaults filled in from the size that `null_fit` gave."""
        return self

    def fixed(self, *args: Any, **latents: Any) -> "Likelihood":
        """A copy whose estimated scale is fixed at these latents, or ``self`` if it has none.

        It must have the same `loss`.
        """
        return self

    def after_fit(self, eta: Floats, y: Floats, weight: Floats) -> "Likelihood":
        """The estimator's ``likelihood_``, which may be a copy with what prediction needs.

        It is called on the result of `fixed`, with the training rows.
        """
        return self

    def score(self, eta: Floats, y: Floats, weight: Floats, **variables: Any) -> float:
        """What the estimator's ``score`` returns: by default the mean log-likelihood."""
        return -total_loss(self, eta, y, weight, **variables) / weight.sum()


class FunctionLikelihood(Likelihood):
    """A user's bare function. It is never stored on a fitted estimator."""

    def __init__(self, function: Callable[[Expression, Floats], Expression]) -> None:
        self.function = function

    def loss(self, eta: Expression, y: Floats) -> Expression:
        return self.function(eta, y)


def as_likelihood(likelihood: Any) -> Likelihood:
    if isinstance(likelihood, Likelihood):
        return likelihood
    if isinstance(likelihood, type):
        raise TypeError(f"likelihood must be an instance: write {likelihood.__name__}().")
    if not callable(likelihood):
        raise TypeError(
            "likelihood must be a Likelihood such as Poisson(), or a function (eta, y) that "
            f"returns a CVXPY expression; got {likelihood!r}."
        )
    return FunctionLikelihood(likelihood)


def overrides(likelihood: Likelihood, method: str, parent: type = Likelihood) -> bool:
    return getattr(type(likelihood), method) is not getattr(parent, method)


def follows_loss(likelihood: Likelihood, method: str) -> bool:
    """Whether a method was written for the `loss` in force, and not for one that it overrides."""
    kind = type(likelihood)
    return not overrides(likelihood, method) or _written_for(kind, method).loss is kind.loss


def has_derivatives(likelihood: Likelihood) -> bool:
    return overrides(likelihood, "derivatives") and follows_loss(likelihood, "derivatives")


def loss_expression(
    likelihood: Likelihood, eta: Expression, y: Floats, weight: Floats, extras: dict[str, Any]
) -> tuple[Expression, list[Any]]:
    """The loss in CVXPY, and the constraints on any helper variables that it makes."""
    if not likelihood.couples_rows:
        loss = likelihood.loss(eta, y, **extras)
        return (plain(loss) if isinstance(loss, cp.Expression) else loss), []
    loss = likelihood.loss(eta, y, weight=weight, **extras)
    return (loss[0], list(loss[1])) if isinstance(loss, tuple) else (loss, [])


@cache
def _written_for(kind: type, method: str) -> Any:
    """The most basic class that has both this version of the method and a loss."""
    owners = [cls for cls in kind.__mro__ if getattr(cls, method, None) is getattr(kind, method)]
    return [cls for cls in owners if getattr(cls, "loss", Likelihood.loss) is not Likelihood.loss][
        -1
    ]


def _as_parent(likelihood: Likelihood) -> Likelihood:
    parent = copy(likelihood)
    parent.__class__ = _written_for(type(likelihood), "objective")
    return parent


def added_loss(
    likelihood: Likelihood, eta: Floats, y: Floats, weight: Floats, **extras: Any
) -> float:
    """What an overridden `loss` adds to the one for which `objective` was written."""
    own, parents = (
        Likelihood.objective(each, eta, y, weight, **extras)
        for each in (likelihood, _as_parent(likelihood))
    )
    return own - parents


def true_objective(
    likelihood: Likelihood, eta: Floats, y: Floats, weight: Floats, **extras: Any
) -> float:
    if follows_loss(likelihood, "objective"):
        return likelihood.objective(eta, y, weight, **extras)
    if not overrides(likelihood, "latents"):
        return Likelihood.objective(likelihood, eta, y, weight, **extras)
    inherited = _as_parent(likelihood).objective(eta, y, weight, **extras)
    return inherited + added_loss(likelihood, eta, y, weight, **extras)


def true_latents(
    likelihood: Likelihood, eta: Floats, y: Floats, weight: Floats, **variables: Any
) -> dict[str, Any]:
    """The E-step. A scale that a parent class estimates is estimated under the loss in force."""
    latents = likelihood.latents(eta, y, weight, **variables)
    inherited = set(latents) == {"inverse_scale"} and not follows_loss(likelihood, "latents")
    if not inherited or likelihood.fixed(**latents) is likelihood:
        return latents

    def at(log_ratio: float) -> dict[str, Any]:
        return {"inverse_scale": latents["inverse_scale"] * np.exp(log_ratio)}

    def slope(log_ratio: float) -> float:
        low, high = (
            true_objective(likelihood, eta, y, weight, **variables, **at(log_ratio + step))
            for step in (-1e-4, 1e-4)
        )
        return high - low

    return at(brentq(slope, -15.0, 15.0, xtol=1e-12))


def total_loss(
    likelihood: Likelihood, eta: Floats, y: Floats, weight: Floats, **variables: Any
) -> float:
    latents = true_latents(likelihood, eta, y, weight, **variables)
    return true_objective(likelihood, eta, y, weight, **variables, **latents)


def evaluate_loss(likelihood: Likelihood, eta: Floats, y: Floats, **extras: Any) -> Floats:
    """The numbers that the CVXPY expression takes at a point: one a row, or one in all."""
    with CVXPY_LOCK, np.errstate(all="ignore"):
        constants = {name: cp.Constant(value) for name, value in extras.items()}
        loss = likelihood.loss(cp.Constant(eta), y, **constants)
        values = np.ravel(least_value(loss)).astype(float)
    return np.where(np.isnan(values), np.inf, values)


def require_positive(value: Any, name: str) -> None:
    if not isinstance(value, NUMBER) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}.")


def require_one_column(y: Floats) -> None:
    if y.ndim != 1:
        raise ValueError(f"y should be a 1d array for this likelihood, but has shape {y.shape}.")


def require_rows(y: Floats, valid: Any, expected: str) -> None:
    require_one_column(y)
    if not valid.all():
        raise ValueError(f"y must be {expected}, but it contains {y[~valid][0]:g}.")
