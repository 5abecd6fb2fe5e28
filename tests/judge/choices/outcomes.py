"""Drawing ``y``. Each call of ``signal()`` gives the design's terms with new effects."""

import numpy as np

# Huber and Quantile pull in a row at 20 median residuals, and then score other rows than ours.
LARGEST_NOISE = 6.0
RARE_SHARE, FEWEST_IN_CLASS = 0.06, 6  # every fold has to hold some of the rare class


def normal(rng, signal, rare):
    eta = signal()
    return 3 + eta + rng.standard_normal(len(eta))


def in_any_units(rng, signal, rare):
    return normal(rng, signal, rare) * 10.0 ** rng.integers(-3, 4)


def heavy_tailed(rng, signal, rare):
    eta = signal()
    return eta + rng.standard_t(3, len(eta)).clip(-LARGEST_NOISE, LARGEST_NOISE)


def counts(rng, signal, rare):
    return rng.poisson(_mean(signal, rare)).astype(float)


def overdispersed(rng, signal, rare):
    return rng.poisson(rng.gamma(2, _mean(signal, rare) / 2)).astype(float)


def amounts(rng, signal, rare):
    return rng.gamma(3, _mean(signal, rare) / 3)


def claims(rng, signal, rare):
    """Amounts in the thousands, with exact zeros."""
    return rng.gamma(2 * counts(rng, signal, rare), 1000)


def binary(rng, signal, rare):
    eta = 2 * signal()
    return _top(eta + rng.logistic(size=len(eta)), RARE_SHARE if rare else 0.4).astype(float)


def classes(rng, signal, rare):
    eta = 1.5 * np.column_stack([signal() for _ in range(rng.integers(3, 5))])
    utility = eta + rng.gumbel(size=eta.shape)
    # Each class in turn takes the rows that like it most, so that none is empty.
    n, count = eta.shape
    y, left = np.zeros(n, int), np.arange(n)
    for label in range(count - 1, 0, -1):
        share = RARE_SHARE if rare and label == count - 1 else 1 / (label + 1)
        taken = _top(utility[left, label] - utility[left, :label].max(axis=1), share)
        y[left[taken]], left = label, left[~taken]
    return y


def lifetimes(rng, signal, rare):
    lifetime = rng.exponential(np.exp(-signal()))
    follow_up = rng.exponential(size=len(lifetime))
    event = _top(follow_up / lifetime, 2 * RARE_SHARE if rare else 0.7)
    follow_up *= np.median(np.sort(lifetime / follow_up)[event.sum() - 1 :][:2])  # to match it
    return np.column_stack([np.where(event, lifetime, follow_up), event])


def tasks(rng, signal, rare):
    return np.column_stack([normal(rng, signal, rare) for _ in range(rng.integers(2, 4))])


def _mean(signal, rare):
    return np.exp(signal() / 2 + (-1 if rare else 1))


def _top(values, share):
    count = max(FEWEST_IN_CLASS, round(share * len(values)))
    return values >= np.sort(values)[-count]
