"""Likelihoods applied to data: the losses that EM minimises."""
