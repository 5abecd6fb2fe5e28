"""The public families of likelihoods, one in each file."""
