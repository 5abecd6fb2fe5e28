"""Priors whose penalties add."""

from collections.abc import Sequence
from typing import Any, NoReturn

from numpy.typing import ArrayLike

from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Prior


class Sum(Prior):
    """Two priors on the same coefficients: ``first.penalty(x) + second.penalty(x)``.

    It is what ``first + second`` gives. The density is proportional to the product of the two.
    An estimator tunes the first scale that is left out along its path, and chooses any other from
    a short grid. Priors that give zeros count as coming before those that do not.

    Parameters
    ----------
    first, second : Prior
        Either may itself be a sum. Their arguments are nested, as in ``first__b``.

    Examples
    --------
    >>> import hal_cvx as hal
    >>> elastic_net = hal.Laplace(tau=0.5) + hal.Normal(sigma=1.0)
    >>> float(elastic_net.penalty([2.0, 0.0]))
    6.0
    """

    def __init__(self, first: Prior, second: Prior) -> None:
        self.first, self.second = first, second

    def penalty(self, x: ArrayLike) -> Any:
        """The total penalty of the coefficients along the last axis of ``x``."""
        return sum(each.penalty(x) for each in self._terms())

    def weights(self, x: ArrayLike) -> list[Floats]:  # type: ignore[override]
        """EM's weights given ``x``: an array for each part, from left to right."""
        return [each.weights(x) for each in self._terms()]

    def logpdf(self, x: ArrayLike) -> Any:
        """The log density up to a constant, which is minus the penalty."""
        return -self.penalty(x)

    def sample(
        self, size: int = 1, n_features: int | None = None, random_state: Any = None
    ) -> NoReturn:
        """Raise ``NotImplementedError``: a product of densities has no hierarchy to draw from."""
        raise NotImplementedError(
            "A sum of priors cannot be sampled: its density is the product of theirs, which is "
            "not that of a sum of their draws. Give logpdf to an MCMC sampler, or sample a part."
        )

    def block_penalty(self, m: Floats, d: Floats) -> NoReturn:
        raise TypeError("A sum has no blocks of its own. Use those of first and second.")

    block_weight = block_penalty

    def _parts(self) -> dict[str, Prior]:
        parts: dict[str, Prior] = {}
        for side, prior in (("first", self.first), ("second", self.second)):
            if not isinstance(prior, Prior):
                raise TypeError(f"{side} must be a Prior such as HAL(a=2, b=0.1); got {prior!r}.")
            parts |= {f"{side}__{prefix}": part for prefix, part in prior._parts().items()}
        return parts

    def _terms(self) -> list[Prior]:
        """The parts, each on its expression if it has one."""
        return [
            part if function is None else part.on(function)
            for target, function in self._targets()
            for part in target._parts().values()
        ]

    def _targets(self) -> list[tuple[Prior, Any]]:
        self._parts()  # which checks the two sides
        targets = self.first._targets() + self.second._targets()
        return [(self, None)] if all(each is None for _, each in targets) else targets

    def _repr_latex_(self) -> str | None:
        formulas = [part._repr_latex_() for part in self._terms()]
        if not all(formulas):
            return None
        return "$" + " + ".join(rf"\left[{str(each)[1:-1]}\right]" for each in formulas) + "$"


def total(priors: Sequence[Prior]) -> Prior:
    """Their sum, nested by halves so that a long list stays shallow."""
    half = len(priors) // 2
    return Sum(total(priors[:half]), total(priors[half:])) if half else priors[0]
