"""Likelihoods, one file a family, and the losses that join them to a design."""
