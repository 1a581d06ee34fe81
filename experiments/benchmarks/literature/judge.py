"""Whether scipy's local solvers can improve on an answer, from the numpy statement alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import approx_fprime, minimize

from experiments.benchmarks.literature.case import Case, flat

RADIUS = 0.01  # of the box that is searched, beside each variable's largest entry
SMALLEST = 0.1  # a variable counts as at least this large
FEASIBLE = 1e-8
ACTIVE = 1e-6  # an inequality with less slack has a multiplier
IMPROVED = 1e-6  # the least `improvement` that counts
FLOOR = 1e-2  # a value counts as at least this large


def improvement(case: Case, answer: Sequence[np.ndarray]) -> float:
    """How much lower the best feasible point found near `answer` is, beside the answer's value.

    What a violation of `FEASIBLE` can buy is taken off. The result is 0 if nothing better is
    found, and `inf` if the answer has no finite value. A solver that fails at a kink can miss a
    better point, but a point that is found is a proof.
    """
    with np.errstate(all="ignore"):
        search = _Search(case, answer)
        if not np.isfinite(search.value):
            return np.inf
        search.descend()
        return max(-search.least - search.allowance(), 0.0) if search.least < 0 else 0.0


class _Search:
    """The problem in moves from the answer, with a record of the best feasible move tried."""

    def __init__(self, case: Case, answer: Sequence[np.ndarray]) -> None:
        self.case, self.answer = case, [np.asarray(v, float) for v in answer]
        self.sizes = [max(np.abs(v).max(), SMALLEST) for v in self.answer]
        self.ends = np.cumsum([v.size for v in self.answer])
        self.value = float(case.objective(*self.answer))
        self.best, self.least = np.zeros(self.ends[-1]), 0.0

    def values(self, move: np.ndarray) -> list[np.ndarray]:
        parts = zip(self.answer, self.sizes, np.split(move, self.ends[:-1]), strict=True)
        return [v + size * part.reshape(v.shape) for v, size, part in parts]

    def equalities(self, move: np.ndarray) -> np.ndarray:
        return self.case.equalities(self.values(move))

    def inequalities(self, move: np.ndarray) -> np.ndarray:
        return self.case.inequalities(self.values(move))

    def rise(self, move: np.ndarray) -> float:
        change = float(self.case.objective(*self.values(move))) - self.value
        return change / max(abs(self.value), FLOOR)

    def tried(self, move: np.ndarray) -> float:
        """The rise at the nearest move in the box, which is kept if it is the best so far."""
        move = np.clip(move, -RADIUS, RADIUS)
        rise = self.rise(move)
        if rise < self.least and self.case.violation(self.values(move)) <= FEASIBLE:
            self.best, self.least = move, rise
        return np.inf if np.isnan(rise) else rise

    def walled(self, move: np.ndarray) -> float:
        """For the solvers that take no constraints."""
        return self.tried(move) if self.case.violation(self.values(move)) <= FEASIBLE else np.inf

    def descend(self) -> None:
        """Each solver in turn, from the best move so far."""
        case, n = self.case, len(self.best)
        box = [(-RADIUS, RADIUS)] * n
        rows = [{"type": "eq", "fun": self.equalities}] if case.zero else []
        rows += [{"type": "ineq", "fun": self.inequalities}] if case.nonneg else []
        options: dict[str, Any] = {"ftol": 1e-14, "maxiter": 100}
        for jac in ("3-point", "2-point"):  # the first is exacter, the second sees finer kinks
            settings = {"jac": jac, "bounds": box, "constraints": rows, "options": options}
            minimize(self.tried, self.best, method="SLSQP", **settings)
        if not rows:
            minimize(self.tried, self.best, method="BFGS", options={"gtol": 1e-10, "maxiter": 200})
        if case.kinks and not case.zero:
            options = {"xtol": 1e-10, "ftol": 1e-12, "maxfev": 200 * n}
            minimize(self.walled, self.best, method="Powell", bounds=box, options=options)
            simplex = self.best + RADIUS / 100 * np.eye(n + 1, n)
            options = {"initial_simplex": simplex, "xatol": 1e-11, "fatol": 1e-12, "adaptive": True}
            minimize(self.walled, self.best, method="Nelder-Mead", options=options)

    def allowance(self) -> float:
        """`FEASIBLE` times the least-squares multipliers at the best move."""
        active = self.inequalities(self.best) <= ACTIVE

        def rows(move: np.ndarray) -> np.ndarray:
            return flat([self.rise(move), self.equalities(move), self.inequalities(move)[active]])

        slopes = np.nan_to_num(np.atleast_2d(approx_fprime(self.best, rows)), posinf=0, neginf=0)
        multipliers = np.linalg.lstsq(slopes[1:].T, slopes[0], rcond=1e-6)[0]
        return FEASIBLE * float(np.abs(multipliers).sum())
