"""Priors with a fixed scale: the classical penalties."""

from typing import Any, Self

import numpy as np

from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Prior
from hal_cvx._priors._beliefs import Beliefs


class _FixedScale(Prior):
    hyperparameters: tuple[str, ...] = ("tau",)
    scale_name = "tau"
    tau: Any

    def _scale(self) -> Floats:
        return self.tau

    def block_penalty(self, m: Floats, d: Floats) -> Floats:
        return m / self._scale()

    def block_weight(self, m: Floats, d: Floats) -> Floats:
        return 1 / self._scale()

    def block_log_normalizer(self, d: Floats) -> Floats:
        return d * np.log(self._scale())

    def draw_scale(self, size: tuple[int, int], rng: np.random.Generator) -> Floats:
        return np.broadcast_to(self._scale(), size)

    @classmethod
    def from_beliefs(cls, mean: Any, **arguments: Any) -> Self:
        """The prior under which each block's magnitude has this mean.

        Parameters
        ----------
        mean : float, array-like or mapping
            For all blocks, or for each. With a fixed scale it determines the variance too.
        **arguments
            The prior's other arguments, such as ``groups`` or ``q``.
        """
        if {cls.scale_name, "variance"} & set(arguments):
            raise ValueError(f"The mean alone determines {cls.scale_name}, and the variance.")
        prior = cls(**arguments)
        beliefs = Beliefs(prior, None, mean)
        scale = beliefs.compact(cls._from_scale(beliefs.means / beliefs.d))
        return prior.set_params(**{str(cls.scale_name): scale})

    @staticmethod
    def _from_scale(scale: Floats) -> Floats:
        return scale


class Laplace(_FixedScale):
    """The lasso: ``sum(abs(x) / tau)``.

    Parameters
    ----------
    tau : float, array-like or mapping, optional
        The scale. ``np.inf`` leaves a coefficient unpenalised. Left out, an estimator chooses it.
    relative_scale : mapping, optional
        Factors for ``tau`` by name, whether it is given or chosen.
    """

    _formula = r"\sum_j |\beta_j| / \tau"

    def __init__(self, tau: Any = None, *, relative_scale: Any = None) -> None:
        self.tau, self.relative_scale = tau, relative_scale


class GroupLaplace(_FixedScale):
    """The group lasso: ``sum(norm(x[group]) / tau)``.

    Parameters
    ----------
    groups : array-like or mapping
        As for `GroupHAL`.
    tau, relative_scale
        As for `Laplace`, by group.
    """

    _formula = r"\sum_g \|\beta_g\|_2 / \tau"

    def __init__(self, groups: Any, tau: Any = None, *, relative_scale: Any = None) -> None:
        self.groups, self.tau, self.relative_scale = groups, tau, relative_scale


class Bridge(_FixedScale):
    """The bridge penalty: ``sum(abs(x)**q / tau)``.

    Parameters
    ----------
    tau, relative_scale
        As for `Laplace`.
    q : float, default=1
        Any positive power. The penalty is convex when ``q >= 1``.
    """

    _formula = r"\sum_j |\beta_j|^q / \tau"

    def __init__(self, tau: Any = None, q: float = 1.0, *, relative_scale: Any = None) -> None:
        self.tau, self.q, self.relative_scale = tau, q, relative_scale


class Normal(_FixedScale):
    """Ridge: ``sum(x**2 / (2 * sigma**2))``.

    Parameters
    ----------
    sigma : float, array-like or mapping, optional
        The standard deviation. ``np.inf`` leaves a coefficient unpenalised. Left out, an
        estimator chooses it.
    relative_scale : mapping, optional
        Factors for ``sigma`` by name, whether it is given or chosen.
    """

    hyperparameters = ("sigma",)
    scale_name = "sigma"
    q = 2.0
    _formula = r"\sum_j \beta_j^2 / (2 \sigma^2)"

    def __init__(self, sigma: Any = None, *, relative_scale: Any = None) -> None:
        self.sigma, self.relative_scale = sigma, relative_scale

    def _scale(self) -> Floats:
        return 2 * self.sigma**2

    @staticmethod
    def _from_scale(scale: Floats) -> Floats:
        return np.sqrt(scale / 2)
