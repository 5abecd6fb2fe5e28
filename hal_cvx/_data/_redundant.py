"""Variables of a graph that others determine, such as a total beside its items."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from hal_cvx._em._result import warn
from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._singular import unit_diagonal

# Shares of a variance that other variables leave unexplained.
_EXACTLY = 1e-10  # less is the rounding of single precision
_NEARLY = 1e-4  # as much as rounding to three digits leaves
_TAKES_PART = 1e-3  # a standardised coefficient in a relation
_SPARE_ROWS = 5  # beyond the variables in a relation, so that none holds by chance
_MOST_WARNINGS = 5
_NEIGHBOURS = 8  # that may determine a variable, where there are too few rows to try all

# The covariance of some variables, and the number of rows that it has seen.
Covariance = Callable[[Ints], tuple[Floats, float]]


def redundant_variables(covariance: Covariance, rough: Floats, names: Sequence[Hashable]) -> Ints:
    """Those that earlier ones determine, with a warning. ``rough`` is a covariance of all."""
    order = len(names)
    whole, n_rows = covariance(np.arange(order))
    tall = n_rows >= order + _SPARE_ROWS and whole.diagonal().all()
    if tall and np.abs(np.linalg.eigvalsh(unit_diagonal(whole)[0])).min() > _NEARLY / order:
        return np.zeros(0, np.intp)
    closeness, kept, relations = np.abs(unit_diagonal(rough)[0]), np.ones(order, bool), {}
    for variable in range(1, order):
        others = np.flatnonzero(kept[:variable])
        if not tall:
            others = others[np.argsort(-closeness[variable, others])[:_NEIGHBOURS]]
        # It is found again among its own variables, which may have more rows in common.
        terms, left = _terms(covariance, variable, _terms(covariance, variable, others)[0])
        # A relation that is not exact can be fitted. It does harm only to other variables.
        if len(terms) and (left < _EXACTLY or len(terms) + 1 < order):
            kept[variable], relations[variable] = False, (np.sort(terms), left < _EXACTLY)
    count = f" There are {len(relations)} such columns." * (len(relations) > _MOST_WARNINGS)
    for variable, (terms, exact) in list(relations.items())[:_MOST_WARNINGS]:
        name, listed = names[variable], ", ".join(repr(names[term]) for term in terms)
        warn(
            f"Column {name!r} is {'a' if exact else 'very nearly a'} linear function of {listed}. "
            f"The graph is chosen as if {name!r} were not there, and gives it no edges. Drop it, "
            f"or one of the others.{count}",
            UserWarning,
        )
    return np.flatnonzero(~kept)


def _terms(covariance: Covariance, variable: int, others: Ints) -> tuple[Ints, float]:
    """Those of the others that nearly determine the variable, if any do, and what they leave."""
    while len(others):
        matrix, n_rows = covariance(np.append(others, variable))
        if n_rows > len(others) + _SPARE_ROWS and matrix[-1, -1] > 0:
            matrix = unit_diagonal(matrix)[0]
            slopes = np.linalg.lstsq(matrix[:-1, :-1], matrix[:-1, -1], rcond=None)[0]
            left = abs(1 - float(slopes @ matrix[:-1, -1]))
            return others[(left < _NEARLY) & (np.abs(slopes) > _TAKES_PART + left**0.5)], left
        others = others[:-1]  # fewer may have more rows in common
    return others, 1.0
