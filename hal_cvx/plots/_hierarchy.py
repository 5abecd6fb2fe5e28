"""A prior's hierarchy as a diagram."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch, Rectangle

from hal_cvx._estimators._arguments import require_prior
from hal_cvx._estimators._summary import short_name
from hal_cvx._priors._base import Prior
from hal_cvx._priors._fixed import Normal, _FixedScale
from hal_cvx._priors._hierarchical import _InverseGammaScale
from hal_cvx.plots._style import axes, label

_RADIUS, _LEVEL = 0.36, 1.35
_GREEK = ("alpha", "gamma", "kappa", "mu", "nu", "sigma", "tau", "theta")


def hierarchy(prior: Prior, *, ax: Axes | None = None) -> Axes:
    """The prior as a graphical model, with the distribution at each level.

    Squares are fixed, circles are random, the shaded circle is observed, and a frame repeats what
    is inside it. The parts of a sum are drawn side by side, and their densities multiply.

    Parameters
    ----------
    prior : Prior
    ax : matplotlib.axes.Axes, optional
    """
    require_prior(prior)
    parts = list(prior._parts().values())
    ax = axes(ax, 5.2 * len(parts), 4.6)
    if len(parts) > 1:
        for k, part in enumerate(parts):
            hierarchy(part, ax=ax.inset_axes((k / len(parts), 0, 1 / len(parts), 0.9)))
        ax.set_title(r"$p(\beta)$ is proportional to the product of these densities")
        ax.set_axis_off()
        return ax
    grouped, pooled = prior.groups is not None, prior.pooling == "sum"
    index = "_g" if grouped else "" if pooled else "_j"
    member = "_j" if pooled else index
    symbols = [_symbol(name) + index for name in prior.hyperparameters]
    random_scale = not isinstance(prior, _FixedScale)

    data = _node(ax, 0, -0.25, "y", "observed", "likelihood")
    beta = _node(ax, 0, _LEVEL, rf"\beta{member}", "random", _density(prior, index, member))
    _arrow(ax, beta, data)
    child, top = beta, 2 * _LEVEL
    if random_scale:
        law = "inverse-gamma" if isinstance(prior, _InverseGammaScale) else "mixing density"
        text = rf"$\tau{index} \sim$ {law}$({', '.join(symbols)})$" if symbols else law
        child, top = _node(ax, 0, top, rf"\tau{index}", "random", text), 3 * _LEVEL
        _arrow(ax, child, beta)
    for k, symbol in enumerate(symbols):
        _arrow(ax, _node(ax, k - (len(symbols) - 1) / 2, top, symbol, "fixed"), child)

    half = max(len(symbols), 2) / 2 + 0.15
    if index:
        _plate(ax, half, _LEVEL - 0.85, top + 0.55, "groups $g$" if grouped else "each $j$")
    if pooled:
        _plate(ax, half - 0.2, _LEVEL - 0.5, _LEVEL + 0.55, "each $j$")
    for note in (text for text in ax.texts if text.get_gid() == "note"):
        note.set_x(half + 0.2)
    ax.set(xlim=(-half - 0.1, half + 3.6), ylim=(-0.75, top + 0.7), aspect="equal")
    ax.set_title(short_name(prior), loc="left")
    ax.set_axis_off()
    return ax


def _symbol(name: str) -> str:
    if name in _GREEK:
        return "{\\" + name + "}"
    return name if len(name) == 1 else r"\mathrm{" + label(name).replace("_", r"\_") + "}"


def _density(prior: Prior, index: str, member: str) -> str:
    if isinstance(prior, Normal):
        return rf"$\beta{member} \sim$ normal$(0, \sigma{index}^2)$"
    bar = r"\|" if member == "_g" else "|"
    power = "" if prior.q == 1 else f"^{{{prior.q:g}}}"
    return rf"$p(\beta{member}) \propto \exp(-{bar}\beta{member}{bar}{power} / \tau{index})$"


def _node(ax: Axes, x: float, y: float, symbol: str, kind: str, note: str = "") -> Any:
    look: dict[str, Any] = {"facecolor": "0.8" if kind == "observed" else "white", "zorder": 2}
    if kind == "fixed":
        patch: Any = Rectangle((x - 0.32, y - 0.32), 0.64, 0.64, edgecolor="black", **look)
    else:
        patch = Circle((x, y), _RADIUS, edgecolor="black", **look)
    size = "xx-small" if "mathrm" in symbol else "large"
    ax.text(x, y, f"${symbol}$", ha="center", va="center", fontsize=size, color="black")
    if note:
        ax.text(x, y, note, va="center", gid="note")
    return (x, y), ax.add_patch(patch)


def _arrow(ax: Axes, parent: Any, child: Any) -> None:
    ends = {"patchA": parent[1], "patchB": child[1], "shrinkA": 0, "shrinkB": 0}
    ax.add_patch(
        FancyArrowPatch(
            parent[0], child[0], arrowstyle="-|>", mutation_scale=12, color="0.2", **ends
        )
    )


def _plate(ax: Axes, half: float, bottom: float, top: float, text: str) -> None:
    ax.add_patch(Rectangle((-half, bottom), 2 * half, top - bottom, fill=False, edgecolor="0.5"))
    ax.text(0.05 - half, bottom + 0.05, text, va="bottom", fontsize="x-small")
