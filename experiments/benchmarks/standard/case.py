"""What every problem offers: a declaration, a peer, and a judge that uses numpy alone."""

from abc import ABC, abstractmethod
from enum import StrEnum

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm

Declared = tuple[cadmm.Problem, np.ndarray | None]


class Verdict(StrEnum):
    right = "right"  # at the best known value, or rightly infeasible
    local = "local"  # at another local minimum
    descent = "descent"  # certified as stationary, but a point close by is lower
    unfinished = "unfinished"  # with a status that claims nothing
    false = "false"  # with a wrong claim, a refusal or a crash


class Case(ABC):
    """One problem. `optimum` is the best known value, or inf if no point is feasible."""

    optimum: float

    @abstractmethod
    def declare(self, split: bool) -> Declared:
        """Our problem, with one agent or with several, and its start."""

    @abstractmethod
    def peer_name(self) -> str: ...

    @abstractmethod
    def peer(self) -> float:
        """Declare the central problem, solve it, and return the value."""

    @abstractmethod
    def judge_point(self, x: np.ndarray, peer_value: float) -> Verdict:
        """Of a point that was called converged."""

    def judge(self, status: str, x: np.ndarray, peer_value: float = np.nan) -> Verdict:
        if status == "converged":
            with np.errstate(all="ignore"):
                return self.judge_point(np.ravel(x), peer_value)
        if status == "infeasible" and self.optimum == np.inf:
            return Verdict.right
        return Verdict.false if status in ("infeasible", "unbounded") else Verdict.unfinished

    def is_optimal(self, peer_value: float) -> bool:
        """A peer is judged by the value that it reports."""
        return bool(np.isclose(peer_value, self.optimum, rtol=1e-4, atol=1e-6))


def box(x: cp.Variable, lower: np.ndarray, upper: np.ndarray) -> list[cp.Constraint]:
    """The finite bounds, as constraints."""
    constraints = []
    if (floored := np.flatnonzero(lower > -np.inf)).size:
        constraints.append(x[floored] >= lower[floored])
    if (capped := np.flatnonzero(upper < np.inf)).size:
        constraints.append(x[capped] <= upper[capped])
    return constraints


def clarabel(problem: cp.Problem) -> float:
    return problem.solve(solver=cp.CLARABEL, time_limit=5.0)


def uno(problem: cp.Problem) -> float:
    """From the variables' values."""
    settings = {"preset": "filtersqp", "logger": "SILENT", "time_limit": 2.0}
    return problem.solve(nlp=True, solver=cp.UNO, **settings)
