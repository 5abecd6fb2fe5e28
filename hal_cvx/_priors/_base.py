"""The base class of all priors."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln
from sklearn.base import BaseEstimator

from hal_cvx._common import Expression, Floats
from hal_cvx._priors._layout import Layout
from hal_cvx._priors._term import BoundPrior


@dataclass(frozen=True, eq=False)
class PriorOn:
    """A prior and the CVXPY expression that it acts on."""

    prior: "Prior"
    expression: Expression


class Prior(BaseEstimator, ABC):
    """Base class for a hierarchy of your own.

    The penalty, or negative log density, is ``sum(block_penalty(m, d))`` over blocks of
    coefficients. A block has the magnitude ``m = sum(abs(x) ** q)``, with the Euclidean norm in
    place of ``abs`` for a group, and the dimension ``d = size / q``. The penalty must be concave
    and increasing in ``m``, as it is for any mixture of ``exp(-m / scale)`` over the scale.

    A subclass stores its arguments unchanged, as in scikit-learn, and defines `block_penalty` and
    `block_weight`. Inside the ``block_`` methods, `check` and `draw_scale`, each hyperparameter is
    an array with a value for each penalised block.

    Attributes
    ----------
    hyperparameters : tuple of str
        The arguments that may be a scalar, an array by block, or a mapping by name.
    scale_name : str or None
        The one among them that is a scale. It is chosen from the data when None, multiplied by
        ``relative_scale``, and leaves a block unpenalised when infinite.
    q : float
        The power in the magnitude.
    groups : array-like, mapping or None
        A label for each coefficient, or a mapping from group name to columns.
    pooling : {"norm", "sum"}
        Whether a group's magnitude is its Euclidean norm, or the sum over its members. With "sum"
        and no groups, all coefficients form one block.
    relative_scale : mapping or None
        Factors for the scale of the named blocks.
    """

    hyperparameters: tuple[str, ...] = ()
    scale_name: str | None = None
    q: float = 1.0
    groups: Any = None
    pooling: str = "norm"
    relative_scale: Any = None

    @abstractmethod
    def block_penalty(self, m: Floats, d: Floats) -> Floats:
        """The negative log density of each block, up to a constant."""

    @abstractmethod
    def block_weight(self, m: Floats, d: Floats) -> Floats:
        """The derivative of `block_penalty` in ``m``: the posterior mean of ``1 / scale``."""

    def block_log_normalizer(self, d: Floats) -> Floats:
        """For each block, ``log(integral(m**(d - 1) * exp(-block_penalty(m, d))) / gamma(d))``.

        The default integrates numerically.
        """
        log_m = np.linspace(-200, 200, 40_001)[:, None]
        with np.errstate(over="ignore"):
            log_mass = d * log_m - self.block_penalty(np.exp(log_m) * np.ones_like(d), d)
        peak = log_mass.max(axis=0)
        if not np.all(log_mass[[0, -1]] < peak - 15):
            raise ValueError(f"{self!r} is improper: its density has no finite integral.")
        mass = np.trapezoid(np.exp(log_mass - peak), log_m, axis=0)
        return peak + np.log(mass) - gammaln(d)

    def draw_scale(self, size: tuple[int, int], rng: np.random.Generator) -> Floats:
        """Draws of the scale in ``exp(-m / scale)``, of shape (draws, blocks). `sample` uses it."""
        raise NotImplementedError(f"{type(self).__name__} must define draw_scale to be sampled.")

    def check(self, d: Floats) -> None:
        """Raise ``ValueError`` for hyperparameters that are out of range."""
        if self.scale_name is not None and np.any(getattr(self, self.scale_name) == 0):
            raise ValueError(f"{self.scale_name} must be positive; got 0.")

    def on(self, expression: Expression) -> PriorOn:
        """Put this prior on an affine CVXPY expression, for `MAPProblem`.

        The entries of a matrix are its coefficients, row by row.
        """
        return PriorOn(self, expression)

    def penalty(self, x: ArrayLike) -> Any:
        """The penalty of the coefficients along the last axis of ``x``."""
        bound, magnitudes = self._at(x)
        return bound.penalty_at(magnitudes)

    def weights(self, x: ArrayLike) -> Floats:
        """EM's weight for each block, given the coefficients along the last axis of ``x``."""
        bound, magnitudes = self._at(x)
        return bound.block_weights_at(magnitudes)

    def logpdf(self, x: ArrayLike) -> Any:
        """The normalised log density of the coefficients along the last axis of ``x``."""
        bound, magnitudes = self._at(x)
        _require_density(bound)
        sizes = bound.cells.sizes
        # The integral of exp(-norm(x)**q) over each cell.
        log_volume = np.log(2 / self.q) + sizes / 2 * np.log(np.pi)
        log_volume += gammaln(sizes / self.q) - gammaln(sizes / 2)
        log_normalizer = bound.spread.block_log_normalizer(bound.dimensions).sum()
        return -bound.penalty_at(magnitudes) - log_volume.sum() - log_normalizer

    def sample(
        self, size: int = 1, n_features: int | None = None, random_state: Any = None
    ) -> Floats:
        """Draw from the hierarchy: a scale for each block, then its coefficients.

        Parameters
        ----------
        size : int
            The number of draws.
        n_features : int, optional
            The number of coefficients, if the groups or hyperparameters do not show it.
        random_state : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray of shape (size, n_features)
        """
        bound = BoundPrior(self, implied_layout(self, n_features))
        _require_density(bound)
        rng, cells = np.random.default_rng(random_state), bound.cells
        scales = bound.spread.draw_scale((size, bound.blocks.count), rng)[:, bound.blocks.of_cell]
        lengths = rng.gamma(cells.sizes / self.q, scales) ** (1 / self.q)
        normal = rng.standard_normal((size, len(cells.index)))
        draws = np.empty_like(normal)
        draws[:, cells.index] = (lengths / bound.blocks.lengths(normal))[:, cells.owner]
        return draws * normal

    def _at(self, x: ArrayLike) -> tuple[BoundPrior, Floats]:
        names = None
        if hasattr(x, "axes"):  # pandas
            names = list(x.axes[-1])
        values = np.atleast_1d(np.asarray(x, dtype=float))
        bound = BoundPrior(self, Layout(np.arange(values.shape[-1]), names=names))
        return bound, bound.blocks.magnitudes(bound.blocks.lengths(values))


def needs_tuning(prior: Prior) -> bool:
    return prior.scale_name is not None and getattr(prior, prior.scale_name) is None


def with_scale(prior: Prior, scale: Any) -> Prior:
    scaled = copy(prior)
    setattr(scaled, str(prior.scale_name), scale)
    return scaled


def implied_layout(prior: Prior, n_features: int | None) -> Layout:
    """The features, as far as the prior's own arguments show them."""
    names = None
    if isinstance(prior.groups, dict):
        columns = list(
            dict.fromkeys(c for cs in prior.groups.values() for c in np.ravel(cs).tolist())
        )
        names = columns if any(isinstance(column, str) for column in columns) else None
        implied = len(columns)
    elif prior.groups is not None:
        implied = len(prior.groups)
    elif prior.pooling == "sum" and n_features is None:
        raise ValueError(f"{type(prior).__name__} without groups needs n_features.")
    else:
        values = [getattr(prior, name) for name in prior.hyperparameters]
        names = next((list(value) for value in values if isinstance(value, dict)), None)
        implied = len(names) if names else max(map(np.size, values), default=1)
    return Layout(np.arange(implied if n_features is None else n_features), names=names)


def _require_density(bound: BoundPrior) -> None:
    if bound.cells.overlap:
        raise ValueError("A prior on overlapping groups has no normalised density.")
    if not isinstance(bound.penalised, slice):
        raise ValueError("A prior with an infinite scale is improper: it has no density or draws.")
