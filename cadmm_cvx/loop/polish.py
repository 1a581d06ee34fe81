"""Newton steps for the slow tail, where every term has a closed form.

With u eliminated by step 1, the augmented Lagrangian is a smooth function ψ of y, and step 2 is a
gradient step on it. The polish takes a damped Newton step on ψ instead, and holds λ until ψ is
nearly minimal: a semismooth Newton method of multipliers. Its points are proposals like any
other, and it hands back to the plain iteration when it stops making progress.
"""

import numpy as np

from cadmm_cvx.loop import linalg
from cadmm_cvx.loop.agents import Array
from cadmm_cvx.loop.anderson import Accelerating
from cadmm_cvx.loop.metric import Metric
from cadmm_cvx.loop.state import State, Trial
from cadmm_cvx.loop.steering import Sums

FRACTIONS = (1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 256, 0.0)  # of the step, for the line search
START = 10  # plain iterations before the first spell
KAPPA = 0.03  # ψ is nearly minimal when its gradient is this share of the gap u − By
GROWTH = 3.0  # of ρ, when λ is updated after at most EASY steps; it shrinks after HARD steps
EASY, HARD = 10, 30
PATIENCE = 150  # iterations without progress
DOWN, UP, POW, D0 = 0.1, 0.5, 0.5, 0.1
CEIL = 3e-9


def can_polish(metric: Metric) -> bool:
    """Newton's matrix must be small enough to send, or sparse enough to factorise in place."""
    if metric.traits.open or not metric.names:
        return False
    if metric.size <= linalg.DENSE_LIMIT:
        return True
    return metric.team.size == 1 and not any(isinstance(g, linalg.Products) for g in metric.grams)


class Polishing(Accelerating):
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
            "hessian": linalg.add(
                self.metric.agents.hessian(centre, u, self.mu, state.move), self.metric.size
            ),
            "held_gap": self.metric.squares(u - state.seen),
        }

    def step(self, state: State, plain: Array, first: Sums) -> Array:
        self.damping = state.damping
        while 0 < self.damping < 1e12:
            solver = linalg.factorise([first["hessian"], self.resting * self.damping], len(plain))
            if solver and (step := solver(first["pull"])) @ first["pull"] >= 0:
                return step
            self.damping *= 8
        return plain

    def second_sums(self, state: State, trial: Trial) -> Sums:
        """The slope of ψ at each fraction of the step. Slopes, unlike values, survive rounding."""
        if not state.damping:
            return super().second_sums(state, trial)
        agents, team = self.metric.agents, self.metric.team
        move, slopes = trial.seen - state.seen, np.zeros(len(FRACTIONS))
        weighted, linear = self.mu * move, agents.linear @ trial.step
        slopes[-1] = 0.0 if team.rank else -trial.pull @ trial.step
        for k, fraction in enumerate(FRACTIONS[:-1]):
            v = trial.centre + fraction * move
            slopes[k] = weighted @ (v - agents.solve(v, self.mu)) + linear
            if team.size == 1 and slopes[k] <= 0:  # shorter steps would not be looked at
                break
        return {"slopes": slopes, "damping": 0.0 if team.rank else self.damping}

    def adjust(self, before: State, state: State, trial: Trial, sums: Sums) -> None:
        if before.damping:
            self._newton(before, state, trial, sums)
            return
        super().adjust(before, state, trial, sums)
        # A Newton step costs n³, so the more unknowns there are, the longer plain steps get to try.
        if state.t >= max(state.polish_at, START + min(self.metric.size // 100, 15) ** 2):
            self.forget(state)
            state.resting_rho = np.maximum(state.rho, 2 * self.metric.alpha)
            state.resting_lam, state.rho, state.damping = state.lam, state.resting_rho, D0
            state.move = state.seen - before.seen
            state.polish_best, state.polish_until, state.held = np.inf, state.t + PATIENCE, 0
            self.load(state)

    def _newton(self, before: State, state: State, trial: Trial, sums: Sums) -> None:
        fraction = _line_search(sums["slopes"].tolist())
        if fraction < 1:
            state.y = before.y + fraction * trial.step
            state.seen = self.metric.agents.see(state.y)
        state.move = state.seen - before.seen if fraction else before.move
        change = DOWN if fraction > 0.9 else UP / max(fraction, 1e-3) ** POW
        state.damping = max(sums["damping"] * change, 1e-12)
        state.lam, state.held = before.lam, before.held + 1
        residual = max(state.primal, state.dual)
        if residual < 0.7 * state.polish_best or before.merit - state.merit > 1e-7 * abs(
            state.merit
        ):
            state.polish_best = min(state.polish_best, residual)
            state.polish_until = state.t + PATIENCE
        if state.t >= state.polish_until or (sums["worse"] and state.primal < 1e-6 > sums["dual"]):
            self._give_up(state)
        elif sums["work"] <= KAPPA**2 * (state.rho * sums["held_gap"]).sum():
            centre = state.seen - state.lam / self.rho
            state.lam = self.rho * (self.metric.agents.solve(centre, self.mu) - centre)
            # The subgradients ρ(centre − u) must stay well above their rounding error.
            rounding = (state.rho * sums["extent"] ** 2).sum() * (1e-16 * GROWTH) ** 2
            if state.held <= EASY and rounding < CEIL**2 * (sums["slope"] / state.rho).sum():
                self._rescale(state, GROWTH)
            state.held = 0
        elif state.held % HARD == 0 and state.rho[0] > 2 * state.resting_rho[0]:
            self._rescale(state, 1 / GROWTH)

    def _rescale(self, state: State, factor: float) -> None:
        state.rho = state.rho * factor
        self.load(state)

    def _give_up(self, state: State) -> None:
        state.y, state.seen, state.lam = state.z, state.seen_z, state.resting_lam
        state.rho, state.damping, state.polish_at = state.resting_rho, 0.0, 2 * state.t
        state.tuned_lam, state.tuned_seen, state.tune_at = state.lam, state.seen, state.t + 10
        self.load(state)


def _line_search(slopes: list[float]) -> float:
    """Where ψ stops falling along the step. 0 if it rises at even the shortest fraction."""
    for k, fraction in enumerate(FRACTIONS[:-1]):
        if slopes[k] <= 0:
            share = slopes[k] / (slopes[k] - slopes[k - 1]) if k and slopes[k - 1] > 0 else 0.0
            return fraction + share * (FRACTIONS[k - 1] - fraction)
    return 0.0
