"""Refits under priors on expressions, whose size is the dimension that the zeros leave free."""

import numpy as np

from hal_cvx._em._loop import run_em
from hal_cvx._model._affine import Affine
from hal_cvx._model._common import Floats, Mask, SolverError, UnboundedError, lazy
from hal_cvx._model._row_space import RowSpace
from hal_cvx._tuning._criteria import Charges
from hal_cvx._tuning._penalties import LOOSE, Penalties
from hal_cvx._tuning._refits import Refit, Refits

_LIGHT = 2.0  # a lambda at which a short run stands out, and most of the noise does not
_ROUNDS = 8  # of thinning; a cell that is on its way out is mostly gone by then
# Under the weight ``c / abs(z)``, a cell stays if its squared z-score is above ``4 c``.
_SHARE_OF_CHARGE = 1 / 8


def refits_of(penalties: Penalties) -> Refits:
    return (Refits if penalties.free.loss.images is None else RowRefits)(penalties)


class RowRefits(Refits):
    """Each entry of a cell is a row of a matrix on the unknowns, and the rows may be dependent."""

    def __init__(self, penalties: Penalties) -> None:
        super().__init__(penalties)
        self.rows = RowSpace(self.loss.entries(self.cells.index).matrix, self.loss.unlifted.units)
        self.independent = self.rows.independent
        self._involved = len(np.unique(self.rows.matrix.indices))  # unknowns
        self._ranks: dict[bytes, int] = {}

    @lazy
    def every_entry(self) -> Affine:
        return self.loss.entries(np.arange(len(self.loss.origin)))

    @lazy
    def views(self) -> list[Mask]:
        """The cells of each expression in a sum whose rows are dependent, to be tried as a basis.

        From few rows, the steps of a chain show a long run that its single entries do not.
        """
        selecting = [term for term in self._penalties.terms if term not in self.shrinking]
        if self.independent or len(selecting) < 2:
            return []
        on_images = (
            term.cells.index for term in selecting if term.cells.index[0] >= self.rows.size
        )
        return [self.cells.sum(np.isin(self.cells.index, index)) > 0 for index in on_images]

    @property
    def n_free(self) -> int:
        return self.rows.size - self._involved

    def size(self, support: Mask) -> float:
        if (key := support.tobytes()) not in self._ranks:
            self._ranks[key] = self.rows.rank(~support[self.cells.owner])
        return float(self._involved - self._ranks[key])

    @property
    def n_coefficients(self) -> float:
        return self._involved

    def saturates(self, x: Floats, share: float) -> bool:
        return self.size(self.support(x)) > self.largest(share)

    def thinned(self, charges: Charges) -> Refit | None:
        """A start from the dense end, for a short run whose two ends show only together.

        It is a light lasso, reweighted until each cell is worth about half its charge.
        """
        penalties = self._penalties
        if not (penalties.sparse and self.rows.count):
            return None
        price = _SHARE_OF_CHARGE * charges(1) * len(self.rows.whole.rows) / self.rows.count
        held, cells, run = penalties.held, penalties.held.cells, None
        try:
            run = run_em(penalties.lasso(held, _LIGHT), self.loss.origin, LOOSE)
            for _ in range(_ROUNDS):
                with np.errstate(divide="ignore"):
                    weights = np.where(penalties.optional, price / cells.lengths(run.x), 0.0)
                run = run_em(penalties.with_weights(held, weights), run, LOOSE)
        except (UnboundedError, SolverError):
            return None
        return None if self.saturates(run.x, 0.5) else self.of(self.support(run.x), run)

    def _selected(self, support: Mask, members: Floats) -> float:
        """The penalised part of the size, in which a group counts once."""
        penalised = self.size(support) - self.size(np.zeros_like(support))
        return min(penalised, super()._selected(support, members))
