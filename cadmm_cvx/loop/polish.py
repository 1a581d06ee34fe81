"""Newton steps for the slow tail, where every term has a closed form.

With u eliminated by step 1, the augmented Lagrangian is a smooth function ψ of y, and step 2 is a
gradient step on it. The polish takes a damped Newton step on ψ instead, and holds λ until ψ is
nearly minimal: a semismooth Newton method of multipliers. Its points are proposals like any
other, and it hands back to the plain iteration when it stops making progress.
"""

import numpy as np

from cadmm_cvx.loop import linalg
from cadmm_cvx.loop.agents import Array
from cadmm_cvx.loop.metric import Metric
from cadmm_cvx.loop.state import State, Trial
from cadmm_cvx.loop.steering import Sums, Tuning

FRACTIONS = np.array(
    [1 / 256, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0]
)  # of the step, for the line search
GROWTH = 4.0  # of ρ, at each update of λ
CEILING = 1e6  # on the growth in all, beyond which rounding would spoil the subgradients
PATIENCE = 150  # iterations without progress
KAPPA = 0.3
START = 30


def can_polish(metric: Metric) -> bool:
    """Newton's matrix must be small enough to send, or sparse enough to factorise in place."""
    if metric.traits.open or not metric.names:
        return False
    if metric.size <= linalg.DENSE_LIMIT:
        return True
    return metric.team.size == 1 and not any(isinstance(g, linalg.Products) for g in metric.grams)


class Polishing(Tuning):
    """Self-tuning, with spells of Newton steps."""

    def load(self, state: State) -> None:
        super().load(state)
        if state.damping:
            parts = [g * r for g, r in zip(self.metric.grams, state.resting_rho, strict=True)]
            self.resting = linalg.add(parts, self.metric.size)

    def _gamma(self, state: State) -> Array:
        return np.zeros_like(self.rho) if state.damping else super()._gamma(state)

    def first_sums(self, state: State, centre: Array, u: Array) -> Sums:
        if not state.damping:
            return {}
        return {
            "hessian": linalg.add(self.metric.agents.hessian(centre, u, self.mu), self.metric.size),
            "held_gap": self.metric.squares(u - state.seen),
        }

    def step(self, state: State, plain: Array, first: Sums) -> Array:
        self.damping = state.damping
        while self.damping and self.damping < 1e12:
            solver = linalg.factorise([first["hessian"], self.resting * self.damping], len(plain))
            if solver and (step := solver(first["pull"])) @ first["pull"] >= 0:
                return step
            self.damping *= 8
        return plain

    def second_sums(self, state: State, trial: Trial) -> Sums:
        if not state.damping:
            return super().second_sums(state, trial)
        agents, lead = self.metric.agents, self.metric.team.rank == 0
        move = trial.seen - state.seen
        weighted, slopes = self.mu * move, []
        for fraction in FRACTIONS:
            v = trial.centre + fraction * move
            slopes.append(weighted @ (v - agents.solve(v, self.mu)) + agents.linear @ trial.step)
        return {
            "slopes": np.array([-lead * (trial.pull @ trial.step), *slopes]),
            "damping": lead * self.damping,
        }

    def adjust(self, before: State, state: State, trial: Trial, sums: Sums) -> None:
        if before.damping:
            self._newton(before, state, trial, sums)
            return
        super().adjust(before, state, trial, sums)
        if state.t >= max(state.polish_at, START):
            state.resting_rho = np.maximum(state.rho, 2 * self.metric.alpha)
            state.resting_lam, state.rho, state.damping = state.lam, state.resting_rho, 0.1
            state.polish_best, state.polish_until = np.inf, state.t + PATIENCE
            self.load(state)

    def _newton(self, before: State, state: State, trial: Trial, sums: Sums) -> None:
        fraction = _first_root(sums["slopes"])
        if fraction < 1:
            state.y = before.y + fraction * trial.step
            state.seen = self.metric.agents.see(state.y)
        state.damping = max(
            sums["damping"] * (0.2 if fraction > 0.9 else 0.7 / fraction**0.5), 1e-12
        )
        state.lam = before.lam
        residual = max(state.primal, state.dual)
        if residual < 0.7 * state.polish_best or state.merit < before.merit - 1e-7 * abs(
            state.merit
        ):
            state.polish_best = min(state.polish_best, residual)
            state.polish_until = state.t + PATIENCE
        if state.t >= state.polish_until or (residual < 1e-6 and sums["worse"]):
            self._give_up(state)
        elif sums["work"] <= KAPPA**2 * (state.rho * sums["held_gap"]).sum():
            centre = state.seen - state.lam / self.rho
            state.lam = self.rho * (self.metric.agents.solve(centre, self.mu) - centre)
            if (state.rho < CEILING * state.resting_rho).all():
                state.rho = state.rho * GROWTH
                self.load(state)

    def _give_up(self, state: State) -> None:
        state.y, state.seen, state.lam = state.z, state.seen_z, state.resting_lam
        state.rho, state.damping, state.polish_at = state.resting_rho, 0.0, 2 * state.t
        state.tuned_lam, state.tuned_seen, state.tune_at = state.lam, state.seen, state.t + 10
        self.load(state)


def _first_root(slopes: Array) -> float:
    """Where ψ stops falling along the step, from its slopes at 0 and at `FRACTIONS`."""
    rising = np.flatnonzero(~(slopes[1:] <= 0))
    if not len(rising):
        return 1.0
    k = rising[0]
    low, high = FRACTIONS[k - 1] if k else 0.0, FRACTIONS[k]
    share = slopes[k] / (slopes[k] - slopes[k + 1])
    return max(float(low + (high - low) * share), 1e-6) if 0 <= share <= 1 else max(low, 1e-6)
