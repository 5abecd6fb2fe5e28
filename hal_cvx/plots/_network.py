"""A graph as nodes and edges."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D
from matplotlib.path import Path
from scipy.cluster.hierarchy import leaves_list, linkage

from hal_cvx._model._common import Floats, Ints
from hal_cvx._priors._layout import Layout, listing
from hal_cvx.plots._graphs import panels_for, partial_correlations
from hal_cvx.plots._style import BLUE, RED, axes, group_look, label

_MOST_NAMED_NODES, _SMALL = 80, 30


class _Nodes(NamedTuple):
    """Those that are drawn, in the order of the drawing. It fits a circle of radius one."""

    order: Ints
    points: Floats
    names: list[str]
    groups: Any  # the label of each, or None
    on_a_circle: bool


def network(model: Any, *, ax: Any = None, pos: Any = None, node_groups: Any = None) -> Any:
    """The variables as nodes, linked where the precision matrix is not zero.

    Wider edges have larger partial correlations, and dashed ones negative. By default the nodes are
    on a circle, with strongly linked ones close together. Beyond 80 variables, those without edges
    are then left out, and only the best connected in each stretch of the circle is named.

    Parameters
    ----------
    model : fitted estimator of a graph
        The classes of a `JointGraphicalHAL` are drawn side by side, in one layout.
    ax : matplotlib.axes.Axes, optional
        For a `JointGraphicalHAL`, one for each class. An array of them is then returned.
    pos : mapping or array-like of shape (n_features, 2), optional
        The position of each variable, by name or in order. A layout from networkx will do.
    node_groups : mapping or array-like of shape (n_features,), optional
        The group of each variable, by name or in order; or the variables of each group. Each group
        gets a colour, a marker and a stretch of the circle.
    """
    partial = partial_correlations(model)
    stack = partial.reshape(-1, *partial.shape[-2:])
    nodes = _laid_out(model, np.abs(stack).max(axis=0), pos, node_groups)
    radius = 1.6 if len(nodes.order) <= _SMALL else 2.5  # inches
    margin = 0.25 + 0.07 * max(map(len, nodes.names))
    size = 2 * (radius + margin), 2 * (radius + margin) + 0.4
    panels = [axes(ax, *size)] if partial.ndim == 2 else panels_for(model, ax, *size)
    for own, panel in zip(stack, panels, strict=True):
        own = own[np.ix_(nodes.order, nodes.order)]
        handles = _draw_edges(panel, own, nodes, np.abs(stack).max())
        handles += _draw_nodes(panel, nodes, np.count_nonzero(own, axis=1))
        if handles:
            place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.02)}
            place["ncols"] = 1 if nodes.groups is None else 2
            panel.legend(handles=handles, frameon=False, fontsize="small", handlelength=4, **place)
        reach = 1 + margin / radius
        panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        if left_out := partial.shape[-1] - len(nodes.order):
            note = f"{left_out} variables without edges are left out"
            panel.set_title(f"{panel.get_title()}\n{note}".strip(), fontsize="small")
        panel.set_axis_off()
    return panels[0] if partial.ndim == 2 else panels


def _laid_out(model: Any, sizes: Floats, pos: Any, node_groups: Any) -> _Nodes:
    total, variables = len(sizes), list(model.coef_names_)
    groups = None if node_groups is None else _groups(node_groups, variables)
    if pos is None:
        distances = 1 - sizes[np.triu_indices(total, 1)]
        tree = linkage(distances, "average", optimal_ordering=total <= _MOST_NAMED_NODES)
        order = leaves_list(tree)
        if total > _MOST_NAMED_NODES and sizes.any():
            order = order[sizes[order].any(axis=1)]
        if groups is not None:
            order = order[np.argsort(pd.factorize(groups)[0][order], kind="stable")]
        angles = np.pi / 2 - 2 * np.pi * (np.arange(len(order)) + 0.5) / len(order)
        points = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        order, points = np.arange(total), np.array(_by_variable(pos, variables, "pos"), dtype=float)
        if points.shape != (total, 2) or not np.isfinite(points).all():
            raise ValueError(f"pos must give two finite numbers for each of the {total} variables.")
        points -= (points.max(axis=0) + points.min(axis=0)) / 2
        points /= np.abs(points).max() or 1.0
    names = [label(variables[each], 24) for each in order]
    return _Nodes(order, points, names, None if groups is None else groups[order], pos is None)


def _groups(given: Any, variables: list[str]) -> np.ndarray:
    if isinstance(given, Mapping) and all(
        pd.api.types.is_list_like(each) for each in given.values()
    ):
        given = {name: group for group, names in given.items() for name in names}
    groups = _by_variable(given, variables, "node_groups")
    if len(groups) != len(variables) or any(map(np.ndim, groups)):
        raise ValueError(
            f"node_groups must give one label for each of the {len(variables)} variables."
        )
    return np.array([label(each) for each in groups], dtype=object)


def _by_variable(given: Any, variables: list[str], name: str) -> list[Any]:
    if isinstance(given, pd.DataFrame):
        given = dict(zip(given.index, given.to_numpy(), strict=True))
    if not isinstance(given, Mapping | pd.Series):
        return list(given)
    layout = Layout(np.arange(len(variables)), names=variables)
    found = {layout.find(key)[0]: value for key, value in given.items()}
    if missing := [each for k, each in enumerate(variables) if k not in found]:
        raise ValueError(f"{name} has nothing for {listing(missing)}.")
    return [found[k] for k in range(len(variables))]


def _draw_nodes(ax: Axes, nodes: _Nodes, degrees: Ints) -> list[Any]:
    count, (x, y), handles = len(nodes.order), nodes.points.T, []
    groups = np.full(count, "") if nodes.groups is None else nodes.groups
    for k, group in enumerate(dict.fromkeys(groups)):
        colour, marker = ("0.2", "o") if nodes.groups is None else group_look(k)
        own = groups == group
        faces = list(np.where(degrees[own] > 0, colour, "white"))
        look: dict[str, Any] = {"marker": marker, "edgecolors": colour, "zorder": 3}
        ax.scatter(x[own], y[own], s=min(50, 2000 / count), c=faces, **look)
        if nodes.groups is not None:
            handles.append(Line2D([], [], c=colour, marker=marker, ls="", label=group))
    stretch = -(-count // _MOST_NAMED_NODES)
    for node in (k + degrees[k : k + stretch].argmax() for k in range(0, count, 2 * stretch - 1)):
        look, place = {"ha": "center", "va": "bottom"}, (x[node], y[node] + 0.04)
        if nodes.on_a_circle:  # then names point outwards
            left, place = x[node] < 0, (1.07 * x[node], 1.07 * y[node])
            look = {"ha": "right" if left else "left", "va": "center", "rotation_mode": "anchor"}
            look["rotation"] = np.degrees(np.arctan2(y[node], x[node])) + 180 * left
        ax.text(*place, nodes.names[node], size="small", **look)
    return handles


def _draw_edges(ax: Axes, partial: Floats, nodes: _Nodes, limit: float) -> list[Any]:
    handles = []
    for sign, colour, dashes in ((1, BLUE, "solid"), (-1, RED, "dashed")):
        rows, columns = np.nonzero(np.triu(sign * partial > 0))
        if not len(rows):
            continue
        ends = zip(nodes.points[rows], nodes.points[columns], strict=True)
        curves = [_bent(*each) if nodes.on_a_circle else Path(each) for each in ends]
        values = partial[rows, columns]
        widths = 0.4 + (3.0 if len(partial) <= _SMALL else 1.5) * np.abs(values) / limit
        look: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "linestyles": dashes}
        ax.add_collection(PathCollection(curves, linewidths=widths, **look))
        text = f"partial correlation to {values[np.abs(values).argmax()]:+.2f}"
        handles.append(Line2D([], [], c=colour, ls=dashes, lw=widths.max(), label=text))
    return handles


def _bent(a: Floats, b: Floats) -> Path:
    """Bending towards the centre keeps an edge off the nodes between its ends."""
    middle = (a + b) * (0.45 - 0.2 * np.linalg.norm(a - b))
    return Path([a, middle, b], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
