"""Anderson acceleration, for the slow tail where there is no Newton step.

The next (y, λ) is the affine combination of the last few iterates whose residuals u − By cancel
best. If that does not shrink the residual, the loop returns to the plain iterate.
"""

import numpy as np

from cadmm_cvx.loop.state import State, Trial
from cadmm_cvx.loop.steering import Sums, Tuning

MEMORY = 30  # iterates, or as many as BUDGET numbers allow
BUDGET = 1_000_000
WARM_UP = 10  # plain iterations
RIDGE = 1e-10


class Accelerating(Tuning):
    """Self-tuning, with extrapolation. Row j of `past_points` is y, B·y + c and λ, end to end."""

    def second_sums(self, state: State, trial: Trial) -> Sums:
        memory = min(MEMORY, int(BUDGET // self.metric.traits.rows))
        if state.t < WARM_UP or memory < 5:
            return super().second_sums(state, trial)
        self.residual = np.sqrt(self.rho) * (trial.u - state.seen)
        past = state.past_residuals.reshape(len(state.past_products), len(self.residual))
        self.past = np.vstack([past[1 - memory :], self.residual])
        return super().second_sums(state, trial) | {"products": self.past @ self.residual}

    def adjust(self, before: State, state: State, trial: Trial, sums: Sums) -> None:
        if "products" not in sums:
            super().adjust(before, state, trial, sums)
            return
        products, kept = sums["products"], len(self.past) - 1
        failed = before.extrapolated and products[-1] > before.past_products[-1, -1]
        if failed:
            self._go_to(state, before.past_points[-1])
        super().adjust(before, state, trial, sums)
        state.extrapolated = False
        moved = state.z is not before.z and self.metric.traits.nonconvex
        if failed or moved or state.rho is not before.rho:
            self.forget(state)
            return
        point = np.concatenate([state.y, state.seen, state.lam])
        gram = np.zeros((kept + 1, kept + 1))
        if kept:
            gram[:-1, :-1] = before.past_products[-kept:, -kept:]
        gram[-1], gram[:, -1] = products, products
        state.past_points = np.vstack(
            [*before.past_points[len(before.past_points) - kept :], point]
        )
        state.past_residuals, state.past_products = self.past, gram
        if kept and 0 < products[-1] < np.inf:
            # Least squares for the differences from the newest residual, with a small ridge.
            across = products[-1] - products[:-1]
            normal = gram[:-1, :-1] + np.add.outer(across, across) - products[-1]
            ridge = RIDGE * (np.diag(normal) + products[-1])
            weights = np.linalg.solve(normal + np.diag(ridge), across)
            self._go_to(state, point + weights @ (state.past_points[:-1] - point))
            state.seen, state.extrapolated = self.metric.agents.see(state.y), True

    def forget(self, state: State) -> None:
        state.past_points = state.past_residuals = state.past_products = np.zeros(0)
        state.extrapolated = False

    def _go_to(self, state: State, point: np.ndarray) -> None:
        state.y, state.seen, state.lam = np.split(point, np.cumsum([len(state.y), len(state.seen)]))
