"""A precision matrix as a heat map."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from hal_cvx._estimators._summary import is_graphical
from hal_cvx._model._common import Floats
from hal_cvx.plots._estimates import fitted
from hal_cvx.plots._style import axes, label

_MOST_WITH_NUMBERS, _MOST_TICKS, _MOST_ABREAST = 12, 40, 4


def heatmap(model: Any, *, ax: Any = None) -> Any:
    """The precision matrix as partial correlations, which have no units. Exact zeros are blank.

    Parameters
    ----------
    model : fitted estimator of a graph
    ax : matplotlib.axes.Axes, optional
        For a `JointGraphicalHAL`, one for each class. An array of them is then returned.
    """
    partial = partial_correlations(model)
    if partial.ndim == 2:
        return _heatmap(model, partial, np.abs(partial).max(), ax)
    panels = panels_for(model, ax, 5.6, 4.6)
    for own, panel in zip(partial, panels, strict=True):
        _heatmap(model, own, np.abs(partial).max(), panel)
    return panels


def _heatmap(model: Any, partial: Floats, largest: float, ax: Axes | None) -> Axes:
    count, limit = len(partial), largest or 1.0
    ticks = np.arange(0, count, -(-count // _MOST_TICKS))
    names = [label(name, 24) for name in model.coef_names_[ticks]]
    longest = max(map(len, names))
    side = max(4.6, 0.15 * len(ticks), 0.45 * count * (count <= _MOST_WITH_NUMBERS))
    ax = axes(ax, side + 0.07 * longest + 1.2, side + 0.07 * longest)
    colours = colormaps["RdBu"].with_extremes(bad="white")
    image = ax.imshow(
        np.ma.masked_equal(partial, 0), colours, vmin=-limit, vmax=limit, interpolation="nearest"
    )
    ax.plot([-0.5, count - 0.5], [-0.5, count - 0.5], color="0.8", linewidth=0.8)
    rows, columns = np.nonzero(partial)
    values = partial[rows, columns]
    inks = np.where(np.abs(values) > 0.6 * limit, "white", "black")
    if count <= _MOST_WITH_NUMBERS:
        for row, column, value, ink in zip(rows * 1.0, columns * 1.0, values, inks, strict=True):
            ax.text(column, row, f"{value:.2f}", color=ink, ha="center", va="center", size="small")
    elif (negative := values < 0).any():
        # In greyscale both signs are equally dark.
        where, size = (columns[negative], rows[negative]), (160 / count) ** 2
        ax.scatter(*where, s=size, c=inks[negative], marker="_", linewidths=0.8)
    ax.set_xticks(ticks, names, fontsize="small", rotation=90 if longest > 3 or count > 12 else 0)
    ax.set_yticks(ticks, names, fontsize="small")
    ax.set(xlim=(-0.5, count - 0.5), ylim=(count - 0.5, -0.5))
    ax.spines[:].set_visible(True)
    ax.figure.colorbar(image, ax=ax, label="partial correlation", shrink=0.8)
    return ax


def panels_for(model: Any, given: Any, width: float, height: float) -> np.ndarray:
    """Axes side by side, each with the name of a class."""
    count = len(model.classes_)
    if given is None:
        columns = min(count, _MOST_ABREAST)
        rows = -(-count // columns)
        size = (width * columns, height * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        given = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    if (panels := np.ravel(np.array(given, dtype=object))).size != count:
        raise ValueError(f"ax must be {count} axes, one for each class; got {panels.size}.")
    for panel, name in zip(panels, model.classes_.tolist(), strict=True):
        panel.set_title(label(name))
    return panels


def partial_correlations(model: Any) -> Floats:
    if not is_graphical(fitted(model)):
        raise TypeError(f"model must be a fitted GraphicalHAL; got {type(model).__name__}.")
    return model.partial_correlation_ - np.eye(model.n_features_in_)
