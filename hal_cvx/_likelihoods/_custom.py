"""A function as a likelihood, with options."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sklearn.base import BaseEstimator

from hal_cvx._model._common import Expression, Floats


class Custom(BaseEstimator):
    """A function ``(eta, y)`` as a likelihood, with options.

    The fit minimises ``sum(weight * loss(eta, y)) + penalty``.

    Parameters
    ----------
    loss : callable
        The negative log-likelihood in CVXPY, for each row or as one total.
    predictors : list of str or dict, optional
        The names of several linear predictors. ``eta`` then has a column for each, ``coef_`` a
        row and ``intercept_`` an entry. A dict gives the columns that each may use: None for all
        of them, and ``[]`` for the intercept alone.
    convex : bool, default=True
        False says that the loss is smooth and need not be convex. The fit is then a local minimum.
    inverse_link : callable, optional
        What ``predict`` returns for ``eta``, which it gets as an array.
    is_likelihood : bool, default=False
        Whether the loss is the exact negative log-likelihood. ``intervals`` then takes its errors
        from the curvature alone, and no dispersion is estimated.

    Examples
    --------
    >>> import cvxpy as cp, hal_cvx as hal
    >>> def normal(eta, y):
    ...     return eta[:, 1] + cp.square(cp.multiply(y - eta[:, 0], cp.exp(-eta[:, 1]))) / 2
    >>> likelihood = hal.Custom(normal, predictors=["mean", "log_sd"], convex=False)
    >>> model = hal.HALRegressor(likelihood=likelihood)
    """

    def __init__(
        self,
        loss: Callable[[Expression, Floats], Expression],
        predictors: Sequence[str] | Mapping[str, Any] | None = None,
        convex: bool = True,
        inverse_link: Callable[[Floats], Floats] | None = None,
        is_likelihood: bool = False,
    ) -> None:
        self.loss, self.predictors, self.convex = loss, predictors, convex
        self.inverse_link, self.is_likelihood = inverse_link, is_likelihood
