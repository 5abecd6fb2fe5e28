"""A whole fit of a graph with two priors: a grid for the second scale, and a path at each value.

At each point the convex fit with the same weights at zero is the start for EM. The mode is scored
by its refit without shrinkage, or by folds.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._data._dataset import Estimate
from hal_cvx._data._two_priors import Size, TwoPriors
from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._fit import Fit, Settings, fit_model, prepare
from hal_cvx._model._common import Floats, InfeasibleError, SolverError, UnboundedError
from hal_cvx._mstep._routes import without_handing_back
from hal_cvx._priors._scales import left_out, with_scales
from hal_cvx._priors._sum import Sum
from hal_cvx._tuning._criteria import DECISIVE, Charges, name_of
from hal_cvx._tuning._folds import mean_and_error, read_splits
from hal_cvx._tuning._path import Path
from hal_cvx._tuning._progress import in_parallel, progress

_LOOSE = Limits(max_iter=6, tol=3e-3, rough=True)  # only the zeros and the rank matter
_REFIT = Limits(max_iter=30, tol=1e-3, rough=True)
_ABOVE_NOISE, _FAINT, _NEGLIGIBLE = (
    6.0,
    1.0,
    0.05,
)  # strengths; the path is finest between the first two
_FINE, _COARSE = 1.2, 2.0  # ratios of one strength to the next
_LIKELY = 1.6  # a strength for the second prior, a little above the noise
_PATIENCE = 2  # clearly worse points that end a path


class _Point(NamedTuple):
    scale: float
    estimate: Estimate
    score: float
    error: float = 0.0


def fit_two_scales(data: TwoPriors, pair: Sum, settings: Settings) -> Fit:
    """As `fit_model`. The ``prior`` of the fit is the pair again."""
    path = None
    if left_out(pair):
        pair, path, estimate = _tuned(data, pair, settings)
        settings = replace(settings, start=data.as_start(estimate))
    fit = fit_model(*data.parted(pair), settings)
    if path is not None:
        shown = _Model(data, pair, settings).prepared.scaled.shown(fit.estimate)
        path.coefs[path.best], path.intercepts[path.best], path.n_nonzero[path.best] = shown
    return replace(fit, prior=pair, path=path)


class _Model:
    """The posterior of one dataset under any scales."""

    def __init__(self, data: TwoPriors, pair: Sum, settings: Settings) -> None:
        self.data, self._unit = data, with_scales(pair, dict.fromkeys(left_out(pair), 1.0))
        self.prepared = prepare(*data.parted(self._unit), settings)
        self.posterior = posterior = self.prepared.posterior
        # A point that ADMM cannot prove is not worth a conic solver's time, unless it is the first.
        self._quick = replace(posterior, mstep=without_handing_back(posterior.mstep))
        self._losses: dict[bytes, float] = {}

    def scale_at(self, name: str) -> Callable[[float], float]:
        """From a strength to the value of this scale."""
        pairs = (with_scales(self._unit, {name: scale}) for scale in (1.0, 2.0))
        one, two = (self.data.strengths(self.data.under(self.posterior, each)) for each in pairs)
        if (
            not (own := np.isfinite(one) & (one != two)).any()
            or (self.posterior.cells.powers != 1).any()
        ):
            raise ValueError(
                "Here a scale can be chosen only among priors with q = 1 and a finite weight at "
                "zero, such as HAL() and Laplace(). Give the scales of any others."
            )
        usual, power = np.median(one[own]), np.median(np.log2(one[own] / two[own]))
        return lambda strength: float((usual / strength) ** (1 / power))

    def modes(self, pairs: Iterable[Sum]) -> Iterator[tuple[Run, Estimate]]:
        """For as long as there are any."""
        convex: Any = self.posterior.loss.origin
        for pair in pairs:
            first = not isinstance(convex, Run)
            posterior = self.data.under(self.posterior if first else self._quick, pair)
            try:
                convex = run_em(self.data.tangent_at_zero(posterior), convex, _LOOSE)
                if posterior.convex:
                    run = convex
                elif first or _has_edges(posterior, convex):
                    run = run_em(posterior, convex, _LOOSE)
            except (UnboundedError, SolverError):
                if first:
                    raise
                return
            yield run, self.prepared.in_user_units(run.x)

    def refitted_loss(self, run: Run, estimate: Estimate, size: Size) -> float:
        relaxed: Posterior = self.data.relaxed(self._quick, run.x, estimate)
        if (key := np.append(relaxed.weights_at_zero, size).tobytes()) not in self._losses:
            # Where a refit has no finite estimate, the mode itself shows what can be had.
            self._losses[key] = relaxed.loss.at(run.x).value
            with suppress(InfeasibleError, UnboundedError, SolverError):
                self._losses[key] = run_em(relaxed, run, _REFIT).end.loss.value
        return self._losses[key]


def _tuned(data: TwoPriors, pair: Sum, settings: Settings) -> tuple[Sum, Path, Estimate]:
    (name, *others), model, choice = left_out(pair), _Model(data, pair, settings), settings.choice
    if len(others) > 1 or (others and not others[0].startswith("second")):
        raise ValueError("prior may leave out only one scale here. Give the others.")
    if others:
        tried = _grid(model, pair, name, others[0], settings)
        best = np.array([[scale, _least(path)] for scale, path in sorted(tried.items())[::-1]])
        winner = best[best[:, 1].argmin(), 0]
        pair, points = with_scales(pair, {others[0]: float(winner)}), tried[winner]
        grids = {_public(data, others[0]): best}
    else:
        points, grids = _path(model, pair, name, settings), None
    scales, estimates, scores, errors = map(list, zip(*points, strict=True))
    index = _chosen(np.array(scores), np.array(errors) * choice.one_standard_error)
    shown = zip(*map(model.prepared.scaled.shown, estimates), strict=True)
    coefs, means, counts = map(np.array, shown)
    by_folds = np.array(errors) if choice.criterion == "cv" else None
    verdict = np.array(scores), by_folds, name_of(choice.criterion), index
    path = Path(np.array(scales), coefs, means, counts, *verdict, _public(data, name), grids)
    return with_scales(pair, {name: scales[index]}), path, estimates[index]


def _grid(
    model: _Model, pair: Sum, name: str, second: str, settings: Settings
) -> dict[float, list[_Point]]:
    """Paths by the second scale: from a likely value each way, until one is clearly worse."""
    strengths, scale_at = model.data.second_strengths(model.posterior), model.scale_at(second)
    middle, tried = int(np.abs(np.log(strengths / _LIKELY)).argmin()), dict[float, list[_Point]]()
    for side in (strengths[middle::-1], strengths[middle + 1 :]):
        for scale in progress(list(map(scale_at, side)), "path"):
            tried[scale] = path = _path(model, with_scales(pair, {second: scale}), name, settings)
            best = min((each for path in tried.values() for each in path), key=lambda p: p.score)
            if _least(path) > best.score + (best.error or DECISIVE):
                break
    return tried


def _has_edges(posterior: Posterior, run: Run) -> bool:
    return bool(posterior.cells.lengths(run.x)[posterior.weights_at_zero > 0].any())


def _least(path: list[_Point]) -> float:
    return min(point.score for point in path)


def _path(model: _Model, pair: Sum, name: str, settings: Settings) -> list[_Point]:
    """From the emptiest fit until it is well past the best, or saturates."""
    loss, criterion, scale_at = (
        model.posterior.loss,
        settings.choice.criterion,
        model.scale_at(name),
    )
    scales = list(map(scale_at, _strengths(loss.n_samples)))
    pairs = [with_scales(pair, {name: scale}) for scale in scales]
    points: list[_Point] = []
    for scale, (run, estimate) in zip(scales, model.modes(pairs), strict=False):
        size, order = model.data.size(estimate), estimate.coef.shape[-1]
        if points and size.df > loss.n_observations / 2:
            break
        # Cross-validation likes about as many edges as AIC does.
        rule = "aic" if criterion == "cv" else criterion
        charges = Charges.of(rule, loss.n_samples, order * (order - 1) // 2)
        score = 2 * model.refitted_loss(run, estimate, size) + charges(*size)
        points.append(_Point(scale, estimate, score))
        if _is_past_best(np.array([point.score for point in points])):
            break
    if criterion != "cv":
        return points
    splits = read_splits(model.data, settings.choice.cv)
    jobs = [(model.data, split, pairs[: len(points)], settings) for split in splits]
    totals = np.array(in_parallel(_held_out, jobs, settings.choice.n_jobs, "folds"))
    sizes = np.array([model.data.weight[test].sum() for _, test in splits])
    verdicts = zip(points, *mean_and_error(totals / sizes[:, None], sizes), strict=True)
    return [point._replace(score=score, error=error) for point, score, error in verdicts]


def _held_out(data: Any, split: Any, pairs: list[Sum], settings: Settings) -> Floats:
    """A fold whose path ends early keeps its last fit from there on."""
    train, test = map(data.resampled, split)
    totals = [test.total_loss(each) for _, each in _Model(train, pairs[0], settings).modes(pairs)]
    return np.pad(totals, (0, len(pairs) - len(totals)), "edge")


def _strengths(n_samples: float) -> list[float]:
    """No correlation gives a z-score above the root of n."""
    doublings = max(np.ceil(np.log(n_samples**0.5 / _ABOVE_NOISE) / np.log(_COARSE)), 0)
    strengths = [_ABOVE_NOISE * _COARSE**doublings]
    while (last := strengths[-1]) > _NEGLIGIBLE:
        strengths.append(last / (_FINE if _FAINT < last <= _ABOVE_NOISE else _COARSE))
    return strengths


def _is_past_best(scores: Floats) -> bool:
    last = scores[-_PATIENCE:]
    return (
        len(scores) > _PATIENCE
        and bool((last > scores.min() + DECISIVE).all())
        and last[-1] >= last[0]
    )


def _chosen(scores: Floats, errors: Floats) -> int:
    """Of equal scores, the last shrinks least. Within a standard error, the first is sparsest."""
    best = int(np.flatnonzero(scores == scores.min())[-1])
    return int(np.argmax(scores <= scores[best] + errors[best])) if errors.any() else best


def _public(data: TwoPriors, name: str) -> str:
    """As the estimator names that scale."""
    return name.removeprefix("first__").replace(
        "second", data.second_name, name.startswith("second")
    )
