"""Sparse regression under any likelihood."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._frames import is_dask
from hal_cvx._data._groups import read_groups
from hal_cvx._data._regression import Rows
from hal_cvx._data._survival import known_strata, read_outcome
from hal_cvx._data._table import Table
from hal_cvx._data._tall import Tall
from hal_cvx._data._vectors import read_offset, read_times
from hal_cvx._em._loop import MAX_ITER, TOL
from hal_cvx._estimators._dask import refuse_labels, tall_like_fit
from hal_cvx._estimators._linear import (
    LinearEstimator,
    given_likelihood,
    summaries_suffice,
    with_default_dispersion,
)
from hal_cvx._likelihoods._base import as_likelihood, predicted, predictor_shape
from hal_cvx._likelihoods._scores import score_beside
from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._memory import design_bytes, require_memory
from hal_cvx._partitions._reading import read_regression
from hal_cvx._partitions._scores import likelihood_score
from hal_cvx._priors._base import Prior
from hal_cvx._tuning._criteria import EBIC


class HALRegressor(RegressorMixin, LinearEstimator):
    """Sparse regression: minimise ``sum(loss(X @ coef + intercept + offset, y)) + penalty(coef)``.

    Parameters
    ----------
    prior : Prior, optional
        The default is ``HAL()``, whose scale is chosen from the data.
    likelihood : Likelihood or callable, optional
        The default is ``Gaussian()``. A function ``(eta, y)`` that returns the negative
        log-likelihood in CVXPY, by row or in total, is a complete likelihood. `Custom` adds options
        to one, such as several predictors or a loss that is not convex.
    fit_intercept : bool, default=True
        The intercept is never penalised. `Cox` has none, and ignores this.
    standardize : bool, default=True
        Let the prior act on columns scaled to unit variance. Estimates, constraints and ``start``
        stay in your units; ``prior_`` and ``result_`` are in the standardised ones.
    constraints : callable, optional
        A function from the estimate, as a CVXPY expression, to a list of convex constraints.
    start : {"auto", "zero", "mle", "tempered"}, Tempering, MultiStart or array-like, default="auto"
        Where EM's first weights come from. "auto" tries several and keeps the lowest objective.
        If the scale is tuned, the criterion picks the mode, and starts only add to ``modes``.
    criterion : {"ebic", "bic", "aic", "cv"} or EBIC, default="ebic"
        How a scale that the prior leaves out is chosen.
    cv : int, splitter or iterable of splits, default=5
        The folds for ``criterion="cv"``. A splitter gets the ``groups`` of `fit`.
    one_standard_error : bool, default=False
        With ``criterion="cv"``, choose the sparsest fit within one standard error of the best.
    n_jobs : int, optional
        Folds to fit at once, through joblib.
    solver : str, default="auto"
        "auto" takes Newton steps wherever it can read the model. The name of an installed CVXPY
        solver compiles the whole problem once and solves it at each iteration.
    max_iter : int, default=500
        The most EM iterations from each start.
    tol : float, default=1e-8
        EM stops when its scale-free optimality residual falls below this.
    verbose : bool, default=False
        Print each iteration.
    dispersion : "auto" or float, default="auto"
        The loss is divided by it. A tuned fit estimates it for a loss of your own, if the data
        clearly contradict 1. Otherwise "auto" is 1, or the value that a tuned prior was chosen at.
    missing : {"error", "indicator"}, default="error"
        With "indicator", a gap in a numeric column of ``X`` takes the training mean, and a column
        such as ``"age=<missing>"`` is added at the end. In a category, a gap is one more level.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        A categorical column has a coefficient for each level that is coded. A likelihood with
        several ``predictors`` gives a row for each.
    intercept_ : float
        Or an array, with an entry for each of several predictors.
    support_ : ndarray of bool
        Where ``coef_`` is not zero.
    coef_names_ : ndarray of str
    levels_ : dict
        The levels of each categorical column, by its position.
    fill_values_ : ndarray of shape (n_features,)
        What fills a gap in each column, or NaN for a category. Only with ``missing="indicator"``.
    likelihood_ : Likelihood or callable
        The likelihood, with its variance, scale or shape as estimated.
    strata_ : ndarray
        The labels of the strata, only if the fit had any.
    dispersion_ : float
    variables_ : dict
        The fitted values of the likelihood's own variables.
    prior_ : Prior
        The prior that was used, with any scale that was chosen.
    path_ : Path or None
        The fits among which the scale was chosen, and their scores.
    result_ : Result
        The objective, its history and the weights.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only when ``X`` has column names.
    """

    likelihood_: Any
    strata_: np.ndarray
    variables_: dict[str, Any]

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        likelihood: Any = None,
        fit_intercept: bool = True,
        standardize: bool = True,
        constraints: Any = None,
        start: Any = "auto",
        criterion: str | EBIC = "ebic",
        cv: Any = 5,
        one_standard_error: bool = False,
        n_jobs: int | None = None,
        solver: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        verbose: bool = False,
        dispersion: str | float = "auto",
        missing: str = "error",
    ) -> None:
        self.prior, self.likelihood, self.fit_intercept = prior, likelihood, fit_intercept
        self.standardize, self.constraints, self.start = standardize, constraints, start
        self.criterion, self.cv = criterion, cv
        self.one_standard_error, self.n_jobs = one_standard_error, n_jobs
        self.solver, self.max_iter, self.tol, self.verbose = solver, max_iter, tol, verbose
        self.dispersion, self.missing = dispersion, missing

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        groups: Any = None,
        strata: Any = None,
    ) -> Self:
        """Find a mode of the posterior.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            Or a Dask array or frame, if the likelihood is smooth and a sum over rows.
        y : array-like of shape (n_samples,)
            `Cox` takes the time and the event, or the entry, the time and the event. Your own
            likelihood may take several columns.
        sample_weight : array-like of shape (n_samples,), optional
            Frequencies: a weight of 2 counts a row twice.
        offset : array-like of shape (n_samples,), optional
            A known part of the linear predictor, with a column for each of several predictors.
        groups : array-like of shape (n_samples,), optional
            A label for each row's subject or site. Folds keep each group whole, and `intervals`
            and resampling must then be given the same labels.
        strata : array-like of shape (n_samples,), optional
            For `Cox`, a label for each row. Each stratum has its own baseline hazard.
        """
        return self._fit(self._read, X, y, sample_weight, offset, groups, strata)

    def predict(self, X: Any, offset: Any = None) -> Floats:
        """The likelihood's inverse link of the linear predictor, or that itself for a function."""
        if is_dask(X):
            return self._lazily("predict", X, offset)
        eta = self._eta(X, offset)[0]  # which first checks that the model is fitted
        return predicted(self.likelihood_, eta, self.variables_)

    def predict_survival(
        self, X: Any, times: Any = None, offset: Any = None, strata: Any = None
    ) -> pd.DataFrame:
        """Each row's probability of having no event up to each time, under `Cox`.

        Your own likelihood can offer this too, with a method like `Cox.survival`.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
        times : float or array-like, optional
            The default is the distinct times of the training events.
        offset : array-like of shape (n_samples,), optional
        strata : label or array-like of shape (n_samples,), optional
            Needed if the fit had strata, and among those that it had.

        Returns
        -------
        pandas.DataFrame
            A row for each row of ``X``, with its index, and a column for each time.
        """
        check_is_fitted(self)
        if not hasattr(self.likelihood_, "survival"):
            raise ValueError(
                "predict_survival needs likelihood=Cox(), or another with a survival method, but "
                f"this model was fitted with {self.likelihood_!r}."
            )
        eta, table, _ = self._eta(X, offset)
        times = None if times is None else read_times(times)
        codes = self._known_strata(strata, table)
        count = len(self.likelihood_.survival(eta[:1], times, *(own[:1] for own in codes))[0])
        reason = f"{len(eta):,} curves at {count:,} times. Pass fewer times, or fewer rows at once"
        require_memory(design_bytes(len(eta), count), reason)
        times, curves = self.likelihood_.survival(eta, times, *codes)
        return pd.DataFrame(curves, table.index, pd.Index(times, name="time", copy=True))

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, strata: Any = None
    ) -> float:
        """The likelihood's score: R squared for Gaussian, the mean log-likelihood for your own.

        A score that is a share explained compares the fit with a null model that keeps the offset.
        With ``strata``, `Cox` compares rows only within a stratum, which may be a new one.
        """
        check_is_fitted(self)
        refuse_labels(X, strata=strata)
        self._require_strata("score", strata)
        if is_dask(X):
            design = tall_like_fit(self, X).with_target(y).with_weights(sample_weight)
            likelihood, eta_of = as_likelihood(self.likelihood_), self._partition_method("_eta")
            return likelihood_score(
                design.with_offset(offset, self._width()), eta_of, likelihood, self.variables_
            )
        eta, table, weight = self._eta(X, offset, sample_weight)
        likelihood = as_likelihood(self.likelihood_)
        target = read_outcome(likelihood, y, table, used := weight > 0, strata)[0]
        known = (
            None if (given := read_offset(offset, table, self._width())) is None else given[used]
        )
        rows = eta[used], target[used], weight[used]
        return score_beside(known, likelihood, *rows, self.variables_)

    def _require_strata(self, method: str, strata: Any) -> None:
        if strata is None and hasattr(self, "strata_"):
            routed = " In a search, turn on metadata routing and set_score_request(strata=True)."
            raise ValueError(
                f"The model was fitted with strata, so {method} needs them too, as in "
                f"{method}(..., strata=...).{routed if method == 'score' else ''}"
            )

    def _known_strata(self, strata: Any, table: Table) -> list[Ints]:
        """The further arguments of ``survival``, which a user's likelihood need not take."""
        self._require_strata("predict_survival", strata)
        if strata is None:
            return []
        if not hasattr(self, "strata_"):
            raise ValueError("The model was fitted without strata, so it has only one baseline.")
        return [known_strata(strata, table, self.strata_)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_default_dispersion(state))

    def _read(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        groups: Any = None,
        strata: Any = None,
    ) -> tuple[Dataset, Table]:
        self._check_options(X, groups=groups, strata=strata)
        likelihood = given_likelihood(self.likelihood)
        predictors = predictor_shape(likelihood)
        if is_dask(X):
            design = Tall.of(X).with_target(y).with_weights(sample_weight)
            design = design.with_offset(offset, *predictors)
            if summaries_suffice(X, likelihood):
                return self._summarised([design.require_width("y", None)], (), likelihood)
            return read_regression(design, likelihood, bool(self.fit_intercept))
        table, weight = self._read_design(X, sample_weight)
        target, labels = read_outcome(likelihood, y, table, weight > 0, strata)
        known = read_offset(offset, table, *predictors)
        rows = Rows(
            table.matrix, [target], weight, known, *read_groups([groups], [table], [weight])
        )
        shape = (*predictors, len(table.owner))
        return self._in_memory([rows], table, shape, likelihood, baselines=labels)

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        coef = estimate.coef.reshape(data.shape)
        labels = getattr(data, "baselines", None)
        return {
            **({} if labels is None else {"strata_": labels}),
            "coef_": coef,
            "intercept_": estimate.intercept if coef.ndim == 2 else float(estimate.intercept[0]),
            "support_": coef != 0,
            "likelihood_": data.fitted_likelihoods(estimate)[0],
            "variables_": estimate.variables[0],
        }
