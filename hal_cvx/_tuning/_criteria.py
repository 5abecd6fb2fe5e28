"""Information criteria: twice the loss, and a charge for the size of the support."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hal_cvx._model._common import NUMBER

CRITERIA = ("ebic", "bic", "aic", "cv")
SAME_SCORE = 1e-3  # two scores closer than this are a tie
DECISIVE = 10.0  # a difference that Kass and Raftery (1995) call very strong evidence


@dataclass(frozen=True)
class EBIC:
    """The extended BIC: ``2 * loss + k * log(n) + 2 * gamma * g * log(p)``.

    The support has ``k`` coefficients, in ``g`` of the ``p`` penalised features, groups or pairs.

    Parameters
    ----------
    gamma : float, default=0.5
        The price of searching among ``p``. ``criterion="ebic"`` is 1, and ``"bic"`` is 0. The
        usual value for a graph is 0.5.

    Examples
    --------
    >>> import hal_cvx as hal
    >>> model = hal.GraphicalHAL(criterion=hal.EBIC(gamma=0.5))
    """

    gamma: float = 0.5


def check_criterion(criterion: Any) -> None:
    if isinstance(criterion, EBIC):
        gamma = criterion.gamma
        if isinstance(gamma, bool) or not isinstance(gamma, NUMBER) or not 0 <= gamma < np.inf:
            raise ValueError(f"gamma must be a finite number, zero or more; got {gamma!r}.")
    elif not (isinstance(criterion, str) and criterion in CRITERIA):
        names = ", ".join(map(repr, CRITERIA))
        raise ValueError(f"criterion must be one of {names}, or EBIC(gamma); got {criterion!r}.")


def name_of(criterion: str | EBIC) -> str:
    return f"ebic({criterion.gamma:g})" if isinstance(criterion, EBIC) else criterion


@dataclass(frozen=True)
class Charges:
    """What a criterion adds to twice the loss."""

    per_coefficient: float
    per_cell: float
    factors: Any = None  # for each cell, if some are charged more than others

    @classmethod
    def of(
        cls, criterion: str | EBIC, n_samples: float, n_cells: int, factors: Any = None
    ) -> "Charges":
        if criterion == "aic":
            return cls(2.0, 0.0, factors)
        gamma = criterion.gamma if isinstance(criterion, EBIC) else float(criterion != "bic")
        return cls(np.log(max(n_samples, 2.0)), 2 * gamma * np.log(max(n_cells, 1)), factors)

    @property
    def halved(self) -> "Charges":
        return Charges(self.per_coefficient / 2, self.per_cell / 2, self.factors)

    def for_each(self, widths: Any, cells: Any = slice(None)) -> Any:
        """For these cells, which have so many coefficients each."""
        return self(widths) * (1.0 if self.factors is None else self.factors[cells])

    def for_support(self, support: Any, coefficients: float, cells: float) -> float:
        alike = self.factors is None or not support.any()
        return self(coefficients, cells) * (1.0 if alike else self.factors[support].mean())

    def __call__(self, coefficients: Any, cells: Any = 1) -> Any:
        return self.per_coefficient * coefficients + self.per_cell * cells
