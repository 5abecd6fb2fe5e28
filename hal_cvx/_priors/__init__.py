"""Priors: blocks of coefficients, a magnitude for each block, and a distribution for its scale."""
