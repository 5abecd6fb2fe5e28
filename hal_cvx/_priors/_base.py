"""The base class of all priors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, logsumexp
from sklearn.base import BaseEstimator

from hal_cvx._model._common import INTEGER, Floats
from hal_cvx._priors._blocks import as_mapping, listed
from hal_cvx._priors._display import latex
from hal_cvx._priors._layout import Layout
from hal_cvx._priors._term import AppliedPrior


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
        Factors for the scale of the named blocks. A factor of 0 holds its block at zero.
    """

    hyperparameters: tuple[str, ...] = ()
    scale_name: str | None = None
    q: float = 1.0
    groups: Any = None
    pooling: str = "norm"
    relative_scale: Any = None
    _dispersion = 1.0  # of the loss beside which its scale was chosen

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
        grid, step = np.linspace(-200, 200, 40_001, retstep=True)
        with np.errstate(over="ignore"):
            pieces = [  # in pieces, so that memory does not grow with grid times blocks
                logsumexp(d * log_m - self.block_penalty(np.exp(log_m) * np.ones_like(d), d), 0)
                for log_m in np.array_split(grid[:, None], 100)
            ]
        total = logsumexp(pieces, axis=0)
        if not np.all(np.maximum(pieces[0], pieces[-1]) < total - 12):
            raise ValueError(
                f"{type(self).__name__} is improper, or too heavy in the tails to integrate."
            )
        return total + np.log(step) - gammaln(d)

    def draw_scale(self, size: tuple[int, int], rng: np.random.Generator) -> Floats:
        """Draws of the scale in ``exp(-m / scale)``, of shape (draws, blocks). `sample` uses it."""
        raise NotImplementedError(f"{type(self).__name__} must define draw_scale to be sampled.")

    def check(self, d: Floats) -> None:
        """Raise ``ValueError`` for hyperparameters that are out of range."""
        if self.scale_name is not None and np.any(getattr(self, self.scale_name) == 0):
            raise ValueError(f"{self.scale_name} must be positive; got 0.")

    def __add__(self, other: "Prior") -> "Prior":
        from hal_cvx._priors._sum import Sum  # a subclass, so it cannot be imported sooner

        return Sum(self, other) if isinstance(other, Prior) else NotImplemented

    def on(self, expression: Any) -> "Prior":
        """Put this prior on an affine expression, whose entries are then its coefficients.

        In an estimator, give a function of the estimate, such as ``cvxpy.diff``. In a
        `MAPProblem`, give the CVXPY expression itself. The result is an `On`.
        """
        from hal_cvx._priors._on import On  # a subclass, so it cannot be imported sooner

        return On(self, expression)

    def penalty(self, x: ArrayLike) -> Any:
        """The penalty of the coefficients along the last axis of ``x``."""
        applied, magnitudes = self._at(x)
        penalty = applied.penalty_at(magnitudes)
        if not len(applied.zeros):
            return penalty
        return np.where(np.asarray(x)[..., applied.zeros].any(axis=-1), np.inf, penalty)[()]

    def weights(self, x: ArrayLike) -> Floats:
        """EM's weight for each block, given the coefficients along the last axis of ``x``."""
        applied, magnitudes = self._at(x)
        return applied.block_weights_at(magnitudes)

    def logpdf(self, x: ArrayLike) -> Any:
        """The normalised log density of the coefficients along the last axis of ``x``."""
        applied, magnitudes = self._at(x)
        _require_density(applied)
        sizes = applied.cells.sizes
        # The integral of exp(-norm(x)**q) over each cell.
        log_volume = np.log(2 / self.q) + sizes / 2 * np.log(np.pi)
        log_volume += gammaln(sizes / self.q) - gammaln(sizes / 2)
        log_normalizer = applied.per_block.block_log_normalizer(applied.dimensions).sum()
        return -applied.penalty_at(magnitudes) - log_volume.sum() - log_normalizer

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
        if not isinstance(size, INTEGER) or size < 0:
            raise ValueError(f"size must be the number of draws; got {size!r}.")
        applied = AppliedPrior(self, implied_layout(self, n_features))
        _require_density(applied)
        rng, cells = np.random.default_rng(random_state), applied.cells
        scales = applied.per_block.draw_scale((size, applied.blocks.count), rng)[
            :, applied.blocks.of_cell
        ]
        lengths = rng.gamma(cells.sizes / self.q, scales) ** (1 / self.q)
        normal = rng.standard_normal((size, len(cells.index)))
        draws = np.empty_like(normal)
        draws[:, cells.index] = (lengths / applied.blocks.lengths(normal))[:, cells.owner]
        return draws * normal

    def _parts(self) -> dict[str, "Prior"]:
        """The priors that add up to this one, each under the prefix of its arguments."""
        return {"": self}

    def __sklearn_clone__(self) -> "Prior":
        other: Prior = super().__sklearn_clone__()
        return other._with_dispersion(self._dispersion)

    def _with_dispersion(self, dispersion: float) -> "Prior":
        if dispersion == self._dispersion:
            return self
        other = copy(self)
        other._dispersion = dispersion
        return other

    def _known_dispersion(self) -> float:
        return 1.0 if needs_tuning(self) else self._dispersion

    def _targets(self) -> list[tuple["Prior", Any]]:
        """The priors in this one, from left to right, each with its expression or else None."""
        return [(self, None)]

    def _repr_latex_(self) -> str | None:
        return latex(self)

    def _repr_html_(self) -> None:
        """None, because a notebook would show scikit-learn's diagram in place of the formula."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        formula = self._repr_latex_()
        return {"text/plain": repr(self)} | ({"text/latex": formula} if formula else {})

    def _at(self, x: ArrayLike) -> tuple[AppliedPrior, Floats]:
        names = None
        if hasattr(x, "axes"):  # pandas
            names = list(x.axes[-1])
        values = np.atleast_1d(np.asarray(x, dtype=float))
        if np.isnan(values).any() or not values.shape[-1]:
            raise ValueError("x must have at least one coefficient, and no NaN.")
        applied = AppliedPrior(self, Layout(np.arange(values.shape[-1]), names=names))
        return applied, applied.blocks.magnitudes(applied.blocks.lengths(values))


class Multiples(NamedTuple):
    """A scale that is still to be chosen, of which the blocks get these multiples."""

    factors: Floats


def needs_tuning(prior: Prior) -> bool:
    scales = (getattr(each, each.scale_name) for each in prior._parts().values() if each.scale_name)
    return any(scale is None or isinstance(scale, Multiples) for scale in scales)


def implied_layout(prior: Prior, n_features: int | None, values: list[Any] | None = None) -> Layout:
    """The features, as far as the groups and the hyperparameters, or other values, show them."""
    shape: tuple[int, ...] = ()
    columns: list[Any] = []
    if isinstance(prior.groups, Mapping):
        columns = [column for each in prior.groups.values() for column in listed(each)]
    elif prior.groups is not None:
        columns, shape = list(as_mapping(prior.groups) or ()), np.shape(prior.groups)
    elif prior.pooling == "sum":
        if n_features is None:
            raise ValueError(f"{type(prior).__name__} without groups needs n_features.")
    else:
        values = values or [getattr(prior, name) for name in prior.hyperparameters]
        columns = [column for value in values for column in as_mapping(value) or ()]
        shape = max((np.shape(v) for v in values if as_mapping(v) is None), key=len, default=())
    columns = list(dict.fromkeys(columns))
    if n_features is None:
        n_features = len(columns) or int(np.prod(shape))
    if not isinstance(n_features, INTEGER) or n_features < 1:
        raise ValueError(f"n_features must be a positive integer; got {n_features!r}.")
    names = None if all(isinstance(column, INTEGER) for column in columns) else columns
    if names is not None and len(names) != n_features:
        raise ValueError(f"n_features is {n_features}, but the prior names {len(names)} columns.")
    return Layout(np.arange(n_features), names=names, shape=shape if len(shape) > 1 else None)


def _require_density(applied: AppliedPrior) -> None:
    if applied.cells.overlap:
        raise ValueError("A prior on overlapping groups has no normalised density.")
    if len(applied.zeros):
        raise ValueError(
            "A prior with a known zero has no density or draws. Leave that column out."
        )
    if not isinstance(applied.penalised, slice):
        raise ValueError("A prior with an infinite scale is improper: it has no density or draws.")
