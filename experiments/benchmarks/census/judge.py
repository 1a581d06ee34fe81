"""Whether a status is true, by a central solve of the well-scaled twin."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from experiments.benchmarks.census.scene import Scene, Statement

TOLERANCE = 1e-5
FLOOR = 1e-2  # the least size of a cost's entry, so that exact fits have a scale
OUTLIERS_SHARE = 1e-4  # of the outliers' costs counts as size; a solve cannot resolve much less
LOCAL_STEPS = 6

# Clarabel aims at the first accuracy, and says "AlmostSolved" only within the second.
_CLARABEL = {
    f"{prefix}tol_{name}": accuracy
    for prefix, accuracy in (("", 1e-12), ("reduced_", 1e-8))
    for name in ("gap_abs", "gap_rel", "feas")
}
_STATUSES = {
    "Solved": "converged",
    "AlmostSolved": "converged",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
}


class InaccurateError(ArithmeticError):
    """The judge's own solve cannot be trusted."""


class Judge:
    """Holds a twin and, if it is convex and has one, its `answer`.

    Raises:
        InaccurateError: The twin's solve is not accurate, or does not end in `status`.
    """

    def __init__(self, scene: Scene, twin: Statement, status: str) -> None:
        self.scene, self.twin, self.status = scene, twin, status
        self.variables = [unknown.x for unknown in scene.unknowns]
        self.constraints = [
            *twin.constraints,
            *(limit for unknown in scene.shared for limit in unknown.limits),
            *(constraint for own in twin.own for constraint in own),
            *twin.coupling,
        ]
        self.parts = _parts(twin)
        self.weights = np.ones(sum(part.size for part in self.parts))
        self.weights[: twin.costs[0].size] = scene.weight
        self.shares = np.ones(self.weights.size)
        self.shares[scene.outliers] = OUTLIERS_SHARE
        self.answer: list[np.ndarray] = []
        if twin.above is None:
            self._solve_twin()

    def error(self, point: Sequence[np.ndarray], value: float) -> float:
        """How far a point of the twin, and the value claimed for it, are from being optimal.

        It is the largest of the constraints' violations and of these, each over its size:
        - the distances of the point's objective and of `value` from the least value;
        - the light agents' excess, as far as the heavy agent does not gain by it.

        Outliers add a constant to the least value, so they hardly count towards its size.
        """
        found = self._terms(point)
        violation = self._violation()
        if not np.isfinite([*found, value, violation]).all():
            return np.inf
        best = self._best(found)
        excess, light = self.weights @ (found - best), self.weights == 1
        return float(
            max(
                violation,
                max(abs(excess), abs(value - self.weights @ best)) / self._size(best, self.weights),
                min(excess, light @ (found - best)) / self._size(best, light),
            )
        )

    def value(self, point: Sequence[np.ndarray]) -> float:
        """The twin's objective."""
        return float(self.weights @ self._terms(point))

    def _best(self, terms: np.ndarray) -> np.ndarray:
        """The terms to compare with those at the variables' values."""
        return self._terms(self.answer) if self.twin.above is None else self._descend(terms)

    def _size(self, terms: np.ndarray, weights: np.ndarray) -> float:
        return max(abs(weights @ (self.shares * terms)), FLOOR * weights.sum())

    def _terms(self, point: Sequence[np.ndarray]) -> np.ndarray:
        for variable, value in zip(self.variables, point, strict=True):
            variable.value = value
        return np.concatenate([np.ravel(part.value) for part in self.parts])

    def _violation(self) -> float:
        return float(np.max([0.0, *(np.max(each.violation()) for each in self.constraints)]))

    def _point(self) -> list[np.ndarray]:
        return [variable.value for variable in self.variables]

    def _solve_twin(self) -> None:
        status, gap = self._minimise(self.twin)
        if status != self.status:
            raise InaccurateError(f"The twin's solve ended as {status}, not {self.status}.")
        if status != "converged":
            return
        self.answer = self._point()
        size = self._size(self._terms(self.answer), self.weights)
        if max(gap / size, self._violation()) > TOLERANCE / 100:
            raise InaccurateError("The twin's answer is not accurate enough.")
        if max(abs(value).max() for value in self.answer) > self.twin.reach:
            raise InaccurateError("The twin's least value may not be attained.")

    def _descend(self, terms: np.ndarray) -> np.ndarray:
        """The terms after some steps that each minimise a convex function above the twin."""
        assert self.twin.above is not None
        start, size = self.weights @ terms, self._size(terms, self.weights == 1)
        for _ in range(LOCAL_STEPS):
            status, _gap = self._minimise(self.twin.above())
            if status != "converged":
                if start - self.weights @ terms > TOLERANCE * self._size(terms, self.weights):
                    break
                raise InaccurateError(f"The judge's local step ended as {status}.")
            moved = self._terms(self._point())
            gain = self.weights @ (terms - moved)
            if gain > 0:
                terms = moved
            if gain < 1e-4 * TOLERANCE * size:
                break
        return terms

    def _minimise(
        self, statement: Statement, relaxed: int = 0, settings: Any = _CLARABEL
    ) -> tuple[str, float]:
        """Set the variables to a minimiser, without the last `relaxed` constraints.

        Returns the status and the duality gap.
        """
        first, *others = (cp.sum(part) for part in _parts(statement))
        heavy = self.scene.weight
        balance = np.sqrt(heavy)
        constraints = self.constraints[: len(self.constraints) - relaxed]
        problem = cp.Problem(cp.Minimize(sum(others, heavy * first) / balance), constraints)
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=settings)
        raw: Any = chain.solve_via_data(problem, data, solver_opts=settings)
        status = _STATUSES.get(str(raw.status), str(raw.status))
        if status == "converged":
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                problem.unpack_results(raw, chain, inverse)
        return status, balance * abs(raw.obj_val - raw.obj_val_dual)


class PriceJudge(Judge):
    """Prices are right if the agents, charged them and left alone, cost what they do coupled."""

    def imbalance(self, prices: np.ndarray) -> float:
        coupling = self.twin.coupling
        one_sided = np.concatenate(
            [np.full(c.size, isinstance(c, cp.constraints.Inequality)) for c in coupling]
        )
        if not np.isfinite(prices).all():
            return np.inf
        prices, best = np.where(one_sided, np.maximum(prices, 0), prices), self._terms(self.answer)
        each = zip(np.split(prices, np.cumsum([c.size for c in coupling])), coupling, strict=False)
        charge = cp.sum([cp.sum(cp.multiply(np.reshape(p, c.shape), c.expr)) for p, c in each])
        charged = replace(self.twin, regularizer=charge)
        statuses = (self._minimise(charged, len(coupling), each)[0] for each in (_CLARABEL, {}))
        if "converged" not in statuses:  # its minimiser is often not unique, which costs digits
            raise InaccurateError("The agents' solve at these prices failed.")
        alone = self.value(self._point()) + charge.value
        return float(abs(self.weights @ best - alone) / self._size(best, self.weights))


def _parts(statement: Statement) -> list[cp.Expression]:
    return [*statement.costs, *([] if statement.regularizer is None else [statement.regularizer])]
