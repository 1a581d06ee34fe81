"""Smooth problems with constraints, as Hock and Schittkowski's are."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls

import cadmm_cvx as cadmm
from experiments.benchmarks.standard.algebra import Formula
from experiments.benchmarks.standard.case import Case, Declared, Verdict, box, uno
from experiments.benchmarks.standard.parse import parse

AGENTS = 3
ACCURACY = 1e-5  # of the value, and of what counts as an active constraint
RESIDUAL = 1e-4  # of the constraints, and of stationarity


class Range(NamedTuple):
    """low ≤ formula(x) ≤ high, where a side may be infinite."""

    low: float
    formula: Formula
    high: float

    def constraints(self, x: cp.Variable) -> list[cp.Constraint]:
        row = self.formula(x)
        if self.low == self.high:
            return [row == self.low]
        floor = [row >= self.low] if self.low > -np.inf else []
        return [*floor, row <= self.high] if self.high < np.inf else floor


@dataclass
class Constrained(Case):
    """The least sum of `terms`, within `ranges` and the bounds."""

    start: np.ndarray
    optimum: float
    terms: list[Formula]
    ranges: list[Range]
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def read(cls, record: dict[str, Any]) -> Self:
        """From an entry of the JSON file, in which null means no bound."""

        def side(bound: float | None, sign: int) -> float:
            return sign * np.inf if bound is None else bound

        return cls(
            start=np.array(record["x0"], float),
            optimum=float(record["optimum"]),
            terms=[parse(text) for text in record["terms"]],
            ranges=[Range(side(a, -1), parse(f), side(b, 1)) for a, f, b in record["constraints"]],
            lower=np.array([side(bound, -1) for bound in record["lower"]], float),
            upper=np.array([side(bound, 1) for bound in record["upper"]], float),
        )

    def _constraints(self, x: cp.Variable) -> list[cp.Constraint]:
        return [constraint for row in self.ranges for constraint in row.constraints(x)]

    def declare(self, split: bool) -> Declared:
        """Terms are dealt from the first agent on, and constraints from the last one back."""
        x = cp.Variable(self.start.size, name="x")
        constraints = self._constraints(x)
        count = min(AGENTS, len(self.terms) + len(constraints)) if split else 1
        costs = [sum((f(x) for f in self.terms[k::count]), cp.Constant(0.0)) for k in range(count)]
        hands = [constraints[k::count] for k in reversed(range(count))]
        agents = list(map(cadmm.Agent, costs, hands))
        return cadmm.Problem(x, agents, constraints=box(x, self.lower, self.upper)), self.start

    def peer_name(self) -> str:
        return "Uno"

    def peer(self) -> float:
        x = cp.Variable(self.start.size, value=self.start)
        constraints = self._constraints(x) + box(x, self.lower, self.upper)
        return uno(cp.Problem(cp.Minimize(self.objective(x)), constraints))

    def objective(self, x: Any) -> Any:
        return sum(term(x) for term in self.terms)

    def slacks(self, x: np.ndarray) -> np.ndarray:
        """To each finite side of the ranges and the bounds. An equality has two."""
        rows = np.array([*(row.formula(x) for row in self.ranges), *x])
        low = np.array([*(row.low for row in self.ranges), *self.lower])
        high = np.array([*(row.high for row in self.ranges), *self.upper])
        return np.concatenate([(rows - low)[low > -np.inf], (high - rows)[high < np.inf]])

    def stationarity(self, x: np.ndarray) -> float:
        """The gradient's relative distance from the cone of the active constraints' normals."""
        gradient, normals = _derivative(self.objective, x), _derivative(self.slacks, x)
        slacks = self.slacks(x)
        active = slacks <= ACCURACY * (1 + np.abs(normals).sum(axis=0))
        cone = np.column_stack([np.zeros(x.size), normals[:, active]])
        return nnls(cone, gradient, maxiter=5000)[1] / (1 + np.linalg.norm(gradient))

    def judge_point(self, x: np.ndarray, peer_value: float) -> Verdict:
        if not np.all(self.slacks(x) >= -RESIDUAL):
            return Verdict.false
        if self.objective(x) <= self.optimum + ACCURACY * max(1, abs(self.optimum)):
            return Verdict.right
        return Verdict.local if self.stationarity(x) <= RESIDUAL else Verdict.false


def _derivative(function: Formula, x: np.ndarray, step: float = 1e-30) -> np.ndarray:
    """By complex steps, with a row for each variable, in units of 1 + its size."""
    return np.array([function(x + 1j * step * move).imag for move in np.diag(1 + abs(x))]) / step
