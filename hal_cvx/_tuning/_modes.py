"""The modes of a posterior under ever weaker priors, each warm-started from the one before."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._saddles import past_saddles
from hal_cvx._em._starts import untied
from hal_cvx._model._common import Floats, SolverError, UnboundedError
from hal_cvx._tuning._penalties import LOOSE, Penalties
from hal_cvx._tuning._refits import Refit


@dataclass(frozen=True)
class Point:
    scale: float
    x: Floats
    refit: Refit


class Starts(NamedTuple):
    """Where EM starts at the next scale. Under a concave prior, a mode clings to its start."""

    neighbour: Floats | Run
    lasso: Floats | Run | None = None  # at the last scale
    guide: Floats | None = None

    def as_arrays(self) -> "Starts":
        """These can go to another process."""
        arrays: list[Any] = [each.x if isinstance(each, Run) else each for each in self]
        return Starts(*arrays)


def modes_at(penalties: Penalties, scale: float, starts: Starts) -> tuple[list[Run], Starts]:
    """A mode from each start, and the starts with the lasso moved on to this scale."""
    lam, posterior = penalties.lam(scale), penalties.held.rescaled(scale)
    limits, runs = loose_limits(lam), []
    # Where zero absorbs, nothing would ever enter from the neighbour.
    if starts.lasso is None or not penalties.absorbing:
        runs.append(mode(posterior, starts.neighbour, limits))
    if starts.lasso is not None:
        starts = starts._replace(
            lasso=run_em(penalties.lasso(posterior, lam), starts.lasso, limits)
        )
    for start in (starts.lasso, starts.guide):
        if start is not None:
            with suppress(*((UnboundedError, SolverError) if runs else ())):
                runs.append(mode(posterior, start, limits))
    return runs, starts


def loose_limits(lam: float) -> Limits:
    """Slopes must be known to well within the penalty's own."""
    return replace(LOOSE, tol=LOOSE.tol * min(lam, 1.0))


def mode(posterior: Posterior, start: Floats | Run, limits: Limits) -> Run:
    """A solve that does not stop at a tie between identical columns, and count both."""
    run = past_saddles(posterior, run_em(posterior, start, limits), limits)
    concave = not all(prior.convex for prior in posterior.priors)
    # The entries of an expression tie by chance, and the final solve looks into that.
    if concave and posterior.loss.images is None and (nudged := untied(posterior, run)) is not None:
        return run_em(posterior, nudged, limits, run.solution)
    return run
