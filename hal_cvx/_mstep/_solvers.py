"""Calling CVXPY's solvers so that only accurate answers come back."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import cvxpy as cp

from hal_cvx._model._common import (
    CVXPY_LOCK,
    INFEASIBLE_MESSAGE,
    Expression,
    InfeasibleError,
    SolverError,
    UnboundedError,
)
from hal_cvx._model._cvxpy import store
from hal_cvx._model._memory import (
    compile_bytes,
    conic_bytes,
    conic_size,
    memory_limit,
    require_memory,
)
from hal_cvx._mstep._interior import barriers, is_near_edge, require_interior
from hal_cvx._mstep._interrupts import InterruptibleProblem

_UNBOUNDED_MESSAGE = (
    "The problem is unbounded: the objective falls without limit. Check the sign of the loss, "
    "or add a prior or a constraint on the variables that are free."
)
_LARGEST_CONE_FOR_CLARABEL = 30  # beyond this order, SCS is many times faster
# That cost grows as the square of the size, so beyond this it is cheaper to compile for each solve.
_MOST_BYTES_TO_COMPILE_ONCE = 3e8

# Zeros are read from the duals, so the solvers' defaults, which leave errors of 1e-4, will not do.
_INTERIOR_POINT_TOL = 1e-12  # costs only a few more iterations
_EASED_TOL = 1e-9  # for an interior-point solve that stalls on the last digits
_FIRST_ORDER_TOL = 1e-10  # SCS and OSQP pay for every digit
_LOOSEST_TOL = 1e-8  # the least accuracy that counts as an answer

_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
# Clarabel says "inaccurate" when only the reduced tolerances hold, so those are made strict too.
_CLARABEL = {
    "warm_start": False,  # a reused solver keeps its old scaling and options
    **dict.fromkeys(_TOLERANCES, _INTERIOR_POINT_TOL),
    **{f"reduced_{name}": _LOOSEST_TOL for name in _TOLERANCES},
}
# Stay further from the cones' edges, and refine each linear solve down to rounding error.
_CAREFUL = {
    **_CLARABEL,
    "max_step_fraction": 0.8,
    "iterative_refinement_reltol": 1e-16,
    "iterative_refinement_abstol": 1e-16,
    "iterative_refinement_max_iter": 30,
    "iterative_refinement_stop_ratio": 1.5,
}
# EM's next problem is close to its last. If that start fails, it is not used for the second try.
_WARM = {"warm_start": True, "eps_abs": _FIRST_ORDER_TOL, "eps_rel": _FIRST_ORDER_TOL}
_COLD = {"warm_start": False, "eps_abs": _LOOSEST_TOL, "eps_rel": _LOOSEST_TOL}
# A certificate rules out only points nearer than one over its error, so that must be tiny.
_PROOF = {"eps_infeas": 1e-12, "max_iters": 5000}
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        _CLARABEL,
        # Shorter, more exact steps rescue most stalls; the rest come from pressing on too far.
        _CAREFUL,
        {**_CAREFUL, **dict.fromkeys(_TOLERANCES, _EASED_TOL)},
        {**_CLARABEL, "max_step_fraction": 0.6, "static_regularization_constant": 1e-10},
        {**_CAREFUL, "equilibrate_enable": False},  # its own scaling can cause a stall
        {**_CAREFUL, "max_step_fraction": 0.4, "max_iter": 500},
    ],
    "SCS": [{**_WARM, "max_iters": 20_000}, {**_COLD, "max_iters": 100_000}],
    "OSQP": [{**_WARM, "max_iter": 200_000}, {**_COLD, "max_iter": 200_000}],
}


@cache
def _installed() -> list[str]:
    return cp.installed_solvers()


def check_solver(solver: Any) -> str:
    """The solver's name as CVXPY spells it, or "auto"."""
    if isinstance(solver, str) and solver.lower() == "auto":
        return "auto"
    if not isinstance(solver, str) or solver.upper() not in _installed():
        raise ValueError(
            f"solver must be 'auto' or an installed CVXPY solver ({', '.join(_installed())}); "
            f"got {solver!r}."
        )
    return solver.upper()


@dataclass
class SolveCounts:
    """The work that CVXPY has done in one fit, and why it was needed."""

    compiles: int = 0
    solves: int = 0
    reason: str | None = None
    method: str = "newton"  # of the steps that CVXPY did not take
    finished: bool = False  # whether Newton steps had to carry on from its answer

    def add(self, other: "SolveCounts") -> None:
        """Count the work on a fold too."""
        self.compiles += other.compiles
        self.solves += other.solves


def _solver_order(solver: str, numbers: int, cone_orders: Sequence[int], extra: float) -> list[str]:
    """The solvers to try in turn on a problem of this size."""
    names = [solver]
    largest = max(cone_orders, default=0)
    if solver == "auto":
        names = ["CLARABEL", "SCS"]
        if largest > _LARGEST_CONE_FOR_CLARABEL:
            names.reverse()
    cone = f" and a semidefinite cone of order {largest}" if largest else ""
    require_memory(
        conic_bytes(numbers, cone_orders, names[0]) + extra,
        f"{names[0]} would get the whole conic problem, with {numbers:,} numbers{cone}. "
        "With solver='auto' it gets that only where Newton steps cannot serve",
    )
    return [name for name in names if conic_bytes(numbers, cone_orders, name) <= memory_limit()]


def compiles_once(objective: Expression, constraints: list[Any], solver: str) -> bool:
    """Whether one compilation will serve every solve, as it always does for a named solver."""
    return solver != "auto" or compile_bytes(objective, constraints) <= _MOST_BYTES_TO_COMPILE_ONCE


class Program:
    """A parameterised problem, compiled once for each solver that is tried on it."""

    def __init__(
        self, objective: Expression, constraints: list[Any], solver: str, counts: SolveCounts
    ) -> None:
        self._once = compiles_once(objective, constraints, solver)
        extra = compile_bytes(objective, constraints) if self._once else 0.0
        names = _solver_order(solver, *conic_size([objective, *constraints]), extra)
        # CVXPY caches one compilation in a problem, so each solver gets its own.
        self.problems = {
            name: InterruptibleProblem(cp.Minimize(objective), constraints) for name in names
        }
        self.counts, self._compiled = counts, set[str]()
        self._barriers = barriers(objective)  # until they have been looked into

    def solve(self) -> float:
        """Set the variables and duals to an accurate solution, and return the objective."""
        statuses = {}
        dpp = "enforce_dpp" if self._once else "ignore_dpp"
        for name, problem in self.problems.items():
            for options in _ATTEMPTS.get(name, [{}]):
                reused = self._once and name in self._compiled
                if not reused:
                    self.counts.compiles += 1
                self.counts.solves += 1
                self._compiled.add(name)
                statuses[name] = status = _attempt(problem, name, {dpp: True, **options})
                if status == cp.OPTIMAL:
                    if self._barriers and is_near_edge(self._barriers):
                        self._require_interior(problem)
                    return float(problem.value)
                if _is_refuted(status, problem, name):
                    statuses[name] = status = f"wrongly found it {status}"
                if status in (cp.INFEASIBLE, cp.UNBOUNDED):
                    break
                self._require_interior(problem)
        if any(status.startswith(cp.INFEASIBLE) for status in statuses.values()):
            raise InfeasibleError(INFEASIBLE_MESSAGE)
        if any(status.startswith(cp.UNBOUNDED) for status in statuses.values()):
            raise UnboundedError(_UNBOUNDED_MESSAGE)
        advice = "Try solver='auto', or rescale" if len(statuses) == 1 else "Rescale"
        outcome = "; ".join(f"{name} {status}" for name, status in statuses.items())
        raise SolverError(
            f"No accurate solution of a convex subproblem was found ({outcome}). "
            f"{advice} the data and constraints so that their numbers are of like size."
        )

    def _require_interior(self, problem: Any) -> None:
        # Those with Parameters change from solve to solve, as when entries are tried at zero.
        lasting = [each for each in problem.constraints if not each.parameters()]
        check_interior(self._barriers, lasting)
        self._barriers = []


def check_interior(positive: list[Any], constraints: list[Any]) -> None:
    """Raise if the constraints leave these `barriers` no room. Values and duals are kept."""
    if not positive:
        return
    with CVXPY_LOCK:
        roots = [*constraints, *(each for each, _ in positive)]
        leaves = [variable for root in roots for variable in root.variables()]
        leaves += [dual for constraint in constraints for dual in constraint.dual_variables]
        values = [leaf.value for leaf in leaves]
        try:
            require_interior(positive, constraints, _minimised)
        finally:
            for leaf, value in zip(leaves, values, strict=True):
                store(leaf, value)


def _minimised(objective: Expression, constraints: list[Any]) -> bool:
    """One try, since this is only a diagnosis."""
    try:
        name = _solver_order("auto", *conic_size([objective, *constraints]), 0.0)[0]
    except MemoryError:
        return False
    problem = InterruptibleProblem(cp.Minimize(objective), constraints)
    return _attempt(problem, name, {"ignore_dpp": True, **_ATTEMPTS[name][0]}) == cp.OPTIMAL


def is_proved_infeasible(constraints: list[Any]) -> bool:
    """One short try, by the solver that is quick on large cones. False says nothing."""
    problem = InterruptibleProblem(cp.Minimize(0), constraints)
    if conic_bytes(*conic_size([problem.objective.expr, *constraints]), "SCS") > memory_limit():
        return False
    return _attempt(problem, "SCS", {"ignore_dpp": True, **_PROOF}) == cp.INFEASIBLE


def _is_refuted(status: str, problem: Any, name: str) -> bool:
    """Under extreme numbers, a solver finds proofs of what is not so."""
    objective = problem.objective.expr
    if status.startswith(cp.UNBOUNDED):
        return bool(objective.is_nonneg())
    if not status.startswith(cp.INFEASIBLE):
        return False
    with CVXPY_LOCK:
        if any(each.variables() for each in objective.domain):
            return False  # it may be open, and CVXPY gives only its closure
        alone = InterruptibleProblem(cp.Minimize(0), problem.constraints)
    return _attempt(alone, name, {"ignore_dpp": True}) == cp.OPTIMAL


def _attempt(problem: Any, name: str, options: dict[str, Any]) -> str:
    try:
        with CVXPY_LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status says all that the warnings do
            problem.solve(solver=name, **options)
    except cp.SolverError as error:
        # The status and the variables still hold the previous solve's values.
        return "stalled" if "failed" in str(error) else "cannot take this kind of problem"
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how Clarabel's Rust code gives up
            raise
        return "stalled"
    if problem.status == cp.OPTIMAL_INACCURATE:
        return cp.OPTIMAL if name == "CLARABEL" else "stopped short of its tolerance"
    return str(problem.status)
