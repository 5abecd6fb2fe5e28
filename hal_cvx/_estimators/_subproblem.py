"""An estimator's convex subproblem, written to be read, with the values of its fit."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._data._dataset import Dataset, Scaled
from hal_cvx._data._table import Table
from hal_cvx._em._posterior import EStep, Posterior
from hal_cvx._em._starts import dense_start
from hal_cvx._estimators._arguments import read_arguments, require_bool
from hal_cvx._estimators._summary import as_estimate, estimate_of
from hal_cvx._fit import Prepared, Settings, prepare
from hal_cvx._likelihoods._tasks import MARK
from hal_cvx._model._cells import Cells, pick
from hal_cvx._model._common import CVXPY_LOCK, Expression, Floats
from hal_cvx._model._convexity import require_convex_constraints
from hal_cvx._model._cvxpy import rename, store
from hal_cvx._model._forms import ConicForm, Notation
from hal_cvx._model._local import local_model
from hal_cvx._mstep._legible import legible
from hal_cvx._mstep._printing import PlainProblem
from hal_cvx._priors._base import Prior


def subproblem(model: Any, data: Dataset, table: Table, plain: bool) -> Any:
    require_bool(plain, "plain")
    prior, settings = read_arguments(model)
    fitted = _is_fitted_to(model, data, table) and type(model.prior_) is type(prior)
    fitted = fitted and _kinds(model.prior_) == _kinds(prior)
    prior = model.prior_ if fitted else prior
    scaled, posterior, images = prepared = prepare(data, prior, settings)
    cells, loss = posterior.cells, posterior.loss
    with CVXPY_LOCK:
        form = loss.form(Notation.PAPER if plain else Notation.FLAT)
        if plain:
            penalised, estimate = scaled.on_paper({each.name: each.own for each in form.variables})
        else:
            penalised, estimate = pick(form.x, scaled.layout.index), scaled.expression(form.x)
        entries = _entries(prepared, prior, penalised, estimate)
        weights = cp.Parameter(cells.count, nonneg=True, name="weights")
        constraints, pinned = list(form.constraints), np.zeros(len(cells.index), bool)
        if settings.constraints is not None:
            constraints += require_convex_constraints(settings.constraints(estimate))
        if fitted:
            x = loss.lifted(scaled.located(as_estimate(model)))
            for places, values in zip(images, model.result_.estimates, strict=True):
                if places is not None:  # with its exact zeros
                    x[places] = np.where(values == 0, 0.0, x[places])
            last = _last_e_step(model, scaled, posterior, loss, x, settings)
            # A solver takes no infinite weight, so such a cell is held at zero instead.
            infinite = np.isinf(last.weights)
            weights.value, pinned = np.where(infinite, 0.0, last.weights), infinite[cells.owner]
            latents = last.loss.latents
            if not loss.has_conic_form:
                latents = local_model(last.loss.majoriser, np.ones(form.parameters["slope"].size))
            _set_parameters(form.parameters, latents)
            _set_variables(form, x)
        if plain:
            for name, parameter in form.parameters.items():
                rename(parameter, name.replace(MARK, ""))  # which tells those of tasks apart
            penalty = cells.penalty(entries, weights)
            constraints += [entries[np.flatnonzero(pinned)] == 0] if pinned.any() else []
        else:
            penalty, tie = _on_a_copy(cells, entries, weights, pinned if fitted else None)
            constraints.insert(0, tie)
        _set_helpers(constraints if fitted else [])
        problem = cp.Problem(cp.Minimize(form.objective + penalty), constraints)
        problem = legible(problem, form.arrays)
        return PlainProblem(problem.objective, problem.constraints) if plain else problem


def _kinds(prior: Prior) -> list[bool]:
    return [function is None for _, function in prior._targets()]


def _entries(prepared: Prepared, prior: Prior, own: Expression, estimate: Expression) -> Expression:
    """What the cells act on: the layout's ``own`` entries, or a function of the estimate."""
    places, pieces = [], []
    for (_, function), image in zip(prior._targets(), prepared.images, strict=True):
        value = own if image is None else function(estimate)
        places.append(prepared.scaled.layout.index if image is None else image.ravel())
        pieces.append(value if value.ndim == 1 else cp.vec(value, order="C"))
    listed, first = np.unique(np.concatenate(places), return_index=True)
    wanted = first[np.searchsorted(listed, prepared.posterior.cells.index)]
    return pick(pieces[0] if len(pieces) == 1 else cp.hstack(pieces), wanted)


def _is_fitted_to(model: Any, data: Dataset, table: Table) -> bool:
    if "result_" not in vars(model) or table.coef_names != list(model.coef_names_):
        return False
    shape = estimate_of(model).shape
    return bool(getattr(data, "shape", shape) == shape)


def _on_a_copy(
    cells: Cells, entries: Expression, weights: Expression, pinned: Any
) -> tuple[Expression, Any]:
    copy = cp.Variable(entries.size, name="z")
    unpinned = cp.Parameter(entries.size, nonneg=True, name="unpinned")
    if pinned is not None:
        copy.value, unpinned.value = entries.value, 1.0 - pinned
    return cells.penalty(copy, weights), entries == cp.multiply(unpinned, copy)


def _last_e_step(
    model: Any, scaled: Scaled, posterior: Posterior, loss: Any, x: Floats, settings: Settings
) -> EStep:
    """At a mode, the E-step gives the weights that led there."""
    if posterior.improper and settings.limits.max_iter == 1:  # the one-step adaptive lasso
        named = isinstance(settings.start, str)
        x = (
            dense_start(posterior, settings.limits)
            if named
            else loss.lifted(scaled.point(settings.start))
        )
    elif loss.estimates_scale:  # the fit's own, which gross outliers have not inflated
        own = model.likelihood_
        loss = loss.with_fitted(own if isinstance(own, list) else [own])
    return posterior.e_step(x)._replace(loss=loss.at(x))


def _set_parameters(parameters: Mapping[str, Any], latents: Mapping[str, Any]) -> None:
    for name, parameter in parameters.items():
        parameter.value = latents[name]


def _set_variables(form: ConicForm, x: Floats) -> None:
    for _, positions, shift, variable in form.variables:
        store(variable, np.asarray(x[positions] + shift))


def _set_helpers(constraints: list[Any]) -> None:
    """A variable that an equality defines, such as the linear predictor."""
    equalities = [each.args for each in constraints if isinstance(each, cp.constraints.Equality)]
    for sides in 2 * equalities:  # one may be defined by another
        for helper, definition in (sides, sides[::-1]):
            if isinstance(helper, cp.Variable) and helper.value is None:
                helper.value = definition.value
