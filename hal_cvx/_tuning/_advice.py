"""Warnings about a choice: each names its cause, and a cure that applies."""

from dataclasses import replace

from hal_cvx._data._dataset import Dataset
from hal_cvx._em._result import warn
from hal_cvx._model._common import UnboundedError
from hal_cvx._tuning._criteria import DECISIVE, EBIC
from hal_cvx._tuning._modes import Point
from hal_cvx._tuning._refits import Refit
from hal_cvx._tuning._search import Search
from hal_cvx._tuning._walk import End, Walk

_USUAL_GAMMA = 0.5  # Foygel and Drton (2010)
_MORE_EDGES = 5  # and over twice as many, make a gross difference
_WITHIN_REACH = 0.7  # of that size; from there a thorough search may get to it
_UNLIKE = 10.0  # the ratio of two tasks' spreads that one prior cannot suit


def advise(data: Dataset, walk: Walk, criterion: str | EBIC, chosen: Point, is_last: bool) -> None:
    found = [
        _at_the_end(walk, criterion, chosen, is_last),
        _out_of_reach(walk, chosen.refit),
        _unlike_tasks(walk),
    ]
    if data.is_graph and criterion == "ebic" and walk.penalties.sparse:
        found.append(_too_strict(walk, chosen.refit))
    for message in filter(None, found):
        warn(message, UserWarning)


def _too_strict(walk: Walk, chosen: Refit) -> str | None:
    charges = walk.refits.charges(EBIC(_USUAL_GAMMA))
    least = max(2 * chosen.df + 1, chosen.df + _MORE_EDGES)
    if least > walk.refits.size(walk.refits.candidates):
        return None
    other = min((point.refit for point in walk.points), key=lambda fit: fit.score(charges))
    if walk.selects:
        search = Search(walk.refits, charges, walk.refits.ordinary)
        if (dense := search.worth_a_look(other)) is not None and walk.refits.size(dense) < least:
            return None
        other = replace(search, thorough=False, ends=set()).best_from(other)
        other = search.best_from(other) if other.df >= _WITHIN_REACH * least else other
    if other.df < least:
        return None
    return (
        f"criterion='ebic' keeps {chosen.df:.0f} edges, and the value that is usual for graphs "
        f"would keep about {other.df:.0f}. Try criterion=hal.EBIC(gamma={_USUAL_GAMMA}). To keep "
        "this choice without a warning, pass hal.EBIC(gamma=1)."
    )


def _at_the_end(walk: Walk, criterion: str | EBIC, chosen: Point, is_last: bool) -> str | None:
    refits, opening = walk.refits, f"criterion={criterion!r} favours the densest fit on the path"
    if is_last and walk.end is End.RUNAWAY and refits.loss.indefinite:
        return f"{opening}, as weaker priors have no mode. {walk.failure}"
    if is_last and walk.end is End.RUNAWAY:
        return (
            f"{opening}. Weaker priors have no finite mode, as when the columns separate the "
            "outcomes or are collinear. Add a part that bounds the coefficients, as in "
            "HAL() + Normal(sigma=10)."
        )
    if not (_fills_the_room(walk) if walk.selects else is_last and walk.end is End.SATURATED):
        return None
    size = (walk.guide if walk.selects else chosen.refit).df
    cause = (
        f"{opening}, which stops at {size:.0f} coefficients, before the model "
        f"saturates its {refits.loss.n_observations:.0f} observations."
    )
    if criterion == "cv":
        return f"{cause} A weaker prior may predict better still. To try one, give its scale."
    if criterion == "ebic":
        return (
            f"{cause} The rows may be too few for so many effects. To predict, use "
            "criterion='cv'. Or a noise scale that was given may be too small."
        )
    return (
        f"{cause} With many columns for the rows, this criterion fits noise. Use "
        "criterion='ebic' to select, or 'cv' to predict."
    )


def _fills_the_room(walk: Walk) -> bool:
    refits, best = walk.refits, walk.guide
    waiting = refits.widths[refits.candidates & ~best.support]
    return bool(len(waiting) and best.df + waiting.min() > refits.largest())


def _out_of_reach(walk: Walk, chosen: Refit) -> str | None:
    gap = walk.score(chosen) - walk.score(walk.guide)
    if not walk.selects or walk.penalties.shared or not gap > DECISIVE or _fills_the_room(walk):
        return None
    opening = (
        f"Another support, of {walk.guide.df:.0f} coefficients, scores {gap:.1f} better than the "
        "one chosen, but no scale of this prior makes it a mode."
    )
    if walk.refits.loss.indefinite and isinstance(walk.failure, UnboundedError):
        return f"{opening} {walk.failure}"
    if walk.refits.loss.images is not None:
        return (
            f"{opening} The prior shrinks away a change that is small beside the number of entries "
            "that it opens. A smaller shape, as in HAL(a=-0.5), shrinks less, and so does a prior "
            "on fewer differences."
        )
    return (
        f"{opening} The prior shrinks away effects "
        "that are large only because their columns are nearly collinear, or small in their units. "
        "Centre a variable before taking its powers, give the difference of two like columns in "
        "place of one, and use standardize=True."
    )


def _unlike_tasks(walk: Walk) -> str | None:
    loss = walk.refits.loss
    spreads = loss.task_spreads or [1.0]
    if not (loss.estimates_scale and max(spreads) > _UNLIKE * min(spreads)):
        return None
    return (
        f"The spreads of the tasks' targets range from {min(spreads):.3g} to "
        f"{max(spreads):.3g}. One prior spans them all, so it cannot suit each, and may select "
        "badly. Divide each target by its standard deviation."
    )
