"""Anderson acceleration of a fixed-point iteration.

Walker and Ni (2011), "Anderson acceleration for fixed-point iterations".
"""

import numpy as np
from scipy.linalg.lapack import dposv

from hal_cvx._model._common import Floats

_MEMORY = 8  # steps
_RIDGE = 1e-10  # on their cross-products, which grow collinear


class Anderson:
    """It remembers how the last few moves changed the residual, and mixes them to cancel it."""

    def __init__(self, size: int) -> None:
        self._moves, self._changes = np.zeros((2, _MEMORY, size))
        self._products = np.zeros((_MEMORY, _MEMORY))
        self.forget()

    def forget(self) -> None:
        self._count, self._last = 0, list[Floats]()

    def following(self, point: Floats, residual: Floats) -> Floats:
        """The next point, where the plain iteration would go to ``point + residual``."""
        plain, last = point + residual, self._last
        self._last = [plain, residual]
        if not last:
            return plain
        slot, self._count = self._count % _MEMORY, self._count + 1
        used = slice(min(self._count, _MEMORY))
        self._moves[slot], self._changes[slot] = plain - last[0], residual - last[1]
        products, changes = self._products[used, used], self._changes[used]
        products[slot] = products[:, slot] = changes @ changes[slot]
        damped = products + _RIDGE * np.diag(products.diagonal())
        _, mixture, failed = dposv(damped, changes @ residual)
        return plain if failed else plain - mixture @ self._moves[used]
