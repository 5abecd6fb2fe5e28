"""Information criteria: the loss of a refitted support, and a charge for its size."""

from dataclasses import dataclass

import numpy as np

from hal_cvx._em._loop import Run, run_em
from hal_cvx._model._common import Floats, InfeasibleError, Mask, SolverError, UnboundedError
from hal_cvx._mstep._step import Solution
from hal_cvx._tuning._freedom import effective_freedom
from hal_cvx._tuning._penalties import LOOSE, Penalties

SAME_SCORE = 1e-3  # two scores closer than this are a tie
# A refit keeps a trace of penalty, so that it exists even if its columns separate the classes.
_REFIT_LAMBDA = 1e-4


@dataclass(frozen=True)
class Refit:
    """A support fitted without shrinkage, as in the relaxed lasso, with its own noise scale.

    In a sum, the parts that do not select stay, and lower the degrees of freedom.
    """

    support: Mask
    x: Floats
    loss: float
    df: float  # the degrees of freedom of the penalised cells
    selected: float  # how many cells the data picked out


class Criteria:
    """Scores the fits of one dataset, and refits each support only once."""

    def __init__(self, penalties: Penalties) -> None:
        self._penalties, self._posterior, loss = penalties, penalties.free, penalties.free.loss
        self._refits: dict[bytes, Refit] = {}
        self._last: Solution | None = None  # its multipliers start the next refit
        self._log_n = np.log(max(loss.n_samples, 2.0))
        self._log_p = np.log(max(penalties.count(penalties.candidates), 1))
        self._share = loss.identified_share

    def score(self, fit: Refit, criterion: str) -> float:
        return 2 * fit.loss + self.charge(criterion, fit.df, fit.selected)

    def charge(self, criterion: str, df: float = 1, selected: float = 1) -> float:
        search = 2 * self._log_p * selected if criterion == "ebic" else 0.0
        return float((2.0 if criterion == "aic" else self._log_n) * df + search)

    def assess(self, run: Run, scale: float, penalties: Penalties) -> Refit:
        """What is scored for a mode: its refit, or under a prior without zeros the mode itself."""
        x, support = run.x, penalties.support(run.x)
        if penalties.sparse:
            return self.refit(support, run)
        df = effective_freedom(penalties.held.rescaled(scale), x, penalties.candidates)
        selected = (
            (support & ~penalties.tuned).sum() if penalties.shared else df * penalties.concave
        )
        return Refit(support, x, self._posterior.loss.at(x).value, df, selected)

    def refit(self, support: Mask, start: Floats | Run) -> Refit:
        if (key := support.tobytes()) not in self._refits:
            penalties, state, barred = self._penalties, None, False
            relaxed = penalties.convex(
                self._posterior, _REFIT_LAMBDA * penalties.faintness, support
            )
            try:
                run = run_em(relaxed, start, LOOSE, self._last)
                state, self._last = run.end.loss, run.solution
            except InfeasibleError:  # the constraints need a cell that this support leaves out
                barred = not isinstance(start, Run)
            except (UnboundedError, SolverError):
                pass
            state = state or self._posterior.loss.at(start.x if isinstance(start, Run) else start)
            df = self._share * self._entries(support)
            if df and penalties.smooth.any():
                df = min(df, effective_freedom(relaxed, state.x, support))
            loss = np.inf if barred else state.value
            self._refits[key] = Refit(support, state.x, loss, df, penalties.count(support))
        return self._refits[key]

    def _entries(self, support: Mask) -> float:
        cells, penalties = self._posterior.cells, self._penalties
        if not penalties.overlap:
            return float(penalties.sizes[support].sum())
        # What one part leaves unpenalised still counts if another part selects it.
        out = cells.subset(
            ~support & (penalties.optional if penalties.shared else ~penalties.smooth)
        )
        return float(len(np.setdiff1d(cells.subset(support).index, out.index)))
