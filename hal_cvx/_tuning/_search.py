"""Fitting the path: under which noise scale, and how far."""

from dataclasses import dataclass, replace

import numpy as np

from hal_cvx._em._posterior import Posterior
from hal_cvx._em._starts import noise_weights
from hal_cvx._model._common import Floats
from hal_cvx._tuning._criteria import SAME_SCORE, Criteria, Refit
from hal_cvx._tuning._exchange import exchange, restarted
from hal_cvx._tuning._modes import RATIO, Point, modes_along_path
from hal_cvx._tuning._penalties import Penalties
from hal_cvx._tuning._progress import progress
from hal_cvx._tuning._release import variance_ratio
from hal_cvx._tuning._saturated import most_gain, saturated_fit

_MOST_PASSES = 5
_SAME_NOISE = 1.3  # the ratio of two noise variances that are as good as equal
_PATIENCE = 6  # the fewest cells by which a path goes past its best fit
# Once a path holds this share of a small graph's edges, dropping edges from the full graph finds
# better supports than its own dense end would, and sooner.
_DENSE, _SMALL = 0.15, 500
_NEGLIGIBLE = 0.01  # a lambda
_COARSE_REACH = 40  # the size that the coarse path goes past, however poor its fits look
_COARSE_ENTRIES = 400  # and the same in coefficients, whose cube is the cost of wide cells


@dataclass(frozen=True)
class FittedPath:
    penalties: Penalties
    criteria: Criteria
    points: list[Point]
    complete: bool  # whether it ends where no weaker prior could do better
    rival: Refit | None  # what backward elimination found, if it was tried

    def scores(self, criterion: str) -> Floats:
        return np.array([self.criteria.score(point.refit, criterion) for point in self.points])

    def exchanged(self, criterion: str) -> Refit:
        """From the best fit, and from a dense one, which holds effects that show only together."""
        best, dense = self.points[self.scores(criterion).argmin()].refit, self.points[-1].refit
        return exchange(self.penalties, self.criteria, [best, self.rival or dense], criterion)


def fit_path(posterior: Posterior, criterion: str) -> FittedPath:
    """The modes from the empty model on, with any better ones that exchanges lead to."""
    penalties = _first_penalties(posterior)
    criteria, best = Criteria(penalties), None
    if posterior.loss.estimates_scale:
        path, best = _under_best_noise(penalties, criteria, criterion)
    else:
        path = _follow(penalties, criteria, criterion)
    if criterion == "cv":
        return path
    best = best if best is not None and criterion == "ebic" else path.exchanged(criterion)
    return replace(path, points=restarted(path.penalties, criteria, path.points, best, criterion))


def _first_penalties(posterior: Posterior) -> Penalties:
    """Under the noise of the empty model, unless a held part would then keep the model empty."""
    penalties = Penalties(posterior)
    if penalties.shared and posterior.loss.estimates_scale:
        excess = posterior.weights_at_zero / noise_weights(penalties.held, penalties.reference)
        if np.median(excess[penalties.candidates & ~penalties.tuned]) > 1:
            return Penalties(posterior, penalties.scaled_lasso())
    return penalties


def _under_best_noise(
    penalties: Penalties, criteria: Criteria, criterion: str
) -> tuple[FittedPath, Refit]:
    """The path under the noise scale of its own best fit by extended BIC, and that fit.

    A path that finds much less noise than it assumed is followed again, since it overshrank.
    """
    # Many effects look like noise until most of them are in. So a coarse path goes far first, and
    # each later one goes past the best fit so far.
    width = penalties.sizes[penalties.candidates].mean() if penalties.candidates.any() else 1
    reach = min(_COARSE_REACH, _COARSE_ENTRIES / width)
    coarse = _follow(penalties, criteria, "ebic", RATIO**3, reach)
    posterior, best = penalties.free, coarse.points[coarse.scores("ebic").argmin()].refit
    for _ in range(_MOST_PASSES):
        guide, penalties = best, Penalties(posterior, best.x)
        path = _follow(penalties, criteria, criterion, reach=_size(penalties, guide))
        best = path.exchanged("ebic")
        if criteria.score(best, "ebic") >= criteria.score(guide, "ebic"):
            break
        if variance_ratio(posterior, best.x, best.x, guide.x) < _SAME_NOISE:
            break
    return path, best


def _follow(
    penalties: Penalties, criteria: Criteria, criterion: str, ratio: float = RATIO, reach: float = 0
) -> FittedPath:
    """Go on until the model is about to saturate, or no denser fit can be expected to win."""
    # Cross-validation likes about as many variables as AIC does.
    guide, by = ("aic", None) if criterion == "cv" else (criterion, criterion)
    most, points, complete = largest_df(penalties, criterion), list[Point](), False
    best, least, full, rival = 0.0, np.inf, saturated_fit(penalties) if by else None, None
    # As a ridge weakens, a held part that selects may come to keep fewer columns.
    thins = penalties.shared and not penalties.sparse
    for point in progress(modes_along_path(penalties, criteria, by, ratio=ratio), "path"):
        if points and point.refit.df > most:
            if thins and penalties.lam(point.scale) > _NEGLIGIBLE:
                continue
            break
        points.append(point)
        size, score = _size(penalties, point.refit), criteria.score(point.refit, guide)
        if by is None and not penalties.tuned.all():
            # Folds judge the fit itself, which under two penalties lags far behind its refit.
            score += 2 * (penalties.free.loss.at(point.x).value - point.refit.loss)
        if score <= least + SAME_SCORE:
            best, least = size, score
        if thins:
            hopeless = False
        elif full is None:
            hopeless = size >= max(best, reach) + max(_PATIENCE, best / 2)
        else:
            beaten = score - most_gain(penalties, point.refit, full) > least
            hopeless = beaten and size >= best + max(_PATIENCE, best / 8)
            if rival is None and not beaten and _DENSE * full.df <= size and full.df <= _SMALL:
                rival = exchange(penalties, criteria, [full], guide)
            if rival is not None and rival is not full:
                hopeless |= size >= _size(penalties, rival) and criteria.score(rival, guide) < least
        complete = (hopeless and full is not None) or _unshrunk(penalties, point)
        if hopeless or complete:
            break
    else:
        complete = penalties.lam(points[-1].scale) < _NEGLIGIBLE or not _most_entries(penalties)
    return FittedPath(penalties, criteria, points, complete, rival)


def _size(penalties: Penalties, fit: Refit) -> float:
    return fit.selected if penalties.sparse else fit.df


def largest_df(penalties: Penalties, criterion: str) -> float:
    """The size beyond which a fit counts as saturated, like glmnet's ``dfmax``."""
    loss, cells = penalties.free.loss, penalties.free.cells
    free = len(loss.origin) - len(np.unique(cells.subset(penalties.optional).index))
    if free + _most_entries(penalties) <= 0.75 * loss.n_observations:
        return np.inf
    share = 0.5 if criterion != "cv" else 0.75 if penalties.sparse else 0.9
    return share * (loss.n_observations - free)


def _most_entries(penalties: Penalties) -> float:
    return penalties.sizes[penalties.candidates & penalties.tuned].sum()


def _unshrunk(penalties: Penalties, point: Point) -> bool:
    """Whether every cell is in and nearly unshrunk, so weaker priors would repeat this fit."""
    loss, refit = penalties.held.loss, point.refit
    if not penalties.tuned.all() and penalties.lam(point.scale) < _NEGLIGIBLE:
        return True  # what is still out or shrunk is the work of the held parts
    if not penalties.sparse:
        return refit.df > 0.995 * _most_entries(penalties)
    if (refit.support != penalties.candidates).any():
        return False
    return loss.at(point.x).value - loss.at(refit.x).value < 0.02 * refit.df
