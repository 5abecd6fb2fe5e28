"""Double selection in a graph: the partial correlation of a pair, given the neighbours of both."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hal_cvx._data._covariance import CovarianceData
from hal_cvx._data._dataset import Estimate
from hal_cvx._data._incomplete import IncompleteData, graph_data
from hal_cvx._inference._controls import Predictors
from hal_cvx._inference._curvature import Refit, independent
from hal_cvx._inference._wald import Wald, for_each, too_few_rows
from hal_cvx._model._common import Floats, Ints, Mask, SolverError
from hal_cvx._priors._layout import listing


def edge_errors(
    data: CovarianceData | IncompleteData,
    estimate: Estimate,
    kept: Mask,
    wanted: Ints,
    names: Sequence[str],
    n_jobs: int | None,
) -> list[Wald]:
    """For each wanted entry of the flattened matrix, Fisher's z of the partial correlation."""
    gaps: Any = data if data.has_gaps else None
    complete = data.completed(estimate)
    covariance, n = complete.covariance, complete.n_samples
    deviations = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(deviations, deviations)
    room = kept.sum(axis=1).max() + n / 8
    predictors = Predictors(correlation.__getitem__, len(names), n, room)
    pairs = np.column_stack(np.divmod(wanted, len(names)))
    near = {end: predictors.of(end, np.flatnonzero(kept[end])) for end in np.unique(pairs)}
    jobs = [(pair, np.union1d(near[pair[0]], near[pair[1]])) for pair in pairs]
    return for_each(partial(_edge, correlation, n, gaps, names), jobs, n_jobs)


def _edge(
    correlation: Floats,
    n: float,
    gaps: IncompleteData | None,
    names: Sequence[str],
    pair: Ints,
    members: Ints,
) -> Wald:
    if pair[0] == pair[1]:
        return Wald(np.inf, 0.0)
    if (spare := n - len(members) - 1) <= 0:
        return Wald(trouble=too_few_rows(len(members) + 1, n))
    submatrix, ends = correlation[np.ix_(members, members)], np.searchsorted(members, pair)
    if len(independent(submatrix)) < len(members):
        involved = members[np.abs(np.linalg.eigh(submatrix)[1][:, 0]) > 1e-5]
        return Wald(
            trouble=f"The columns {listing([names[each] for each in involved])} cannot be told "
            "apart, since they are collinear. Drop one of them."
        )
    precision, inflation = np.linalg.inv(submatrix), 1.0
    if gaps is not None:
        try:
            precision, variance = _with_gaps(gaps, members, ends, submatrix)
        except (ValueError, SolverError) as failure:
            return Wald(trouble=f"Too few rows have its columns together. {failure} Use bootstrap.")
        inflation = n * variance
    return Wald(float(np.arctanh(_partial(precision, ends))), (inflation / spare) ** 0.5)


def _with_gaps(
    gaps: IncompleteData, members: Ints, ends: Ints, correlation: Floats
) -> tuple[Floats, float]:
    """The likeliest precision of these variables, and the variance of z by the delta method."""
    labels = [str(gaps.labels[each]) for each in members]
    seen = 1.0 - np.isnan(gaps.matrix[np.ix_(gaps.weight > 0, members)])
    if len(apart := np.argwhere(seen.T @ seen == 0)):
        raise ValueError(f"No row has both of {listing([labels[end] for end in apart[0]])}.")
    scaled = graph_data(gaps.matrix[:, members], gaps.weight, labels, df=gaps.df).scaled(True)
    upper = np.triu_indices(len(members))
    refit = Refit(scaled.loss, np.linalg.inv(correlation)[upper])
    precision, (i, j) = scaled.standardised(refit.state.x), ends
    r, slopes = _partial(precision, ends), np.zeros(precision.shape)
    slopes[ends, ends] = -r / 2 / precision[ends, ends]
    slopes[i, j] = -((precision[i, i] * precision[j, j]) ** -0.5)
    contrast = slopes[upper] / (1 - r * r)
    return precision, float(contrast @ refit.influence(contrast, refit.loss))


def _partial(precision: Floats, ends: Ints) -> float:
    i, j = ends
    return float(-precision[i, j] / (precision[i, i] * precision[j, j]) ** 0.5)
