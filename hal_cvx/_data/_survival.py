"""Reading a likelihood's target, with the entries and strata that a Cox model may have."""

from typing import Any

import numpy as np
from scipy import sparse

from hal_cvx._data._frames import Source
from hal_cvx._data._values import Place, first
from hal_cvx._data._vectors import HasRows, read_row_labels, read_target
from hal_cvx._likelihoods._base import as_likelihood
from hal_cvx._likelihoods._follow_up import (
    WITH_STRATA,
    FollowUp,
    require_columns,
    require_survival,
    with_strata,
)
from hal_cvx._likelihoods._overrides import declares, has_users_loss
from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._priors._layout import listing


def has_risk_sets(likelihood: Any) -> bool:
    """Whether it is `Cox`, or a subclass that keeps its loss."""
    return declares(likelihood, "_has_risk_sets")


def read_outcome(
    likelihood: Any, y: Any, table: HasRows, used: Mask, strata: Any = None
) -> tuple[Floats, np.ndarray | None]:
    """``y`` as the likelihood takes it, and the labels of the strata of the ``used`` rows."""
    own = as_likelihood(likelihood)
    target = read_target(own.arrange_y(y), table, ndim=None, infinite=has_users_loss(own))
    if not has_risk_sets(likelihood):
        if strata is not None:
            raise ValueError(
                "strata gives each stratum its own baseline hazard, so it needs likelihood=Cox(). "
                "For other models, add a categorical column, or pass groups."
            )
        return target, None
    require_columns(target, WITH_STRATA - 1)
    require_survival(target[used])
    _require_time_at_risk(target, used, Place("y", table.index))
    if strata is None:
        return target, None
    labels, codes = read_row_labels(Source(strata, "strata"), table)
    present = np.unique(codes[used])
    if len(present) == used.sum():
        raise ValueError(
            "strata has a different label in every row, but Cox compares rows only within a "
            "stratum. To say which subject a row belongs to, pass groups."
        )
    return with_strata(target, np.searchsorted(present, codes)), labels[present]


def known_strata(strata: Any, table: HasRows, fitted: np.ndarray) -> Ints:
    """Each row's position among the strata of a fit. One label may stand for all rows."""
    if np.isscalar(strata):
        strata = [strata] * table.shape[0]
    labels, codes = read_row_labels(Source(strata, "strata"), table)
    known = {label: k for k, label in enumerate(fitted.tolist())}
    positions = np.array([known.get(label, -1) for label in labels.tolist()])[codes]
    if (positions < 0).any():
        row = first(positions < 0)
        what = f"the stratum {labels.tolist()[codes[row]]!r}, unseen in fit"
        advice = f"It has no baseline hazard. The strata in fit were {listing(list(known))}."
        raise Place("strata", table.index).error(what, row, advice)
    return positions


def without_stratum_constants(likelihood: Any, matrix: Any, y: Floats) -> Any:
    """With zeros in the columns that the baselines absorb, so that rounding cannot fit them."""
    if not has_risk_sets(likelihood) or (strata := FollowUp.of(y).stratum) is None:
        return matrix
    _, leaders, own = np.unique(strata, return_index=True, return_inverse=True)
    varies = np.ravel((matrix != matrix[leaders[own]]).sum(axis=0)) > 0
    if varies.all():
        return matrix
    return matrix @ sparse.diags_array(1.0 * varies) if sparse.issparse(matrix) else matrix * varies


def _require_time_at_risk(y: Floats, used: Mask, place: Place) -> None:
    rows = FollowUp.of(y[used])
    joins, leaves = rows.keys()
    if rows.entry is not None and leaves is not None and (empty := joins >= leaves).any():
        row = first(empty)
        raise place._replace(kept=np.flatnonzero(used)).error(
            f"an entry ({rows.entry[row]:g}) at or after its time ({rows.time[row]:g})",
            row,
            "Its columns are the entry, the time and the event, and a row is at risk only after "
            "its entry. Drop such rows, or make their entries a little earlier.",
        )
