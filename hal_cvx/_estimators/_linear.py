"""What the supervised estimators share."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._census import coding, describe
from hal_cvx._data._dask import map_rows, summarise
from hal_cvx._data._filling import FilledSource, read_filled_tables
from hal_cvx._data._frames import Source, is_dask
from hal_cvx._data._indicators import Filling
from hal_cvx._data._regression import RegressionData, Rows
from hal_cvx._data._summarised import SummarisedRegression
from hal_cvx._data._table import Table, open_matrix, read_tables
from hal_cvx._data._tall import Tall
from hal_cvx._data._values import MISSING
from hal_cvx._data._vectors import read_offset, read_weights
from hal_cvx._data._weights import Tally
from hal_cvx._estimators._base import HALEstimator
from hal_cvx._estimators._dask import FILLS_IN_MEMORY, refuse_labels, require_rows, tall_like_fit
from hal_cvx._estimators._sklearn_internals import (
    SELECTING_PENALTY,
    SELECTION_THRESHOLD,
    asked_by_a_selector,
)
from hal_cvx._estimators._summary import owners_of, standardised
from hal_cvx._likelihoods._gaussian import Gaussian
from hal_cvx._likelihoods._overrides import METHODS, declares
from hal_cvx._model._common import Floats, Mask


class LinearEstimator(HALEstimator):
    fit_intercept: bool
    coef_: Floats
    intercept_: Any
    result_: Any
    fill_values_: Floats
    missing = "error"  # for an estimator that was pickled without it

    @property
    def feature_importances_(self) -> Floats:
        """For each column of ``X``, the norm of its coefficients in the units of the prior."""
        check_is_fitted(self)
        squares = np.atleast_2d(standardised(self)) ** 2
        return np.sqrt(np.bincount(owners_of(self), squares.sum(axis=0)))

    @property
    def penalty(self) -> str:
        """``"l1"``, which tells ``SelectFromModel`` to keep the non-zero coefficients."""
        # SelectFromModel takes coef_ to have an entry for each column.
        if asked_by_a_selector():
            self._check_selectable()
        return SELECTING_PENALTY

    def _check_selectable(self) -> None:
        if not hasattr(self, "coef_"):
            return
        sizes = np.abs(np.atleast_2d(self.coef_)).sum(axis=0)
        advice = 'Give it importance_getter="feature_importances_" and threshold=1e-300.'
        if len(sizes) != self.n_features_in_:
            raise ValueError(
                "SelectFromModel needs one coefficient for each column, but a categorical column "
                f"has several, as does one with an indicator of its gaps. {advice}"
            )
        if ((sizes > 0) & (sizes < SELECTION_THRESHOLD)).any():
            message = "SelectFromModel drops coefficients below 1e-5, and some here are not zero."
            warnings.warn(f"{message} {advice}", UserWarning, stacklevel=3)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "indicator"
        return tags

    def _read_design(self, X: Any, sample_weight: Any) -> tuple[Table, Floats]:
        source = open_matrix(X, "X")
        weight = read_weights(sample_weight, source)
        (table,) = self._read_tables([source], [weight])
        return (table if sample_weight is None else replace(table, tally=Tally.of(weight))), weight

    def _read_tables(self, sources: list[Source], weights: list[Floats]) -> list[Table]:
        if self.missing == "indicator":
            return read_filled_tables(sources, weights, self._drops_first())
        with _advice_on_gaps():
            used = [weight > 0 for weight in weights]
            return read_tables(sources, used, drop_first=self._drops_first())

    def _read_like_fit(self, X: Any, used: Mask | None = None) -> Table:
        if not hasattr(self, "fill_values_"):
            with _advice_on_gaps():
                return super()._read_like_fit(X, used)
        source = FilledSource(open_matrix(X, "X"), self.fill_values_, self.levels_)
        return source.with_indicators(super()._read_like_fit(source, used), self._indicated_)

    def _check_options(self, X: Any, **labels: Any) -> None:
        """Refuse a bad ``missing``, and whatever needs the rows in memory if they are not."""
        if not (isinstance(self.missing, str) and self.missing in ("error", "indicator")):
            raise ValueError(f"missing must be 'error' or 'indicator'; got {self.missing!r}.")
        if self.missing == "indicator":
            require_rows(X, FILLS_IN_MEMORY)
        refuse_labels(X, **labels)

    def _has_intercept(self) -> bool:
        return getattr(getattr(self, "likelihood", None), "has_intercept", True)

    def _drops_first(self) -> bool:
        """Whether a constant is already in the model, or would change nothing."""
        return bool(self.fit_intercept) or not self._has_intercept()

    def _in_memory(
        self, parts: list[Rows], table: Table, shape: tuple[int, ...], likelihood: Any, **rest: Any
    ) -> tuple[RegressionData, Table]:
        owner, names = table.owner, table.names
        intercept = bool(self.fit_intercept) and self._has_intercept()
        if table.means is not None and table.indicated is not None and len(table.indicated):
            columns = np.searchsorted(owner, table.indicated)
            rest["filling"] = Filling(columns, table.means[table.indicated])
        return RegressionData(parts, owner, names, shape, intercept, likelihood, **rest), table

    def _summarised(
        self, designs: list[Tall], tasks: tuple[int, ...], likelihood: Any
    ) -> tuple[SummarisedRegression, Table]:
        table = describe(designs, intercept := bool(self.fit_intercept))
        if table.levels:
            designs = [replace(d, coding=coding(d, table.levels, intercept)) for d in designs]
        summaries = summarise(designs, table.coef_names if table.names else range(len(table.owner)))
        shape = (*tasks, len(table.owner))
        data = SummarisedRegression.of(summaries, table, shape, intercept, likelihood)
        tally = Tally(sum(s.n_samples for s in summaries), sum(s.n_rows for s in summaries))
        return data, replace(table, tally=tally)

    def _width(self) -> int | None:
        """The columns of the linear predictor; None where it is a vector."""
        return len(self.coef_) if self.coef_.ndim == 2 else None

    def _eta(self, X: Any, offset: Any, sample_weight: Any = None) -> tuple[Floats, Table, Floats]:
        """The linear predictor; then the table and the weights that were read."""
        check_is_fitted(self)
        source = open_matrix(X, "X")
        weight = read_weights(sample_weight, source)
        table = self._read_like_fit(source, weight > 0)
        eta = table.matrix @ self.coef_.T + self.intercept_
        eta = eta if self._width() else eta.ravel()
        known = read_offset(offset, table, self._width())
        return (eta if known is None else eta + known), table, weight

    def _partition_method(self, name: str) -> Callable[..., Any]:
        """The method of a copy for coded columns: light to send, and safe from a later fit."""
        light = copy(self)
        needed = {"coef_", "intercept_", "classes_", "likelihood_", "variables_"}
        needed |= {"coef_names_", "jeffreys"}  # the classifier's tags read the latter
        light.__dict__ = {k: v for k, v in vars(self).items() if k in needed}
        light.n_features_in_, light.levels_ = len(self.coef_names_), {}
        return getattr(light, name)

    def _lazily(self, name: str, X: Any, offset: Any) -> Any:
        """The method's result for a Dask design, as an array that is not yet computed."""
        design, method = tall_like_fit(self, X), self._partition_method(name)
        example = method(np.zeros((1, len(self.coef_names_))))
        return map_rows(design.with_offset(offset, self._width()), method, example)


@contextmanager
def _advice_on_gaps() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if MISSING in str(error):
            error.args = (f"{error} Or fit with missing='indicator', which fills and marks them.",)
        raise


def given_likelihood(likelihood: Any) -> Any:
    return Gaussian() if likelihood is None else likelihood


def summaries_suffice(X: Any, likelihood: Any) -> bool:
    """Whether ``X`` is in Dask, and its moments are enough for this likelihood."""
    return is_dask(X) and declares(likelihood, "least_squares", about=METHODS)


def support(coef: Floats) -> np.ndarray:
    return np.count_nonzero(coef, axis=0) > 0


def with_default_dispersion(state: dict[str, Any]) -> dict[str, Any]:
    """For an estimator that was pickled without one."""
    return {"dispersion": "auto"} | ({"dispersion_": 1.0} if "coef_" in state else {}) | state
