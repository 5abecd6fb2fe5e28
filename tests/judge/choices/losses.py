"""The documented losses in NumPy, each up to a constant of the data.

A scale or shape that is not given is profiled out. Where a loss has a natural zero, a perfect fit
has that value, so that a share of a held-out loss means something.
"""

import numpy as np
from scipy.optimize import brentq, linprog
from scipy.special import digamma, expit, gammaln, log_ndtr, log_softmax, xlogy

from tests.judge.choices.newton import minimise

PSEUDO_RESIDUAL = 1e-4  # an estimated scale has one extra residual, of this share of y's spread
LARGEST_EXPONENT = 100.0  # keeps the trial points of a line search finite
HUBER_TAILS = 1e-2  # a little curvature in the tails keeps Newton steps short
DEPENDENT = 1e-10  # a singular value this small beside the largest is the rounding of a copy
PRECISE_ROOT = 1e-7  # in a log scale; the profile is flat there, so its error is the square


class Loss:
    """A function of ``eta = A @ x``, which has ``width`` unknowns for each column of ``A``."""

    width, has_intercept = 1, True

    def __init__(self, y):
        self.y, self.observations = y, len(y)

    def expand(self, A, x):
        """The value, the gradient and a semidefinite Hessian."""
        raise NotImplementedError

    def least(self, A, bounds=None):
        """The infimum over ``x``."""
        x = minimise(lambda x: self.expand(A, x), self.start(A), bounds)
        return self.expand(A, x)[0]

    def start(self, A):
        return np.zeros(A.shape[1] * self.width)


class RowLoss(Loss):
    """A sum over rows, with at most one scale or shape."""

    def __init__(self, y, given=1.0):
        super().__init__(y)
        self.given = given

    def rows(self, eta, scale):
        """Each row's loss, slope and curvature."""
        raise NotImplementedError

    def profile(self, eta):
        """The best scale, and the terms of the loss that hold only the scale."""
        raise NotImplementedError

    def expand(self, A, x):
        eta = A @ x
        scale, rest = (self.given, 0.0) if self.given else self.profile(eta)
        value, slope, curvature = self.rows(eta, scale)
        return value.sum() + rest, slope @ A, (A.T * curvature) @ A

    def held_out(self, eta, train, test):
        return self.rows(eta[:, 0], self.given or 1.0)[0][test].sum()


class Gaussian(RowLoss):
    """``given`` is the variance."""

    def rows(self, eta, variance):
        residual = eta - self.y
        return residual**2 / (2 * variance), residual / variance, 1 / variance

    def profile(self, eta):
        n, pseudo = len(eta), PSEUDO_RESIDUAL**2 * self.y.var()
        variance = (np.sum((eta - self.y) ** 2) + pseudo) / n
        return variance, n / 2 * np.log(variance) + pseudo / (2 * variance)

    def least(self, A, bounds=None):
        if bounds is None:
            return self.expand(A, np.linalg.lstsq(A, self.y, rcond=DEPENDENT)[0])[0]
        return super().least(A, bounds)


class ScaleFamily(RowLoss):
    """``rho((eta - y) / scale)``. The extra residual makes ``n + 1`` rows for the scale."""

    def rho(self, z):
        """Its value, slope and curvature."""
        raise NotImplementedError

    def rows(self, eta, scale):
        value, slope, curvature = self.rho((eta - self.y) / scale)
        return value, slope / scale, curvature / scale**2

    def profile(self, eta):
        residual, count = eta - self.y, len(eta) + 1

        def descent(scale):
            return self.rho(residual / scale)[1] @ residual / scale - count

        spread = np.sqrt(np.mean(residual**2))
        scale = _root(descent, spread / 100, spread * 3)
        return scale, count * np.log(scale)

    def start(self, A):
        return np.linalg.lstsq(A, self.y, rcond=DEPENDENT)[0]


class Huber(ScaleFamily):
    delta = 1.345

    def rho(self, z):
        slope = np.minimum(np.maximum(z, -self.delta), self.delta)
        return slope * (z - slope / 2), slope, np.where(slope == z, 1.0, HUBER_TAILS)


class StudentT(ScaleFamily):
    df = 4.0

    def rho(self, z):
        # The curvature is that of EM's bound, since the true one can be negative.
        trust = (self.df + 1) / (self.df + z**2)
        return (self.df + 1) / 2 * np.log1p(z**2 / self.df), trust * z, trust


class Pinball(Loss):
    def __init__(self, y, quantile, given=1.0):
        super().__init__(y)
        self.quantile, self.given = quantile, given

    def least(self, A, bounds=None):
        assert bounds is None
        # The dual programme, which has only a variable for each row.
        slopes = (self.quantile - 1, self.quantile)
        total = -linprog(-self.y, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=slopes).fun
        return total / self.given if self.given else (len(A) + 1) * np.log(total)


class Logistic(RowLoss):
    def __init__(self, y, balanced=False):
        super().__init__(y)
        self.weight = 0.5 / np.where(y, y.mean(), 1 - y.mean()) if balanced else 1.0

    def rows(self, eta, _):
        sign = 1 - 2 * self.y
        wrong = expit(sign * eta)
        terms = np.logaddexp(0, sign * eta), sign * wrong, wrong * expit(-sign * eta)
        return [self.weight * each for each in terms]


class Probit(RowLoss):
    def rows(self, eta, _):
        sign = 2 * self.y - 1
        log_right = log_ndtr(sign * eta)
        mills = np.exp(-(eta**2) / 2 - log_right) / np.sqrt(2 * np.pi)
        return -log_right, -sign * mills, mills * (mills + sign * eta)


class LogLink(RowLoss):
    def start(self, A):
        return np.r_[np.log(self.y.mean()), np.zeros(A.shape[1] - 1)]


class Poisson(LogLink):
    def rows(self, eta, _):
        y, mean = self.y, _exp(eta)
        return mean - y - y * np.minimum(eta, LARGEST_EXPONENT) + xlogy(y, y), mean - y, mean


class NegativeBinomial(LogLink):
    """``given`` is the shape."""

    shapes = (1e-3, 1e5)  # the larger is as good as Poisson's infinite shape

    def rows(self, eta, shape):
        y, log_odds = self.y, eta - np.log(shape)
        share = expit(log_odds)
        value = (y + shape) * np.logaddexp(0, log_odds) - y * log_odds
        return value, (y + shape) * share - y, (y + shape) * share * (1 - share)

    def profile(self, eta):
        y, mean = self.y, _exp(eta)

        def descent(shape):
            fit = (mean - y) / (shape + mean) - np.log1p(mean / shape)
            return np.sum(digamma(y + shape) - digamma(shape) + fit)

        shape = _root(descent, *self.shapes)
        return shape, np.sum(gammaln(shape) - gammaln(y + shape))


class Gamma(LogLink):
    """``given`` is the shape."""

    shapes = (1e-3, 1e10)

    def rows(self, eta, shape):
        log_ratio = np.log(self.y) - eta
        ratio = _exp(log_ratio)
        return shape * (ratio - 1 - log_ratio), shape * (1 - ratio), shape * ratio

    def profile(self, eta):
        misfit = self.rows(eta, 1.0)[0].mean()
        shape = _root(lambda shape: np.log(shape) - digamma(shape) - misfit, *self.shapes)
        return shape, len(eta) * (gammaln(shape) + shape * (1 - np.log(shape)))


class Tweedie(LogLink):
    """Of power 1.5."""

    def rows(self, eta, _):
        up, down = _exp(eta / 2), self.y * _exp(-eta / 2)
        return 2 * (up + down) - 4 * np.sqrt(self.y), up - down, (up + down) / 2


class Multinomial(Loss):
    """The first class is the reference."""

    def __init__(self, y):
        super().__init__(y)
        self.indicators = y[:, None] == np.unique(y)
        self.width = self.indicators.shape[1] - 1

    def expand(self, A, x):
        eta = A @ x.reshape(-1, self.width)
        log_p = log_softmax(np.column_stack([np.zeros(len(A)), eta]), axis=1)
        p = np.exp(log_p[:, 1:])
        # As a sum of squares, which rounding cannot make indefinite under separation.
        contrasts = np.eye(self.width + 1)[:, 1:] - p[:, None, :]
        roots = np.exp(log_p / 2)[:, :, None] * contrasts
        root = np.einsum("ij,ick->icjk", A, roots).reshape(-1, len(x))
        gradient = A.T @ (p - self.indicators[:, 1:])
        return -log_p[self.indicators].sum(), gradient.ravel(), root.T @ root

    def held_out(self, eta, train, test):
        return -log_softmax(eta[test], axis=1)[self.indicators[test]].sum()


class Cox(Loss):
    """For times without ties. It counts events."""

    has_intercept = False

    def __init__(self, y):
        self.y, self.events = y, y[:, 1] == 1
        self.observations = int(self.events.sum())
        self.barred = np.where(y[:, 0] >= y[self.events, :1], 0.0, -np.inf)  # events by rows

    def expand(self, A, x):
        eta = A @ x
        at_risk = eta + self.barred
        top = at_risk.max(axis=1)
        risks = np.exp(at_risk - top[:, None])
        totals = risks.sum(axis=1)
        shares = risks / totals[:, None]
        means = shares @ A
        value = np.sum(np.log(totals) + top - eta[self.events])
        hessian = (A.T * shares.sum(axis=0)) @ A - means.T @ means
        return value, np.sum(means - A[self.events], axis=0), hessian

    def held_out(self, eta, train, test):
        """What the test rows add to the partial likelihood of the training rows."""
        one = np.ones(1)
        return self.expand(eta, one)[0] - Cox(self.y[train]).expand(eta[train], one)[0]


class Tasks(Loss):
    """A loss of its own, with its own scale, for each column of ``y``."""

    def __init__(self, y, loss):
        self.tasks = [loss(column) for column in y.T]
        self.width, self.observations = y.shape[1], y.size

    def least(self, A, bounds=None):
        return sum(task.least(A, bounds) for task in self.tasks)


def _exp(x):
    return np.exp(np.minimum(x, LARGEST_EXPONENT))


def _root(falling, low, high):
    """Where a falling function of a positive number is zero, or else the nearer end."""
    if falling(high) >= 0:
        return high
    if falling(low) <= 0:
        return low
    logs = np.log([low, high])
    return np.exp(brentq(lambda log: falling(np.exp(log)), *logs, xtol=PRECISE_ROOT))
