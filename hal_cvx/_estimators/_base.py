"""What all estimators share: their common arguments, and fitting in one indivisible step."""

from copy import deepcopy
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._dask import Tall
from hal_cvx._data._dataset import Dataset, Estimate
from hal_cvx._data._levels import owners
from hal_cvx._data._table import Table, read_table_like
from hal_cvx._em._loop import Limits
from hal_cvx._estimators._inference import InferenceMixin
from hal_cvx._fit import Settings, fit_model
from hal_cvx._model._common import Mask
from hal_cvx._mstep._solvers import check_solver
from hal_cvx._priors._base import Prior
from hal_cvx._priors._hierarchical import HAL
from hal_cvx._tuning._choice import Choice

COMMON_PARAMETERS = """standardize : bool, default=True
        Let the prior act on columns scaled to unit variance. Estimates, constraints and ``start``
        stay in your units; ``prior_`` and ``result_`` are in the standardised ones.
    constraints : callable, optional
        A function from the estimate, as a CVXPY expression, to a list of convex constraints.
    start : {"auto", "zero", "mle", "tempered"}, Tempering, MultiStart or array-like, default="auto"
        Where EM's first weights come from. "auto" tries several and keeps the lowest objective.
    criterion : {"ebic", "bic", "aic", "cv"}, default="ebic"
        How a scale that the prior leaves out is chosen.
    cv : int, splitter or iterable of splits, default=5
        The folds for ``criterion="cv"``. For a splitter that needs groups, pass its splits.
    one_standard_error : bool, default=False
        With ``criterion="cv"``, choose the sparsest fit within one standard error of the best.
    n_jobs : int, optional
        Folds to fit at once, through joblib.
    solver : str, default="auto"
        "auto" gives CVXPY only small subproblems. The name of an installed CVXPY solver compiles
        the whole problem once and solves it at each iteration.
    max_iter : int, default=500
        The most EM iterations from each start.
    tol : float, default=1e-8
        EM stops when its scale-free optimality residual falls below this.
    verbose : bool, default=False
        Print each iteration."""

COMMON_ATTRIBUTES = """prior_ : Prior
        The prior that was used, with any scale that was chosen.
    path_ : Path or None
        The fits among which the scale was chosen, and their scores.
    result_ : Result
        The objective, its history and the weights.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only when ``X`` has column names."""


class HALEstimator(InferenceMixin, BaseEstimator):
    prior: Prior | None
    standardize: bool
    constraints: Any
    start: Any
    criterion: str
    cv: Any
    one_standard_error: bool
    n_jobs: int | None
    solver: str
    max_iter: int
    tol: float
    verbose: bool
    n_features_in_: int
    levels_: dict[int, np.ndarray]
    coef_names_: np.ndarray

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        if cls.__doc__:
            cls.__doc__ = cls.__doc__.replace("{common_parameters}", COMMON_PARAMETERS)
            cls.__doc__ = cls.__doc__.replace("{common_attributes}", COMMON_ATTRIBUTES)

    def set_params(self, **params: Any) -> Self:
        """Set arguments, including nested ones of the default prior such as ``prior__b``."""
        if params.get("prior", self.prior) is None and any(n.startswith("prior__") for n in params):
            params = {**params, "prior": HAL()}
        return super().set_params(**params)

    def _attributes(self, estimate: Estimate, data: Any) -> dict[str, Any]:
        """The fitted attributes that are particular to a subclass."""
        raise NotImplementedError

    def _settings(self) -> Settings:
        self._own_prior()
        for name in ("standardize", "fit_intercept", "penalize_diagonal", "one_standard_error"):
            if not isinstance(value := getattr(self, name, True), bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {value!r}.")
        if self.constraints is not None and not callable(self.constraints):
            raise TypeError(
                "constraints must be a function that returns CVXPY constraints, such as "
                f"lambda beta: [beta >= 0]; got {type(self.constraints).__name__}."
            )
        limits = Limits(self.max_iter, self.tol, bool(self.verbose))
        solver = check_solver(self.solver)
        choice = Choice(self.criterion, self.cv, bool(self.one_standard_error), self.n_jobs)
        return Settings(
            bool(self.standardize), self.constraints, self.start, solver, limits, choice
        )

    def _own_prior(self) -> Prior:
        if self.prior is not None and not isinstance(self.prior, Prior):
            raise TypeError(f"prior must be a Prior such as HAL(a=2, b=0.1); got {self.prior!r}.")
        return HAL() if self.prior is None else deepcopy(self.prior)

    def _fit(self, data: Dataset, table: Table) -> Self:
        fit = fit_model(data, self._own_prior(), self._settings())
        fitted = {
            "prior_": fit.prior,
            "path_": fit.path,
            "result_": fit.result,
            "n_iter_": fit.result.n_iter,
            "n_features_in_": table.n_features,
            "levels_": table.levels,
            "coef_names_": np.array(table.coef_names, dtype=object),
            **self._attributes(fit.estimate, data),
        }
        if table.names is not None:
            fitted["feature_names_in_"] = np.array(table.names, dtype=object)
        # One assignment, so that a failed or interrupted fit leaves the estimator as it was.
        # What scikit-learn keeps here, such as routing requests, does not end in one underscore.
        kept = {k: v for k, v in vars(self).items() if not k.endswith("_") or k.startswith("__")}
        self.__dict__ = kept | fitted
        return self

    def _read_like_fit(self, X: Any, used: Mask | None = None) -> Table:
        check_is_fitted(self)
        return read_table_like(
            X,
            used,
            names=getattr(self, "feature_names_in_", None),
            n_features=self.n_features_in_,
            levels=self.levels_,
            drop_first=self._dropped_first_levels(),
            estimator=type(self).__name__,
        )

    def _tall_like_fit(self, X: Any) -> Tall:
        check_is_fitted(self)
        design = Tall.of(X)
        if self.levels_:
            raise ValueError(
                "X is a Dask array, but the model was fitted with categorical columns."
            )
        self._read_like_fit(np.zeros((1, design.shape[1])))
        return design

    def _dropped_first_levels(self) -> bool:
        """Told by the fit itself, since ``fit_intercept`` may have been set since."""
        return len(self.coef_names_) < len(owners(self.n_features_in_, self.levels_, False))
