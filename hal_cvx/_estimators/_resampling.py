"""An estimator's methods that refit it on resampled rows."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from hal_cvx._data._dataset import Dataset
from hal_cvx._data._labels import coef_labels
from hal_cvx._data._outliers import without_outliers
from hal_cvx._estimators._arguments import require_bool
from hal_cvx._estimators._dask import require_rows
from hal_cvx._estimators._summary import estimate_of, is_graphical
from hal_cvx._fit import Fit, Settings
from hal_cvx._inference._bootstrap import bootstrap
from hal_cvx._inference._stability import stability_selection
from hal_cvx._model._common import Floats, Mask
from hal_cvx._priors._base import Prior


class ResamplingMixin:
    prior_: Prior
    support_: Mask
    n_features_in_: int
    levels_: dict[int, np.ndarray]
    coef_names_: np.ndarray
    _labels_: list[str] | None
    _arguments: Callable[[], tuple[Prior, Settings]]
    _fitted_prior: Callable[[], Prior]
    _fit_data: Callable[..., Fit]
    _read_again: Callable[..., Dataset]
    _with_named_start: Callable[..., Settings]
    _check_fit_params: Callable[..., None]
    _threads: Callable[..., AbstractContextManager[None]]

    @property
    def resamples_(self) -> Floats:
        """The estimate from each resample of `bootstrap` that did not fail, along a first axis."""
        if "_draws_" not in vars(self):
            raise AttributeError("resamples_ is set by bootstrap.")
        (count, *arrays), shape = vars(self)["_draws_"], estimate_of(self).shape
        draws = sparse.csc_array(tuple(arrays), shape=(count, np.prod(shape)))  # mostly zeros
        return draws.toarray().reshape(count, *shape)

    def bootstrap(
        self,
        X: Any,
        y: Any = None,
        *,
        n_resamples: int = 200,
        level: float = 0.95,
        retune: bool = True,
        random_state: Any = None,
        n_jobs: int | None = None,
        **fit_params: Any,
    ) -> Self:
        """Refit under random row weights, for selection frequencies and percentile intervals.

        Sets ``selection_frequency_``, in the shape of ``support_``; ``interval_``, in the shape
        of the estimate with a last axis for the two ends; ``interval_level_``; ``resamples_``;
        and ``n_failed_resamples_``. Intervals for effects too small to be selected reliably cover
        less often than ``level``.

        A resample that fails is reported in a warning, and counts as lying beyond both ends of
        every interval. Rows are drawn with replacement if the likelihood is a total, or ties
        rows together, and does not set ``couples_rows``.

        Parameters
        ----------
        X, y, **fit_params
            As they were given to ``fit``. With ``groups``, the rows of a group share one weight.
        n_resamples : int, default=200
        level : float, default=0.95
        retune : bool, default=True
            Choose a scale that the prior leaves out again in each resample. False holds it at
            ``prior_``, which is much faster but ignores the uncertainty of that choice.
        random_state : int or numpy.random.Generator, optional
        n_jobs : int, optional
            Resamples to fit at once, through joblib. It does not change the result.
        """
        prior, settings = self._arguments()
        data = self._read_rows("bootstrap", X, y, fit_params)
        require_bool(retune, "retune")
        prior = prior if retune else self._fitted_prior()
        names = coef_labels(list(self.coef_names_), self._labels_, self.levels_)
        settings = self._with_named_start(settings, names)
        with self._threads(data, len(names)):
            found = bootstrap(
                self._fit_data, data, prior, settings, n_resamples, level, random_state, n_jobs
            )
        self.__dict__.update(
            selection_frequency_=self._like_support(found.frequency),
            interval_=found.interval.reshape(*estimate_of(self).shape, 2),
            interval_level_=float(level),
            n_failed_resamples_=found.n_failed,
            _draws_=(
                found.draws.shape[0],
                found.draws.data,
                found.draws.indices,
                found.draws.indptr,
            ),
        )
        if is_graphical(self):
            bounds = found.as_partial_correlations(self.n_features_in_).interval
            self._partial_interval_ = bounds.clip(-1, 1).reshape(*estimate_of(self).shape, 2)
        return self

    def stability_selection(
        self,
        X: Any,
        y: Any = None,
        *,
        max_false: float = 1.0,
        threshold: float = 0.75,
        n_resamples: int = 100,
        random_state: Any = None,
        n_jobs: int | None = None,
        **fit_params: Any,
    ) -> Self:
        """Select what most halves of the rows agree on, with a bound on false selections.

        In each half the prior is weakened until it admits ``q`` of the ``p`` penalised features,
        groups or edges, so its own scale plays no part. ``q`` is the largest number for which
        ``q**2 / ((2 * threshold - 1) * p) <= max_false``. That bounds the expected number of false
        selections if those without an effect are all equally likely to be chosen, and no more
        likely than by guessing. A half that fails selects nothing, and is reported in a warning.

        Sets ``stability_`` and ``stable_support_``, in the shape of ``support_``;
        ``stability_threshold_``; and ``false_selection_bound_``. What is unpenalised is always
        in, and outside the bound.

        Parameters
        ----------
        X, y, **fit_params
            As they were given to ``fit``. With ``groups``, each half has whole groups.
        max_false : float, default=1
            The expected number of false selections to allow. Raise it if there may be more than
            ``q`` real effects.
        threshold : float, default=0.75
            The share of halves that must agree, above 0.5.
        n_resamples : int, default=100
            The number of halves, two from each split.
        random_state : int or numpy.random.Generator, optional
        n_jobs : int, optional
            Splits to fit at once, through joblib. It does not change the result.
        """
        prior, settings = self._arguments()
        settings = replace(settings, dispersion=getattr(self, "dispersion_", 1.0))
        data = without_outliers(self._read_rows("stability_selection", X, y, fit_params))
        with self._threads(data, len(self.coef_names_)):
            found = stability_selection(
                data, prior, settings, n_resamples, threshold, max_false, random_state, n_jobs
            )
        stability = self._like_support(found.frequency)
        self.__dict__.update(
            stability_=stability,
            stable_support_=stability >= threshold,
            stability_threshold_=float(threshold),
            false_selection_bound_=found.bound,
        )
        return self

    def _read_rows(self, method: str, X: Any, y: Any, fit_params: dict[str, Any]) -> Dataset:
        require_rows(X)
        if "n_samples" in fit_params:
            raise TypeError(
                "Resampling needs the rows of the data, so it takes no covariance matrix and no "
                "n_samples. Pass the rows, or use intervals(S, n_samples=...)."
            )
        self._check_fit_params(method, X, fit_params)
        return self._read_again(X, y, fit_params)

    def _like_support(self, values: Floats) -> Floats:
        """Tasks and classes keep or drop a feature together, so one value serves them all."""
        return values.reshape(-1, *self.support_.shape).max(axis=0)
