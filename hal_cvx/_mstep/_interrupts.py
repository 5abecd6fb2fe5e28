"""Passing on a Ctrl-C that a solver took for itself, and that CVXPY reports as a mere failure."""

import signal
from typing import Any

import cvxpy as cp


class InterruptibleProblem(cp.Problem):
    """SCS and OSQP put their own handler of Ctrl-C in place of Python's while they run."""

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        if "interrupted" in _own_status(solution, chain.solver.name()):
            # Python's handler raises KeyboardInterrupt. Under another, this solve has just failed.
            signal.raise_signal(signal.SIGINT)
        super().unpack_results(solution, chain, inverse_data)


def _own_status(solution: Any, solver: str) -> str:
    if solver == "SCS":
        return str(solution["info"]["status"])
    return str(solution.info.status) if solver == "OSQP" else ""
