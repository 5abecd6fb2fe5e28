"""Variables of a graph that others determine, such as a total beside its items."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from hal_cvx._em._result import warn
from hal_cvx._model._common import Floats, Ints

_DETERMINED = 1e-5  # the share of a variance that rounding to three digits may leave unexplained
_TAKES_PART = 1e-3  # a standardised coefficient in a relation
_SPARE_ROWS = 5  # beyond the variables in a relation, so that none holds by chance
_NEIGHBOURS = 8  # that may determine a variable, where there are too few rows to try all

# The covariance of some variables, and the number of rows that it has seen.
Covariance = Callable[[Ints], tuple[Floats, float]]


def redundant_variables(covariance: Covariance, rough: Floats, names: Sequence[Hashable]) -> Ints:
    """Those that earlier ones determine, with a warning. ``rough`` is a covariance of all."""
    order = len(names)
    whole, n_rows = covariance(np.arange(order))
    tall = n_rows >= order + _SPARE_ROWS and whole.diagonal().all()
    if tall and np.abs(np.linalg.eigvalsh(_correlation(whole))).min() > _DETERMINED / order:
        return np.zeros(0, np.intp)
    closeness, kept, relations = np.abs(_correlation(rough)), np.ones(order, bool), {}
    for variable in range(1, order):
        others = np.flatnonzero(kept[:variable])
        if not tall:
            others = others[np.argsort(-closeness[variable, others])[:_NEIGHBOURS]]
        # It is found again among its own variables, which may have more rows in common.
        if len(terms := _terms(covariance, variable, _terms(covariance, variable, others))):
            kept[variable], relations[variable] = False, np.sort(terms)
    for variable, terms in relations.items():
        listed = ", ".join(repr(names[term]) for term in terms)
        warn(
            f"Column {names[variable]!r} is a linear function of {listed}, so these columns have "
            f"no finite precision. The graph is chosen as if {names[variable]!r} were not there, "
            "and gives it no edges. Drop it, or one of the others.",
            UserWarning,
        )
    return np.flatnonzero(~kept)


def _terms(covariance: Covariance, variable: int, others: Ints) -> Ints:
    """Those of the others that determine the variable, if any do. The last are given up first."""
    while len(others):
        matrix, n_rows = covariance(np.append(others, variable))
        if n_rows > len(others) + _SPARE_ROWS and matrix[-1, -1] > 0:
            matrix = _correlation(matrix)
            slopes = np.linalg.lstsq(matrix[:-1, :-1], matrix[:-1, -1], rcond=None)[0]
            determined = abs(1 - slopes @ matrix[:-1, -1]) < _DETERMINED
            return others[determined & (np.abs(slopes) > _TAKES_PART)]
        others = others[:-1]
    return others


def _correlation(covariance: Floats) -> Floats:
    sizes = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    return covariance / np.outer(sizes, sizes)
