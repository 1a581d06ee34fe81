"""Anderson acceleration, for the slow tail of ADMM, where Newton steps fail or do not apply.

The next (y, λ) is the affine combination of the last few iterates whose residuals u − By cancel
best. If that does not shrink the residual, the loop returns to the plain iterate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.general.residuals import Trial
from cadmm_cvx.algorithms.state import Iterate
from cadmm_cvx.common.stateful import Stateful, empty
from cadmm_cvx.linalg.matrices import Array

MEMORY = 30  # iterates, or as many as BUDGET numbers allow
BUDGET = 1_000_000
LEAST_MEMORY = 5  # fewer gain less than they cost
WARM_UP = 10  # plain iterations, in which ρ changes too often
RIDGE = 1e-10  # of the Gram matrix, since late differences are nearly parallel


class Products(NamedTuple):
    """Of the residuals' differences with the newest one, and with the residual; and its square."""

    newest: Array
    residual: Array
    square: float


@dataclass(eq=False)
class Anderson(Stateful):
    """A point is y and λ, end to end. `point` and `residual` are the last plain iterate's."""

    metric: Metric
    first: int  # the iteration from which on it acts
    latest: int = -1  # the iteration that they belong to
    point: Array = empty()
    residual: Array = empty()
    square: float = np.inf  # of the residual, if the next iterate was extrapolated
    moves: Array = empty()  # the differences of the points, a row each
    changes: Array = empty()  # and of the residuals
    gram: Array = empty()  # of the changes

    def share(self, trial: Trial) -> Products | None:
        before, memory = trial.before, min(MEMORY, int(BUDGET // max(self.metric.height, 1)))
        if before.t < self.first or memory < LEAST_MEMORY:
            return None
        residual = np.sqrt(trial.penalty.rho) * (trial.u - before.By)
        point = np.concatenate([trial.y, trial.lam])
        if before.t != self.latest:
            self.moves, self.changes = np.zeros((0, len(point))), np.zeros((0, len(residual)))
            self.gram, self.square, newest = np.zeros((0, 0)), np.inf, residual
        else:
            newest = residual - self.residual
            self.moves = np.vstack([self.moves[2 - memory :], point - self.point])
            self.changes = np.vstack([self.changes[2 - memory :], newest])
        self._plain, self.point, self.residual = self.point, point, residual
        return Products(self.changes @ newest, self.changes @ residual, residual @ residual)

    def update(self, state: Iterate, trial: Trial, total: Products) -> None:
        before, count = trial.before, len(total.newest)
        if total.square > self.square:
            self._go_to(state, self._plain)
            return
        # A new ρ, or a new z under a γ that matters, makes it another iteration.
        if state.rho is not before.rho or (state.z is not before.z and self.metric.alpha.any()):
            return
        gram, kept = np.zeros((count, count)), max(count - 1, 0)
        if count:
            gram[:-1, :-1] = self.gram[len(self.gram) - kept :, len(self.gram) - kept :]
            gram[-1], gram[:, -1] = total.newest, total.newest
        self.latest, self.gram, self.square = state.t, gram, np.inf
        if count and 0 < total.square < np.inf:
            ridge = np.diag(RIDGE * (gram.diagonal() + total.square))
            self._go_to(
                state, self.point - np.linalg.solve(gram + ridge, total.residual) @ self.moves
            )
            self.square = total.square

    def _go_to(self, state: Iterate, point: Array) -> None:
        state.y, state.lam = np.split(point, [len(state.y)])
        state.By = self.metric.agents.rows(state.y)
