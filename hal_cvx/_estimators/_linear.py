"""What the supervised estimators share."""

import warnings
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._dask import Tall, map_rows, summarise
from hal_cvx._data._frames import is_dask
from hal_cvx._data._levels import owners
from hal_cvx._data._table import Table, open_matrix, read_table
from hal_cvx._data._vectors import HasRows, read_target, read_weights
from hal_cvx._estimators._base import HALEstimator
from hal_cvx._likelihoods._base import Likelihood
from hal_cvx._likelihoods._gaussian import Gaussian
from hal_cvx._model._common import Floats

_SELECTION_THRESHOLD = 1e-5  # what SelectFromModel applies to coef_ under an "l1" penalty


class LinearEstimator(HALEstimator):
    fit_intercept: bool
    coef_: Floats
    intercept_: Any
    result_: Any

    @property
    def feature_importances_(self) -> Floats:
        """For each column of ``X``, the norm of its coefficients in the units of the prior."""
        check_is_fitted(self)
        owner = owners(self.n_features_in_, self.levels_, self._dropped_first_levels())
        squares = np.atleast_2d(self.result_.estimates[0]) ** 2
        return np.sqrt(np.bincount(owner, squares.sum(axis=0)))

    @property
    def penalty(self) -> str:
        """``"l1"``, which tells ``SelectFromModel`` to keep the non-zero coefficients."""
        check_is_fitted(self)
        return _SparsePenalty(np.abs(np.atleast_2d(self.coef_)).sum(axis=0), self.n_features_in_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read_design(self, X: Any, sample_weight: Any) -> tuple[Table, Floats]:
        source = open_matrix(X, "X")
        weight = read_weights(sample_weight, source)
        return read_table(source, weight > 0, drop_first=bool(self.fit_intercept)), weight

    def _linear_predictor(self, X: Any, sample_weight: Any = None) -> tuple[Floats, Table, Floats]:
        """Without the offset; then the table and the weights that were read."""
        check_is_fitted(self)
        source = open_matrix(X, "X")
        weight = read_weights(sample_weight, source)
        table = self._read_like_fit(source, weight > 0)
        return table.matrix @ self.coef_.T + self.intercept_, table, weight

    def _block_method(self, name: str) -> Callable[..., Any]:
        """The method of a copy that is light to send, and that a later fit cannot change."""
        light = copy(self)
        needed = {"coef_", "intercept_", "classes_", "likelihood_", "n_features_in_", "levels_"}
        needed |= {"coef_names_", "jeffreys"}  # the classifier's tags read the latter
        light.__dict__ = {k: v for k, v in vars(self).items() if k in needed}
        return getattr(light, name)

    def _lazily(self, name: str, X: Any, offset: Any, width: int | None = None) -> Any:
        """The method's result for a Dask array, as one that is not yet computed."""
        design, method = self._tall_like_fit(X), self._block_method(name)
        example = method(np.zeros((1, design.shape[1])))
        return map_rows(design.with_offset(offset, width), method, example)


class _SparsePenalty(str):
    """``"l1"``. Comparing it is the only sign we get that SelectFromModel is reading ``coef_``."""

    _sizes: Floats
    _n_features: int

    def __new__(cls, sizes: Floats, n_features: int) -> "_SparsePenalty":
        self = super().__new__(cls, "l1")
        self._sizes, self._n_features = sizes, n_features
        return self

    def __eq__(self, other: object) -> bool:
        advice = 'Give it importance_getter="feature_importances_" and threshold=1e-300.'
        if len(self._sizes) != self._n_features:
            raise ValueError(
                "SelectFromModel needs one coefficient for each column, but a categorical column "
                f"has several. {advice}"
            )
        if ((self._sizes > 0) & (self._sizes < _SELECTION_THRESHOLD)).any():
            message = "SelectFromModel drops coefficients below 1e-5, and some here are not zero."
            warnings.warn(f"{message} {advice}", UserWarning, stacklevel=2)
        return str(self) == other

    __hash__ = str.__hash__


def given_likelihood(likelihood: Any) -> Any:
    return Gaussian() if likelihood is None else likelihood


def read_response(y: Any, rows: HasRows, likelihood: Any) -> Floats:
    """Our likelihoods take one number a row. A user's may take more, such as time and event."""
    families = set(type(likelihood).__mro__) - {Likelihood}
    ours = any(family.__module__.partition(".")[0] == "hal_cvx" for family in families)
    return read_target(y, rows, ndim=1 if ours else None)


def in_blocks(X: Any, likelihood: Any) -> bool:
    """Whether ``X`` is a Dask array, and summaries of it are enough for this likelihood."""
    return is_dask(X) and type(likelihood) is Gaussian


def r_squared(design: Tall, predict: Callable[..., Any]) -> float:
    """The mean over targets, in one pass."""
    (summary,) = summarise([design], predict)
    rows, _ = summary.centred_rows()
    (predicted, actual), means = np.split(rows, 2, axis=1), np.split(summary.mean, 2)
    return float(r2_score(actual, predicted + (means[0] - means[1])))


def support(coef: Floats) -> np.ndarray:
    return np.count_nonzero(coef, axis=0) > 0
