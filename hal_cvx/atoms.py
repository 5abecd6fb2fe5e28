"""Exact atoms for a loss of your own. CVXPY's atoms of these names are approximations."""

from hal_cvx._model._atoms import log_normcdf, loggamma

__all__ = ["log_normcdf", "loggamma"]
