"""Priors on any affine expressions of any convex CVXPY model."""

from hal_cvx._problem._map import MAPProblem

__all__ = ["MAPProblem"]
