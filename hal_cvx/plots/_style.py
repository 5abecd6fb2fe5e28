"""What the plots share. Colour never carries meaning alone, so they survive greyscale."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from hal_cvx._model._common import INTEGER, Floats

# From Okabe and Ito's palette for colour-blind readers.
BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#D55E00", "0.7"
_COLOURS = (BLUE, RED, "#009E73", "black", "#CC79A7", ORANGE, "#56B4E9", "0.4")
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "os^vDPX*"
_MOST_GREY_LINES = 1000
_LONGEST_NAME = 30


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.0) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(name: Any, longest: int = _LONGEST_NAME) -> str:
    """A name as plain text. A long one loses its middle, since names often differ at the end."""
    if isinstance(name, tuple):
        return " \N{EN DASH} ".join(label(end, longest * 2 // 3) for end in name)
    text = str(name)
    if len(text) > longest:
        text = f"{text[: longest // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - longest // 2 :]}"
    return text.replace("$", r"\$")


def group_look(number: int) -> tuple[str, str]:
    """A colour and a marker. The first colours are last, since edges have them."""
    return _COLOURS[(number + 2) % len(_COLOURS)], _MARKERS[(number + number // 8) % len(_MARKERS)]


def largest(sizes: Floats, max_shown: Any) -> np.ndarray:
    if not isinstance(max_shown, INTEGER) or max_shown < 1:
        raise ValueError(f"max_shown must be a positive integer; got {max_shown!r}.")
    return np.argsort(-sizes, kind="stable")[:max_shown]


def legend_beside(ax: Axes, handles: Sequence[Any]) -> None:
    labels = [handle.get_label() for handle in handles]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
    ax.legend(handles, labels, frameon=False, fontsize="small", handlelength=3, **place)


def named_lines(ax: Axes, x: Floats, ys: Floats, ranking: np.ndarray, name: Any) -> list[Any]:
    """Columns of ``ys`` in the order of ``ranking``: the first few by name, the others in grey."""
    named, rest = ranking[: len(_COLOURS)], ranking[len(_COLOURS) :]
    handles: list[Any] = []
    for k, column in enumerate(named):
        style = {"color": _COLOURS[k], "linestyle": _DASHES[k % 4], "marker": _MARKERS[k]}
        every = max(1, len(x) // 8)
        style |= {"markersize": 4, "markevery": (k % every, every)}  # type: ignore[dict-item]
        handles += ax.plot(x, ys[:, column], label=name(column), **style)  # type: ignore[arg-type]
    if len(rest):
        drawn = rest[:_MOST_GREY_LINES]
        text = f"{len(rest)} more" if len(drawn) == len(rest) else f"the next {len(drawn)}"
        segments = [np.column_stack([x, ys[:, column]]) for column in drawn]
        grey = LineCollection(segments, color=GREY, linewidth=0.7, zorder=1, label=text)
        handles.append(ax.add_collection(grey))
        ax.autoscale_view()
    return handles
