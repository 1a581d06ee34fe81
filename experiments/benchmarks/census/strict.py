"""The judge of far terms, singular forms and nearly parallel rows."""

from collections.abc import Sequence

import numpy as np

from experiments.benchmarks.census.judge import TOLERANCE, Judge

FEASIBLE = 1e-6
ROUNDING = 1e-14  # of the objective's constant, which a value in doubles cannot resolve


class StrictJudge(Judge):
    """Holds the constraints to `FEASIBLE`, and lets a constant excuse only the value's rounding.

    The point is judged by the twin's objective, which has no such constant. A family that is
    infeasible or unbounded must be so by construction, since its twin is not solved.
    """

    def error(self, point: Sequence[np.ndarray], value: float) -> float:
        claimed, rounding = value - self.twin.constant, ROUNDING * abs(self.twin.constant)
        nearest = np.clip(self.value(point), claimed - rounding, claimed + rounding)
        violation = self._violation()
        return max(super().error(point, float(nearest)), violation * TOLERANCE / FEASIBLE)

    def _solve_twin(self) -> None:
        if self.status != "converged":
            return
        if self.twin.answer is None:
            super()._solve_twin()
        else:
            self.answer = list(self.twin.answer)
