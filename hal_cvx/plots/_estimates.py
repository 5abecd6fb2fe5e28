"""A fit's estimates, and how sure of them it is."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from hal_cvx._estimators._base import HALEstimator
from hal_cvx._estimators._summary import is_graphical, strengths
from hal_cvx.plots._style import BLUE, GREY, ORANGE, axes, label, largest, legend_beside


def coefficients(
    model: Any, *, intervals: Any = None, max_shown: int = 30, ax: Axes | None = None
) -> Axes:
    """The estimates in your units, with the given intervals, or those of ``model.bootstrap``.

    Parameters
    ----------
    model : fitted estimator
        For a graphical model, the entries of the precision matrix are shown.
    intervals : pandas.DataFrame, optional
        From ``model.intervals``, or some of its rows. Those rows are shown, with their refitted
        estimates, which for a graphical model are partial correlations.
    max_shown : int, default=30
        Beyond this, the largest standardised estimates are shown, then the most often selected,
        or those with the smallest p-values.
    ax : matplotlib.axes.Axes, optional
    """
    table = fitted(model).summary().assign(size=strengths(model))
    level, name = getattr(model, "interval_level_", None), estimate_name(model)
    if intervals is not None:
        table, level = _with_intervals(table, intervals), intervals.attrs.get("level")
        name = "partial correlation" if is_graphical(model) else name
    sizes = np.where(table["size"] > 0, 1 + table["size"], table.get("frequency", 0.0))
    shown = table.iloc[np.sort(largest(sizes, max_shown))]
    ax, rows = _rows(ax, [row_label(table.index, key) for key in shown.index], len(table))
    ax.axvline(0, color=GREY, linewidth=1, zorder=0)
    estimate, kept, handles = shown["estimate"].to_numpy(), shown["size"] > 0, list[Any]()
    dropped = "zero" if intervals is None else "not kept"
    for chosen, face, text in ((kept, BLUE, "kept"), (~kept, "white", dropped)):
        if chosen.any():
            handles += ax.plot(estimate[chosen], rows[chosen], "o", c=BLUE, mfc=face, label=text)
    if "lower" in shown:
        text = f"{100 * level:g}% interval" if level else "interval"
        if (finite := np.isfinite(shown["lower"])).any():
            ends = shown["lower"][finite], shown["upper"][finite]
            handles.append(ax.hlines(rows[finite], *ends, color="black", zorder=1.5, label=text))
        look: dict[str, Any] = {"c": "black", "ls": ":", "zorder": 1.5, "label": "unbounded"}
        handles += [ax.axhline(row, **look) for row in rows[~finite]][:1]
    ax.set_xlabel(name)
    legend_beside(ax, handles)
    return ax


def frequencies(model: Any, *, max_shown: int = 30, ax: Axes | None = None) -> Axes:
    """How often each variable or edge was selected in resamples, the most frequent first.

    Parameters
    ----------
    model : fitted estimator
        After ``bootstrap``, ``stability_selection`` or both.
    max_shown : int, default=30
    ax : matplotlib.axes.Axes, optional
    """
    table = fitted(model).summary().filter(["frequency", "stability"])
    if table.columns.empty:
        raise ValueError("Run model.bootstrap(X, y) or model.stability_selection(X, y) first.")
    if table.index.names[0] == "predictor" or table.index.nlevels == 3:
        table = table.set_axis([row_label(table.index, key) for key in table.index])
    elif not is_graphical(model):  # tasks and classes share their frequencies
        table = table.iloc[: len(model.coef_names_)].set_axis(model.coef_names_)
    shown = table.iloc[largest(table.sum(axis=1).to_numpy(), max_shown)]
    ax, rows = _rows(ax, [label(name) for name in shown.index], len(table))
    looks: dict[str, dict[str, Any]] = {
        "frequency": {"label": "bootstrap", "color": BLUE},
        "stability": {"label": "halves", "color": ORANGE, "hatch": "////", "edgecolor": "white"},
    }
    height = 0.8 / shown.shape[1]
    handles: list[Any] = [
        ax.barh(rows - 0.4 + (k + 0.5) * height, shown[name], height, linewidth=0, **looks[name])
        for k, name in enumerate(shown.columns)
    ]
    if "stability" in shown:
        text = f"stable: at most\n{model.false_selection_bound_:.2g} false expected"
        threshold = model.stability_threshold_
        handles.append(ax.axvline(threshold, c="black", linestyle="--", linewidth=1, label=text))
    ax.set(xlim=(0, 1), xlabel="share of resamples that select it")
    legend_beside(ax, handles)
    return ax


def fitted(model: Any) -> Any:
    if not isinstance(model, HALEstimator):
        raise TypeError(
            f"model must be a fitted estimator such as HALRegressor; got {type(model).__name__}. "
            "For a pipeline, pass its last step."
        )
    check_is_fitted(model)
    return model


def estimate_name(model: Any) -> str:
    return "entry of the precision matrix" if is_graphical(model) else "coefficient"


def row_label(index: Any, key: Any) -> str:
    """The label of a row of the summary."""
    if index.nlevels == 3:  # an edge in a class
        return f"{label(key[1:])} ({label(key[0], 14)})"
    if index.names[0] == "predictor":
        return f"{label(key[1])} ({label(key[0], 14)})"
    if index.names[0] in ("task", "class"):
        return f"{label(key[1])} ({index.names[0]} {label(key[0], 14)})"
    return label(key)


def _with_intervals(table: Any, intervals: Any) -> Any:
    if not {"estimate", "lower", "upper"} <= set(getattr(intervals, "columns", ())):
        raise TypeError("intervals must be the frame that model.intervals(X, y) returns.")
    if not len(intervals) or not intervals.index.isin(table.index).all():
        raise ValueError("intervals has no rows, or rows that are not in this model's summary.")
    evidence = np.nan_to_num(1 - intervals.get("p_value", 1.0))
    return intervals.assign(size=table["size"].loc[intervals.index], frequency=evidence)


def _rows(ax: Axes | None, labels: list[str], total: int) -> tuple[Axes, np.ndarray]:
    ax = axes(ax, 5.8 + 0.07 * max(map(len, labels)), 1.3 + 0.22 * len(labels))
    rows = np.arange(len(labels))
    ax.set_yticks(rows, labels, fontsize="small")
    ax.set_ylim(len(labels) - 0.4, -0.6)
    if total > len(labels):
        ax.set_title(f"{len(labels)} of {total} shown", loc="right", fontsize="small")
    return ax, rows
