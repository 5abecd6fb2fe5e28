"""Times to an event, some of them censored, under proportional hazards."""

from typing import Any

import numpy as np

from hal_cvx._likelihoods._base import Likelihood, with_value
from hal_cvx._likelihoods._concordance import concordance
from hal_cvx._likelihoods._risk_sets import PartialLikelihood, RiskSets, risk_sets
from hal_cvx._model._common import Expression, Floats, Ints

_ROUNDING = 1e-15  # relative; what a few sums or products do to a time


class Cox(Likelihood):
    """Cox regression: the sum over events of ``log(sum(exp(eta[at_risk]))) - eta``.

    ``y`` has two columns: the time, then 1 for an event or 0 for censoring. It may also be a
    structured array with one boolean field, in either order. There is no intercept.

    Parameters
    ----------
    ties : {"efron", "breslow"}, default="efron"
        Breslow's rule keeps tied events wholly at risk for each other. Under Efron's, events of
        total weight ``d`` give a term for each whole ``k`` from 0 to below ``d``, without the share
        ``k / d`` of their risk, that counts ``min(1, d - k)`` times. So a whole-number weight
        repeats its row.

    Attributes
    ----------
    centre_ : float
        The mean linear predictor of the training rows. Like the next two, only on ``likelihood_``.
    times_ : ndarray
        The distinct times of the training events.
    log_cumulative_hazard_ : ndarray
        Breslow's estimate at ``times_``, for the mean training row.
    """

    couples_rows, has_intercept, is_likelihood = True, False, True
    centre_ = 0.0
    times_: Floats
    log_cumulative_hazard_: Floats

    def __init__(self, ties: str = "efron") -> None:
        self.ties = ties

    def loss(self, eta: Expression, y: Floats, weight: Floats) -> tuple[Expression, list[Any]]:
        return self._sets(y, weight).conic(eta)

    def objective(self, eta: Floats, y: Floats, weight: Floats) -> float:
        return PartialLikelihood(self._sets(y, weight), eta).value

    def derivatives(self, eta: Floats, y: Floats, weight: Floats) -> Any:
        here = PartialLikelihood(self._sets(y, weight), eta)
        return here.value, here.gradient, here.hessian_times

    def inverse_link(self, eta: Floats) -> Floats:
        """The hazard, relative to that of the mean training row."""
        with np.errstate(over="ignore"):
            return np.exp(eta - self.centre_)

    def arrange_y(self, y: Any) -> Any:
        if not (isinstance(y, np.ndarray) and y.dtype.names):
            return y
        return y[sorted(y.dtype.names, key=lambda name: y[name].dtype == bool)]

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[float, float]:
        if not (isinstance(self.ties, str) and self.ties in ("efron", "breslow")):
            raise ValueError(f"ties must be 'efron' or 'breslow'; got {self.ties!r}.")
        _require_survival(y)
        return 0.0, 1.0

    def count_observations(self, y: Floats, weight: Floats) -> float:
        """The number of events."""
        return float(weight @ y[:, 1])

    def after_fit(self, eta: Floats, y: Floats, weight: Floats) -> Likelihood:
        sets, centre = self._sets(y, weight), float(np.average(eta, weights=weight))
        at = np.flatnonzero(sets.deaths)[::-1]
        steps = np.log(sets.deaths[at]) - PartialLikelihood(sets, eta - centre).log_totals[at]
        times = np.minimum.reduceat(y[sets.order, 0], sets.starts)[at]
        hazard = np.logaddexp.accumulate(steps)
        return with_value(self, centre_=centre, times_=times, log_cumulative_hazard_=hazard)

    def survival(self, eta: Floats, times: Floats | None) -> tuple[Floats, Floats]:
        """The times, by default ``times_``, and each row's probability of outlasting each."""
        times = self.times_ if times is None else times
        passed = _events_by(times, self.times_)
        baseline = np.append(-np.inf, self.log_cumulative_hazard_)[passed]
        with np.errstate(over="ignore"):
            return times, np.exp(-np.exp(np.add.outer(eta - self.centre_, baseline)))

    def score(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> float:
        """Harrell's concordance, in which a pair with equal risks counts a half."""
        _require_survival(y)
        return concordance(eta, y, weight)

    def _sets(self, y: Floats, weight: Floats) -> RiskSets:
        return risk_sets(y, weight, self.ties == "efron")


def _events_by(times: Floats, events: Floats) -> Ints:
    """How many of the sorted events each time has reached, at the precision of the coarser."""
    if _were_single(events) or _were_single(times):
        with np.errstate(over="ignore"):
            times, events = (each.astype(np.float32).astype(float) for each in (times, events))
    return np.searchsorted(events, times * (1 + _ROUNDING), side="right")


def _were_single(values: Floats) -> bool:
    """Whether these were rounded to single precision, and are not just short, as 0.5 or 30 is."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    exact = np.array_equal(single, values)
    return exact and not np.array_equal(single.astype(str).astype(float), values)


def _require_survival(y: Floats) -> None:
    if y.shape[1:] != (2,):
        raise ValueError(
            f"For Cox, y needs two columns, the time and then the event, but has shape {y.shape}. "
            "MultiTaskHAL takes a list of designs, and such a y for each."
        )
    time, event = y.T
    if (odd := (event != 0) & (event != 1)).any():
        advice = "Recode it, with 0 for every row that was censored."
        if np.isin(time, (0, 1)).all():
            advice = "The columns look swapped: put the time first."
        elif np.isin(event, (1, 2)).all():
            advice = "If it is coded 1 for censored and 2 for an event, subtract 1."
        raise ValueError(
            f"The second column of y is the event and must be 0 or 1, but it contains "
            f"{event[odd][0]:g}. {advice}"
        )
    if time.min() < 0:
        raise ValueError(f"The first column of y has a negative time, {time.min():g}.")
    if not event.any():
        raise ValueError("y has no event: every row of positive weight is censored.")
