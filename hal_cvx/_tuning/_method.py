"""Search for the best support, and then follow a path under the noise that it leaves."""

from dataclasses import replace
from typing import NamedTuple

from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import Floats
from hal_cvx._tuning._criteria import DECISIVE, EBIC, SAME_SCORE
from hal_cvx._tuning._filling import refined, steered_to
from hal_cvx._tuning._penalties import Penalties
from hal_cvx._tuning._refits import Refit, Refits
from hal_cvx._tuning._row_refits import refits_of
from hal_cvx._tuning._search import Search
from hal_cvx._tuning._walk import Walk


class Guide(NamedTuple):
    """A support, with the penalties under the noise scale that it leaves."""

    penalties: Penalties
    refits: Refits
    fit: Refit
    criterion: str | EBIC | None = None  # by which it is the best


def emptiest(posterior: Posterior, design_effects: Floats | None = None) -> Guide:
    refits = refits_of(penalties := Penalties(posterior))
    refits.allow_for(design_effects)
    return Guide(penalties, refits, refits.emptiest())


def searched(guide: Guide, criterion: str | EBIC) -> Guide:
    """The best support. The noise scale is always that of the best by the extended BIC."""
    if guide.criterion == criterion:
        return guide
    estimates_scale = guide.refits.loss.estimates_scale
    if estimates_scale and criterion != "ebic":
        guide = searched(guide, "ebic")
    penalties, refits, fit, _ = guide
    fit = Search(refits, refits.charges(criterion)).best_from(fit)
    if estimates_scale and criterion == "ebic":
        penalties = Penalties(penalties.free, fit.x)
    return Guide(penalties, refits, fit, criterion)


def fit_paths(start: Guide, criterion: str | EBIC) -> list[Walk]:
    """The path, and if it has missed the best support by far, another that is guided by that."""
    if not start.penalties.quadratic:  # whose whole path is cheap, and the same under any noise
        start = searched(start, "ebic" if criterion == "cv" else criterion)
    penalties, refits, guide, _ = start
    walk = Walk(penalties, refits, criterion, guide)
    walk.go_past_best()
    if walk.selects:
        walk.guide = _best_support(walk)
        walk.points = steered_to(walk, walk.guide)
        return [walk]
    walks = [walk]
    if _missed_the_guide(walk):
        walks.append(Walk(penalties, refits, criterion, guide, guided=True))
        walks[-1].go_past_best()
    if penalties.sparse and not walk.by_folds:
        for each in walks:
            each.points = refined(each)
    return walks


def _best_support(walk: Walk) -> Refit:
    """The guide, unless the path leads somewhere better.

    The criterion knows nothing of ``relative_scale``. So the path decides on the cells that it
    singles out.
    """
    search, ordinary = Search(walk.refits, walk.charges), walk.refits.ordinary
    point = walk.points[walk.scores.argmin()]
    # Even the emptiest fit is saturated if a weak part of a sum leaves other unknowns free.
    on_path = walk.guide if walk.saturates(point) else point.refit
    if not ordinary.all():
        return replace(search, movable=ordinary).best_from(on_path)
    search.ends.add(walk.guide.support.tobytes())
    rivals = search.descend(on_path), walk.guide
    return search.shaken(min(rivals, key=lambda fit: round(walk.score(fit) / SAME_SCORE)))


def _missed_the_guide(walk: Walk) -> bool:
    """Whether the modes on a path are all far worse than one that they might have had."""
    penalties = walk.penalties
    if penalties.held.loss.convex and not (penalties.concave and penalties.sparse):
        return False
    charges = walk.refits.charges("ebic")
    least = min(point.refit.score(charges) for point in walk.points)
    return least > walk.guide.score(charges) + DECISIVE
