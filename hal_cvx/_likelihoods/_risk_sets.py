"""Cox's partial likelihood and its derivatives, from the total risk of each risk set."""

from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._likelihoods._follow_up import FollowUp
from hal_cvx._likelihoods._nested_sets import NestedSets
from hal_cvx._likelihoods._window_sets import WindowSets
from hal_cvx._model._common import Expression, Floats, Ints, lazy

_NODES = 8  # a Gauss rule of this order sums a doubling of Efron's terms to 1e-12


class RiskSets:
    """Sets of rows, latest first, and the terms of the loss.

    The loss is ``sum(count * log(share * total[at] + (1 - share) * total[at - 1])) - events @
    eta``, where ``total`` sums ``weight * exp(eta)`` over a set. If the set ``at`` ``follows``
    the one before, that one is the same without its events. Otherwise it counts as empty.
    """

    def __init__(self, y: Floats, weight: Floats, efron: bool) -> None:
        follow_up = FollowUp.of(y)
        joins, leaves = follow_up.keys()
        self.weight, self.events = weight, weight * follow_up.event
        self.members: NestedSets | WindowSets
        if leaves is None:
            self.members = NestedSets(joins)
        else:
            keys, own = np.unique(joins, return_inverse=True)
            tied = np.bincount(own, self.events) > 1
            self.members = WindowSets(joins, leaves, keys[tied & efron])
        self.segment = self.members.segment
        self.deaths = np.bincount(self.segment, self.events)
        at = np.flatnonzero(self.deaths)
        self.at, self.share, self.count = at, np.ones(len(at)), self.deaths[at]
        if efron:
            self.at, self.share, self.count = _efron_terms(self.deaths)
        self.mixed = (self.share < 1) & self.members.follows[self.at]

    def conic(self, eta: Expression) -> tuple[Expression, list[Any]]:
        """The loss, with a variable that bounds the log of each total."""
        total, constraints = self.members.conic(eta, self.weight, self.at.max() + 1)
        mixed = self.mixed
        loss = np.bincount(self.at, self.count * ~mixed) @ total - self.events @ eta
        loss += self.count[~mixed] @ np.log(self.share[~mixed])
        if mixed.any():
            at, share = self.at[mixed], self.share[mixed]
            both = cp.vstack([total[at] + np.log(share), total[at - 1] + np.log1p(-share)])
            loss += self.count[mixed] @ cp.log_sum_exp(both, axis=0)
        return loss, constraints


def risk_sets(y: Floats, weight: Floats, efron: bool) -> RiskSets:
    """Sorting costs more than an evaluation, so the last few are remembered by their content."""
    return _remembered(np.asarray(y, float).tobytes(), np.asarray(weight, float).tobytes(), efron)


@lru_cache(maxsize=4)
def _remembered(y: bytes, weight: bytes, efron: bool) -> RiskSets:
    weights = np.frombuffer(weight)
    return RiskSets(np.frombuffer(y).reshape(len(weights), -1), weights, efron)


class PartialLikelihood:
    """The loss at one ``eta``."""

    def __init__(self, sets: RiskSets, eta: Floats) -> None:
        self._sets, self._sums = sets, sets.members.sums(eta, sets.weight)
        scale, total, at = self._sums.scale, self._sums.total, sets.at[sets.mixed]
        own, before = sets.share * total[sets.at], np.zeros(len(sets.at))
        before[sets.mixed] = total[at - 1] * np.exp(scale[at - 1] - scale[at])
        mixture = own + (1 - sets.share) * before
        self._own_part, relative = own / mixture, eta - scale[sets.segment]
        self.value = float(sets.count @ np.log(mixture) - sets.events @ relative)

    @property
    def log_totals(self) -> Floats:
        return np.log(self._sums.total) + self._sums.scale

    @property
    def gradient(self) -> Floats:
        return self._expected - self._sets.events

    def hessian_times(self, directions: Floats) -> Floats:
        """Each term is a covariance under the shares of risk, so it needs only the sets' means."""
        means = self._sums.means(directions)
        pulls = self._slopes[:, None] * means
        if self._bend.any():
            jumps = self._bend[1:, None] * np.diff(means, axis=0)
            pulls[1:] -= jumps
            pulls[:-1] += jumps
        return self._expected[:, None] * directions - self._sums.shared_out(pulls)

    def row_slopes(self, direction: Floats) -> Floats:
        """Each row's part of the slope along a direction: Lin and Wei's score residual, negated."""
        sets, column = self._sets, direction[:, None]
        means, own = self._sums.means(column)[:, 0], self._own_part
        totals = self._by_set(own * means[sets.at] + (1 - own) * means[sets.at - 1])
        usual = totals / np.where(sets.deaths > 0, sets.deaths, 1.0)
        return self.hessian_times(column)[:, 0] - sets.events * (direction - usual[sets.segment])

    @lazy
    def _slopes(self) -> Floats:
        """Of the loss, in the log of each total."""
        slopes = self._by_set(self._own_part)
        slopes[:-1] += self._by_set(1 - self._own_part)[1:]
        return slopes

    @lazy
    def _expected(self) -> Floats:
        """The number of events that each row is expected to have had."""
        return self._sums.shared_out(self._slopes)

    @lazy
    def _bend(self) -> Floats:
        return self._by_set(self._own_part * (1 - self._own_part))

    def _by_set(self, by_term: Floats) -> Floats:
        return np.bincount(self._sets.at, self._sets.count * by_term, len(self._sums.total))


def _efron_terms(deaths: Floats) -> tuple[Ints, Floats, Floats]:
    """For ``d`` events, the shares ``1, 1 - 1/d, ...``, of which the last may count in part.

    Long runs of shares are summed by Gauss rules, so that the work grows as ``log(d)``.
    """
    at, whole = np.flatnonzero(deaths), np.ceil(deaths) - 1
    last = deaths - whole
    terms, done = [(at, last[at], last[at])], 0.0
    while len(at := at[whole[at] > done]):
        length = max(done, _NODES)
        sizes = np.minimum(whole[at] - done, length)
        nodes, counts = _gauss_rules(sizes)
        used = counts > 0
        left = (last[at, None] + done + 1 + nodes)[used]
        terms.append((at.repeat(used.sum(axis=1)), left, counts[used]))
        done += length
    at, left, count = map(np.concatenate, zip(*terms, strict=True))
    return at, np.minimum(left / deaths[at], 1.0), count


def _gauss_rules(sizes: Floats) -> tuple[Floats, Floats]:
    """For each size, nodes and weights that stand for a sum over ``0, ..., size - 1``."""
    sizes, inverse = np.unique(sizes, return_inverse=True)
    k, n = np.arange(_NODES), sizes[:, None]
    # Golub and Welsch's method, with the recurrence of the discrete Chebyshev polynomials.
    jacobi = np.zeros((len(sizes), _NODES, _NODES))
    jacobi[:, k[1:], k[:-1]] = (k / 2 * np.sqrt(np.abs((n * n - k * k) / (4 * k * k - 1))))[:, 1:]
    roots, vectors = np.linalg.eigh(jacobi)
    nodes = np.where(n > _NODES, roots + (n - 1) / 2, k)
    counts = np.where(n > _NODES, n * vectors[:, 0] ** 2, k < n)
    return nodes[inverse], counts[inverse]
