"""The base class of all likelihoods."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from inspect import signature
from typing import Any

import cvxpy as cp
import numpy as np
from sklearn.base import BaseEstimator

from hal_cvx._calculus._tape import Evaluation, Tape
from hal_cvx._likelihoods._custom import Custom
from hal_cvx._model._common import CVXPY_LOCK, NUMBER, Expression, Floats, NoRule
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
    predictors : sequence of str, dict or None
        The names of several linear predictors. ``eta`` then has a column for each, ``coef_`` a
        row and ``intercept_`` an entry, and `null_fit` may give a guess and a size for each. A
        dict gives the columns that each may use: None for all, and ``[]`` for none.
    convex : bool
        Clear it if `loss` is smooth and need not be convex. The fit is then a local minimum.
    relative_predictors : bool
        Set it if only the differences between predictors matter, as under a softmax. Estimates
        are then centred over the predictors.
    scale_latent : str or None
        The latent that `fixed` holds, if a scale or shape is estimated. It may be left out if
        only one latent is a single number.
    linear_beyond : float or None
        Set it if the loss is a function of ``(y - eta) / scale`` that is linear beyond this size,
        where ``scale`` is an attribute that `fixed` fills in if it is None. Gross outliers are
        then kept out of that estimate.
    least_squares : bool
        Set it if every method depends on the rows only through weighted sums of ``y - eta`` and
        of its square. A fit from Dask then takes one pass. A subclass that overrides any method
        must set it again.
    """

    signed_latents: tuple[str, ...] = ()
    couples_rows = False
    has_intercept = True
    is_likelihood = False
    predictors: Sequence[str] | Mapping[str, Any] | None = None
    convex = True
    relative_predictors = False
    scale_latent: str | None = None
    linear_beyond: float | None = None
    least_squares = False

    @abstractmethod
    def loss(self, eta: Expression, y: Floats, *args: Any, **extras: Any) -> Expression:
        """The negative log-likelihood in CVXPY, for each row or as one total.

        ``extras`` holds the `variables`, and the `latents` as Parameters. With latents, this is a
        convex upper bound on `objective`, up to a constant, that touches it where they were made.
        """

    def inverse_link(self, eta: Floats) -> Floats:
        """What ``predict`` returns for a linear predictor.

        It also gets the fitted value of each of the `variables` that it names as an argument.
        """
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

        With several `predictors`, the slopes have the shape of ``eta``, and the second derivative
        is a matrix for each row. If those are diagonal, it may be their diagonals, or one
        diagonal for a quadratic. A pair ``(diagonals, v)`` has ``-outer(v, v)`` off the diagonal.
        """
        with CVXPY_LOCK:
            symbol = cp.Variable(np.shape(eta))
            constants = [cp.Constant(each) for each in args]
            named = {name: cp.Constant(value) for name, value in latents.items()}
            loss = self.loss(symbol, y, *constants, **named)
            symbol.value = eta
            try:
                tape = Tape(loss, [symbol])
            except NoRule as error:
                raise NotImplementedError(f"There is {error}.") from None
            if loss.size != len(eta) or not tape.separates(symbol.size, symbol.size // len(eta)):
                raise NotImplementedError("The loss does not have a separate term for each row.")
            values = np.ravel(loss.value)
        here, width = Evaluation(tape, np.ravel(eta), tape.constants({})), symbol.size // len(eta)
        second = here.hessian_times(np.tile(np.eye(width), (len(eta), 1)))
        shape = symbol.shape
        return values, here.gradient.reshape(shape), second.reshape(shape + shape[1:])

    def arrange_y(self, y: Any) -> Any:
        """The ``y`` that was passed, rearranged if need be before it is read as numbers."""
        return y

    def count_observations(self, y: Floats, weight: Floats) -> float:
        """The number of observations that information criteria count."""
        return float(weight.sum())

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[Any, Any]:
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

        It is called on the result of `fixed`, with the training rows, and with the fitted value
        of each of the `variables` that it names as an argument.
        """
        return self

    def score(self, eta: Floats, y: Floats, weight: Floats, **variables: Any) -> float:
        """What the estimator's ``score`` returns: by default the mean log-likelihood."""
        from hal_cvx._likelihoods._overrides import total_loss  # which builds on this class

        return -total_loss(self, eta, y, weight, **variables) / weight.sum()


class FunctionLikelihood(Likelihood):
    """A user's bare function or `Custom`. A fitted estimator stores that, and never this."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self._own = own = function if isinstance(function, Custom) else Custom(function)
        if not callable(own.loss):
            raise TypeError(f"Custom's loss must be a function (eta, y); got {own.loss!r}.")
        if not (own.inverse_link is None or callable(own.inverse_link)):
            raise TypeError(f"inverse_link must be a function or None; got {own.inverse_link!r}.")
        for name in ("convex", "is_likelihood"):
            if not isinstance(getattr(own, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False; got {getattr(own, name)!r}.")
        self.predictors, self.convex = own.predictors, bool(own.convex)
        self.is_likelihood = bool(own.is_likelihood)

    def loss(self, eta: Expression, y: Floats) -> Expression:
        return self._own.loss(eta, y)

    def inverse_link(self, eta: Floats) -> Floats:
        return eta if self._own.inverse_link is None else self._own.inverse_link(eta)


def as_likelihood(likelihood: Any) -> Likelihood:
    if isinstance(likelihood, Likelihood):
        return likelihood
    if isinstance(likelihood, type):
        raise TypeError(f"likelihood must be an instance: write {likelihood.__name__}().")
    if not (callable(likelihood) or isinstance(likelihood, Custom)):
        raise TypeError(
            "likelihood must be a Likelihood such as Poisson(), or a function (eta, y) that "
            f"returns a CVXPY expression; got {likelihood!r}."
        )
    return FunctionLikelihood(likelihood)


def predictor_shape(likelihood: Any) -> tuple[int, ...]:
    """The shape of one row's ``eta``."""
    predictors = getattr(likelihood, "predictors", None)
    if predictors is None:
        return ()
    named = isinstance(predictors, list | tuple | Mapping) and all(
        isinstance(p, str) for p in predictors
    )
    if not (named and 0 < len(predictors) == len(set(predictors))):
        raise ValueError(
            f"predictors must be a list of distinct names, or a dict; got {predictors!r}."
        )
    return (len(predictors),)


def asked_for(method: Any, variables: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a likelihood's variables that a method names, or all if it takes any keyword."""
    parameters = signature(method).parameters if variables else {}
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: value for name, value in variables.items() if takes_all or name in parameters}


def predicted(likelihood: Any, eta: Floats, variables: Mapping[str, Any]) -> Floats:
    link = as_likelihood(likelihood).inverse_link
    return link(eta, **asked_for(link, variables))


def with_value(likelihood: Likelihood, **values: Any) -> Likelihood:
    """A copy with other values, of the same class even if that is a user's subclass."""
    other = copy(likelihood)
    other.__dict__.update(values)
    return other


def loss_expression(
    likelihood: Likelihood, eta: Expression, y: Floats, weight: Floats, extras: dict[str, Any]
) -> tuple[Expression, list[Any]]:
    """The loss in CVXPY, and the constraints on any helper variables that it makes."""
    if not likelihood.couples_rows:
        loss = likelihood.loss(eta, y, **extras)
        return (plain(loss) if isinstance(loss, cp.Expression) else loss), []
    loss = likelihood.loss(eta, y, weight=weight, **extras)
    return (loss[0], list(loss[1])) if isinstance(loss, tuple) else (loss, [])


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
