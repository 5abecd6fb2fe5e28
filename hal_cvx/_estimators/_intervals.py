"""A fitted estimator's intervals as a table, for the rows of its summary that were asked for."""

from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hal_cvx._estimators._arguments import read_arguments
from hal_cvx._estimators._summary import (
    as_estimate,
    entries,
    estimate_of,
    features_of,
    index_of,
    is_graphical,
    rows_of,
)
from hal_cvx._inference._intervals import Request, coefficient_intervals, edge_intervals
from hal_cvx._inference._resampling import require_level
from hal_cvx._model._common import Ints
from hal_cvx._partitions._intervals import intervals_in_passes
from hal_cvx._partitions._reading import PartitionedRegression
from hal_cvx._priors._layout import Layout, listing

if TYPE_CHECKING:
    import pandas as pd


def interval_frame(
    model: Any,
    X: Any,
    y: Any,
    fit_params: dict[str, Any],
    level: float,
    coefficients: Any,
    n_jobs: int | None,
) -> "pd.DataFrame":
    import pandas as pd

    data, frequency = model._read_again(X, y, fit_params, model._read_rows_or_covariance), None
    reweighted = getattr(model, "class_weight", None) is not None
    if reweighted and not isinstance(data, PartitionedRegression):
        unweighted = copy(model)
        unweighted.class_weight = None
        frequency = unweighted._read(X, y, **fit_params | {"groups": None})[0].weight
    coef, index = estimate_of(model), index_of(model)
    flat = entries(model, np.arange(coef.size).reshape(coef.shape))
    rows = np.arange(len(flat)) if coefficients is None else _rows(model, flat, coefficients)
    require_level(level)
    dispersion = getattr(model, "dispersion_", 1.0)
    data, settings = data.with_dispersion(dispersion), read_arguments(model)[1]
    fit = as_estimate(model), model.prior_, replace(settings, dispersion=dispersion)
    labels, names = index[rows].tolist(), list(model.coef_names_)
    request = Request(*fit, flat[rows], labels, names, level, n_jobs)
    with model._threads(data, len(names)):
        if is_graphical(model):
            columns = edge_intervals(data, request)
        elif isinstance(data, PartitionedRegression):
            columns = intervals_in_passes(data, request, reweighted)
        else:
            columns = coefficient_intervals(data, request, frequency)
    frame = pd.DataFrame(columns, index[rows])
    frame.attrs["level"] = float(level)
    return frame


def _rows(model: Any, flat: Ints, coefficients: Any) -> Ints:
    """Rows of the summary, in the order asked for. ``flat`` is each one's place in the estimate."""
    nested = index_of(model).nlevels > 1
    one_pair = nested and isinstance(coefficients, tuple) and len(coefficients) == 2
    alone = one_pair or isinstance(coefficients, str) or not np.iterable(coefficients)
    keys = [coefficients] if alone else list(coefficients)
    if np.asarray(keys[:1]).dtype == bool:
        if np.shape(keys) != model.support_.shape:
            raise ValueError(f"A mask of coefficients needs the shape {model.support_.shape}.")
        rows = np.flatnonzero(entries(model, keys)).tolist()
    else:
        outer, inner = np.divmod(flat, len(model.coef_names_))
        rows = [k for key in keys for k in _matching(model, outer, inner, key, nested)]
    if not rows:
        raise ValueError("coefficients selects nothing. Leave it out to get them all.")
    return np.array(list(dict.fromkeys(rows)))


def _matching(model: Any, outer: Ints, inner: Ints, key: Any, nested: bool) -> Ints:
    if not (nested and isinstance(key, tuple | list) and len(key) == 2):
        columns = _columns(model, key)
        return np.flatnonzero(
            np.isin(inner, columns) | np.isin(outer, columns) & is_graphical(model)
        )
    if is_graphical(model):
        low, high = sorted(_columns(model, end)[0] for end in key)
        if low == high and not model.penalize_diagonal:
            raise ValueError(f"The pair {key!r} needs two different variables.")
        return np.flatnonzero((outer == low) & (inner == high))
    kind, names = rows_of(model)
    known = np.asarray(names).tolist()
    if key[0] not in known:
        kind = kind if kind == "predictor" else "task or class"
        raise ValueError(f"There is no {kind} {key[0]!r}. They are {listing(known)}.")
    return np.flatnonzero((outer == known.index(key[0])) & np.isin(inner, _columns(model, key[1])))


def _columns(model: Any, key: Any) -> Any:
    """The coefficient with this name or position, or all those of a categorical column."""
    features = list(getattr(model, "feature_names_in_", ()))
    if isinstance(key, str) and key in features:
        return np.flatnonzero(features_of(model) == features.index(key))
    names = list(model.coef_names_)
    return Layout(np.arange(len(names)), names=names).find(key)
