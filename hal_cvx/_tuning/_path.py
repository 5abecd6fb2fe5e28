"""The public record of how a scale was chosen."""

from dataclasses import dataclass, field

from hal_cvx._model._common import Floats, Ints


@dataclass(frozen=True, eq=False)
class Path:
    """The fits among which an estimator chose its prior's scale, from the empty model down.

    The chosen point is the estimator's own fit. The others are solved to a looser tolerance, with
    any estimated noise scale held at about its final value.

    Attributes
    ----------
    scales : ndarray of shape (n_points,)
        The prior's ``b``, ``tau`` or ``sigma`` at each point, before ``relative_scale``.
    coefs : ndarray of shape (n_points, ...)
        The estimator's ``coef_`` or ``precision_`` at each point, in your units. For a
        `MAPProblem`, the expression of the prior whose scale varies.
    intercepts : ndarray of shape (n_points, ...)
        Its ``intercept_``, or for a graphical model the mean. It is empty for a `MAPProblem`.
    n_nonzero : ndarray of shape (n_points,)
        The number of non-zero coefficients, or of edges.
    scores : ndarray of shape (n_points,)
        The criterion, or the held-out loss for each row. Lower is better.
    score_errors : ndarray of shape (n_points,) or None
        The standard error of each score over the folds, for cross-validation.
    criterion : str
    best : int
        The index of the chosen point.
    scale_name : str or None
        The argument of ``prior_`` that ``scales`` holds, such as "b", or "first__b" in a sum. Among
        several priors of a `MAPProblem` it is "priors[0].b" or the like. It is None for a fit
        that was stored by version 0.1.0.
    grids : dict or None
        For each further scale that a sum left out, by name, a row for each value tried: the value,
        and the best score on its path. The other attributes describe the path that won.
    """

    scales: Floats = field(repr=False)
    coefs: Floats = field(repr=False)
    intercepts: Floats = field(repr=False)
    n_nonzero: Ints
    scores: Floats = field(repr=False)
    score_errors: Floats | None = field(repr=False)
    criterion: str
    best: int
    scale_name: str | None = field(default=None, repr=False)
    grids: dict[str, Floats] | None = field(default=None, repr=False)
