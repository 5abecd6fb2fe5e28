"""A Newton step without its matrix, which a large working set could not hold."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._loss import Expansion


def conjugate_step(bound: Expansion, index: Ints, gradient: Floats, added: Floats | None) -> Floats:
    added = np.zeros(len(index)) if added is None else added
    units = 1 / np.sqrt(added + bound.noise[index] ** 2)

    def times(scaled: Floats) -> Floats:
        direction = np.zeros(len(bound.x))
        direction[index] = units * scaled
        return units * (bound.hessian_times(direction)[index] + added * units * scaled)

    system = LinearOperator((len(index), len(index)), times, dtype=float)
    return bound.x[index] - units * cg(system, units * gradient, rtol=1e-6, maxiter=2000)[0]
