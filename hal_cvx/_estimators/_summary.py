"""A fitted estimator as a table, from its attributes alone."""

from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from hal_cvx._data._covariance import graph_layout
from hal_cvx._data._dataset import Estimate
from hal_cvx._data._indicators import layout_with_indicators
from hal_cvx._data._joint import ByClass
from hal_cvx._data._levels import owners
from hal_cvx._model._common import Floats, Ints
from hal_cvx._priors._blocks import Blocks
from hal_cvx._priors._on import On, targets_by_part
from hal_cvx._priors._sum import Sum

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS_SHOWN = 12


def is_graphical(model: Any) -> bool:
    return hasattr(model, "precision_")


def estimate_of(model: Any) -> Floats:
    """What the prior acts on."""
    return getattr(model, "sparse_", model.precision_) if is_graphical(model) else model.coef_


def as_estimate(model: Any) -> Estimate:
    if is_graphical(model):
        hidden = [{"low_rank": model.low_rank_}] if hasattr(model, "low_rank_") else []
        return Estimate(estimate_of(model), model.location_, variables=hidden)
    own = getattr(model, "variables_", [])
    coef, intercept = np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_)
    return Estimate(coef, intercept, [], [own] if isinstance(own, dict) else own)


def dropped_first_levels(model: Any) -> bool:
    """Told by the fit itself, since ``fit_intercept`` may have been set since."""
    coded = len(model.coef_names_) - len(model._indicated_)
    return coded < len(owners(model.n_features_in_, model.levels_, False))


def features_of(model: Any) -> Ints:
    """For each of ``coef_names_``, its column of ``X``. Indicators are numbered after those."""
    count = model.n_features_in_ + len(model._indicated_)
    return owners(count, model.levels_, dropped_first_levels(model))


def owners_of(model: Any) -> Ints:
    """The same, but an indicator belongs to the column whose gaps it marks."""
    return np.append(np.arange(model.n_features_in_), model._indicated_)[features_of(model)]


def blocks_of(model: Any, part: int = 0) -> Blocks:
    """The blocks of a part of the prior, over the flat coefficients or the upper triangle."""
    count, prior = model.n_features_in_, list(model.prior_._parts().values())[part]
    names = list(model.feature_names_in_) if hasattr(model, "feature_names_in_") else None
    if is_graphical(model):
        layout = graph_layout(count, names, model.penalize_diagonal)
        if hasattr(model, "classes_"):
            layout = ByClass(layout, count * (count + 1) // 2, model.classes_.tolist())
    else:
        index = np.arange(model.coef_.size).reshape(-1, len(model.coef_names_))
        layout = layout_with_indicators(
            index, features_of(model), names, _predictors(model), model._indicated_
        )
    return Blocks(layout, prior.groups, prior.pooling, float(prior.q))


def index_of(model: Any) -> "pd.Index":
    import pandas as pd

    estimate, names = estimate_of(model), model.coef_names_
    if is_graphical(model):
        levels = {"class": getattr(model, "classes_", None), "source": names, "target": names}
        used = list(levels)[-estimate.ndim :]
        return pd.MultiIndex([levels[each] for each in used], _pairs(model), names=used)
    if estimate.ndim == 1 or (len(estimate) == 1 and hasattr(model, "classes_")):
        return pd.Index(names, name="name")
    level, outer = rows_of(model)
    return pd.MultiIndex.from_product([outer, names], names=[level, "name"])


def rows_of(model: Any) -> tuple[str, Any]:
    """What the rows of ``coef_`` stand for, and the name of each."""
    if hasattr(model, "classes_"):
        return "class", model.classes_
    predictors = _predictors(model)
    return ("task", range(len(model.coef_))) if predictors is None else ("predictor", predictors)


def _predictors(model: Any) -> Any:
    names = getattr(getattr(model, "likelihood_", None), "predictors", None)
    return None if names is None else list(names)


def summary(model: Any) -> "pd.DataFrame":
    import pandas as pd

    estimate, index = estimate_of(model), index_of(model)
    # The weights of a sum's parts multiply different things, so they cannot be added.
    parts = [k for k, (_, on) in enumerate(targets_by_part(model.prior_)) if on is None]
    weights = {f"weight_{k + 1}" if k else "weight": _weights(model, k) for k in parts}

    def column(values: Any) -> Any:
        return None if values is None else entries(model, values)

    def bounds(name: str) -> Any:
        return np.moveaxis(getattr(model, name), -1, 0) if hasattr(model, name) else [None] * 2

    (lower, upper), partial = bounds("interval_"), bounds("_partial_interval_")
    columns = {
        "estimate": column(estimate),
        "partial_correlation": column(getattr(model, "partial_correlation_", None)),
        **weights,
        "frequency": column(getattr(model, "selection_frequency_", None)),
        "lower": column(lower),
        "upper": column(upper),
        "partial_lower": column(partial[0]),
        "partial_upper": column(partial[1]),
        "stability": column(getattr(model, "stability_", None)),
        "stable": column(getattr(model, "stable_support_", None)),
    }
    return pd.DataFrame({name: each for name, each in columns.items() if each is not None}, index)


def _weights(model: Any, part: int) -> Floats:
    blocks = blocks_of(model, part)
    by_cell = model.result_.weights[part][-1][blocks.of_cell]
    return np.bincount(blocks.cells.index, by_cell[blocks.cells.owner])[blocks.layout.index]


def entries(model: Any, values: Any) -> np.ndarray:
    """From values in the shape of the estimate or the support, one for each row of the summary."""
    values = np.broadcast_to(values, estimate_of(model).shape)
    return values[_pairs(model)] if is_graphical(model) else values.ravel()


def standardised(model: Any) -> Floats:
    """The coefficients in the units of the prior, which are the user's if it is on expressions."""
    plain = (number for number, on in targets_by_part(model.prior_) if on is None)
    return next((model.result_.estimates[number] for number in plain), model.coef_)


def strengths(model: Any) -> Floats:
    """For each row of the summary, its size in standardised units."""
    sizes = model.partial_correlation_ if is_graphical(model) else standardised(model)
    return np.abs(entries(model, sizes))


def html(model: Any) -> str:
    """The largest estimates under a line about the fit."""
    table, sizes = summary(model), strengths(model)
    count, prior = np.count_nonzero(sizes), short_name(model.prior_)
    largest = np.argsort(-sizes, kind="stable")[: min(count, _MOST_ROWS_SHOWN)]
    notes = [f"{count} of {len(table)} {'edges' if is_graphical(model) else 'coefficients'} kept"]
    if count > len(largest):
        notes.append(f"the {len(largest)} largest are shown")
    if model.path_ is not None:
        notes.append(f"scale chosen by {model.path_.criterion.upper()}")
    if hasattr(model, "interval_"):
        notes.append(f"{100 * model.interval_level_:g}% bootstrap intervals")
    if not model.result_.converged:
        notes.append("<b>not converged</b>")
    body = table.iloc[np.sort(largest)].to_html(float_format="{:.4g}".format, border=0)
    return (
        f"<div><p><b>{escape(type(model).__name__)}</b> with {escape(prior)}<br>"
        f"<small>{'; '.join(notes)}</small></p>{body if count else ''}</div>"
    )


def short_name(prior: Any) -> str:
    """The prior's class and those of its arguments that are single numbers."""
    if isinstance(prior, Sum):
        return " + ".join(map(short_name, prior._terms()))
    if isinstance(prior, On):
        inner, name = short_name(prior.prior), getattr(prior.function, "__name__", "...")
        return f"({inner}).on({name})" if isinstance(prior.prior, Sum) else f"{inner}.on({name})"
    arguments = [
        f"{name}={value:.3g}"
        for name, value in prior.get_params(deep=False).items()
        if isinstance(value, int | float | np.number)
    ]
    return f"{type(prior).__name__}({', '.join(arguments)})"


def _pairs(model: Any) -> tuple[np.ndarray, ...]:
    return np.nonzero(
        np.triu(np.ones(model.precision_.shape, bool), 0 if model.penalize_diagonal else 1)
    )
