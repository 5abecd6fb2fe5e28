"""What the estimators of graphs share: reading rows, and what a fit offers."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._dataset import Estimate
from hal_cvx._data._labels import as_text, require_same_order
from hal_cvx._data._ranks import RankedSource
from hal_cvx._data._table import Table, open_matrix, read_table
from hal_cvx._data._vectors import read_weights, warn_if_covariance
from hal_cvx._data._weights import Tally
from hal_cvx._estimators._base import HALEstimator
from hal_cvx._estimators._summary import estimate_of
from hal_cvx._likelihoods._base import require_positive
from hal_cvx._likelihoods._gaussian import Gaussian
from hal_cvx._likelihoods._student import StudentT
from hal_cvx._losses._gaps import IncompleteRows
from hal_cvx._model._common import Floats, Mask
from hal_cvx._model._memory import graph_bytes, require_memory
from hal_cvx._model._threads import threads_for

if TYPE_CHECKING:
    import pandas as pd


class GraphEstimator(HALEstimator):
    """A subclass may have further parts, or a matrix for each class."""

    jeffreys: str | None
    penalize_diagonal: bool
    likelihood: Any
    precision_: Floats
    covariance_: Floats
    partial_correlation_: Floats
    location_: Floats
    repair_distance_: float
    _df_: float | None = None  # of the likelihood that was fitted

    def get_precision(self) -> Floats:
        """``precision_``, as scikit-learn's estimators of covariance give it."""
        check_is_fitted(self)
        return self.precision_

    def error_norm(
        self, comp_cov: Any, norm: str = "frobenius", scaling: bool = True, squared: bool = True
    ) -> Any:
        """How far ``covariance_`` is from another covariance, as in scikit-learn.

        Parameters
        ----------
        comp_cov : array-like, in the shape of ``covariance_``
        norm : {"frobenius", "spectral"}, default="frobenius"
        scaling : bool, default=True
            Divide the squared norm by the number of variables.
        squared : bool, default=True
        """
        check_is_fitted(self)
        if norm not in (orders := {"frobenius": "fro", "spectral": 2}):
            raise ValueError(f"norm must be 'frobenius' or 'spectral'; got {norm!r}.")
        require_same_order(
            as_text(getattr(comp_cov, "columns", None)), self._labels_, "comp_cov", "fit"
        )
        if np.shape(comp_cov) != self.covariance_.shape:
            raise ValueError(
                f"comp_cov must have the shape {self.covariance_.shape}; got {np.shape(comp_cov)}."
            )
        error = np.asarray(comp_cov, dtype=float) - self.covariance_
        size = np.linalg.norm(error, orders[norm], axis=(-2, -1)) ** 2  # type: ignore[call-overload]
        return (size / self.n_features_in_**scaling) ** (1.0 if squared else 0.5)

    @property
    def edges_(self) -> "pd.DataFrame":
        """A row for each pair of linked variables, the strongest partial correlation first."""
        check_is_fitted(self)
        edges = self._pairs_table(np.triu(self.support_, 1), estimate_of(self))
        return edges.sort_values("partial_correlation", key=abs, ascending=False, ignore_index=True)

    def _pairs_table(self, chosen: Mask, precision: Floats) -> "pd.DataFrame":
        import pandas as pd

        *classes, rows, columns = np.nonzero(chosen)
        return pd.DataFrame(
            {
                **({"class": vars(self)["classes_"][classes[0]]} if classes else {}),
                "source": self.coef_names_[rows],
                "target": self.coef_names_[columns],
                "precision": precision[chosen],
                "partial_correlation": self.partial_correlation_[chosen],
            }
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _read_table(self, X: Any, sample_weight: Any) -> tuple[Table, Floats]:
        source = RankedSource(X, "X")
        require_room(open_matrix(source, "X").shape[1])
        table = read_table(source, categorical=False, sparse=False)
        warn_if_covariance(table.matrix)
        weight = read_weights(sample_weight, table)
        return replace(table, tally=Tally.of(weight), ranks=source.ranks), weight

    def _read_new_rows(self, X: Any) -> Table:
        table = self._read_like_fit(RankedSource(X, "X", self._ranks_ or {}))
        if sparse.issparse(table.matrix):
            raise ValueError("Sparse input is not supported by this model. Pass X.toarray().")
        return table

    def _threads(self, data: Any, columns: int) -> AbstractContextManager[None]:
        return threads_for(columns, columns)  # the rows are summed once, or a few at a time

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        covariance, partial = covariance_and_partial_correlation(estimate.coef)
        return {
            "precision_": estimate.coef,
            "covariance_": covariance,
            "partial_correlation_": partial,
            "support_": estimate.coef != 0,
            "location_": estimate.intercept,
            "repair_distance_": getattr(data, "repair_distance", 0.0),
            "_df_": degrees_of_freedom(self.likelihood),
        }


def require_room(order: int) -> None:
    require_memory(
        graph_bytes(order),
        f"a graph of {order:,} variables has {order * (order - 1) // 2:,} pairs. Select fewer "
        "variables, or if the rows are the variables, transpose X",
    )


def covariance_and_partial_correlation(precision: Floats) -> tuple[Floats, Floats]:
    """Of one matrix, or of a stack."""
    sizes = np.sqrt(precision.diagonal(axis1=-2, axis2=-1))
    outer = sizes[..., None] * sizes[..., None, :]
    inverse = np.linalg.inv(precision / outer) / outer
    partial = np.where(np.eye(sizes.shape[-1], dtype=bool), 1.0, 0.0 - precision / outer)
    return (inverse + inverse.swapaxes(-2, -1)) / 2, partial


def squared_distances(matrix: Floats, precision: Floats, mean: Floats) -> Floats:
    residuals = IncompleteRows(matrix, np.ones(len(matrix))).complete(precision, mean).residuals
    return np.einsum("ij,ij->i", residuals @ precision, residuals)


def refuse_groups(groups: Any) -> None:
    if groups is not None:
        raise ValueError(
            "A graph takes its rows to be independent, so it cannot use groups. Fit the mean "
            "of each group, or one row from each."
        )


def degrees_of_freedom(likelihood: Any) -> float | None:
    """None for Gaussian rows."""
    if likelihood is None or (type(likelihood) is Gaussian and likelihood.variance is None):
        return None
    if type(likelihood) is not StudentT:
        raise ValueError(f"A graph's likelihood must be None or StudentT(df); got {likelihood!r}.")
    if likelihood.scale is not None:
        raise ValueError(
            "In a graph the precision matrix sets the scale, so StudentT must leave scale out."
        )
    require_positive(likelihood.df, "df")
    return float(likelihood.df)
