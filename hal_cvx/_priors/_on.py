"""A prior on an affine expression of the unknowns."""

from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from hal_cvx._model._common import CVXPY_LOCK, Floats
from hal_cvx._model._numeric import value_of
from hal_cvx._priors._base import Prior


class On(Prior):
    """A prior on an affine function of the estimate. It is what ``prior.on(function)`` gives.

    Parameters
    ----------
    prior : Prior
        It acts on the entries of the function's value, row by row. Its scale is in your units,
        whatever ``standardize`` is. Its arguments are nested, as in ``prior__b``.
    function : callable or cvxpy.Expression
        In an estimator it gets the estimate as a CVXPY expression, as ``constraints`` does, and
        returns one affine expression. In a `MAPProblem` it is the expression itself.

    Examples
    --------
    >>> import cvxpy as cp, hal_cvx as hal
    >>> fused_lasso = hal.Laplace(tau=1.0) + hal.Laplace(tau=0.5).on(cp.diff)
    >>> float(fused_lasso.penalty([0.0, 3.0, 3.0]))
    12.0
    """

    def __init__(self, prior: Prior, function: Any) -> None:
        self.prior, self.function = prior, function

    def penalty(self, x: ArrayLike) -> Any:
        """The penalty of the function of the coefficients along the last axis of ``x``."""
        return self.prior.penalty(self._values(x))

    def weights(self, x: ArrayLike) -> Floats:
        """EM's weight for each block, given the coefficients along the last axis of ``x``."""
        return self.prior.weights(self._values(x))

    def logpdf(self, x: ArrayLike) -> Any:
        """The log density up to a constant, which is minus the penalty."""
        return -self.penalty(x)

    def sample(
        self, size: int = 1, n_features: int | None = None, random_state: Any = None
    ) -> NoReturn:
        """Raise ``NotImplementedError``: the function's value need not determine the estimate."""
        raise NotImplementedError(
            "A prior on an expression cannot be sampled, since the expression need not determine "
            "the coefficients. Sample its prior for values of the expression."
        )

    def block_penalty(self, m: Floats, d: Floats) -> NoReturn:
        raise TypeError("A prior on an expression has no blocks of its own. Use those of prior.")

    block_weight = block_penalty

    def _values(self, x: ArrayLike) -> Floats:
        if not callable(self.function):
            raise TypeError("This prior is on an expression of a MAPProblem. Use its prior.")

        def value(coefficients: Floats) -> Floats:
            return np.ravel(value_of(self.function(cp.Constant(coefficients))))

        with CVXPY_LOCK:
            return np.apply_along_axis(value, -1, np.atleast_1d(np.asarray(x, dtype=float)))

    def _parts(self) -> dict[str, Prior]:
        if not isinstance(self.prior, Prior):
            raise TypeError(f"prior must be a Prior such as HAL(a=2, b=0.1); got {self.prior!r}.")
        return {f"prior__{prefix}": part for prefix, part in self.prior._parts().items()}

    def _targets(self) -> list[tuple[Prior, Any]]:
        self._parts()  # which checks the prior
        if self.function is None:
            raise TypeError("on needs a function of the estimate, such as cp.diff; got None.")
        if is_on_expressions(self.prior):
            raise TypeError(
                "This prior is already on an expression. Write one function that does both steps, "
                "and add the priors afterwards."
            )
        return [(self.prior, self.function)]


def is_on_expressions(prior: Prior) -> bool:
    """Whether any part is."""
    return any(function is not None for _, function in prior._targets())


def targets_by_part(prior: Prior) -> list[tuple[int, Any]]:
    """For each part from left to right, its place among a fit's estimates, and its function."""
    listed = enumerate(prior._targets())
    return [(number, function) for number, (target, function) in listed for _ in target._parts()]
