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

FRACTIONS = (1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 256)  # of the step, for the line search
KAPPA = 0.05  # ψ is nearly minimal when its gradient is this share of the gap u − By
QUICK, EASY, HARD = 2, 10, 30  # steps per update of λ, at which ρ grows tenfold, threefold, shrinks
PATIENCE = 150  # iterations without progress


def can_polish(metric: Metric) -> bool:
    """Newton's matrix must be small enough to send, or sparse and in one process."""
    if metric.traits.open or not metric.names:
        return False
    if metric.size <= linalg.DENSE_LIMIT:
        return True
    return metric.team.size == 1 and not any(isinstance(g, linalg.Products) for g in metric.grams)


class Polishing(Accelerating):
    """Self-tuning, with spells of Newton steps. The damping is a multiple of the plain H."""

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
        pieces = self.metric.agents.hessian(centre, u, self.mu, state.move)
        gap = u - state.seen
        return {"hessian": linalg.add(pieces, self.metric.size), "held_gap": (self.rho * gap) @ gap}

    def step(self, state: State, plain: Array, first: Sums) -> Array:
        if not state.damping:
            return plain
        step, damping, pull = plain, state.damping, first["pull"]
        while damping < 1e12:
            solver = linalg.factorise([first["hessian"] + self.resting * damping], len(pull))
            if solver and (newton := solver(pull)) @ pull >= 0:
                step = newton
                break
            damping *= 8
        length = (step @ (self.resting @ step)) ** 0.5
        if length > state.radius:
            step, damping, length = step * (state.radius / length), 4 * damping, state.radius
        self.taken = np.array([damping, length, -step @ pull]) * (self.metric.team.rank == 0)
        return step

    def second_sums(self, state: State, trial: Trial) -> Sums:
        """The slope of ψ at each fraction of the step. Slopes, unlike values, survive rounding."""
        if not state.damping:
            return super().second_sums(state, trial)
        self.move, slopes = trial.seen - state.seen, np.zeros(len(FRACTIONS))
        weighted = self.mu * self.move
        for k, fraction in enumerate(FRACTIONS):
            shift = fraction * self.move if k else self.move
            lag = self.metric.agents.solve(trial.centre + shift, self.mu)
            lag -= trial.u
            lag -= shift
            slopes[k] = self.taken[2] - weighted @ lag
            if self.metric.team.size == 1 and slopes[k] <= 0:  # shorter steps would go unread
                break
        return {"slopes": slopes, "taken": self.taken}

    def adjust(self, before: State, state: State, trial: Trial, sums: Sums) -> None:
        if before.damping:
            self._move(before, state, trial, sums)
            self._review(before, state, sums)
            return
        super().adjust(before, state, trial, sums)
        # A Newton step costs n³, so the more unknowns there are, the longer plain steps get to try.
        if state.t >= max(state.polish_at, 6 + min(self.metric.size // 100, 15) ** 2):
            self.forget(state)
            state.rho = state.resting_rho = np.maximum(state.rho, 2 * self.metric.alpha)
            state.resting_y, state.resting_lam = state.y, state.lam
            state.move = state.seen - before.seen
            state.damping, state.radius, state.held = 0.1, np.inf, 0
            state.polish_best, state.polish_until = np.inf, state.t + PATIENCE
            self.load(state)

    def _move(self, before: State, state: State, trial: Trial, sums: Sums) -> None:
        """Take as much of the step as lowers ψ, hold λ, and learn how far to trust the next."""
        fraction = _line_search(sums["slopes"].tolist())
        damping, length, _ = sums["taken"].tolist()
        if fraction < 1:
            state.y, self.move = before.y + fraction * trial.step, fraction * self.move
            state.seen = before.seen + self.move
        state.move = self.move if fraction else before.move
        damping *= 0.15 if fraction > 0.9 else 1 / max(fraction, 1e-3)
        # Any less, and y would wander where the minimiser is not unique, as in a factorisation.
        state.damping = max(damping, 3e-8 * state.rho[0] / state.resting_rho[0])
        state.radius = max(10 * fraction * length, 0.7 * min(before.radius, 1e4 * length)) or np.inf
        state.lam, state.held = before.lam, before.held + 1

    def _review(self, before: State, state: State, sums: Sums) -> None:
        """Give up, or update λ and ρ if it is time to."""
        residual = max(state.primal, state.dual)
        gain = before.merit - state.merit
        if residual < 0.7 * state.polish_best or gain > 1e-7 * abs(state.merit):
            state.polish_best = min(state.polish_best, residual)
            state.polish_until = state.t + PATIENCE
        runaway = state.merit == np.inf and sums.get("size", 0) > 1e6 * self.metric.traits.extent
        if state.t >= state.polish_until or runaway or (state.strayed and residual < 1e-6):
            if state.merit == np.inf:  # no feasible point, so nothing worth keeping
                state.z, state.seen_z = state.resting_y, self.metric.agents.see(state.resting_y)
            state.y, state.seen, state.lam = state.z, state.seen_z, state.resting_lam
            state.rho, state.damping, state.polish_at = state.resting_rho, 0.0, 2 * state.t
            state.tuned_lam, state.tuned_seen, state.tune_at = state.lam, state.seen, state.t + 10
        elif sums["work"] <= KAPPA**2 * sums["held_gap"]:
            centre = state.seen - state.lam / self.rho
            state.lam = self.rho * (self.metric.agents.solve(centre, self.mu) - centre)
            # The subgradients ρ(centre − u) must stay well above their rounding error.
            rounding = 1e-16 * (state.rho * sums["extent"] ** 2).sum() ** 0.5
            room = 3e-9 * (sums["slope"] / state.rho).sum() ** 0.5 / rounding
            growth = min(10 if state.held <= QUICK else 3 if state.held <= EASY else 1, room)
            state.rho, state.held = state.rho * growth if growth > 1.5 else state.rho, 0
        elif state.held % HARD == 0 and state.rho[0] > 2 * state.resting_rho[0]:
            state.rho = state.rho / 3
        if state.rho is not before.rho or not state.damping:
            self.load(state)


def _line_search(slopes: list[float]) -> float:
    """Where ψ stops falling along the step. 0 if it rises at even the shortest fraction."""
    for k, fraction in enumerate(FRACTIONS):
        if slopes[k] <= 0:
            share = slopes[k] / (slopes[k] - slopes[k - 1]) if k and slopes[k - 1] > 0 else 0.0
            return fraction + share * (FRACTIONS[k - 1] - fraction)
    return 0.0
