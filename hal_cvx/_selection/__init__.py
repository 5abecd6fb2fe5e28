"""Fitting a model to data: at a given prior, along a path, and over resamples."""
