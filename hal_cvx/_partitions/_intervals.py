"""Intervals by double selection, with the quadratic model in the place of the rows."""

from dataclasses import dataclass, replace

import numpy as np

from hal_cvx._inference._coefficients import Task, errors_of, failed
from hal_cvx._inference._controls import Predictors
from hal_cvx._inference._curvature import COLLINEAR, independent
from hal_cvx._inference._intervals import Request, as_columns, first_selection
from hal_cvx._inference._wald import Wald
from hal_cvx._likelihoods._overrides import declares
from hal_cvx._model._common import Floats, Ints, Mask, SolverError
from hal_cvx._model._singular import unit_diagonal
from hal_cvx._partitions._model import Model
from hal_cvx._partitions._passes import Passes
from hal_cvx._partitions._reading import PartitionedRegression, refuse
from hal_cvx._partitions._steps import refit, settle

_NEAR = 0.02  # a refit that moves eta by less than this needs no pass of its own


def intervals_in_passes(
    data: PartitionedRegression, request: Request, reweighted: bool
) -> dict[str, Floats]:
    """As `coefficient_intervals`. ``reweighted`` says that there are class weights."""
    settings, wanted = request.settings, request.wanted
    passes, few = Passes(data, settings.standardize), data.stand_in
    model = passes.first()
    estimate, kept, equalities = first_selection(model, request)
    if equalities is not None:
        refuse("intervals under equalities need the rows, unless the likelihood is Gaussian")
    kept = np.isin(few.owner, few.owner[kept.any(axis=0)])
    sandwich = reweighted or not declares(few.likelihood, "is_likelihood")
    if sandwich and not passes.like.by_row:
        raise ValueError(
            "From Dask, intervals needs a loss with a value for each row, or a Likelihood class "
            "that sets is_likelihood = True."
        )
    task = _Task(few, estimate, request.names, None, None, model, sandwich)
    try:
        task = replace(task, model=task.moved(kept, 0.0))
    except (ValueError, SolverError) as failure:
        return as_columns([failed(failure)] * len(wanted), request)
    return as_columns(errors_of([(0, task)], few.owner, kept, wanted, 1), request)


@dataclass(frozen=True)
class _Task(Task):
    model: Model
    robust: bool  # whether the errors are a sandwich

    def moved(self, kept: Mask, near: float) -> Model:
        """The model at the unpenalised fit of these columns, unless it is near there already."""
        model, passes = self.model, self.model.passes
        free = refit(np.tile(kept, (len(passes.index), 1)), ridge=0.0)
        x = settle(model, free, model.loss.centre, np.inf).x
        if model.length(model.with_scale(x) - model.point) < near:
            return model
        settled = settle(model, free, x, 0.0, 1e-7)
        found = passes.at(settled.model.with_scale(settled.x), sandwich=self.robust)
        if found is None or not settled.converged:
            raise SolverError("The unpenalised refit did not converge.")
        return found

    def examined(self, kept: Ints) -> tuple[Task, Predictors]:
        index, hessian = self.model.passes.index, self.model.exact_hessian
        own = np.c_[index, index[:, -1] + 1] if self.data.intercept else index
        products, count = np.sum([hessian[np.ix_(k, k)] for k in own], axis=0), index.shape[1]
        if self.data.intercept:
            products = products[:-1, :-1] - np.outer(*[products[-1, :-1]] * 2) / products[-1, -1]
        sizes = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), np.inf))
        correlations, n = products / np.outer(sizes, sizes), self.model.loss.n_samples
        return self, Predictors(lambda j: correlations[j], count, n, len(kept) + n / 4)

    def refitted(self, columns: Ints, targets: list[int]) -> dict[int, Wald]:
        index = self.model.passes.index
        (predictors, width), found = index.shape, {}
        kept = np.isin(np.arange(width), columns)
        try:
            model = self.moved(kept, _NEAR)
        except (ValueError, SolverError) as failure:
            return {k * width + j: failed(failure) for k in range(predictors) for j in targets}
        size, hessian = len(model.loss.centre), model.exact_hessian
        # A sandwich holds a shared scale, as it does in memory, and so does a scale of zero.
        moves = len(model.best_scale) and model.best_scale[1:].any() and not self.robust
        used = np.setdiff1d(np.arange(size + bool(moves)), index[:, ~kept])
        free = used[independent(hessian[np.ix_(used, used)])]
        inverse = np.zeros(hessian.shape)
        inverse[np.ix_(free, free)] = np.linalg.inv(hessian[np.ix_(free, free)])
        x = model.point.copy()
        x[index[:, ~kept]] = 0.0
        x -= inverse @ (model.terms.gradient + hessian @ (x - model.point))
        sizes = unit_diagonal(hessian)[1][used]
        for k, j in ((k, j) for k in range(predictors) for j in targets):
            contrast = np.zeros(len(x))
            contrast[index[:, j]] = self.contrast(k) / model.passes.scales[j]
            influence = inverse @ contrast
            missed = np.abs(hessian @ influence - contrast)[used] / sizes
            if missed.max() > COLLINEAR**0.5 * np.abs(contrast[used] / sizes).max():
                tied = np.isin(index, used[missed > missed.max() / 1e3]).any(axis=0)
                found[k * width + j] = Wald(trouble=self._tied(j, np.flatnonzero(tied)))
                continue
            variance = contrast @ influence
            if self.robust:
                variance = influence[:size] @ model.terms.scatter @ influence[:size]
            found[k * width + j] = Wald(float(contrast @ x), float(variance) ** 0.5)
        return found
