"""The M-step of a generalised lasso: a smooth loss, with kinks on the rows of a matrix.

Tibshirani and Taylor (2011), "The solution path of the generalized lasso".
"""
