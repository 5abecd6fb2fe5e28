"""A fit's estimates, and how sure of them it is."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from hal_cvx._estimators._base import HALEstimator
from hal_cvx._estimators._summary import is_graphical, strengths
from hal_cvx.plots._style import BLUE, GREY, ORANGE, axes, label, largest, legend_beside


def coefficients(model: Any, *, max_shown: int = 30, ax: Axes | None = None) -> Axes:
    """The estimates in your units, with their intervals if ``model.bootstrap`` has been run.

    Parameters
    ----------
    model : fitted estimator
        For a graphical model, the entries of the precision matrix are shown.
    max_shown : int, default=30
        Beyond this, the largest standardised estimates are shown, then the most often selected.
    ax : matplotlib.axes.Axes, optional
    """
    table = fitted(model).summary()
    sizes = strengths(model)
    sizes = np.where(sizes > 0, 1 + sizes, table.get("frequency", 0.0))
    shown = table.iloc[np.sort(largest(sizes, max_shown))]
    ax, rows = _rows(ax, [row_label(table.index, key) for key in shown.index], len(table))
    ax.axvline(0, color=GREY, linewidth=1, zorder=0)
    estimate, handles = shown["estimate"].to_numpy(), list[Any]()
    for chosen, face, text in ((estimate != 0, BLUE, "kept"), (estimate == 0, "white", "zero")):
        if chosen.any():
            handles += ax.plot(estimate[chosen], rows[chosen], "o", c=BLUE, mfc=face, label=text)
    if "lower" in shown:
        text = f"{100 * model.interval_level_:g}% interval"
        if np.isfinite(shown["lower"]).all():
            ends = shown["lower"], shown["upper"]
            handles.append(ax.hlines(rows, *ends, color="black", zorder=1.5, label=text))
        else:
            lines = [ax.axhline(row, c="black", zorder=1.5, label="unbounded") for row in rows]
            handles.append(lines[0])
    ax.set_xlabel(estimate_name(model))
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
    if not is_graphical(model):  # tasks and classes share their frequencies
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
    if index.names[0] in ("task", "class"):
        return f"{label(key[1])} ({index.names[0]} {label(key[0], 14)})"
    return label(key)


def _rows(ax: Axes | None, labels: list[str], total: int) -> tuple[Axes, np.ndarray]:
    ax = axes(ax, 5.8 + 0.07 * max(map(len, labels)), 1.3 + 0.22 * len(labels))
    rows = np.arange(len(labels))
    ax.set_yticks(rows, labels, fontsize="small")
    ax.set_ylim(len(labels) - 0.4, -0.6)
    if total > len(labels):
        ax.set_title(f"{len(labels)} of {total} shown", loc="right", fontsize="small")
    return ax, rows
