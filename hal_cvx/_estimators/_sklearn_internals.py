"""All that we use of scikit-learn beyond its documented interface. A test pins each item."""

import sys

# SelectFromModel reads a model's `penalty`, and if that is "l1" applies this threshold to coef_.
SELECTING_PENALTY, SELECTION_THRESHOLD = "l1", 1e-5


def asked_by_a_selector() -> bool:
    """Whether the caller's caller is ``SelectFromModel``, which gives a model no other hook."""
    return bool(
        sys._getframe(2).f_globals.get("__name__", "").startswith("sklearn.feature_selection")
    )
