"""What every estimator does differently when ``X`` is in Dask."""

from dataclasses import replace
from typing import Any

from sklearn.utils.validation import check_is_fitted

from hal_cvx._data._census import coding
from hal_cvx._data._frames import is_dask
from hal_cvx._data._tall import Tall
from hal_cvx._estimators._summary import dropped_first_levels
from hal_cvx._fit import Fit, Settings, fit_model
from hal_cvx._partitions._fit import fit_in_passes
from hal_cvx._partitions._reading import PartitionedRegression, refuse
from hal_cvx._priors._base import Prior, needs_tuning
from hal_cvx._priors._on import is_on_expressions

FILLS_IN_MEMORY = "missing='indicator' fills gaps only in memory"


def fit_any(data: Any, prior: Prior, settings: Settings) -> Fit:
    if isinstance(data, PartitionedRegression):
        if is_on_expressions(prior):
            refuse("only a Gaussian model takes a prior on an expression there")
        return fit_in_passes(data, prior, settings)
    return fit_model(data, prior, settings)


def tall_like_fit(model: Any, X: Any) -> Tall:
    """The design, whose partitions will be coded as the data of the fit were."""
    check_is_fitted(model)
    if hasattr(model, "fill_values_"):
        require_rows(X, FILLS_IN_MEMORY)
    design = Tall.of(X)
    model._read_like_fit(design.example(model.levels_))  # so that other columns are refused now
    drop_first = dropped_first_levels(model)
    return replace(design, coding=coding(design, model.levels_, drop_first, model._unseen_levels_))


def refuse_folds(X: Any, prior: Prior, settings: Settings) -> None:
    if needs_tuning(prior) and settings.choice.criterion == "cv":
        require_rows(X, "folds need the rows. Use criterion='ebic', 'bic' or 'aic'")


def refuse_labels(X: Any, **labels: Any) -> None:
    for name, given in labels.items():
        if given is not None:
            require_rows(X, f"{name} ties rows together across partitions")


def require_rows(X: Any, reason: str = "resampling needs the rows. Use intervals") -> None:
    if any(map(is_dask, X if isinstance(X, list | tuple) else [X])):
        refuse(reason)
