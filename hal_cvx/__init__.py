"""Sparse estimation with hierarchical priors, on CVXPY."""

import copyreg as _copyreg

from hal_cvx import atoms as atoms
from hal_cvx._em._modes import Mode, MultiStart
from hal_cvx._em._result import Result
from hal_cvx._em._starts import Tempering
from hal_cvx._estimators._classifier import HALClassifier
from hal_cvx._estimators._graphical import GraphicalHAL
from hal_cvx._estimators._joint import JointGraphicalHAL
from hal_cvx._estimators._latent import LatentGraphicalHAL
from hal_cvx._estimators._multitask import MultiTaskHAL
from hal_cvx._estimators._regressor import HALRegressor
from hal_cvx._likelihoods._base import Likelihood
from hal_cvx._likelihoods._cox import Cox
from hal_cvx._likelihoods._custom import Custom
from hal_cvx._likelihoods._gamma import Gamma
from hal_cvx._likelihoods._gaussian import Gaussian, InverseGamma
from hal_cvx._likelihoods._huber import Huber
from hal_cvx._likelihoods._logistic import Logistic
from hal_cvx._likelihoods._negative_binomial import NegativeBinomial
from hal_cvx._likelihoods._poisson import Poisson
from hal_cvx._likelihoods._probit import Probit
from hal_cvx._likelihoods._quantile import Quantile
from hal_cvx._likelihoods._student import StudentT
from hal_cvx._model._common import InfeasibleError, NotConvexError, SolverError, UnboundedError
from hal_cvx._priors._base import Prior
from hal_cvx._priors._fixed import Bridge, GroupLaplace, Laplace, Normal
from hal_cvx._priors._hierarchical import HAL, HAR, ExponentialPower, GroupHAL, HierarchicalLasso
from hal_cvx._priors._on import On
from hal_cvx._priors._sum import Sum
from hal_cvx._problem import MAPProblem
from hal_cvx._tuning._criteria import EBIC
from hal_cvx._tuning._path import Path

__version__ = "0.2.0"

__all__ = [
    "EBIC",
    "HAL",
    "HAR",
    "Bridge",
    "Cox",
    "Custom",
    "ExponentialPower",
    "Gamma",
    "Gaussian",
    "GraphicalHAL",
    "GroupHAL",
    "GroupLaplace",
    "HALClassifier",
    "HALRegressor",
    "HierarchicalLasso",
    "Huber",
    "InfeasibleError",
    "InverseGamma",
    "JointGraphicalHAL",
    "Laplace",
    "LatentGraphicalHAL",
    "Likelihood",
    "Logistic",
    "MAPProblem",
    "Mode",
    "MultiStart",
    "MultiTaskHAL",
    "NegativeBinomial",
    "Normal",
    "NotConvexError",
    "On",
    "Path",
    "Poisson",
    "Prior",
    "Probit",
    "Quantile",
    "Result",
    "SolverError",
    "StudentT",
    "Sum",
    "Tempering",
    "UnboundedError",
]


def _restore(name: str) -> object:
    """A blank instance of a public class. Stored pickles call this, so never move or rename it."""
    cls = globals()[name]
    return cls.__new__(cls)


def _reduce(instance: object) -> tuple[object, ...]:
    """Pickle by the public name of the class, so that its file is free to move."""
    return _restore, (type(instance).__name__,), instance.__getstate__()


# copyreg goes by exact type, so a user's subclass pickles as itself.
for _name in __all__:
    if not _name.endswith("Error"):  # no fit stores one
        _copyreg.pickle(globals()[_name], _reduce)  # type: ignore[arg-type]


def __getattr__(name: str) -> object:
    # matplotlib is slow to load, so the plots wait until they are asked for.
    if name == "plots":
        from importlib import import_module

        return import_module("hal_cvx.plots")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
