"""Choosing the scale of a prior: the path, criteria and folds."""
