"""Student-t errors, as Gaussian errors with a latent precision for each row."""

from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._likelihoods._base import Likelihood, require_positive
from hal_cvx._likelihoods._scale import ScaleFamily
from hal_cvx._model._common import Expression, Floats


class StudentT(ScaleFamily):
    """Regression with heavy tails: ``(df + 1)/2 * log(1 + z**2 / df)``.

    Here ``z = (y - eta) / scale``. The loss is not convex, so EM bounds it by weighted squares.

    Parameters
    ----------
    df : float, default=4
        The degrees of freedom. Fewer means heavier tails.
    scale : float, optional
        Estimated by maximum likelihood unless it is given.
    """

    is_likelihood = True

    def __init__(self, df: float = 4.0, scale: float | None = None) -> None:
        self.df, self.scale = df, scale

    def loss(self, eta: Expression, y: Floats, root_precision: Expression, **_: Any) -> Expression:
        return cp.square(cp.multiply(root_precision, y - eta)) / 2

    def latents(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> dict[str, Any]:
        inverse_scale = super().latents(eta, y, weight)["inverse_scale"]
        trust = (self.df + 1) / (self.df + (inverse_scale * (y - eta)) ** 2)
        return {"inverse_scale": inverse_scale, "root_precision": inverse_scale * np.sqrt(trust)}

    def derivatives(self, eta: Floats, y: Floats, root_precision: Floats, **_: Any) -> Any:
        residual, precision = eta - y, root_precision**2
        return precision * residual**2 / 2, precision * residual, precision

    def prepared(self, spread: float, intercept: bool) -> Likelihood:
        require_positive(self.df, "df")
        return super().prepared(spread, intercept)

    def _rho(self, z: Floats) -> Floats:
        return (self.df + 1) / 2 * np.log1p(z * z / self.df)

    def _psi(self, z: Floats) -> Floats:
        return (self.df + 1) * z / (self.df + z * z)
