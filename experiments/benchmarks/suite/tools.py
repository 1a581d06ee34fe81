"""The general tools, each as a function from a centralised model to a peer.

A problem keeps the fastest of the tools, formulations and settings that were tried on it, and those
within about twice its time. Tolerances are the loosest powers of ten that reach the accuracy.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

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


def signed_parts(n: int) -> list[cp.Variable]:
    """p, q ≥ 0, from 0, which make an l1 norm smooth: x = p − q and |x| = p + q."""
    return [cp.Variable(n, nonneg=True, value=np.zeros(n)) for _ in range(2)]


def solve(declare: Declare, *args: Any, **settings: Any) -> Point:
    """Declare the model for `args`, and solve it."""
    central = declare(*args)
    return solved(central.problem(), central.answer, **settings)


def solved(problem: cp.Problem, answer: Sequence[cp.Expression], **settings: Any) -> Point:
    problem.solve(**settings)
    if problem.status != cp.OPTIMAL:
        raise cp.SolverError(problem.status)
    return values(answer)


def clarabel(declare: Declare, tol: float = 1e-6, method: str = "qdldl") -> Callable[..., Point]:
    tolerances = {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
    return partial(solve, declare, solver=cp.CLARABEL, direct_solve_method=method, **tolerances)


def scs(declare: Declare, tol: float) -> Callable[..., Point]:
    return partial(solve, declare, solver=cp.SCS, eps_abs=tol, eps_rel=tol)


def uno(declare: Declare, preset: str, **settings: Any) -> Callable[..., Point]:
    """A model for Uno multiplies by 0.5 where another would divide by 2.

    cvxpy's nonlinear mode gives every divisor a variable and a constraint, even a constant one.
    That can make Uno a hundred times slower, and fails its `ipopt` preset at the first gradient.
    """
    settings |= {"preset": preset, "logger": "SILENT", "use_function_scaling": False}
    return partial(solve, declare, nlp=True, solver=cp.UNO, **settings)


def repeated(
    step: Callable[..., Point], start: Point, objective: Callable[..., Any], tol: float = 1e-7
) -> Peer:
    """Reweighted or alternating solves, until a step moves the objective by `tol`, relative."""

    def peer() -> Point:
        point, before = start, objective(*start)
        for _ in range(ROUNDS):
            point = step(*point)
            after = objective(*point)
            if abs(before - after) <= tol * abs(after):
                return point
            before = after
        raise cp.SolverError(cp.USER_LIMIT)

    return peer
