"""What the supervised estimators share."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from hal_cvx._common import Floats
from hal_cvx._data._table import Table, read_table
from hal_cvx._estimators._base import HALEstimator
from hal_cvx._likelihoods._audit import overrides
from hal_cvx._likelihoods._base import Likelihood
from hal_cvx._likelihoods._gaussian import Gaussian


class LinearEstimator(HALEstimator):
    fit_intercept: bool
    coef_: Floats
    intercept_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read_design(self, X: Any) -> Table:
        self._settings()  # a bad argument is reported ahead of anything about the data
        return read_table(X, drop_first=self.fit_intercept)

    def _linear_predictor(self, X: Any) -> tuple[Floats, Table]:
        check_is_fitted(self)
        table = self._read_like_fit(X)
        return table.matrix @ self.coef_.T + self.intercept_, table


def given_likelihood(likelihood: Any) -> Any:
    return Gaussian() if likelihood is None else likelihood


def target_ndim(likelihood: Any) -> int:
    """1 for one number a row; 0 where a user's likelihood may want more, as time and event."""
    own = isinstance(likelihood, Likelihood) and overrides(likelihood, "null_fit")
    return 1 if own and type(likelihood).null_fit.__module__.startswith("hal_cvx.") else 0


def support(coef: Floats) -> np.ndarray:
    return np.count_nonzero(coef, axis=0) > 0
