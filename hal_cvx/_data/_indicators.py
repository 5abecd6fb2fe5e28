"""The columns that indicate gaps: as features of a prior, and as a way to fill the gaps again."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._data._filling import observed_means
from hal_cvx._data._levels import with_indicator_names
from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._priors._layout import Layout, regression_layout


@dataclass(frozen=True)
class Filling:
    """The columns of a design that had gaps, and what fills them. Their indicators come last."""

    columns: Ints
    means: Floats

    def learned(self, matrices: Sequence[Any], weights: Sequence[Floats]) -> "Filling":
        """With the means of these rows."""
        blocks = [
            (self._emptied(matrix)[:, self.columns], self._gaps(matrix), weight)
            for matrix, weight in zip(matrices, weights, strict=True)
        ]
        return replace(self, means=observed_means(blocks, self.means))

    def refilled(self, matrix: Any, other: "Filling") -> Any:
        """A design with this filling, given the other. Two steps leave no trace of the first."""
        return self._emptied(matrix) + other._in_gaps(matrix)

    def _emptied(self, matrix: Any) -> Any:
        return matrix - self._in_gaps(matrix)

    def _gaps(self, matrix: Any) -> Any:
        return matrix[:, -len(self.columns) :]

    def _in_gaps(self, matrix: Any) -> Any:
        count = len(self.columns)
        places = np.arange(count), self.columns
        return self._gaps(matrix) @ sparse.csc_array((self.means, places), (count, matrix.shape[1]))


def layout_with_indicators(
    index: Ints,
    owner: Ints,
    names: Sequence[str] | None,
    predictors: Sequence[str] | None,
    indicated: Ints | None,
    informative: Mask | None = None,
) -> Layout:
    """As `regression_layout`, where the last features indicate gaps in the ``indicated`` ones."""
    if indicated is None or not len(indicated):
        return regression_layout(index, owner, names, predictors, informative)
    names = names and with_indicator_names(names, indicated)
    whole = regression_layout(index, owner, names, predictors, informative)
    return _WithIndicators(whole, int(owner[-1]) + 1 - len(indicated), indicated)


class _WithIndicators(Layout):
    """What a prior says of a column holds for its indicator too.

    Which columns have gaps changes from fold to fold, so a user could not list the indicators.
    """

    def __init__(self, whole: Layout, n_columns: int, indicated: Ints) -> None:
        vars(self).update(vars(whole))
        self._whole, self._n_columns = whole, n_columns
        self._sources = np.append(np.arange(n_columns), indicated)
        self._indicators = {j: n_columns + k for k, j in enumerate(indicated.tolist())}

    def flatten(self, values: np.ndarray) -> np.ndarray:
        by_column = values.shape[-1:] == (self._n_columns,)
        return self._whole.flatten(values[..., self._sources] if by_column else values)

    def label(self, feature: int) -> Hashable:
        return self._whole.label(feature)

    def find(self, name: Any) -> list[int]:
        found = self._whole.find(name)
        columns = [(each, each % len(self._sources)) for each in found]
        more = [each - j + self._indicators[j] for each, j in columns if j in self._indicators]
        return found + more
