"""Sparse logistic regression, for two classes or more."""

from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score

from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._frames import is_dask
from hal_cvx._data._groups import read_groups
from hal_cvx._data._regression import Rows
from hal_cvx._data._table import Table
from hal_cvx._data._tall import Tall
from hal_cvx._data._vectors import read_labels, read_offset
from hal_cvx._data._weights import class_factors
from hal_cvx._em._loop import MAX_ITER, TOL
from hal_cvx._estimators._dask import tall_like_fit
from hal_cvx._estimators._linear import LinearEstimator, support, with_default_dispersion
from hal_cvx._likelihoods._multinomial import for_classes
from hal_cvx._model._common import Floats
from hal_cvx._model._memory import classes_bytes, require_memory
from hal_cvx._partitions._reading import read_classes, refuse
from hal_cvx._partitions._scores import accuracy
from hal_cvx._priors._base import Prior
from hal_cvx._tuning._criteria import EBIC


class HALClassifier(ClassifierMixin, LinearEstimator):
    """Sparse logistic regression: minimise ``sum(log(1 + exp(eta)) - y * eta) + penalty(coef)``.

    With more than two classes the model is multinomial, and the prior acts on the norm of each
    feature's coefficients, so that it is kept or dropped for all classes together.

    Parameters
    ----------
    prior : Prior, optional
        The default is ``HAL()``, whose scale is chosen from the data.
    jeffreys : {None, "invariant", "prior"}, default=None
        For two classes. "invariant" adds ``log det(X'VX) / 2``, which makes the mode independent
        of the parametrisation; the estimate is the local mode reached from the plain one. "prior"
        subtracts it, which is Firth's correction and stays finite under separation.
    class_weight : "balanced" or dict, optional
        A factor on the sample weights of each class; 1 for a class that a dict leaves out.
        "balanced" gives every class the same total. The weights are then rescaled to the sum that
        they had, so they change the balance of the classes and not the amount of evidence.
    fit_intercept, standardize, constraints, start, criterion, cv, one_standard_error
        As for `HALRegressor`.
    n_jobs, solver, max_iter, tol, verbose
        As for `HALRegressor`.
    dispersion : "auto" or float, default="auto"
        The loss is divided by it. A tuned fit with ``class_weight`` estimates it, since a few
        heavy rows are less evidence than their weight says.
    missing : {"error", "indicator"}, default="error"
        As for `HALRegressor`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_coefficients) or (n_classes, n_coefficients)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    support_ : ndarray of bool, of shape (n_coefficients,)
    dispersion_ : float
    fill_values_ : ndarray of shape (n_features,)
    coef_names_, levels_, prior_, path_, result_, n_iter_, n_features_in_, feature_names_in_
        As for `HALRegressor`.
    """

    classes_: np.ndarray

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        jeffreys: str | None = None,
        class_weight: Any = None,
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
        self.prior, self.jeffreys, self.fit_intercept = prior, jeffreys, fit_intercept
        self.standardize, self.constraints, self.start = standardize, constraints, start
        self.criterion, self.cv, self.class_weight = criterion, cv, class_weight
        self.one_standard_error, self.n_jobs = one_standard_error, n_jobs
        self.solver, self.max_iter, self.tol, self.verbose = solver, max_iter, tol, verbose
        self.dispersion, self.missing = dispersion, missing

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        """Find a mode of the posterior.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            Or a Dask array or frame.
        y : array-like of shape (n_samples,)
            Labels of any kind.
        sample_weight : array-like of shape (n_samples,), optional
            Frequencies: a weight of 2 counts a row twice.
        offset : array-like, optional
            A known part of `decision_function`, in its shape.
        groups : array-like of shape (n_samples,), optional
            As for `HALRegressor.fit`.
        """
        return self._fit(self._read, X, y, sample_weight, offset, groups)

    def decision_function(self, X: Any, offset: Any = None) -> Floats:
        """The log odds of ``classes_[1]``, or with more classes a linear predictor for each."""
        if is_dask(X):
            return self._lazily("decision_function", X, offset)
        return self._eta(X, offset)[0]

    def predict_proba(self, X: Any, offset: Any = None) -> Floats:
        """The probability of each class, in the order of ``classes_``."""
        if is_dask(X):
            return self._lazily("predict_proba", X, offset)
        eta = self.decision_function(X, offset)
        return expit(np.column_stack([-eta, eta])) if eta.ndim == 1 else softmax(eta, axis=1)

    def predict_log_proba(self, X: Any, offset: Any = None) -> Floats:
        """The log of `predict_proba`, which stays finite where that rounds to zero."""
        if is_dask(X):
            return self._lazily("predict_log_proba", X, offset)
        eta = self.decision_function(X, offset)
        return (
            log_expit(np.column_stack([-eta, eta])) if eta.ndim == 1 else log_softmax(eta, axis=1)
        )

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The most probable label."""
        if is_dask(X):
            return self._lazily("predict", X, offset)
        return self._labels(self.decision_function(X, offset))

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The accuracy."""
        if is_dask(X):
            design = tall_like_fit(self, X).with_target(y).with_weights(sample_weight)
            return accuracy(
                design.with_offset(offset, self._width()), self._partition_method("predict")
            )
        eta, table, weight = self._eta(X, offset, sample_weight)
        classes, codes = read_labels(y, table)
        return float(accuracy_score(classes[codes], self._labels(eta), sample_weight=weight))

    def _read(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> tuple[Dataset, Table]:
        self._check_options(X, groups=groups)
        if is_dask(X):
            if self.jeffreys is not None:
                refuse(
                    "a Jeffreys term is a determinant over all rows, and not a sum over partitions"
                )
            design = (
                Tall.of(X).with_target(y).with_weights(sample_weight).with_input("offset", offset)
            )
            return read_classes(design, self.class_weight, bool(self.fit_intercept))
        table, weight = self._read_design(X, sample_weight)
        classes, codes = read_labels(y, table)
        factors = class_factors(self.class_weight, classes, codes, weight)
        weight = weight * factors[codes]
        # Rows of weight zero do not exist, so neither does a class that only they have.
        present = np.bincount(codes, weight) > 0
        classes, codes = classes[present], np.maximum(np.cumsum(present)[codes] - 1, 0)
        if len(classes) < 2:
            raise ValueError(f"y needs two classes or more, but has one class: {classes[0]}.")
        binary = len(classes) == 2
        if self.jeffreys is not None and not binary:
            raise ValueError(
                f"Only binary classification is supported with jeffreys={self.jeffreys!r}, but y "
                f"has {len(classes)} classes. Set jeffreys=None."
            )
        if not binary:
            require_memory(
                classes_bytes(len(codes), len(table.owner), len(classes)),
                f"y has {len(classes):,} classes in {len(codes):,} rows. Merge the rare classes, "
                "or if y is a quantity or an identifier, use HALRegressor or another column",
            )
        known = read_offset(offset, table, None if binary else len(classes))
        (together,) = read_groups([groups], [table], [weight])
        rows = Rows(table.matrix, [codes.astype(float)], weight, known, together)
        shape = (1 if binary else len(classes), len(table.owner))
        return self._in_memory(
            [rows],
            table,
            shape,
            for_classes(len(classes)),
            jeffreys=self.jeffreys,
            classes=classes,
            class_factors=factors[present],
        )

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        return {
            "classes_": data.classes,
            "coef_": estimate.coef,
            "intercept_": estimate.intercept,
            "support_": support(estimate.coef),
        }

    def _width(self) -> int | None:
        return None if len(self.classes_) == 2 else len(self.classes_)

    def _labels(self, eta: Floats) -> np.ndarray:
        return self.classes_[(eta > 0).astype(int) if eta.ndim == 1 else eta.argmax(axis=1)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            {"class_weight": None} | with_default_dispersion(state)
        )  # for older pickles

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.jeffreys is None
        return tags
