"""Describing a fitted estimator, and measuring how sure it is."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._dataset import Dataset
from hal_cvx._estimators._summary import estimate_of, html, summary
from hal_cvx._fit import prepare
from hal_cvx._inference._bootstrap import bootstrap
from hal_cvx._inference._stability import stability_selection
from hal_cvx._model._common import Floats, Mask
from hal_cvx._priors._base import needs_tuning, with_scale

if TYPE_CHECKING:
    import pandas as pd


class InferenceMixin:
    """Methods for any estimator that can read its data and state its settings."""

    _read: Any
    _settings: Any
    _own_prior: Any
    prior_: Any
    support_: Mask
    selection_frequency_: Floats
    interval_: Floats
    stability_: Floats
    stable_support_: Mask
    false_selection_bound_: float

    def summary(self) -> "pd.DataFrame":
        """A table with a row for each coefficient, or for each pair of variables in a graph.

        Returns
        -------
        pandas.DataFrame
            Indexed by name, by task or class and name, or by source and target. ``estimate`` is
            in your units. ``weight`` is what EM's last iteration put on the coefficient's block,
            in standardised units. `bootstrap` adds ``frequency``, ``lower`` and ``upper``, and
            `stability_selection` adds ``stability`` and ``stable``.
        """
        check_is_fitted(self)
        return summary(self)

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
        of the estimate with a last axis for the two ends; ``interval_level_``; and
        ``n_failed_resamples_``. Intervals for effects too small to be selected reliably cover
        less often than ``level``.

        A resample that fails is reported in a warning, and counts as lying beyond both ends of
        every interval. Rows are drawn with replacement if the likelihood is a total, or ties
        rows together.

        Parameters
        ----------
        X, y, **fit_params
            As they were given to ``fit``.
        n_resamples : int, default=200
        level : float, default=0.95
        retune : bool, default=True
            Choose a scale that the prior leaves out again in each resample. False holds it at
            ``prior_``, which is much faster but ignores the uncertainty of that choice.
        random_state : int or numpy.random.Generator, optional
        n_jobs : int, optional
            Resamples to fit at once, through joblib. It does not change the result.
        """
        data = self._read_again(X, y, fit_params)
        if not isinstance(retune, bool | np.bool_):
            raise ValueError(f"retune must be True or False; got {retune!r}.")
        prior = self._own_prior() if retune else self.prior_
        found = bootstrap(data, prior, self._settings(), n_resamples, level, random_state, n_jobs)
        vars(self).update(
            selection_frequency_=self._like_support(found.frequency),
            interval_=found.interval.reshape(*estimate_of(self).shape, 2),
            interval_level_=float(level),
            n_failed_resamples_=found.n_failed,
        )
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
            As they were given to ``fit``.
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
        model = self._read_again(X, y, fit_params), self._own_prior(), self._settings()
        found = stability_selection(*model, n_resamples, threshold, max_false, random_state, n_jobs)
        stability = self._like_support(found.frequency)
        vars(self).update(
            stability_=stability,
            stable_support_=stability >= threshold,
            stability_threshold_=float(threshold),
            false_selection_bound_=found.bound,
        )
        return self

    def subproblem(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """The parameterised ``cvxpy.Problem`` that each EM iteration solves on these data.

        It is for reading: it is in standardised units, and its Parameters have no values. The
        estimator need not be fitted.
        """
        data, prior = self._read(X, y, **fit_params)[0], self._own_prior()
        # The scale enters only through the Parameters.
        prior = with_scale(prior, 1.0) if needs_tuning(prior) else prior
        return prepare(data, prior, self._settings())[1].subproblem()

    def _read_again(self, X: Any, y: Any, fit_params: dict[str, Any]) -> Dataset:
        check_is_fitted(self)
        data, table = self._read(X, y, **fit_params)
        fitted = vars(self)
        if table.coef_names != list(fitted["coef_names_"]):
            raise ValueError(
                "Resampling needs the data that were fitted, but the columns of X, or their "
                "levels, differ from those."
            )
        shape = estimate_of(self).shape
        classes = getattr(data, "classes", None), fitted.get("classes_")
        if getattr(data, "shape", shape) != shape or not np.array_equal(*classes):  # type: ignore[arg-type]
            raise ValueError(
                "Resampling needs the data that were fitted, but y has other tasks or classes."
            )
        return data

    def _like_support(self, values: Floats) -> Floats:
        """Tasks and classes keep or drop a feature together, so one value serves them all."""
        return values.reshape(-1, *self.support_.shape).max(axis=0)

    def _html_repr(self) -> str:
        """What scikit-learn's notebook display shows: a table once there is a fit."""
        return html(self) if "result_" in vars(self) else super()._html_repr()  # type: ignore[misc]
