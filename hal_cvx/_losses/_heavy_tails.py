"""Rows from a multivariate t distribution, as Gaussian rows that each have a latent precision.

Finegold and Drton (2011), "Robust graphical modeling of gene networks using classical and
alternative t-distributions".
"""

import numpy as np
from scipy.special import gammaln

from hal_cvx._losses._gaps import Completion, IncompleteRows
from hal_cvx._model._common import Floats

_SETTLED = 1e-20  # the squared Mahalanobis length of a step in the location
_MOST_STEPS = 200  # each gains about a digit


class StudentRows(IncompleteRows):
    """``omega`` is the inverse of the scatter matrix. The rows may have gaps too."""

    def __init__(self, matrix: Floats, weight: Floats, df: float) -> None:
        super().__init__(matrix, weight)
        self._df, self._observed = df, (~self.missing).sum(axis=1)
        self._median = np.ma.median(np.ma.masked_invalid(matrix), axis=0).filled(0.0)

    def complete(self, omega: Floats, mean: Floats | None = None) -> Completion:
        """A location that is left out is found by reweighted means, from the median."""
        if mean is not None:
            return self._weighted(omega, mean)
        found = self._weighted(omega, self._median)
        for _ in range(_MOST_STEPS):
            step = np.average(found.residuals, axis=0, weights=self.weight * found.trust)
            if not step @ omega @ step > _SETTLED:
                break
            found = self._weighted(omega, found.mean + step)
        return found

    def total_loss(self, omega: Floats, mean: Floats) -> float:
        found, df, observed = super().complete(omega, mean), self._df, self._observed
        constants = (
            gammaln(df / 2) - gammaln((df + observed) / 2) + observed / 2 * np.log(df * np.pi)
        )
        log_det = found.log_det - self.n_samples * np.linalg.slogdet(omega)[1]
        rows = constants + self._kernel(_distances(found, omega))
        return float(self.weight @ rows + log_det / 2)

    def _weighted(self, omega: Floats, mean: Floats) -> Completion:
        found = super().complete(omega, mean)
        distances = _distances(found, omega)
        if distances.min() < 0:
            raise np.linalg.LinAlgError("The precision matrix is not positive definite.")
        trust = (self._df + self._observed) / (self._df + distances)
        excess = self.weight @ (self._kernel(distances) - trust * distances / 2)
        return found._replace(trust=trust, excess=float(excess))

    def _kernel(self, distances: Floats) -> Floats:
        return (self._df + self._observed) / 2 * np.log1p(distances / self._df)


def _distances(found: Completion, omega: Floats) -> Floats:
    """With each gap at its conditional mean, they are those of the observed values alone."""
    return np.einsum("ij,ij->i", found.residuals @ omega, found.residuals)
