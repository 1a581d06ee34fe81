"""How ρ and γ are set: fixed for the paper's two methods, and self-tuning for "auto"."""

from typing import Any

import numpy as np

from cadmm_cvx.loop.agents import Array
from cadmm_cvx.loop.metric import Metric
from cadmm_cvx.loop.state import FEASIBLE, State, Trial

Sums = dict[str, Any]


class Steering:
    """Constant ρ and γ. With γ = 0 every proposal is taken, which is classical ADMM.

    The hooks let a subclass add to the iteration's two sums, and act on them.
    """

    def __init__(self, metric: Metric, gamma: float) -> None:
        self.metric, self.level = metric, gamma
        self.always_accept = gamma == 0

    def load(self, state: State) -> None:
        """Derive the rows' ρ and γ, and factorise H. Called whenever state.rho changes."""
        self.rho = self.metric.rows(state.rho)
        self.gamma = self._gamma(state)
        self.proximal = bool(self.level and not state.damping)  # the polish has γ = 0
        self.mu = self.rho + self.gamma
        self.family_mu = state.rho + self._family_gamma(state)
        self.inverse = self.metric.solver(state.rho)

    def _gamma(self, state: State) -> Array:
        return np.full_like(self.rho, self.level)

    def _family_gamma(self, state: State) -> Array | float:
        return self.level

    def first_sums(self, state: State, centre: Array, u: Array) -> Sums:
        return {}

    def step(self, state: State, plain: Array, first: Sums) -> Array:
        """y⁺ − y, given the `plain` step H⁻¹·pull."""
        return plain

    def second_sums(self, state: State, trial: Trial) -> Sums:
        return {}

    def adjust(self, before: State, state: State, trial: Trial, sums: Sums) -> None:
        """Change the new state, once the iteration has been judged."""


class Tuning(Steering):
    """γ is `level` times each row's α. ρ follows ‖Δλ‖/‖Δ(By)‖, at intervals that grow."""

    def _gamma(self, state: State) -> Array:
        return np.maximum(self.level * self.metric.agents.alpha, 1e-6 * self.rho)

    def _family_gamma(self, state: State) -> Array | float:
        return self.level * self.metric.alpha

    def second_sums(self, state: State, trial: Trial) -> Sums:
        if state.t + 1 < state.tune_at:
            return {}
        return {
            "lam_change": self.metric.squares(trial.lam - state.tuned_lam, dual=True),
            "seen_change": self.metric.squares(trial.seen - state.tuned_seen),
        }

    def adjust(self, before: State, state: State, trial: Trial, sums: Sums) -> None:
        if "lam_change" not in sums:
            return
        state.tune_at = state.t + max(2, min(state.t // 3, 200 + state.t // 20))
        state.tuned_lam, state.tuned_seen = state.lam, state.seen
        target = np.sqrt(sums["lam_change"] / sums["seen_change"])
        factor = np.clip(np.sqrt(np.nan_to_num(target / state.rho, nan=1.0)), 0.1, 10.0)
        # The safeguard: never push further against the residual that already lags.
        if state.dual > 10 * state.disagreement:
            factor = np.minimum(factor, 0.5 if state.dual > 1e3 * state.disagreement else 1.0)
        elif state.disagreement > 10 * state.dual:
            factor = np.maximum(factor, 2.0 if state.disagreement > 1e3 * state.dual else 1.0)
        # Nor lower ρ while y is outrunning the sets.
        if state.violation > max(FEASIBLE, 0.99 * state.tuned_violation):
            factor = np.maximum(factor, 1.0)
        if before.value - state.value > 100 * sums["work"]:  # curvature, not ρ, limits the steps
            factor = np.where(state.rho < 1e-2 * state.natural, np.maximum(factor, 1.0), factor)
        state.tuned_violation = state.violation
        least = np.maximum(1e-30 * state.natural, 0.05 * self.metric.alpha)
        rho = np.clip(state.rho * factor, least, 1e30 * state.natural)
        if len(rho) > 1:  # an idle family must be able to act at once when it is needed
            shift = rho / state.natural
            rho = np.maximum(rho, 1e-4 * shift.max() * state.natural)
        if (np.maximum(rho / state.rho, state.rho / rho) > 1.2).any():
            state.rho = rho
            self.load(state)
