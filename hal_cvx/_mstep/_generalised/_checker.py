"""What Newton steps can still gain from the answer of a generalised lasso."""

from hal_cvx._model._common import Floats
from hal_cvx._model._loss import State
from hal_cvx._mstep._generalised._step import GeneralisedStep
from hal_cvx._mstep._optimality import ROUNDING_FLOOR
from hal_cvx._mstep._step import Solution


class GeneralisedChecker:
    """Every solve takes at least one exact Newton step, however small the slopes are."""

    complete = True

    def __init__(self, step: GeneralisedStep) -> None:
        self.step = step

    def improved(
        self, state: State, weights: Floats, solution: Solution, enough: float
    ) -> tuple[Floats | None, float]:
        """A better point, if one is found, and how far the majoriser falls on the way there."""
        assert state.majoriser is not None
        if (found := self.step.attempt(state, weights, ROUNDING_FLOOR, solution)) is None:
            return None, 0.0
        rows, penalty = self.step.rows, found.model.penalty.priced(0.0)
        rise = penalty.change(rows.stated(state.x), rows.stated(found.x))
        return found.x, state.majoriser.value - found.majoriser.value - rise
