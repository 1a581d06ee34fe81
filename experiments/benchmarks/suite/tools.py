"""The general tools, each as a function from a centralised model to a peer."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp

from experiments.benchmarks.suite.case import Peer, Point, values

ROUNDS = 2000  # of a loop of solves, after which it has failed


class Central(NamedTuple):
    """A centralised model. The variables of a non-convex one have the start as their values."""

    objective: cp.Expression
    answer: Sequence[cp.Expression]
    constraints: Sequence[cp.Constraint] = ()

    def problem(self) -> cp.Problem:
        return cp.Problem(cp.Minimize(self.objective), list(self.constraints))


Declare = Callable[..., Central]


def solve(declare: Declare, *args: Any, **settings: Any) -> Point:
    """Declare the model for `args`, and solve it."""
    central = declare(*args)
    problem = central.problem()
    problem.solve(**settings)
    if problem.status != cp.OPTIMAL:
        raise cp.SolverError(problem.status)
    return values(central.answer)


def clarabel(declare: Declare, tol: float = 1e-7, method: str = "qdldl") -> partial[Point]:
    tolerances = {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
    return partial(solve, declare, solver=cp.CLARABEL, direct_solve_method=method, **tolerances)


def scs(declare: Declare, tol: float) -> partial[Point]:
    return partial(solve, declare, solver=cp.SCS, eps_abs=tol, eps_rel=tol)


def highs(declare: Declare, method: str = "choose") -> partial[Point]:
    return partial(solve, declare, solver=cp.HIGHS, highs_options={"solver": method})


def uno(declare: Declare, preset: str, **settings: Any) -> partial[Point]:
    settings |= {"preset": preset, "logger": "SILENT"}
    return partial(solve, declare, nlp=True, solver=cp.UNO, **settings)


def repeated(
    step: Callable[..., Point], start: Point, objective: Callable[..., Any], tol: float = 1e-7
) -> Peer:
    """Reweighted or alternating solves, until a step gains less than `tol`, relative."""

    def peer() -> Point:
        point, before = start, objective(*start)
        for _ in range(ROUNDS):
            point = step(*point)
            after = objective(*point)
            if before - after <= tol * abs(after):
                return point
            before = after
        raise cp.SolverError(cp.USER_LIMIT)

    return peer
