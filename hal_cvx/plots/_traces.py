"""How a fit came about: along the path of scales, and over EM's iterations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from hal_cvx._em._result import Result
from hal_cvx._estimators._summary import blocks_of, entries, is_graphical, strengths
from hal_cvx._model._common import INTEGER
from hal_cvx._priors._on import targets_by_part
from hal_cvx.plots._estimates import estimate_name, fitted, row_label
from hal_cvx.plots._style import BLUE, axes, label, legend_beside, named_lines


def path(model: Any, *, ax: Axes | None = None) -> Axes:
    """Each estimate against the prior's scale, with the chosen scale marked.

    The largest estimates of the chosen fit are named. `criterion` shows why it was chosen.

    Parameters
    ----------
    model : fitted estimator or Result
        Whose prior left its scale to be chosen.
    ax : matplotlib.axes.Axes, optional
    """
    found = _path_of(model)
    if isinstance(model, Result):
        values = found.coefs.reshape(len(found.scales), -1)
        sizes, ylabel = np.abs(values[found.best]), "the prior's expression"
        name: Callable[[int], str] = "entry {}".format
    else:
        values, index = (
            np.array([entries(model, coef) for coef in found.coefs]),
            model.summary().index,
        )
        sizes, ylabel = strengths(model), estimate_name(model)

        def name(k: int) -> str:
            return row_label(index, index[k])

    used = np.flatnonzero(values.any(axis=0))
    ranking = used[np.lexsort([-(values[:, used] != 0).sum(axis=0), -sizes[used]])]
    ax = axes(ax, 8.0)
    chosen = _scale_axis(ax, model)
    lines = named_lines(ax, found.scales, values, ranking, name)
    ax.set_ylabel(ylabel)
    legend_beside(ax, [chosen, *lines])
    return ax


def criterion(model: Any, *, ax: Axes | None = None) -> Axes:
    """The score of each scale on the path, with standard errors for cross-validation.

    Parameters
    ----------
    model : fitted estimator or Result
        Whose prior left its scale to be chosen.
    ax : matplotlib.axes.Axes, optional
    """
    found, ax = _path_of(model), axes(ax)
    chosen = _scale_axis(ax, model)
    scores = np.where(np.isfinite(found.scores), found.scores, np.nan)
    ax.plot(found.scales, scores, "o-", color=BLUE, markersize=3)
    ylabel = found.criterion.upper()
    if (errors := found.score_errors) is not None:
        ax.vlines(found.scales, scores - errors, scores + errors, color=BLUE, linewidth=0.8)
        ylabel = "held-out loss \N{PLUS-MINUS SIGN} one standard error"
    ax.set_ylabel(ylabel)
    ax.legend(handles=[chosen], fontsize="small", framealpha=1, edgecolor="none")
    return ax


def objective_trace(fit: Any, *, ax: Axes | None = None) -> Axes:
    """The objective after each EM iteration of the run that was kept.

    Parameters
    ----------
    fit : fitted estimator or Result
    ax : matplotlib.axes.Axes, optional
    """
    result = _result_of(fit)
    ax = axes(ax)
    ax.plot(_iteration_axis(ax, result), result.history, "o-", color=BLUE, markersize=4)
    ax.set_ylabel("negative log posterior")
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def weight_trace(fit: Any, *, prior: int = 0, ax: Axes | None = None) -> Axes:
    """The weight of each block in each EM iteration. The lightest, which are kept, are named.

    Unpenalised blocks have no weight, and are left out.

    Parameters
    ----------
    fit : fitted estimator or Result
    prior : int, default=0
        Which of a `MAPProblem`'s priors to show, or which part of a sum, from the left.
    ax : matplotlib.axes.Axes, optional
    """
    result = _result_of(fit)
    if not isinstance(prior, INTEGER) or not 0 <= prior < len(result.weights):
        raise ValueError(f"prior must be from 0 to {len(result.weights) - 1}; got {prior!r}.")
    weights = result.weights[prior]
    on_coefficients = fit is not result and targets_by_part(fit.prior_)[prior][1] is None
    blocks = blocks_of(fit, prior) if on_coefficients else None

    def name(block: int) -> str:
        if blocks is None:
            return f"block {block}"
        known = blocks.label(int(block))
        if blocks.labels is not None:
            return label(known if isinstance(known, str) else f"group {known}")
        ends = known if isinstance(known, tuple) else (known,)
        names = tuple(end if isinstance(end, str) else f"x{end}" for end in ends)
        return label(names if len(names) > 1 else names[0])

    ranking = np.argsort(weights[-1], kind="stable")
    ranking = ranking[weights[-1, ranking] > 0]
    ax = axes(ax, 8.0)
    ax.set(yscale="log", ylabel="weight in the convex subproblem")
    finite = np.where(np.isfinite(weights), weights, np.nan)
    legend_beside(ax, named_lines(ax, _iteration_axis(ax, result), finite, ranking, name))
    return ax


def _path_of(model: Any) -> Any:
    found = model.path if isinstance(model, Result) else fitted(model).path_
    if found is None:
        raise ValueError(
            "This fit has no path, because its prior's scale was given. Leave the scale out, as in "
            "HAL(a=1)."
        )
    return found


def _scale_axis(ax: Axes, model: Any) -> Any:
    found = _path_of(model)
    name = found.scale_name or model.prior_.scale_name
    ax.set(xscale="log", xlabel=f"scale {name} (larger is a weaker prior)")
    ax.xaxis.set_minor_formatter(NullFormatter())
    if (span := found.scales.max() / found.scales.min()) < 100:  # too few powers of ten
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if span > 5 else MaxNLocator(5))
        ax.xaxis.set_major_formatter("{x:.3g}")
    scale, kind = found.scales[found.best], "edges" if is_graphical(model) else "non-zero"
    text = f"chosen: {name} = {scale:.3g}, {found.n_nonzero[found.best]} {kind}"
    return ax.axvline(scale, color="0.3", linestyle=(0, (6, 3)), linewidth=1, label=text)


def _result_of(fit: Any) -> Result:
    return fit if isinstance(fit, Result) else fitted(fit).result_


def _iteration_axis(ax: Axes, result: Result) -> np.ndarray:
    ax.set_xlabel("EM iteration")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    return np.arange(1, result.n_iter + 1)
