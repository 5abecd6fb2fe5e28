"""Search for the best support, and then follow a path under the noise that it leaves."""

from dataclasses import replace

from hal_cvx._em._posterior import Posterior
from hal_cvx._tuning._criteria import DECISIVE, EBIC, SAME_SCORE
from hal_cvx._tuning._filling import refined, steered_to
from hal_cvx._tuning._penalties import Penalties
from hal_cvx._tuning._refits import Refit, Refits
from hal_cvx._tuning._search import Search
from hal_cvx._tuning._walk import Walk


def fit_path(posterior: Posterior, criterion: str | EBIC) -> Walk:
    penalties = Penalties(posterior)
    refits = Refits(penalties)
    guide = refits.emptiest()
    if not penalties.quadratic:  # whose whole path is cheap, and the same under any noise scale
        if posterior.loss.estimates_scale or criterion == "cv":
            guide = Search(refits, refits.charges("ebic")).best_from(guide)
            penalties = (
                Penalties(posterior, guide.x) if posterior.loss.estimates_scale else penalties
            )
            searched = criterion in ("ebic", "cv")
        else:
            searched = False
        if not searched:
            guide = Search(refits, refits.charges(criterion)).best_from(guide)

    walk = Walk(penalties, refits, criterion, guide)
    walk.go_past_best()
    if walk.selects:
        walk.guide = _best_support(walk)
        walk.points = steered_to(walk, walk.guide)
    elif _missed_the_guide(walk):
        walk = Walk(penalties, refits, criterion, guide, guided=True)
        walk.go_past_best()
    if penalties.sparse and not (walk.selects or walk.by_folds):
        walk.points = refined(walk)
    return walk


def _best_support(walk: Walk) -> Refit:
    """The guide, unless the path leads somewhere better.

    The criterion knows nothing of ``relative_scale``. So the path decides on the cells that it
    singles out.
    """
    search, ordinary = Search(walk.refits, walk.charges), walk.refits.ordinary
    on_path = walk.points[walk.scores.argmin()].refit
    if not ordinary.all():
        return replace(search, movable=ordinary).best_from(on_path)
    if (on_path.support == walk.guide.support).all():
        return walk.guide
    return min(
        search.descend(on_path), walk.guide, key=lambda fit: round(walk.score(fit) / SAME_SCORE)
    )


def _missed_the_guide(walk: Walk) -> bool:
    """Whether the modes on a path are all far worse than one that they might have had."""
    penalties = walk.penalties
    if penalties.held.loss.convex and not (penalties.concave and penalties.sparse):
        return False
    charges = walk.refits.charges("ebic")
    least = min(point.refit.score(charges) for point in walk.points)
    return least > walk.guide.score(charges) + DECISIVE
