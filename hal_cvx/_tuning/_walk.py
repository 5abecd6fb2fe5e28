"""A path from the emptiest fit on, and why it ends."""

from enum import Enum, auto
from itertools import count

import numpy as np

from hal_cvx._em._loop import Run
from hal_cvx._model._common import Floats, SolverError, UnboundedError, lazy
from hal_cvx._tuning._criteria import EBIC, SAME_SCORE
from hal_cvx._tuning._freedom import effective_freedom
from hal_cvx._tuning._modes import Point, Starts, mode, modes_at
from hal_cvx._tuning._penalties import LOOSE, Penalties
from hal_cvx._tuning._progress import progress
from hal_cvx._tuning._refits import Refit, Refits
from hal_cvx._tuning._ridge import RidgePath

RATIO = 1.2  # of one lambda to the next
_MOST_SKIPPED = 4  # steps taken at once
_LARGE = 32  # cells; the search fills in between larger fits, so each is a third above the last
_MINOR = 0.25  # below this lambda, a part does little beside another that selects
_PATIENCE = 6  # the fewest coefficients by which a path goes past its best fit
_NEGLIGIBLE = 0.01  # a lambda beside a held part
_FAINT = 1e-3  # a lambda that ends a path, unless the guide shows effects that are still hidden
_LEAST = 1e-8  # a lambda below which rounding error decides what enters
_UNSHRUNK = 0.02  # the loss for each coefficient that shrinkage may cost, and count as none
_LAST_FREEDOM = 0.02  # what a ridge may hold back of its degrees of freedom, and count as none


class End(Enum):
    EXHAUSTED = auto()  # weaker priors would repeat the last fit
    SATURATED = auto()  # they would fit more coefficients than the rows can support
    RUNAWAY = auto()  # they have no finite mode


class Walk:
    """The points of a path so far. It goes on when asked to, until it has an ``end``.

    The ``guide`` is the best support that is known. A walk that is ``guided`` starts from it too.
    """

    def __init__(
        self,
        penalties: Penalties,
        refits: Refits,
        criterion: str | EBIC,
        guide: Refit,
        guided: bool = False,
    ) -> None:
        self.penalties, self.refits, self.guide, self.guided = penalties, refits, guide, guided
        self.by_folds = criterion == "cv"
        # Whether a mode can be steered to a support, and is judged by its support alone.
        self.selects = penalties.concave and penalties.sparse and not self.by_folds
        # Cross-validation likes about as many variables as AIC does.
        self.charges = refits.charges("aic" if self.by_folds else criterion)
        self.points: list[Point] = []
        self.end: End | None = None
        self.failure: Exception | None = None  # of the last solve that found no mode
        self._ridge = RidgePath.of(penalties)
        empty, self._lam = penalties.emptiest
        self._unit = penalties.lam_unit(empty)
        if guided:  # slopes at the empty fit say little of the prior that would keep the guide out
            gain = 2 * (refits.loss.at(empty.x).value - guide.loss)
            self._lam = max(self._lam, np.clip(gain, 0.0, refits.loss.n_samples) ** 0.5)
        steered = (
            self.selects and refits.independent and not (penalties.shared or penalties.absorbing)
        )
        self._starts = Starts(empty, empty if penalties.concave and not steered else None)
        self._coarse = steered

    def score(self, fit: Refit) -> float:
        return fit.score(self.charges)

    @property
    def scores(self) -> Floats:
        return np.array([self.score(point.refit) for point in self.points])

    def go_past_best(self) -> None:
        for _ in progress(count(), "path"):
            if self.end is not None or self._is_past_best():
                break
            self.step()

    def step(self) -> None:
        """Add the next point, or find the end."""
        penalties, lam = self.penalties, self._lam
        try:
            point, entry = self._point(penalties.scale(lam))
        except (UnboundedError, SolverError) as error:
            if not self.points:
                raise
            self.failure = error
            self.end = End.RUNAWAY
            return
        # Lambdas at which no cell would enter only repeat this support, so skip them.
        steps = np.ceil(np.log(lam / np.clip(entry, _LEAST * lam, lam)) / np.log(RATIO))
        self._lam = lam / RATIO ** np.clip(steps, 1, _MOST_SKIPPED)
        if self.points and self.saturates(point):
            if not (self._thins and lam > _NEGLIGIBLE):
                self.end = End.SATURATED
            return
        self.points.append(point)
        if self._is_exhausted(point, lam):
            self.end = End.EXHAUSTED

    def scored(self, scale: float, run: Run) -> Point:
        """With what is scored for a mode: its refit, or under a prior without zeros itself."""
        penalties, refits = self.penalties, self.refits
        if penalties.sparse:
            return Point(scale, run.x, refits.of(refits.support(run.x), run))
        counted = penalties.entries(penalties.candidates)
        return self._shrunk(
            scale, run.x, effective_freedom(penalties.held.rescaled(scale), run.x, counted)
        )

    def entry_beside(self, fit: Refit) -> float:
        """The lambda at which another cell would join a refit, or 0 if none would."""
        if (run := self.refits.run_at(fit)) is None:
            return 0.0
        return self.penalties.entry(
            run.solution.gradient(run.end.loss), self.penalties.support(fit.x)
        )

    @lazy
    def _noise_entry(self) -> float:
        return self.entry_beside(self.guide) or np.inf

    def saturates(self, point: Point) -> bool:
        share = saturating_share(self.penalties, self.by_folds)
        if point.refit.df <= self.refits.largest(share):
            return False
        return not self.penalties.sparse or self.refits.saturates(point.x, share)

    def _shrunk(self, scale: float, x: Floats, df: float) -> Point:
        penalties = self.penalties
        held = float(np.count_nonzero(penalties.support(x) & ~penalties.tuned))
        selected = held if penalties.shared else df * penalties.concave
        return Point(
            scale, x, Refit(self.refits.support(x), x, self.refits.loss.at(x).value, df, selected)
        )

    def _point(self, scale: float) -> tuple[Point, float]:
        """And the lambda at which its support would change."""
        penalties, lam = self.penalties, self._lam
        if self._ridge is not None:
            return self._shrunk(scale, self._ridge.mode(scale), self._ridge.freedom(scale)), lam
        starts = self._starts._replace(guide=self.guide.x if self.guided and self.points else None)
        runs, starts = modes_at(penalties, scale, starts)
        if penalties.absorbing and not self.points:
            runs.insert(0, mode(penalties.held.rescaled(scale), starts.neighbour, LOOSE))
        if self.by_folds or not (penalties.sparse or penalties.shared):
            run = min(runs, key=lambda run: run.objective)
        else:
            run = min(
                runs, key=lambda run: round(self.score(self.scored(scale, run).refit) / SAME_SCORE)
            )
        self._starts = starts._replace(neighbour=run)
        return self.scored(scale, run), self._entry(runs[0])

    def _entry(self, run: Run) -> float:
        penalties, lam = self.penalties, self._lam
        if penalties.absorbing or not (penalties.sparse or penalties.shared):
            return lam
        if penalties.shared:  # no one weight decides what enters
            return lam if lam > _MINOR else 0.0
        support = penalties.support(run.x)
        size = penalties.count(support)
        # Points that are well short of the guide only show the way there.
        coarse = self._coarse and (size >= _LARGE or size < self.guide.selected / 2)
        entering = max(size // 3, min(_MOST_SKIPPED, size + 1)) if coarse else 1
        return penalties.entry(run.solution.gradient(run.end.loss), support, entering)

    @property
    def _thins(self) -> bool:
        """As a ridge weakens, a held part that selects may come to keep fewer columns."""
        return self.penalties.shared and not self.penalties.sparse

    def _is_past_best(self) -> bool:
        """Whether the last fit is well beyond the best, and would lose even with the guide's loss.

        Effects that show only together are in the guide long before they are on the path.
        """
        if not self.points or self._thins or self._ridge is not None:
            return False
        fits, scores = [point.refit for point in self.points], self.scores
        if self.by_folds and not self.penalties.tuned.all():
            # Folds judge the fit itself, which under two penalties lags far behind its refit.
            loss = self.refits.loss
            scores += [2 * (loss.at(point.x).value - point.refit.loss) for point in self.points]
        last, behind = fits[-1], scores.min() > self.score(self.guide) + SAME_SCORE
        if behind and self.penalties.sparse and not self.selects and self._lam > self._noise_entry:
            return False  # until noise enters, the stand-ins for the guide's cells may yet leave
        if self.selects:
            fits, scores = [self.guide, *fits], np.append(self.score(self.guide), scores)
        best = fits[np.flatnonzero(scores <= scores.min() + SAME_SCORE)[-1]]
        hidden = 2 * max(last.loss - self.guide.loss, 0.0)
        margin = max(_PATIENCE, best.df / (8 if self._coarse else 2))
        return last.df >= best.df + margin and scores[-1] - hidden > scores.min() - SAME_SCORE

    def _is_exhausted(self, point: Point, lam: float) -> bool:
        penalties, refits, fit = self.penalties, self.refits, point.refit
        if not refits.n_cells or lam < _LEAST * self._unit:
            return True
        if not penalties.tuned.all() and lam < _NEGLIGIBLE * self._unit:
            return True  # what is still out or shrunk is the work of the held parts
        if self._ridge is not None:
            return fit.df > len(self._ridge.curvatures) - _LAST_FREEDOM
        if lam < _FAINT * self._unit and refits.loss.at(point.x).value < self.guide.loss + 1:
            return True
        return self._is_unshrunk(point)

    def _is_unshrunk(self, point: Point) -> bool:
        refits, fit, loss = self.refits, point.refit, self.penalties.held.loss
        if not self.penalties.sparse:
            return fit.df > refits.size(refits.candidates) - _LAST_FREEDOM
        if (fit.support != refits.candidates).any():
            return False
        return loss.at(point.x).value - loss.at(fit.x).value < _UNSHRUNK * fit.df * self._unit**2


def saturating_share(penalties: Penalties, by_folds: bool) -> float:
    """Coefficients for each row. Folds are not fooled by a fit to noise, as criteria are."""
    return 0.5 if not by_folds else 0.75 if penalties.sparse else 0.9
