"""Pictures of priors and fits. Each function takes an optional ``ax``, and returns it."""

from hal_cvx.plots._estimates import coefficients, frequencies
from hal_cvx.plots._graphs import heatmap
from hal_cvx.plots._hierarchy import hierarchy
from hal_cvx.plots._network import network
from hal_cvx.plots._priors import penalty_contours, threshold_curve
from hal_cvx.plots._traces import criterion, objective_trace, path, weight_trace

__all__ = [
    "coefficients",
    "criterion",
    "frequencies",
    "heatmap",
    "hierarchy",
    "network",
    "objective_trace",
    "path",
    "penalty_contours",
    "threshold_curve",
    "weight_trace",
]
