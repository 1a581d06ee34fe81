"""Judges of the nonlinear families, whose twins have no convex function above them.

Both ask for a stationary point, so a saddle passes. Slopes are central differences.
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

from experiments.benchmarks.census.judge import FLOOR, Judge

STEP = 1e-6
DAMPINGS = (1e4, 1e2, 1.0, 1e-2, 1e-4)
FORCE_SHARE = 0.1  # of an imbalance counts as error, since a value's error is of its square


class DescentJudge(Judge):
    """For convex functions of smooth maps: no damped Gauss–Newton step may gain."""

    def _solve_twin(self) -> None:
        """There is no one answer."""

    def _best(self, terms: np.ndarray) -> np.ndarray:
        assert self.twin.model is not None
        model = self.twin.model(self._tangent)
        distance = sum(cp.sum_squares(x - x.value) for x in self.variables)
        penalty = 0 if model.regularizer is None else model.regularizer
        start, size, reached = self._point(), self._size(terms, self.weights), []
        for damping in DAMPINGS:
            damped = replace(model, regularizer=penalty + damping * size * distance)
            if self._minimise(damped)[0] == "converged":
                reached.append(self._terms(self._point()))
        if not reached:
            reached.append(self._search(start))
        finite = [each for each in reached if np.isfinite(each).all()]
        return min([terms, *finite], key=lambda each: self.weights @ each)

    def _search(self, point: Sequence[np.ndarray]) -> np.ndarray:
        """The terms after Nelder and Mead's search, for a point too far out for Clarabel."""
        (start,) = point

        def objective(v: np.ndarray) -> float:
            value = self.value([v])
            return value if np.isfinite(value) and self._violation() == 0 else np.inf

        simplex = start + 1e-4 * np.eye(start.size + 1, start.size, -1)
        found = minimize(
            objective, start, method="Nelder-Mead", options={"initial_simplex": simplex}
        )
        return self._terms([found.x])

    def _tangent(self, smooth: cp.Expression) -> cp.Expression:
        move = cp.hstack([x - x.value for x in self.variables])
        return np.ravel(smooth.value) + jacobian([smooth], self.variables) @ move


class MultiplierJudge(Judge):
    """For smooth costs and constraints: the Karush–Kuhn–Tucker conditions, as they are claimed."""

    def _solve_twin(self) -> None:
        """There is no one answer."""

    def _best(self, terms: np.ndarray) -> np.ndarray:
        return terms

    def imbalance(self, multipliers: np.ndarray) -> float:
        """The error of the constraints' multipliers, end to end, at the variables' values.

        Each unknown has its own scale, so a heavy agent excuses nothing in the others' states.
        """
        rows = [constraint.expr for constraint in self.constraints]
        costs = self.weights[:, None] * jacobian(self.parts, self.variables)
        forces = multipliers[:, None] * jacobian(rows, self.variables)
        sizes = abs(costs).sum(axis=0) + abs(forces).sum(axis=0)
        sizes += FLOOR * np.maximum(self.weights @ (costs != 0), 1)
        unbalanced = abs(costs.sum(axis=0) + forces.sum(axis=0)) / sizes

        one_sided = np.concatenate(
            [np.full(c.size, isinstance(c, cp.constraints.Inequality)) for c in self.constraints]
        )
        shares = (abs(forces) / sizes).max(axis=1)
        misplaced = one_sided * shares * np.where(multipliers < 0, 1, abs(_values(rows)))
        return float(FORCE_SHARE * np.max([*unbalanced, *misplaced]))


def jacobian(maps: Sequence[cp.Expression], variables: Sequence[cp.Variable]) -> np.ndarray:
    """The maps' entries by the variables', which are vectors and keep their values."""
    columns = []
    for x in variables:
        at = x.value
        for step in STEP * np.eye(x.size):
            x.value = at + step
            ahead = _values(maps)
            x.value = at - step
            columns.append((ahead - _values(maps)) / (2 * STEP))
        x.value = at
    return np.transpose(columns)


def _values(maps: Sequence[cp.Expression]) -> np.ndarray:
    return np.concatenate([np.ravel(each.value) for each in maps])
