"""The modes of a posterior under ever weaker priors, each warm-started from the one before."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hal_cvx._em._loop import Run, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._starts import untied
from hal_cvx._model._common import Floats, SolverError, UnboundedError
from hal_cvx._mstep._step import Solution
from hal_cvx._tuning._criteria import Criteria, Refit
from hal_cvx._tuning._penalties import LOOSE, Penalties

RATIO = 1.2  # of one lambda to the next
_MOST_SKIPPED = 4  # steps taken at once
_LARGE = 32  # cells; exchanges fill in between larger fits, so each is a third larger than the last
_LAMBDA_MIN = 1e-3
_MINOR = 0.25  # below this lambda, a part does little beside another that selects


@dataclass(frozen=True)
class Point:
    scale: float
    x: Floats
    refit: Refit


def modes_along_path(
    penalties: Penalties,
    criteria: Criteria,
    criterion: str | None,
    scales: Iterable[float] | None = None,
    ratio: float = RATIO,
) -> Iterator[Point]:
    """A point at each scale, or by default from the empty model down to a negligible penalty.

    Under a concave prior a mode clings to its start. So each point starts both from its neighbour
    and from the lasso, and the better by the criterion, or else by the objective, is kept.
    """
    given = None if scales is None else iter(scales)
    absorbing = np.isinf(penalties.held.weights_at_zero).any()
    neighbour, lam = penalties.lambda_max()
    lasso, first = neighbour, True
    while given is not None or lam > _LAMBDA_MIN * penalties.faintness:
        if (scale := penalties.scale(lam) if given is None else next(given, None)) is None:
            return
        lam, posterior = penalties.lam(scale), penalties.held.rescaled(scale)
        runs, entry = [], lam
        try:
            if first or not absorbing:
                runs.append(mode(posterior, neighbour))
                size = penalties.count(penalties.support(runs[0].x))
                coarse = criterion and size >= _LARGE
                count = size // 3 if coarse and penalties.allows_exchange(runs[0].end.loss) else 1
                if penalties.shared:  # no one weight decides what enters
                    entry = lam if lam > _MINOR else 0.0
                elif penalties.sparse:
                    entry = penalties.next_entry(runs[0], count)
            if penalties.concave:
                lasso = run_em(penalties.convex(posterior, lam), lasso, LOOSE)
                with suppress(*((UnboundedError, SolverError) if runs else ())):
                    runs.append(mode(posterior, lasso))
            if not first and penalties.misleads(neighbour.x):
                runs.append(mode(posterior, penalties.reference))
        except (UnboundedError, SolverError):
            if first:
                raise
            return  # a weaker prior would have no finite mode either
        if criterion is not None and (penalties.sparse or penalties.shared):
            fits = [criteria.assess(run, scale, penalties) for run in runs]
            neighbour = runs[np.argmin([round(criteria.score(fit, criterion), 3) for fit in fits])]
        else:
            neighbour = min(runs, key=lambda run: run.objective)
        yield Point(scale, neighbour.x, criteria.assess(neighbour, scale, penalties))
        if not penalties.count(penalties.candidates):
            return
        # Lambdas at which no cell would enter only repeat this support, so skip them.
        steps = np.ceil(np.log(lam / np.clip(entry, 1e-9 * lam, lam)) / np.log(ratio))
        lam, first = lam / ratio ** np.clip(steps, 1, _MOST_SKIPPED), False


def mode(posterior: Posterior, start: Floats | Run, like: Solution | None = None) -> Run:
    """A loose solve that does not stop at a tie between identical columns, and count both."""
    run = run_em(posterior, start, LOOSE, like)
    concave = not all(prior.convex for prior in posterior.priors)
    if concave and (nudged := untied(posterior, run)) is not None:
        return run_em(posterior, nudged, LOOSE, run.solution)
    return run
