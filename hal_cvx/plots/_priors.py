"""What a prior's penalty looks like, and what it does to an estimate."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes

from hal_cvx._estimators._arguments import require_prior
from hal_cvx._estimators._summary import short_name
from hal_cvx._likelihoods._base import require_positive
from hal_cvx._model._common import Floats
from hal_cvx._priors._base import Prior, implied_layout
from hal_cvx._priors._layout import Layout
from hal_cvx._priors._term import AppliedPrior
from hal_cvx.plots._style import BLUE, GREY, axes, label

_OTHER = "any other"


def penalty_contours(prior: Prior, *, limit: float = 3.0, ax: Axes | None = None) -> Axes:
    """Contours of the penalty in the first two coefficients, with any others at zero.

    Corners on the axes are what give exact zeros. Contours are evenly spaced in the penalty.

    Parameters
    ----------
    prior : Prior
        With its scale given.
    limit : float, default=3
        Both axes run from ``-limit`` to ``limit``.
    ax : matplotlib.axes.Axes, optional
    """
    require_positive(limit, "limit")
    penalty, names = _penalty_in_first(prior, 2)
    grid = limit * np.linspace(-1, 1, 201) * np.abs(np.linspace(-1, 1, 201))  # finest at the axes
    values = np.array([penalty(np.column_stack([grid, 0 * grid + second])) for second in grid])
    ax = axes(ax, 4.2, 4.2)
    lines = ax.contour(grid, grid, values, levels=8, colors=BLUE, linewidths=1.1)
    ax.clabel(lines, fontsize="x-small", fmt="%g")
    first, second = names or (r"$\beta_1$", r"$\beta_2$")
    ax.set(xlabel=first, ylabel=second, title=short_name(prior), aspect="equal")
    return ax


def threshold_curve(prior: Prior, *, limit: float = 6.0, ax: Axes | None = None) -> Axes:
    """The global minimiser of ``(z - beta)**2 / 2 + penalty(beta)`` for each observation ``z``.

    A flat stretch at zero is sparsity, and the gap to the diagonal is bias.

    Parameters
    ----------
    prior : Prior
        With its scale given. The curve is for the first coefficient, with any others at zero.
    limit : float, default=6
        ``z`` runs from ``-limit`` to ``limit``.
    ax : matplotlib.axes.Axes, optional
    """
    require_positive(limit, "limit")
    penalty, names = _penalty_in_first(prior, 1)
    z, candidates = np.linspace(0, limit, 401), np.linspace(0, limit, 4001)
    objectives = (z[:, None] - candidates) ** 2 / 2 + penalty(candidates[:, None])
    beta = candidates[objectives.argmin(axis=1)]
    # No estimate lies inside a jump, so the line breaks there.
    jumps = np.flatnonzero(np.diff(beta) > limit / 20) + 1
    z, beta = np.insert(z, jumps, np.nan), np.insert(beta, jumps, np.nan)
    ax = axes(ax, 4.2, 4.2)
    ax.plot([-limit, limit], [-limit, limit], color=GREY, linestyle="--", linewidth=1)
    ax.plot(np.r_[-z[::-1], z], np.r_[-beta[::-1], beta], color=BLUE, label=short_name(prior))
    ylabel = f"estimate of {names[0]}" if names else r"estimate $\hat\beta$"
    ax.set(xlabel="observation $z$", ylabel=ylabel, title=short_name(prior), aspect="equal")
    return ax


def _penalty_in_first(prior: Prior, count: int) -> tuple[Callable[[Floats], Floats], list[str]]:
    """The penalty as a function of the first coefficients, and their names if they have any."""
    require_prior(prior)
    parts = list(prior._parts().values())
    layouts = [_layout(part, count) for part in parts]
    size = max(layout.count for layout in layouts)
    # Groups name every column and relative_scale only some, so the longest list comes first.
    listed = sorted((list(layout.names or ()) for layout in layouts), key=len, reverse=True)
    names = list(dict.fromkeys(name for each in listed for name in each))
    if _OTHER in names and any(each and _OTHER not in each for each in listed):
        names.remove(_OTHER)
    size = max(size, len(names))
    terms = [AppliedPrior(part, Layout(np.arange(size), names=names or None)) for part in parts]
    if any(term.improper for term in terms):
        raise ValueError(f"{short_name(prior)} has a pole at zero, so it cannot be drawn.")

    def penalty(first: Floats) -> Floats:
        x = np.pad(first, [(0, 0), (0, size - count)])
        return np.sum([t.penalty_at(t.blocks.magnitudes(t.blocks.lengths(x))) for t in terms], 0)

    return penalty, [label(name) for name in names[:count]]


def _layout(prior: Prior, count: int) -> Layout:
    """At least ``count`` coefficients, and all that the prior mentions."""
    pooled = prior.pooling == "sum" and prior.groups is None
    implied = implied_layout(prior, count if pooled else None)
    size, names = max(implied.count, count), implied.names
    if names is None and isinstance(prior.relative_scale, Mapping) and prior.groups is None:
        keys = list(prior.relative_scale)
        if all(isinstance(key, int) for key in keys):
            size = max(size, max(keys, default=0) + 1)
        else:
            names, size = [*keys, _OTHER], max(size, len(keys) + 1)
    return Layout(np.arange(size), names=names)
