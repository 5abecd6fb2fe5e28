"""Running EM from the starts that a user asked for, and ranking the modes it finds."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._modes import MultiStart, random_point, spawn_seeds
from hal_cvx._em._posterior import Posterior
from hal_cvx._em._saddles import is_clearly_lower, past_saddles
from hal_cvx._em._starts import Tempering, dense_start, scheduled, tempered, untied
from hal_cvx._model._common import INTEGER, Floats, SolverError, UnboundedError
from hal_cvx._model._loss import Loss
from hal_cvx._model._memory import refits_bytes, require_memory
from hal_cvx._model._row_space import RowSpace

NAMED_STARTS = ("auto", "zero", "mle", "tempered")
_MOST_UNKNOWNS_FOR_MLE = 64  # beyond this the unpenalised fit would cost more than all the rest
_SATURATED = 0.75
_LEAST_RIDGE = 1e-4  # as a share of the loss's curvature

Start = str | Tempering | MultiStart | Floats


def is_point(start: Any) -> bool:
    """Whether a user's start gives values, and not a way to find them."""
    return not (start is None or isinstance(start, str | Tempering | MultiStart))


def check_start(start: Any, to_point: Callable[[Any], Floats]) -> Start:
    """A named start or schedule as it is, or the user's values as a point."""
    if isinstance(start, MultiStart):
        if not isinstance(start.n_starts, INTEGER) or start.n_starts < 0:
            raise ValueError(f"n_starts must be a non-negative integer; got {start.n_starts!r}.")
        return start
    if isinstance(start, Tempering) or (isinstance(start, str) and start in NAMED_STARTS):
        return start
    if not is_point(start):
        names = ", ".join(map(repr, NAMED_STARTS))
        raise ValueError(
            f"start must be {names}, an array, a Tempering or a MultiStart; got {start!r}."
        )
    point = to_point(start)
    if not np.isfinite(point).all():
        raise ValueError("start contains NaN or an infinity.")
    return point


def find_modes(posterior: Posterior, start: Start | Run, limits: Limits) -> list[Run]:
    """A run from each start, best first. A start that fails is dropped, unless all do."""
    if posterior.pilot is not posterior:
        start = find_modes(posterior.pilot, start, limits)[0].x
    if isinstance(start, MultiStart):
        return _many_runs(posterior, start, limits)
    automatic = isinstance(start, str) and start == "auto"
    runs, failures, lost = [], [], []
    for each in automatic_starts(posterior) if automatic else [start]:
        if limits.verbose:
            print(f"start: {'given' if isinstance(each, np.ndarray | Run) else each}")
        try:
            run = run_em(posterior, _point(posterior, each, limits), limits)
            runs.append(past_saddles(posterior, run, limits))
        except (UnboundedError, SolverError) as failure:
            failures.append(failure)
            if isinstance(failure, SolverError):  # the other kind has no mode to offer
                lost.append(f"The start {each!r} failed. {failure}")
    if not runs:
        raise failures[0]
    runs = ranked(posterior, [leave_saddle(posterior, run, limits) for run in runs])
    return [replace(run, failures=tuple(lost)) for run in runs] if lost else runs


def _many_runs(posterior: Posterior, start: MultiStart, limits: Limits) -> list[Run]:
    if posterior.improper:
        raise ValueError(
            "MultiStart ranks modes by their objective, but under a prior with a pole at zero, "
            "such as b=0, fits with different supports cannot be compared. Use a positive scale."
        )
    # A run keeps its weights at every iteration, and the loss's arrays at its end.
    numbers = 30 * len(posterior.loss.origin) + 3000
    reason = f"n_starts={start.n_starts:,} keeps as many fits. A few hundred are enough"
    require_memory(refits_bytes(start.n_starts, numbers), reason)
    seeds = spawn_seeds(start.random_state, start.n_starts)
    runs = find_modes(posterior, "auto", limits)
    guide = runs[0].x
    for seed in seeds:
        with suppress(UnboundedError, SolverError):
            runs += find_modes(posterior, random_point(posterior, guide, seed), limits)
    return ranked(posterior, runs)


def leave_saddle(posterior: Posterior, run: Run, limits: Limits) -> Run:
    """The run, or a better one from beside its end if that was a tie between cells."""
    concave = not all(prior.convex for prior in posterior.priors)
    if not (concave and run.converged and limits.tol < np.inf):
        return run
    if (nudged := untied(posterior, run)) is None:
        return run
    try:
        other = run_em(posterior, nudged, limits, run.solution)
    except (UnboundedError, SolverError):
        return run
    dropped = np.count_nonzero(other.x) < np.count_nonzero(run.x)
    better = dropped if posterior.improper else is_clearly_lower(other.objective, run.objective)
    return other if other.converged and better else run


def ranked(posterior: Posterior, runs: list[Run]) -> list[Run]:
    """Lowest objective first. Among equals the earlier run wins, so rounding cannot decide.

    A run whose objective rose comes last, as does one that owes its objective to interpolation.
    """

    def flaws(run: Run) -> tuple[bool, bool]:
        return run.rose, saturated(posterior, run.x)

    best = runs[0]
    for run in runs[1:]:
        if flaws(run) < flaws(best) or (
            flaws(run) == flaws(best) and is_clearly_lower(run.objective, best.objective)
        ):
            best = run
    others = [run for run in runs if run is not best]
    return [best, *sorted(others, key=lambda run: (flaws(run), run.objective))]


def saturated(posterior: Posterior, x: Floats) -> bool:
    """Whether a sparse fit has explained the noise away, and its estimated scale with it."""
    loss = posterior.loss
    return bool(
        loss.estimates_scale
        and len(loss.unlifted.origin) >= loss.n_observations > 4
        and _dimension(loss, x) > _SATURATED * loss.n_observations
        and np.any(posterior.cells.powers == 1)
        and not _ridged(posterior, x)
    )


def _dimension(loss: Loss, x: Floats) -> int:
    """That which the zeros leave free."""
    if loss.images is None:
        return int(np.count_nonzero(x))
    return len(
        RowSpace(loss.entries(np.flatnonzero(x == 0)).matrix, loss.unlifted.units).whole.free
    )


def _ridged(posterior: Posterior, x: Floats) -> bool:
    """Whether a part without a kink shrinks enough that many non-zeros need not interpolate."""
    cells, loss = posterior.cells, posterior.loss
    if not ((smooth := cells.powers > 1).any() and loss.measures_noise):
        return bool(smooth.any())
    _, state, weights, _ = posterior.e_step(x)
    shares = weights[smooth] / cells.typical(loss.noise(state))[smooth] ** cells.powers[smooth]
    return bool(np.median(shares) > _LEAST_RIDGE)


def automatic_starts(posterior: Posterior) -> list[Any]:
    """From the sparsest to the densest, which finds effects that correlated columns mask."""
    loss = posterior.loss
    if posterior.improper:
        return ["mle"]
    if posterior.convex or (loss.indefinite and not posterior.weights_at_zero.any()):
        return ["zero"]
    affordable = len(loss.unlifted.origin) < min(loss.n_observations, _MOST_UNKNOWNS_FOR_MLE)
    # Without a measure of the noise, tempering alone may never leave zero.
    use_mle = affordable or not loss.measures_noise
    absorbing = np.isinf(posterior.weights_at_zero).any()
    return [*([] if absorbing else ["zero"]), "tempered", *(["mle"] if use_mle else [])]


def _point(
    posterior: Posterior, start: str | Tempering | Floats | Run, limits: Limits
) -> Floats | Run:
    if isinstance(start, np.ndarray | Run):
        return start
    if isinstance(start, Tempering):
        return scheduled(posterior, start, limits)
    if start == "tempered":
        return tempered(posterior)
    # A pole at zero would hold every block there for ever.
    if start == "mle" or posterior.improper:
        return dense_start(posterior, limits)
    return posterior.loss.origin
