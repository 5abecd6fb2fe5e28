"""What all estimators share: the steps of a fit, and what can be asked of one afterwards."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils import estimator_html_repr
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._labels import coef_labels, require_same_order, start_by_name
from hal_cvx._data._table import Table, read_table_like
from hal_cvx._estimators._arguments import read_arguments, warn_of_idle_arguments
from hal_cvx._estimators._dask import fit_any, refuse_folds
from hal_cvx._estimators._fit_arguments import (
    influential,
    names_after_y,
    refuse_forgotten,
    refuse_unknown,
)
from hal_cvx._estimators._intervals import interval_frame
from hal_cvx._estimators._resampling import ResamplingMixin
from hal_cvx._estimators._subproblem import subproblem
from hal_cvx._estimators._summary import dropped_first_levels, estimate_of, html, summary
from hal_cvx._fit import Settings
from hal_cvx._model._common import Ints, Mask
from hal_cvx._model._threads import threads_for
from hal_cvx._partitions._reading import PartitionedRegression
from hal_cvx._priors._base import Prior, needs_tuning
from hal_cvx._priors._hierarchical import HAL

if TYPE_CHECKING:
    import pandas as pd


class HALEstimator(ResamplingMixin, BaseEstimator, ABC):
    """A subclass says how to read its data, and what to call the parts of its estimate."""

    prior: Prior | None
    criterion: Any
    _fit_data = staticmethod(fit_any)
    prior_: Prior
    support_: Mask
    n_features_in_: int
    levels_: dict[int, np.ndarray]
    coef_names_: np.ndarray
    # Defaults for fits that were pickled without these.
    _labels_: list[str] | None = None
    _unseen_levels_: dict[int, np.ndarray] | None = None
    _ranks_: dict[int, list[str]] | None = None
    _fitted_with_: tuple[str, ...] = ()
    _indicated_: Ints = np.zeros(0, np.intp)
    # A search that routes groups to its splitter alone must not have to say so.
    __metadata_request__fit: ClassVar = {"groups": False}

    def _fit(self, read: Callable[..., tuple[Dataset, Table]], *inputs: Any) -> Self:
        """A whole fit, from the user's data to attributes in the user's units."""
        prior, settings = self._arguments()
        refuse_folds(inputs[0], prior, settings)
        data, table = read(*inputs)
        warn_of_idle_arguments(prior, settings.choice, self.criterion is not None)
        if needs_tuning(prior) and table.tally is not None:
            table.tally.warn_unless_counts()
        names = coef_labels(table.coef_names, table.labels, table.levels)
        with self._threads(data, len(names)):
            fit = self._fit_data(data, prior, self._with_named_start(settings, names))
            attributes = self._attributes(fit.estimate, data)
        fitted = {
            **self._prior_attributes(fit.prior),
            "path_": fit.path,
            "result_": fit.result,
            "n_iter_": fit.result.n_iter,
            "n_features_in_": table.n_features,
            "levels_": table.levels,
            "coef_names_": np.array(table.coef_names, dtype=object),
            "_labels_": table.labels,
            "_unseen_levels_": table.unseen_levels,
            "_ranks_": table.ranks,
            "_fitted_with_": influential(read, inputs),
            **attributes,
        }
        if hasattr(self, "dispersion"):
            fitted["dispersion_"] = settings.dispersion or fit.prior._dispersion
        if table.means is not None:
            fitted |= {"fill_values_": table.means, "_indicated_": table.indicated}
        if table.names is not None:
            fitted["feature_names_in_"] = np.array(table.names, dtype=object)
        # One assignment, so that a failed or interrupted fit leaves the estimator as it was.
        # What scikit-learn keeps here, such as routing requests, does not end in one underscore.
        kept = {k: v for k, v in vars(self).items() if not k.endswith("_") or k.startswith("__")}
        self.__dict__ = kept | fitted
        return self

    def _arguments(self) -> tuple[Prior, Settings]:
        return read_arguments(self)

    def _prior_attributes(self, prior: Prior) -> dict[str, Prior]:
        return {"prior_": prior}

    def _fitted_prior(self) -> Prior:
        """The inverse of `_prior_attributes`."""
        return self.prior_

    def _threads(self, data: Dataset, columns: int) -> AbstractContextManager[None]:
        if isinstance(data, PartitionedRegression):
            return nullcontext()  # each pass works on rows of any number
        return threads_for(columns if data.weight is None else len(data.weight), columns)

    def _check_fit_params(self, method: str, X: Any, fit_params: dict[str, Any]) -> None:
        refuse_unknown(method, fit_params, names_after_y(self._read))
        refuse_forgotten(method, fit_params, self._fitted_with_)

    def _with_named_start(self, settings: Settings, names: list[str]) -> Settings:
        square = hasattr(self, "penalize_diagonal")
        return replace(settings, start=start_by_name(settings.start, names, square))

    @abstractmethod
    def _read(self, X: Any, y: Any, sample_weight: Any = None) -> tuple[Dataset, Table]:
        """The arguments of ``fit`` as checked data, and the table that describes ``X``."""

    @abstractmethod
    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        """The fitted attributes that are particular to the subclass."""

    def set_params(self, **params: Any) -> Self:
        """Set arguments, including nested ones of the default prior such as ``prior__b``."""
        for name in (each for each in self.get_params(deep=False) if each.endswith("prior")):
            nested = any(each.startswith(f"{name}__") for each in params)
            if nested and params.get(name, getattr(self, name)) is None:
                params = {**params, name: HAL()}
        return super().set_params(**params)

    def summary(self) -> "pd.DataFrame":
        """A table with a row for each coefficient, or for each pair of variables in a graph.

        Returns
        -------
        pandas.DataFrame
            Indexed by name, by task or class and name, or by source and target. ``estimate`` is
            in your units. ``weight`` is what EM's last iteration put on the coefficient's block,
            in standardised units; the later parts of a sum have ``weight_2`` and so on.
            `bootstrap` adds ``frequency``, ``lower`` and ``upper``, and for a graph
            ``partial_lower`` and ``partial_upper``, which bound the partial correlation.
            `stability_selection` adds ``stability`` and ``stable``.
        """
        check_is_fitted(self)
        return summary(self)

    def intervals(
        self,
        X: Any,
        y: Any = None,
        level: float = 0.95,
        coefficients: Any = None,
        n_jobs: int | None = None,
        **fit_params: Any,
    ) -> "pd.DataFrame":
        """Confidence intervals and p-values for coefficients, whether selected or not.

        Each is refitted without a penalty, beside the columns that the model kept and those that
        predict its own column. For a graph they are the partial correlations. The loss must be
        smooth, and no constraint active. The model is left unchanged.

        Parameters
        ----------
        X, y, **fit_params
            As they were given to ``fit``, or to ``fit_covariance``. To forget one is an error.
            With ``groups``, errors come from the cluster sandwich.
        level : float, default=0.95
        coefficients : list, optional
            Names or positions in ``coef_names_``, names of categorical columns, pairs as in the
            index of `summary`, or a mask like ``support_``. The default is all. ``"intercept"`` and
            the names of a likelihood's variables add rows for those.
        n_jobs : int, optional
            Refits to run at once, through joblib. It does not change the result.

        Returns
        -------
        pandas.DataFrame
            Indexed like `summary`, with the refitted ``estimate``, ``std_error``, ``lower``,
            ``upper`` and ``p_value``, in your units. A coefficient that the data do not determine
            gets a warning, the estimate NaN and the widest bounds. If all do, it is an error.
        """
        self._check_fit_params("intervals", X, fit_params)
        return interval_frame(self, X, y, fit_params, level, coefficients, n_jobs)

    def subproblem(self, X: Any, y: Any = None, *, plain: bool = False, **fit_params: Any) -> Any:
        """The convex problem of one EM iteration: the loss, plus a penalty with fixed weights.

        It is in the units of ``prior_``, which are standardised by default. After a fit to these
        data, its variables and Parameters hold their final values, so solving it gives the fit
        again. Before one, they have no values.

        Parameters
        ----------
        X, y, **fit_params
            As for ``fit``, or for ``fit_covariance``.
        plain : bool, default=False
            Write it as the paper does, in ``beta`` and ``intercept``, or in ``omega``. Otherwise
            the penalty acts on a copy ``z``, whose tie has the dual that shows the zeros.

        Returns
        -------
        cvxpy.Problem
            It follows the DPP rules. The penalty's Parameter is ``weights``.
        """
        self._check_fit_params("subproblem", X, fit_params)
        return self._subproblem(*self._read_rows_or_covariance(X, y, **fit_params), plain)

    def _subproblem(self, data: Dataset, table: Table, plain: bool) -> Any:
        return subproblem(self, data, table, plain)

    def _read_rows_or_covariance(self, X: Any, y: Any, **fit_params: Any) -> tuple[Dataset, Table]:
        return self._read(X, y, **fit_params)

    def _read_again(self, X: Any, y: Any, fit_params: dict[str, Any], read: Any = None) -> Dataset:
        check_is_fitted(self)
        data, table = (read or self._read)(X, y, **fit_params)
        require_same_order(table.labels, self._labels_, "X", "fit")
        if table.coef_names != list(self.coef_names_):
            raise ValueError(
                "This needs the data that were fitted, but the columns of X, or their "
                "levels, differ from those."
            )
        shape = estimate_of(self).shape
        classes: Any = getattr(data, "classes", None), getattr(self, "classes_", None)
        if getattr(data, "shape", shape) != shape or not np.array_equal(*classes):
            raise ValueError(
                "This needs the data that were fitted, but y has other tasks or classes."
            )
        return data

    def _read_like_fit(self, X: Any, used: Mask | None = None) -> Table:
        check_is_fitted(self)
        return read_table_like(
            X,
            used,
            names=getattr(self, "feature_names_in_", None),
            n_features=self.n_features_in_,
            labels=self._labels_,
            levels=self.levels_,
            unseen_levels=self._unseen_levels_ or {},
            drop_first=dropped_first_levels(self),
            estimator=type(self).__name__,
        )

    # IPython's two hooks. As in scikit-learn, display="text" turns the HTML off.
    @property
    def _repr_html_(self) -> Callable[[], str]:
        if get_config()["display"] != "diagram":
            raise AttributeError("_repr_html_ needs scikit-learn's setting display='diagram'.")
        return partial(html if "result_" in vars(self) else estimator_html_repr, self)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        rich = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self), **rich}
