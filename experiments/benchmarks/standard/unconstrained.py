"""Non-smooth problems without constraints, as Lukšan and Vlček's are: sums, maxima and fits."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, minimize

import cadmm_cvx as cadmm
from experiments.benchmarks.standard.algebra import Formula, absolute, add, largest, maximum, total
from experiments.benchmarks.standard.case import Case, Declared, Verdict, clarabel, uno

AGENTS = 4
RADII = (1e-4, 1e-2)  # of the boxes in which a lower point is sought, relative to the point
SAMPLES = 300
SIMPLEX_SIZE = 20  # the most unknowns for which Nelder–Mead searches too


class Unconstrained(Case):
    def __init__(self, formula: Formula, start: ArrayLike, optimum: float) -> None:
        self.formula, self.start, self.optimum = formula, np.array(start, float), optimum

    @abstractmethod
    def objective(self, x: Any) -> Any:
        """Of an array or of a variable."""

    @abstractmethod
    def _split(self) -> Declared: ...

    def declare(self, split: bool) -> Declared:
        if split:
            return self._split()
        x = cp.Variable(self.start.size, name="x")
        return cadmm.Problem(x, [self.objective(x)]), self.start

    def _central(self) -> cp.Problem:
        x = cp.Variable(self.start.size, value=self.start)
        return cp.Problem(cp.Minimize(self.objective(x)))

    def peer_name(self) -> str:
        return _solver_for(self._central())

    def peer(self) -> float:
        problem = self._central()
        if solve := {"Clarabel": clarabel, "Uno": uno}.get(_solver_for(problem)):
            return solve(problem)
        options = {"maxiter": 200, "ftol": 1e-10}
        return minimize(self.objective, self.start, method="SLSQP", options=options).fun

    def judge_point(self, x: np.ndarray, peer_value: float) -> Verdict:
        x = x[: self.start.size]
        value = self.objective(x)
        if value <= self.optimum + 1e-7 + (2e-5 * abs(self.optimum) or 1e-6):
            return Verdict.right
        floor = value - 1e-6 * max(abs(value), 1e-3)
        falls = any(nearby < floor for nearby in _lowest_nearby(self.objective, x))
        return Verdict.descent if falls or np.isnan(value) else Verdict.local


class Sum(Unconstrained):
    """The formula gives a list of terms, which are dealt to the agents in turn."""

    def objective(self, x: Any) -> Any:
        return add(self.formula(x))

    def _split(self) -> Declared:
        x = cp.Variable(self.start.size, name="x")
        return cadmm.Problem(x, [add(hand) for hand in _deal(self.formula(x))]), self.start


class Deviations(Unconstrained):
    """The l1 norm of the formula's residuals, which are dealt to the agents in turn."""

    def objective(self, x: Any) -> Any:
        return total(absolute(self.formula(x)))

    def _split(self) -> Declared:
        x = cp.Variable(self.start.size, name="x")
        return cadmm.Problem(x, [total(absolute(r)) for r in _deal(self.formula(x))]), self.start


class Maximum(Unconstrained):
    """The formula gives a list or a vector of pieces. Split, each stays below a shared level."""

    def pieces(self, x: Any) -> Any:
        return self.formula(x)

    def objective(self, x: Any) -> Any:
        pieces = self.pieces(x)
        return maximum(*pieces) if isinstance(pieces, list) else largest(pieces)

    def _split(self) -> Declared:
        point = cp.Variable(self.start.size + 1, name="point")
        level, hands = point[-1], _deal(self.pieces(point[:-1]))
        agents = []
        for hand in hands:
            pieces = hand if isinstance(hand, list) else [hand]
            agents.append(cadmm.Agent(level / len(hands), [piece <= level for piece in pieces]))
        return cadmm.Problem(point, agents), np.append(self.start, self.objective(self.start))


class Chebyshev(Maximum):
    """The largest size of the formula's residuals."""

    def pieces(self, x: Any) -> Any:
        return absolute(self.formula(x))


def _deal(items: Any) -> list[Any]:
    """A list or a vector, in as many hands as there are agents, or items."""
    count = min(AGENTS, len(items) if isinstance(items, list) else items.size)
    return [items[k::count] for k in range(count)]


def _solver_for(problem: cp.Problem) -> str:
    return "Clarabel" if problem.is_dcp() else "Uno" if problem.is_dnlp() else "SLSQP"


def _lowest_nearby(objective: Formula, x: np.ndarray) -> Iterator[float]:
    """Low values in each box around x: along the axes, at random, and by Nelder–Mead from there."""
    rng, axes = np.random.default_rng(0), np.eye(x.size)
    for radius in (1 + abs(x).max()) * np.array(RADII):
        points = x + radius * np.vstack([0 * x, axes, -axes, rng.uniform(-1, 1, (SAMPLES, x.size))])
        values = np.nan_to_num([objective(point) for point in points], nan=np.inf)
        yield values.min()
        if x.size <= SIMPLEX_SIZE:
            simplex = np.vstack([points[values.argmin()], points[-x.size :]])
            options = {"initial_simplex": simplex, "adaptive": True, "maxfev": 1500}
            yield minimize(
                objective,
                simplex[0],
                method="Nelder-Mead",
                bounds=Bounds(x - radius, x + radius),
                tol=0,
                options=options,
            ).fun
