"""Fitting a dataset under a prior."""

from hal_cvx._data._dataset import Dataset
from hal_cvx._priors._base import Prior
from hal_cvx._selection._model import Fit, Model, Settings


def fit_model(data: Dataset, prior: Prior, settings: Settings) -> Fit:
    return Model(data, prior, settings).fit()
