"""A precision matrix as a heat map and as a network."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D
from matplotlib.path import Path
from scipy.cluster.hierarchy import leaves_list, linkage

from hal_cvx._estimators._summary import is_graphical
from hal_cvx._model._common import Floats
from hal_cvx.plots._estimates import fitted
from hal_cvx.plots._style import BLUE, RED, axes, label

_MOST_WITH_NUMBERS, _MOST_TICKS, _MOST_NAMED_NODES = 12, 40, 80


def heatmap(model: Any, *, ax: Axes | None = None) -> Axes:
    """The precision matrix as partial correlations, which have no units. Exact zeros are blank.

    Parameters
    ----------
    model : fitted GraphicalHAL
    ax : matplotlib.axes.Axes, optional
    """
    partial = _partial_correlations(model)
    count, limit = len(partial), np.abs(partial).max() or 1.0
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


def network(model: Any, *, ax: Axes | None = None) -> Axes:
    """The variables on a circle, linked where the precision matrix is not zero.

    Wider edges have larger partial correlations, and dashed ones negative. Strongly linked
    variables are put close together. Beyond 80 variables, those without edges are left out, and
    only the best connected in each stretch of the circle is named.

    Parameters
    ----------
    model : fitted GraphicalHAL
    ax : matplotlib.axes.Axes, optional
    """
    partial = _partial_correlations(model)
    total, degrees = len(partial), np.count_nonzero(partial, axis=1)
    distances = 1 - np.abs(partial[np.triu_indices(total, 1)])
    order = leaves_list(linkage(distances, "average", optimal_ordering=total <= _MOST_NAMED_NODES))
    if total > _MOST_NAMED_NODES and degrees.any():
        order = order[degrees[order] > 0]
    partial, degrees, count = partial[np.ix_(order, order)], degrees[order], len(order)
    names = [label(name, 24) for name in model.coef_names_[order]]
    angles = np.pi / 2 - 2 * np.pi * (np.arange(count) + 0.5) / count
    x, y = np.cos(angles), np.sin(angles)

    radius, margin = (1.6 if count <= 30 else 2.5), 0.25 + 0.07 * max(map(len, names))  # inches
    ax = axes(ax, 2 * (radius + margin), 2 * (radius + margin) + 0.4)
    _draw_edges(ax, partial, np.column_stack([x, y]))
    faces = np.where(degrees > 0, "0.2", "white")
    ax.scatter(x, y, s=min(50, 2000 / count), c=list(faces), edgecolors="0.2", zorder=3)
    stretch = -(-count // _MOST_NAMED_NODES)
    named = [k + degrees[k : k + stretch].argmax() for k in range(0, count, 2 * stretch - 1)]
    for node in named:
        left = x[node] < 0
        turn = {"rotation": np.degrees(angles[node]) + 180 * left, "rotation_mode": "anchor"}
        side = "right" if left else "left"
        look: dict[str, Any] = {"ha": side, "va": "center", "size": "small", **turn}
        ax.text(1.07 * x[node], 1.07 * y[node], names[node], **look)
    reach = 1 + margin / radius
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    if count < total:
        ax.set_title(f"{total - count} variables without edges are left out", fontsize="small")
    ax.set_axis_off()
    return ax


def _draw_edges(ax: Axes, partial: Floats, points: Floats) -> None:
    limit, handles = np.abs(partial).max(), []
    for sign, colour, dashes in ((1, BLUE, "solid"), (-1, RED, "dashed")):
        rows, columns = np.nonzero(np.triu(sign * partial > 0))
        if not len(rows):
            continue
        # Bending towards the centre keeps an edge off the nodes between its ends.
        curves = [
            Path(
                [a, (a + b) * (0.45 - 0.2 * np.linalg.norm(a - b)), b],
                [Path.MOVETO, *[Path.CURVE3] * 2],
            )
            for a, b in zip(points[rows], points[columns], strict=True)
        ]
        values = partial[rows, columns]
        widths = 0.4 + (3.0 if len(points) <= 30 else 1.5) * np.abs(values) / limit
        look: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "linestyles": dashes}
        ax.add_collection(PathCollection(curves, linewidths=widths, **look))
        text = f"partial correlation to {values[np.abs(values).argmax()]:+.2f}"
        handles.append(Line2D([], [], c=colour, ls=dashes, lw=widths.max(), label=text))
    if handles:
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.02)}
        ax.legend(handles=handles, frameon=False, fontsize="small", handlelength=4, **place)


def _partial_correlations(model: Any) -> Floats:
    if not is_graphical(fitted(model)):
        raise TypeError(f"model must be a fitted GraphicalHAL; got {type(model).__name__}.")
    return model.partial_correlation_ - np.eye(model.n_features_in_)
