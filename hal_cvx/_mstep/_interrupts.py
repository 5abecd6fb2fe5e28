"""Passing on a Ctrl-C that a solver would take for itself.

SCS and OSQP put their own handler in place of Python's. They report a Ctrl-C that comes while they
iterate, which CVXPY takes for a mere failure, and forget one that comes as they set up or finish.
"""

import signal
from typing import Any

import cvxpy as cp

from hal_cvx._mstep._muting import muted
from hal_cvx._mstep._watching import watched


class InterruptibleProblem(cp.Problem):
    def get_problem_data(self, *arguments: Any, **options: Any) -> tuple[Any, Any, Any]:
        data, chain, inverse_data = super().get_problem_data(*arguments, **options)
        takes_ctrl_c = chain.solver.name() in ("SCS", "OSQP")
        return data, _InterruptibleChain(chain) if takes_ctrl_c else chain, inverse_data


class _InterruptibleChain:
    """CVXPY's chain of reductions, but for the step that calls the solver."""

    def __init__(self, chain: Any) -> None:
        self._chain = chain

    def __getattr__(self, name: str) -> Any:
        return getattr(self._chain, name)

    def solve_via_data(self, *arguments: Any, **options: Any) -> Any:
        name = self._chain.solver.name()

        def solve() -> Any:
            with muted(name):
                return self._chain.solve_via_data(*arguments, **options)

        presses: list[int] = []
        try:
            solution = watched(solve, presses)
            if _was_stopped(solution, name):
                presses.append(signal.SIGINT)
            return solution
        finally:
            if presses:  # Python's handler raises KeyboardInterrupt; under another, the fit goes on
                signal.raise_signal(signal.SIGINT)


def _was_stopped(solution: Any, solver: str) -> bool:
    status = solution["info"]["status"] if solver == "SCS" else solution.info.status
    return "interrupted" in str(status)
