"""Times to an event, some of them censored, under proportional hazards."""

from typing import Any

import numpy as np

from hal_cvx._likelihoods._base import Likelihood, with_value
from hal_cvx._likelihoods._concordance import concordance
from hal_cvx._likelihoods._follow_up import FollowUp, require_survival
from hal_cvx._likelihoods._risk_sets import PartialLikelihood, RiskSets, risk_sets
from hal_cvx._model._common import Expression, Floats, Ints

_ROUNDING = 1e-15  # relative; what a few sums or products do to a time


class Cox(Likelihood):
    """Cox regression: the sum over events of ``log(sum(exp(eta[at_risk]))) - eta``.

    ``y`` has two columns: the time, then 1 for an event or 0 for censoring. With three, the
    first is the entry, after which the row is at risk. It may also be a structured array whose
    one boolean field, in any place, is the event. There is no intercept. ``strata`` in
    `HALRegressor.fit` gives each stratum its own baseline.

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
        The mean linear predictor of the training rows. Like the rest, only on ``likelihood_``.
    times_ : ndarray
        The distinct times of the training events, for each stratum in turn.
    log_cumulative_hazard_ : ndarray
        Breslow's estimate at ``times_``, for the mean training row.
    stratum_ : ndarray or None
        For each of ``times_``, the position of its stratum in the estimator's ``strata_``.
    """

    couples_rows, has_intercept, is_likelihood = True, False, True
    _has_risk_sets = True
    centre_ = 0.0
    stratum_: Ints | None = None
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
        require_survival(y)
        return 0.0, 1.0

    def count_observations(self, y: Floats, weight: Floats) -> float:
        """The number of events."""
        return float(weight @ FollowUp.of(y).event)

    def after_fit(self, eta: Floats, y: Floats, weight: Floats) -> Likelihood:
        sets, centre = self._sets(y, weight), float(np.average(eta, weights=weight))
        _, time, _, stratum = FollowUp.of(y)
        at, events = np.flatnonzero(sets.deaths)[::-1], np.flatnonzero(sets.events)
        events = events[np.lexsort((time[events], -sets.segment[events]))]
        firsts = events[np.diff(sets.segment[events], prepend=-1) != 0]  # one for each of `at`
        steps = np.log(sets.deaths[at]) - PartialLikelihood(sets, eta - centre).log_totals[at]
        owners = np.zeros(len(at), np.intp) if stratum is None else stratum[firsts]
        by_stratum = np.split(steps, np.flatnonzero(np.diff(owners)) + 1)
        return with_value(
            self,
            centre_=centre,
            times_=time[firsts],
            log_cumulative_hazard_=np.concatenate(list(map(np.logaddexp.accumulate, by_stratum))),
            stratum_=None if stratum is None else owners,
        )

    def survival(
        self, eta: Floats, times: Floats | None, strata: Ints | None = None
    ) -> tuple[Floats, Floats]:
        """The times, by default those of the events, and each row's chance of outlasting each.

        After a fit with strata, ``strata`` is each row's position in the estimator's ``strata_``.
        """
        times = np.unique(self.times_) if times is None else times
        if self.stratum_ is None:
            baseline = self._baseline(times, slice(None))
        elif strata is None:
            raise ValueError("This fit has a baseline for each stratum, so it needs strata.")
        else:
            codes, own = np.unique(strata, return_inverse=True)
            parts = map(slice, *np.searchsorted(self.stratum_, [codes, codes + 1]))
            baseline = np.array([self._baseline(times, part) for part in parts])[own]
        with np.errstate(over="ignore"):
            return times, np.exp(-np.exp((eta - self.centre_)[:, None] + baseline))

    def score(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> float:
        """Harrell's concordance among rows at risk together. Equal risks count a half."""
        require_survival(y)
        return concordance(eta, y, weight)

    def _baseline(self, times: Floats, part: slice) -> Floats:
        passed = _events_by(times, self.times_[part])
        return np.append(-np.inf, self.log_cumulative_hazard_[part])[passed]

    def _row_slopes(self, eta: Floats, y: Floats, weight: Floats, direction: Floats) -> Floats:
        return PartialLikelihood(self._sets(y, weight), eta).row_slopes(direction)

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
