"""A fitted estimator's intervals as a table, for the rows of its summary that were asked for."""

from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hal_cvx._data._frames import is_dask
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
from hal_cvx._priors._on import is_on_expressions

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

    if "prior_" in vars(model) and is_on_expressions(model.prior_):
        raise ValueError(
            "intervals refits each coefficient beside the columns that were kept, which takes no "
            "account of the ties that a prior on an expression chose. Use bootstrap, which does."
        )
    data, frequency = model._read_again(X, y, fit_params, model._read_rows_or_covariance), None
    reweighted = getattr(model, "class_weight", None) is not None
    if reweighted and not isinstance(data, PartitionedRegression):
        unweighted = copy(model)
        unweighted.class_weight = None
        frequency = unweighted._read(X, y, **fit_params | {"groups": None})[0].weight
    coef, index = estimate_of(model), index_of(model)
    flat = entries(model, np.arange(coef.size).reshape(coef.shape))
    others = [] if is_graphical(model) else _unpenalised(model)
    rows = (
        np.arange(len(flat)) if coefficients is None else _rows(model, flat, others, coefficients)
    )
    if (rows >= len(flat)).any():
        if is_dask(X):
            raise ValueError("Intervals for intercepts and variables need X in memory.")
        flat = np.append(flat, coef.size + np.arange(len(others)))
        labels = [(each.outer, each.label) if index.nlevels > 1 else each.label for each in others]
        index = index.append(pd.Index(labels)).set_names(index.names)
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


class _Unpenalised(NamedTuple):
    """An intercept, or one entry of a likelihood's variable."""

    outer: Any  # its predictor, class or task
    name: str
    label: str
    exists: bool = True


def _unpenalised(model: Any) -> list[_Unpenalised]:
    """Each task's intercepts and then its variables."""
    estimate, (kind, outers) = as_estimate(model), rows_of(model)
    fitted = bool(model.fit_intercept and model._has_intercept())
    intercepts = [
        _Unpenalised(outer, "intercept", "intercept", fitted)
        for outer in (list(outers)[-len(estimate.intercept) :] if model.coef_.ndim > 1 else [""])
    ]
    by_task = [[each] for each in intercepts] if kind == "task" else [intercepts]
    for own, variables in zip(by_task, estimate.variables, strict=False):
        outer = own[0].outer if kind == "task" else ""
        for name, value in variables.items():
            places = [list(each) or "" for each in np.ndindex(np.shape(value))]
            own += [_Unpenalised(outer, name, f"{name}{place}") for place in places]
    return [each for own in by_task for each in own]


def _named(model: Any, others: list[_Unpenalised], key: Any) -> list[int]:
    """Those that a key stands for. A column of the same name comes first."""
    *outer, name = key if isinstance(key, tuple | list) and len(key) == 2 else [key]
    columns = [*model.coef_names_, *getattr(model, "feature_names_in_", ())]
    if not isinstance(name, str) or name in columns:
        return []
    found = [
        k for k, each in enumerate(others) if name in each[1:3] and outer in ([], [each.outer])
    ]
    if not all(others[k].exists for k in found):
        raise ValueError("This model has no intercept.")
    return found


def _rows(model: Any, flat: Ints, others: list[_Unpenalised], coefficients: Any) -> Ints:
    """Rows of the summary, and after them ``others``, in the order asked for.

    ``flat`` is each row's place in the estimate.
    """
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
        rows = []
        for key in keys:
            named = [len(flat) + k for k in _named(model, others, key)]
            rows += named or _matching(model, outer, inner, key, nested).tolist()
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
