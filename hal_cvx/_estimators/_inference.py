"""Describing a fitted estimator."""


class InferenceMixin:
    pass
