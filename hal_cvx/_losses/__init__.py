"""Likelihoods bound to data: the losses that EM minimises."""
