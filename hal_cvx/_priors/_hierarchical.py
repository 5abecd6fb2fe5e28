"""The paper's hierarchical priors, whose scales are inverse-gamma."""

from typing import Any, Self

import numpy as np
from scipy.special import gammaln

from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Prior
from hal_cvx._priors._beliefs import Beliefs


class _InverseGammaScale(Prior):
    hyperparameters = ("a", "b")
    scale_name = "b"
    a: Any
    b: Any

    def block_penalty(self, m: Floats, d: Floats) -> Floats:
        if self.b.all():
            return (self.a + d) * np.log1p(m / self.b)
        # With b = 0 the penalty is log(m), counted over the non-zero blocks.
        pole = self.b == 0
        proper = np.log1p(m / np.where(pole, 1.0, self.b))
        return (self.a + d) * np.where(pole, np.log(np.where(m > 0, m, 1.0)), proper)

    def block_weight(self, m: Floats, d: Floats) -> Floats:
        # The paper's E-step. For HAL, d is 1 and m is abs(beta).
        return (self.a + d) / (self.b + m)

    def block_log_normalizer(self, d: Floats) -> Floats:
        self._require_proper()
        return d * np.log(self.b) + gammaln(self.a) - gammaln(self.a + d)

    def draw_scale(self, size: tuple[int, int], rng: np.random.Generator) -> Floats:
        self._require_proper()
        return self.b / rng.gamma(self.a, size=size)

    def check(self, d: Floats) -> None:
        if (bad := (self.a <= -d) | np.isinf(self.a)).any():
            raise ValueError(
                f"a must be finite and above minus the block's dimension ({-d[bad][0]:g}); "
                f"got {self.a[bad][0]:g}."
            )

    def _require_proper(self) -> None:
        if (self.a <= 0).any() or (self.b == 0).any():
            raise ValueError("The prior is improper: a density and draws need a > 0 and b > 0.")

    @classmethod
    def from_beliefs(
        cls, mean: Any, variance: Any = None, *, n_features: int | None = None, **arguments: Any
    ) -> Self:
        """The prior under which each block's magnitude has this mean, and this variance.

        The magnitude is ``b`` times a beta-prime variable with shapes ``(d, a)``, so its mean is
        ``b * d / (a - 1)``.

        Parameters
        ----------
        mean, variance : float, array-like or mapping
            For all blocks, or for each. Without a variance, ``a`` is 2 unless it is given.
        n_features : int, optional
            The number of coefficients, for a scale that all of them share.
        **arguments
            The prior's other arguments, such as ``groups`` or ``q``.
        """
        if "b" in arguments or ("a" in arguments and variance is not None):
            raise ValueError("The beliefs determine b, and with a variance a too; leave them out.")
        prior: Any = cls(**{"a": 2.0, **arguments})
        beliefs = Beliefs(prior, n_features, mean, prior.a if variance is None else variance)
        blocks, d, means = beliefs.blocks, beliefs.d, beliefs.means
        if variance is None:
            a = blocks.spread(prior.a, "a")
            if (a <= 1).any():
                raise ValueError(f"The magnitude has a mean only if a > 1; got {a.min():g}.")
        else:
            excess = d * blocks.spread(variance, "variance") / means**2
            if not np.all((excess > 1) & np.isfinite(excess)):
                raise ValueError(
                    "variance must be finite and above mean**2 / d, which a fixed scale already "
                    f"gives ({(means**2 / d).max():g}); got {variance!r}."
                )
            a = (d - 1 + 2 * excess) / (excess - 1)
        prior.a, prior.b = beliefs.compact(a), beliefs.compact(means * (a - 1) / d)
        return prior


class HAL(_InverseGammaScale):
    """The hierarchical adaptive lasso: ``sum((a + 1) * log(1 + abs(x) / b))``.

    Each coefficient is Laplace with its own inverse-gamma scale. Small effects become exactly
    zero, and large ones are barely shrunk.

    Parameters
    ----------
    a : float, array-like or mapping, default=1
        The shape, above -1. Larger values shrink large effects more, and approach the lasso.
    b : float, array-like or mapping, optional
        The scale. The weight at zero is ``(a + 1) / b``, so a smaller one gives a sparser fit.
        ``np.inf`` leaves a coefficient unpenalised. Left out, an estimator chooses it.
    relative_scale : mapping, optional
        Factors for ``b`` by name, whether it is given or chosen.
    """

    _formula = r"\sum_j (a + 1) \log(1 + |\beta_j| / b)"

    def __init__(self, a: Any = 1.0, b: Any = None, *, relative_scale: Any = None) -> None:
        self.a, self.b, self.relative_scale = a, b, relative_scale

    @classmethod
    def oracle(cls, n_samples: float, a: float = 1.0, b: float = 1.0) -> Self:
        """``HAL(a * n**0.25, b / n**0.5)``, which finds the true support as n grows.

        The weight at zero outgrows ``sqrt(n)``, which removes false positives. The weight of a
        true effect does not, so its bias vanishes faster than its standard error.
        """
        if not (n_samples > 0 and a > 0 and b > 0):
            raise ValueError(f"n_samples, a and b must be positive; got {n_samples}, {a}, {b}.")
        return cls(a * n_samples**0.25, b / n_samples**0.5)


class ExponentialPower(_InverseGammaScale):
    """The exponential power hierarchy: ``sum((a + 1/q) * log(1 + abs(x)**q / b))``.

    Parameters
    ----------
    a, b, relative_scale
        As for `HAL`, with ``a > -1/q``.
    q : float, default=1
        Any positive power. Estimates have exact zeros when ``q <= 1``.
    """

    _formula = r"\sum_j (a + 1/q) \log(1 + |\beta_j|^q / b)"

    def __init__(
        self, a: Any = 1.0, b: Any = None, q: float = 1.0, *, relative_scale: Any = None
    ) -> None:
        self.a, self.b, self.q, self.relative_scale = a, b, q, relative_scale


class HAR(_InverseGammaScale):
    """The hierarchical adaptive ridge: ``sum((a + 1/2) * log(1 + x**2 / b))``.

    Each coefficient is Student-t, with ``2 * a`` degrees of freedom and scale
    ``sqrt(b / (2 * a))``. Estimates are not sparse.

    Parameters
    ----------
    a, b, relative_scale
        As for `HAL`, with ``a > -1/2``.
    """

    q = 2.0
    _formula = r"\sum_j (a + 1/2) \log(1 + \beta_j^2 / b)"

    def __init__(self, a: Any = 1.0, b: Any = None, *, relative_scale: Any = None) -> None:
        self.a, self.b, self.relative_scale = a, b, relative_scale


class GroupHAL(_InverseGammaScale):
    """The hierarchical adaptive group lasso: ``sum((a + size) * log(1 + norm(x[group]) / b))``.

    Parameters
    ----------
    groups : array-like or mapping
        A label for each column, in any order, or a mapping from group name to columns. Mapped
        groups may overlap, and must cover every column.
    a, b, relative_scale
        As for `HAL`, by group. Arrays list the groups in sorted label order.
    """

    _formula = r"\sum_g (a + n_g) \log(1 + \|\beta_g\|_2 / b)"

    def __init__(
        self, groups: Any, a: Any = 1.0, b: Any = None, *, relative_scale: Any = None
    ) -> None:
        self.groups, self.a, self.b, self.relative_scale = groups, a, b, relative_scale


class HierarchicalLasso(_InverseGammaScale):
    """A scale shared within each group: ``sum((a + size/q) * log(1 + sum(abs(x[group])**q) / b))``.

    Coefficients become zero one by one, but each group learns its own strength of penalty.

    Parameters
    ----------
    a, b, relative_scale
        As for `HAL`, by group.
    q : float, default=1
        Any positive power.
    groups : array-like or mapping, optional
        As for `GroupHAL`. By default all coefficients share one scale.
    """

    pooling = "sum"
    _formula = r"\sum_g (a + n_g/q) \log(1 + \sum_{j \in g} |\beta_j|^q / b)"

    def __init__(
        self,
        a: Any = 1.0,
        b: Any = None,
        q: float = 1.0,
        groups: Any = None,
        *,
        relative_scale: Any = None,
    ) -> None:
        self.a, self.b, self.q, self.groups = a, b, q, groups
        self.relative_scale = relative_scale
