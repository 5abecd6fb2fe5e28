"""A regression on standardised columns, and the way back to the user's units."""

from collections.abc import Mapping
from copy import copy
from typing import Any, Self

import cvxpy as cp
import numpy as np

from hal_cvx._data._dataset import Estimate, Scaled, Shown, read_start
from hal_cvx._data._indicators import layout_with_indicators
from hal_cvx._likelihoods._base import FunctionLikelihood
from hal_cvx._model._cells import pick, times
from hal_cvx._model._common import Expression, Floats, Mask
from hal_cvx._priors._blocks import listed
from hal_cvx._priors._layout import Layout


class ScaledRegression(Scaled):
    """``means``, ``scales`` and ``informative`` have a row for each predictor, like ``index``.

    ``rows`` is the loss of the data's rows, which says where each unknown stands in ``x``.
    """

    def __init__(
        self, data: Any, rows: Any, means: Floats, scales: Floats, informative: Mask
    ) -> None:
        self._data, self.loss, self._rows = data, rows, rows
        self.index, self._means, self.scales = rows.coefficients, means, scales
        self._centre = rows.centre
        self.layout = layout_with_indicators(
            self.index,
            data.owner,
            data.names,
            data.predictor_names,
            data.indicated,
            informative.ravel(),
        )
        if data.predictor_columns:
            unused = _unused(self.layout, data.predictor_columns)
            self.zeros, self.layout.informative = (
                self.layout.index[unused],
                informative.ravel() & ~unused,
            )

    def moved(self, column_means: Floats, target_means: Floats) -> Self:
        """The same loss, for data that had these means before its rows were made."""
        other = copy(self)
        other._means, other._centre = self._means + column_means, self._centre + target_means
        return other

    def in_user_units(self, x: Floats) -> Estimate:
        coef, (likelihoods, variables) = x[self.index] / self.scales, self._fitted(x)
        intercept = np.zeros(len(coef))
        # Without an intercept, the likelihood's variables were fitted to any centred columns.
        if self._data.intercept or variables[0]:
            intercept -= (self._means * coef).sum(axis=1)
        if self._data.intercept:
            intercept = x[self._rows.intercepts] + intercept + self._centre
        if self._rows.relative:
            intercept -= intercept.mean()
        if self._data.jeffreys is not None:  # it belongs to the training rows, so no score has it
            likelihoods = [self._data.likelihood]
        given = [
            own.function if isinstance(own, FunctionLikelihood) else own for own in likelihoods
        ]
        return Estimate(coef, intercept, given, variables)

    def standardised(self, x: Floats) -> Floats:
        return x[self.index].reshape(self._data.shape)

    def point(self, coef: Any) -> Floats:
        x = self.loss.origin.copy()
        x[self.index] = read_start(coef, self._data.shape).reshape(self.index.shape) * self.scales
        x[self.zeros] = 0.0
        return x

    def located(self, estimate: Estimate) -> Floats:
        x = self.point(estimate.coef)
        self._rows.placed(estimate.variables, x)
        if self._data.intercept:
            intercepts = self._rows.intercepts
            x[intercepts] += estimate.intercept - self.in_user_units(x).intercept
            x[intercepts] -= x[intercepts].mean() if self._rows.relative else 0.0
        return x

    def expression(self, x: Expression) -> Expression:
        return self._in_shape(
            times(1 / self.scales.ravel(), pick(x, self.index.ravel()), "unscale")
        )

    def shown(self, estimate: Estimate) -> Shown:
        coef, intercept = estimate.coef.reshape(self._data.shape), estimate.intercept
        return Shown(coef, intercept.reshape(coef.shape[:-1]), int(np.count_nonzero(coef)))

    def on_paper(self, variables: Mapping[str, Expression]) -> tuple[Expression, Expression]:
        beta = variables["beta"]
        coef = times(1 / self.scales.reshape(beta.shape), beta, "unscale")
        return beta if beta.ndim == 1 else cp.vec(beta, order="C"), self._in_shape(coef)

    def _fitted(self, x: Floats) -> tuple[list[Any], list[dict[str, Any]]]:
        return self._rows.fitted(x)

    def _in_shape(self, coef: Expression) -> Expression:
        shape = self._data.shape
        return coef if coef.shape == shape else cp.reshape(coef, shape, order="C")


def _unused(layout: Layout, columns_of: Mapping[str, Any]) -> Mask:
    """For each coefficient, whether its predictor may not use its column."""
    used = np.ones((len(layout.predictors), layout.count // len(layout.predictors)), bool)
    for name, columns in columns_of.items():
        used[list(layout.predictors).index(name)] = False
        try:
            used.flat[[k for column in listed(columns) for k in layout.find((name, column))]] = True
        except ValueError as error:
            raise ValueError(f"predictors[{name!r}]: {error}") from None
    return ~used.ravel()[layout.owner]
