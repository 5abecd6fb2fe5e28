"""Confidence intervals by double selection, for coefficients whether selected or not.

Each is refitted unpenalised, beside the columns that the model kept and those that predict its own
column. A column in neither set is tied only weakly to both, so leaving it out biases little.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from hal_cvx._data._dataset import Estimate
from hal_cvx._em._result import warn
from hal_cvx._fit import Settings, fit_model, prepare
from hal_cvx._inference._coefficients import coefficient_errors
from hal_cvx._inference._edges import edge_errors
from hal_cvx._inference._equalities import Equalities, inequalities
from hal_cvx._inference._resampling import quiet
from hal_cvx._inference._wald import Wald
from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._priors._base import Prior
from hal_cvx._priors._hierarchical import HAL
from hal_cvx._priors._layout import listing
from hal_cvx._tuning._choice import Choice


class Request(NamedTuple):
    """A fitted model, and which intervals are wanted of it."""

    estimate: Estimate
    prior: Prior
    settings: Settings
    wanted: Ints  # entries of the flattened estimate
    labels: Sequence[Any]  # of those entries
    names: Sequence[str]  # of the columns
    level: float
    n_jobs: int | None


def coefficient_intervals(
    data: Any, request: Request, frequency: Floats | None = None
) -> dict[str, Floats]:
    """``frequency`` is how often each row occurred, if the data's weights say more than that."""
    estimate, kept, equalities = first_selection(data, request)
    rows, estimate = data.in_memory(estimate)
    kept = np.isin(rows.owner, rows.owner[kept.any(axis=0)])
    wanted, names, n_jobs = request.wanted, request.names, request.n_jobs
    found = coefficient_errors(rows, estimate, kept, wanted, names, frequency, equalities, n_jobs)
    return as_columns(found, request)


def edge_intervals(data: Any, request: Request) -> dict[str, Floats]:
    """Of partial correlations, through Fisher's z."""
    estimate, kept, equalities = first_selection(data, request)
    if equalities is not None and len(equalities.limit):
        raise ValueError(
            "In a graph, intervals allows no equality but a known zero, since the others do not "
            "carry over to a pair and its neighbours. Use bootstrap, which keeps them."
        )
    zero = np.zeros(kept.shape, bool) if equalities is None else equalities.zero
    unknown = ~zero.ravel()[request.wanted]
    wanted, names = request.wanted[unknown], request.names
    found = iter(edge_errors(data, estimate, kept & ~zero, wanted, names, request.n_jobs))
    columns = as_columns([next(found) if each else Wald(0.0, 0.0) for each in unknown], request)
    columns |= {name: np.tanh(columns[name]) for name in ("estimate", "lower", "upper")}
    columns["std_error"] *= 1 - np.nan_to_num(columns["estimate"]) ** 2
    return columns


def first_selection(data: Any, request: Request) -> tuple[Estimate, Mask, Equalities | None]:
    """The fit to start from, which of its entries every refit must have, and what binds them."""
    estimate, settings = request.estimate, request.settings
    scaled, posterior, _ = prepare(data, request.prior, settings)
    if inequalities(posterior.constraints).active_at(scaled.point(estimate.coef)):
        raise ValueError(
            "The constraints are active at the estimate, which is then not normally distributed. "
            "Only linear equalities may be. Fit a model without the others for intervals, or use "
            "bootstrap or stability_selection, which keep them."
        )
    shape, places = estimate.coef.shape, np.arange(len(scaled.loss.origin))
    index = scaled.standardised(places).reshape(shape).astype(np.intp)
    equalities = Equalities.of(posterior.constraints, index, scaled.point(np.ones(shape))[index])
    free = np.zeros(len(scaled.loss.origin))
    free[posterior.unpenalised.index] = 1.0
    unpenalised = scaled.standardised(free).reshape(estimate.coef.shape) > 0
    chosen = np.count_nonzero(scaled.point(estimate.coef * ~unpenalised)[scaled.layout.index])
    if chosen > scaled.loss.n_observations / 2:  # too many to refit, as under a ridge
        constraints = settings.constraints if equalities else None
        plain = replace(quiet(settings), standardize=True, constraints=constraints, start="auto")
        plain = replace(plain, choice=Choice("ebic", 5, False, 1))
        estimate = fit_model(data, HAL(), plain).estimate
    return estimate, unpenalised | (estimate.coef != 0), equalities


def as_columns(found: list[Wald], request: Request) -> dict[str, Floats]:
    labels, level = request.labels, request.level
    if failed := [k for k, each in enumerate(found) if each.trouble]:
        message = f"There is no interval for {listing([labels[k] for k in failed])}"
        reason = f"{'The first: ' * (len(failed) > 1)}{found[failed[0]].trouble}"
        if len(failed) == len(found):
            raise ValueError(f"{message}. {reason}")
        warn(f"{message} ({len(failed)} of {len(found)}). {reason}", UserWarning)
    estimate, error, df = np.array([each[:3] for each in found]).T
    centre, margin = (
        np.where(np.isnan(estimate), 0.0, estimate),
        stdtrit(df, (1 + level) / 2) * error,
    )
    with np.errstate(divide="ignore", invalid="ignore"):  # an exact fit has no error
        statistic = np.where(estimate == 0, 0.0, np.abs(estimate) / error)
    return {
        "estimate": estimate,
        "std_error": error,
        "lower": centre - margin,
        "upper": centre + margin,
        "p_value": 2 * stdtr(df, -statistic),
    }
