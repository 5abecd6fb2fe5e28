"""Cox's partial likelihood and its derivatives, from running sums over rows sorted by time."""

from functools import lru_cache
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hal_cvx._model._common import Expression, Floats, Ints, lazy

_NODES = 8  # a Gauss rule of this order sums a doubling of Efron's terms to 1e-12
_WIDEST = 200.0  # the range of eta over which one scale keeps exp(eta) and its inverse finite


def tied_ranks(values: Floats) -> Ints:
    """Ranks from zero without gaps, shared by values that differ only by rounding."""
    order = np.argsort(values)
    ordered = values[order]
    size = np.abs(ordered[1:])
    rounding = np.maximum(1e-11 * np.minimum(size, ordered[-1] - ordered[0]), 1e-15 * size)
    ranks = np.zeros(len(values), np.intp)
    ranks[order[1:]] = np.cumsum(np.diff(ordered) > rounding)
    return ranks


class RiskSets:
    """Rows in segments, latest first: the events at one time, or the rows censored between two.

    The rows at risk at an event are those of its own segment and all before it. The loss is
    ``sum(count * log(share * total[at] + (1 - share) * total[at - 1])) - events @ eta``, where
    ``total`` is the running sum of ``weight * exp(eta)`` over segments.
    """

    def __init__(self, y: Floats, weight: Floats, efron: bool) -> None:
        key = y[:, 1] - 2 * tied_ranks(y[:, 0])
        self.order = np.argsort(key, kind="stable")
        is_event, key = y[self.order, 1] > 0, key[self.order]
        first = np.append(True, (key[1:] != key[:-1]) & (is_event[1:] | is_event[:-1]))
        self.starts, self.segment = np.flatnonzero(first), np.empty(len(y), np.intp)
        self.segment[self.order] = np.cumsum(first) - 1
        self.weight, self.events = weight, weight * y[:, 1]
        self.deaths = np.bincount(self.segment, self.events)
        at = np.flatnonzero(self.deaths)
        self.at, self.share, self.count = at, np.ones(len(at)), self.deaths[at]
        if efron:
            self.at, self.share, self.count = _efron_terms(self.deaths)

    def conic(self, eta: Expression) -> tuple[Expression, list[Any]]:
        """The loss, with a variable that bounds the log of each running sum."""
        size = self.at.max() + 1
        total, rows = cp.Variable(size, name="log_risk"), np.flatnonzero(self.segment < size)
        own = self.segment[rows]
        members = sparse.csr_array((np.ones(len(own)), (own, np.arange(len(own)))))
        parts = members @ cp.exp(eta[rows] + np.log(self.weight[rows]) - total[own])
        if size > 1:
            parts += cp.hstack([np.zeros(1), cp.exp(total[:-1] - total[1:])])
        mixed = (self.share < 1) & (self.at > 0)
        loss = np.bincount(self.at, self.count * ~mixed) @ total - self.events @ eta
        loss += self.count[~mixed] @ np.log(self.share[~mixed])
        if mixed.any():
            at, share = self.at[mixed], self.share[mixed]
            both = cp.vstack([total[at] + np.log(share), total[at - 1] + np.log1p(-share)])
            loss += self.count[mixed] @ cp.log_sum_exp(both, axis=0)
        return loss, [parts <= 1]


def risk_sets(y: Floats, weight: Floats, efron: bool) -> RiskSets:
    """Sorting costs more than an evaluation, so the last few are remembered by their content."""
    return _remembered(np.asarray(y, float).tobytes(), np.asarray(weight, float).tobytes(), efron)


@lru_cache(maxsize=4)
def _remembered(y: bytes, weight: bytes, efron: bool) -> RiskSets:
    return RiskSets(np.frombuffer(y).reshape(-1, 2), np.frombuffer(weight), efron)


class PartialLikelihood:
    """The loss at one ``eta``. Each running sum is held as a multiple of ``exp(scale)``."""

    def __init__(self, sets: RiskSets, eta: Floats) -> None:
        self._sets = sets
        top = np.maximum.accumulate(np.maximum.reduceat(eta[sets.order], sets.starts))
        ends = np.append(np.flatnonzero(np.diff((top - top[0]) // _WIDEST)) + 1, len(top))
        self._runs = list(pairwise([0, *ends]))
        self._scale = top[ends - 1].repeat(np.diff(ends, prepend=0))
        self._carry = np.exp(-np.diff(self._scale, prepend=self._scale[0]))
        relative = eta - self._scale[sets.segment]
        self._risk = sets.weight * np.exp(relative)
        self._total = self._forward(np.bincount(sets.segment, self._risk))
        own, before = self._total[sets.at], np.append(0.0, self._total[:-1]) * self._carry
        mixture = sets.share * own + (1 - sets.share) * before[sets.at]
        self._own_part = sets.share * own / mixture
        self.value = float(sets.count @ np.log(mixture) - sets.events @ relative)

    @property
    def log_totals(self) -> Floats:
        return np.log(self._total) + self._scale

    @property
    def gradient(self) -> Floats:
        return self._expected - self._sets.events

    def hessian_times(self, directions: Floats) -> Floats:
        """Each term is a covariance under the shares of risk, so it needs only running means."""
        risks, bend = self._second_order
        means = self._forward(risks @ directions)
        means /= self._total[:, None]
        pulls = self._slopes[:, None] * means
        if bend.any():
            jumps = bend[1:, None] * np.diff(means, axis=0)
            pulls[1:] -= jumps
            pulls[:-1] += jumps
        pulls /= self._total[:, None]
        return self._expected[:, None] * directions - risks.T @ self._backward(pulls)

    @lazy
    def _slopes(self) -> Floats:
        """Of the loss, in the log of each running sum."""
        slopes = self._by_segment(self._own_part)
        slopes[:-1] += self._by_segment(1 - self._own_part)[1:]
        return slopes

    @lazy
    def _expected(self) -> Floats:
        """The number of events that each row is expected to have had."""
        return self._risk * self._backward(self._slopes / self._total)[self._sets.segment]

    @lazy
    def _second_order(self) -> tuple[Any, Floats]:
        layout = self._risk, self._sets.segment, np.arange(len(self._risk) + 1)
        return sparse.csc_array(layout), self._by_segment(self._own_part * (1 - self._own_part))

    def _by_segment(self, by_term: Floats) -> Floats:
        return np.bincount(self._sets.at, self._sets.count * by_term, len(self._total))

    def _forward(self, values: Floats) -> Floats:
        """Running sums, in place."""
        for start, end in self._runs:
            if start:
                values[start] += self._carry[start] * values[start - 1]
            np.cumsum(values[start:end], axis=0, out=values[start:end])
        return values

    def _backward(self, values: Floats) -> Floats:
        """The transpose of `_forward`."""
        for start, end in reversed(self._runs):
            run = values[start:end][::-1]
            np.cumsum(run, axis=0, out=run)
            if start:
                values[start - 1] += self._carry[start] * values[start]
        return values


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
