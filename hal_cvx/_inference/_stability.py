"""Stability selection on complementary halves, with a bound on false selections."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hal_cvx._data._dataset import Dataset
from hal_cvx._data._groups import groups_by_stratum
from hal_cvx._em._loop import Limits, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._search import find_modes
from hal_cvx._em._starts import noise_weights
from hal_cvx._fit import Settings, prepare
from hal_cvx._inference._resampling import (
    frequencies,
    quiet,
    refit_all,
    require_resamples,
    strata,
    successes,
)
from hal_cvx._model._cells import Cells
from hal_cvx._model._common import NUMBER, Floats, Ints
from hal_cvx._priors._base import Prior
from hal_cvx._priors._layout import Layout
from hal_cvx._priors._on import targets_by_part
from hal_cvx._priors._scales import by_scale, left_out, under, with_scales
from hal_cvx._tuning._grid import grid

_STEP, _MOST_STEPS = 1.3, 60  # of the scale, on the way from the empty model to the cap
_ROUGH = Limits(max_iter=50, tol=1e-3)  # only the support matters


@dataclass(frozen=True)
class Stability:
    frequency: Floats  # in the shape of the estimate; 1 where there is no penalty
    bound: float


def stability_selection(
    data: Dataset,
    prior: Prior,
    settings: Settings,
    n_resamples: int,
    threshold: float,
    max_false: float,
    random_state: Any,
    n_jobs: int | None,
) -> Stability:
    """Meinshausen and Buhlmann's procedure.

    If each half selects at most ``cap`` of ``count`` candidates, and those without an effect are
    exchangeable and chosen no more often than by guessing, the expected number of them that reach
    the threshold is at most ``cap**2 / ((2 * threshold - 1) * count)``. Using both halves of each
    split makes that true for any number of splits.
    """
    _check(n_resamples, threshold, max_false)
    # A scale tuned on all rows would tie the halves together, so each finds its own.
    scaled, posterior, _ = prepare(data, prior, settings := quiet(settings))
    varied = _varied(prior)
    candidate, count = _candidates(posterior, prior, scaled.layout)
    margin = (2 * threshold - 1) * count
    cap = min(int(np.sqrt(max_false * margin) + 1e-9), count)
    if cap < 1:
        raise ValueError(
            f"With {count} candidates and threshold={threshold:g}, no selection can promise fewer "
            f"than {1 / margin:.3g} false ones. Raise max_false or threshold."
        )
    select = partial(_select, prior, varied, settings, candidate, cap)
    selections = successes(
        refit_all(
            select, partial(_halves, data), n_resamples // 2, random_state, n_jobs, "stability"
        ),
        "They count as selecting nothing, which keeps the bound true.",
    )
    frequency = np.bincount(np.concatenate(selections), minlength=count) / n_resamples
    by_entry = np.where(candidate >= 0, frequency[candidate], candidate == _FREE)
    return Stability(scaled.standardised(by_entry), cap**2 / margin)


_FREE, _CONSTANT = -1, -2


def _varied(prior: Prior) -> str:
    """The scale to weaken: of the parts that select, the first left out, or else the first."""
    listed = zip(by_scale(prior).items(), targets_by_part(prior), strict=True)
    parts = {name: part for (name, part), (_, function) in listed if function is None}
    if not parts:
        raise ValueError(
            "Stability selection selects coefficients, so it needs a prior on those, as in "
            "HAL() + HAL().on(cp.diff). With a prior on an expression alone, use bootstrap."
        )
    names = [name for name in [*left_out(prior), *parts] if name in parts]
    if name := next((name for name in names if parts[name].q <= 1), None):
        return name
    powers = " and ".join(f"{type(part).__name__} has q = {part.q:g}" for part in parts.values())
    raise ValueError(
        f"Stability selection needs a prior that gives exact zeros, with q <= 1; {powers}."
    )


def _candidates(posterior: Posterior, prior: Prior, layout: Layout) -> tuple[Ints, int]:
    """For each entry of ``x``, the number of the set that it is selected with; and their count."""
    pairs = zip(posterior.priors, targets_by_part(prior), strict=True)
    selecting = [term for term, (_, on) in pairs if on is None and (term.cells.powers == 1).all()]
    cells = Cells.join([term.cells for term in selecting])
    posterior = replace(posterior, priors=selecting, cells=cells)
    candidate = np.full(len(posterior.loss.origin), _FREE)
    # Groups that overlap are not kept or dropped whole, so then features are the candidates.
    sets = layout if cells.overlap else cells
    candidate[sets.index] = sets.owner
    candidate[posterior.unpenalised.index] = _FREE
    if layout.informative is not None:
        # Constant columns would flatter the bound, since they can never be selected.
        varying = candidate[layout.index[layout.informative]]
        candidate[(candidate >= 0) & ~np.isin(candidate, varying)] = _CONSTANT
    if not (penalised := candidate >= 0).any():
        raise ValueError("Stability selection needs a penalised coefficient to select.")
    numbers, candidate[penalised] = np.unique(candidate[penalised], return_inverse=True)
    return candidate, len(numbers)


def _select(
    prior: Prior, varied: str, settings: Settings, candidate: Ints, cap: int, data: Dataset
) -> Ints:
    """Weaken the prior until ``cap`` candidates are in. If more enter, keep the largest."""
    posterior = prepare(data, prior, settings).posterior
    # Any other scale left out takes a mild value from its grid, which depends on this half alone.
    others = [name for name in left_out(prior) if name != varied]
    mild = {name: grid(posterior, prior, name)[1] for name in others}
    posterior = under(posterior.pilot, with_scales(prior, mild), varied)
    terms: Any = posterior.priors
    loss, at_zero, members = posterior.loss, posterior.weights_at_zero, candidate >= 0

    def sizes(x: Floats) -> Floats:
        squares = (x / loss.units)[members] ** 2
        return np.bincount(candidate[members], squares) / np.bincount(candidate[members])

    x, absorbing = loss.origin, np.isinf(at_zero).any()
    # Begin where zero, or a coefficient of the size of the noise, is held firmly.
    noise, probe = noise_weights(posterior, x), np.zeros(len(x))
    if absorbing:
        probe[posterior.cells.index] = (1 / noise)[posterior.cells.owner]
    weights = np.concatenate([term.at(probe).weights for term in terms])
    moving = np.concatenate([(term.weights_at_zero > 0) & (not term.held) for term in terms])
    factor = np.median((weights / noise)[moving if moving.any() else at_zero > 0]) / 1.5
    for _ in range(1 if posterior.improper else _MOST_STEPS):
        weaker = posterior.rescaled(factor)
        if absorbing:
            x = find_modes(weaker, "auto", _ROUGH)[0].x
        else:
            x = run_em(weaker.with_fixed_scale(x), x, _ROUGH).x
        if np.count_nonzero(sizes(x)) >= cap:
            break
        factor *= _STEP
    return np.argsort(-sizes(x), kind="stable")[: min(cap, np.count_nonzero(sizes(x)))]


def _halves(data: Dataset, rng: np.random.Generator) -> list[Dataset]:
    """Two disjoint halves. A row whose weight is a whole number stands for that many rows."""
    if data.groups is not None:
        return _halves_of_groups(data, rng)
    weight, factors = frequencies(data)
    first = np.zeros(len(weight))
    whole = np.array_equal(weight, np.round(weight)) and weight.sum() < 1e9
    for rows in strata(data):
        copies = weight[rows].astype(int) if whole else np.ones(len(rows), int)
        half = (copies.sum() + rng.integers(2)) // 2
        first[rows] = rng.multivariate_hypergeometric(copies, half) * (1 if whole else weight[rows])
    halves = first * factors, (weight - first) * factors
    return [data.resampled(np.flatnonzero(w), w[w > 0]) for w in halves]


def _halves_of_groups(data: Dataset, rng: np.random.Generator) -> list[Dataset]:
    assert data.groups is not None
    order = np.concatenate([rng.permutation(each) for each in groups_by_stratum(data)])
    halves = (np.isin(data.groups, order[first::2]) for first in (0, 1))
    return [data.resampled(np.flatnonzero(half & (data.weight > 0))) for half in halves]


def _check(n_resamples: Any, threshold: Any, max_false: Any) -> None:
    require_resamples(n_resamples)
    if n_resamples % 2:
        raise ValueError(f"n_resamples must be even, as halves come in pairs; got {n_resamples}.")
    if not isinstance(threshold, NUMBER) or not 0.5 < threshold <= 1:
        raise ValueError(f"threshold must be above 0.5 and at most 1; got {threshold!r}.")
    if not isinstance(max_false, NUMBER) or not 0 < max_false < np.inf:
        raise ValueError(f"max_false must be a positive, finite number; got {max_false!r}.")
