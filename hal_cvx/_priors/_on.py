"""A prior on an affine expression of the unknowns."""

from typing import Any, NoReturn

from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Prior


class PriorOn(Prior):
    """What ``prior.on(expression)`` gives."""

    def __init__(self, prior: Prior, expression: Any) -> None:
        self.prior, self.expression = prior, expression

    def block_penalty(self, m: Floats, d: Floats) -> NoReturn:
        raise TypeError("A prior on an expression has no blocks of its own. Use those of prior.")

    block_weight = block_penalty

    def _parts(self) -> dict[str, Prior]:
        return {f"prior__{prefix}": part for prefix, part in self.prior._parts().items()}

    def _targets(self) -> list[tuple[Prior, Any]]:
        return [(self.prior, self.expression)]
