"""Derivatives read from a CVXPY expression tree."""
