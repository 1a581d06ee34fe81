"""Run `CadmmProx` or `Admm` as it stands, on a problem of the kind that the paper has."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Admm, Agents, Algorithm, CadmmProx, Net
from cadmm_cvx.algorithms.general import residuals
from cadmm_cvx.algorithms.general.acceptance import is_undecided
from cadmm_cvx.algorithms.general.iteration import Gamma
from cadmm_cvx.algorithms.general.method import ADMM, Method
from cadmm_cvx.algorithms.general.state import Iterate, Step, Strictness
from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.common.matrices import Array


class RecordingAgents(Agents):
    """They keep the last prox's `centre`, and the last `values`."""

    values: Array | None

    def prox(self, V: Any, mu: Any) -> Array:
        self.centre, self.values = V, None
        return super().prox(V, mu)

    def value(self, X: Any) -> Array:
        self.values = values = super().value(X)
        return values


@dataclass(eq=False)
class PaperMethod(Method):
    """It looks on, to take the residuals, and to move z where rounding leaves step 4 undecided.

    Without a `gamma`, the method is `Admm`.
    """

    agents: RecordingAgents
    net: Net
    gamma: Gamma | None

    def __post_init__(self) -> None:
        self._rho: Array | None = None

    def _algorithm(self, rho: Array) -> tuple[Algorithm, float, float]:
        """With its γ and ρ. A warm start or a checkpoint may have changed the second."""
        if rho is not self._rho:
            self._rho, value = rho, float(rho[0])
            gamma = float(self.gamma.at(0.0, value)) if self.gamma else 0.0
            self._known = CadmmProx(gamma, value) if self.gamma else Admm(value), gamma, value
        return self._known

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        metric, agents, ranks = self.metric, self.agents, self.metric.team.ranks
        algorithm, gamma, rho = self._algorithm(state.rho)
        lam = state.lam.reshape(-1, metric.size)
        before = {"y": state.y, "z": state.z, "lam": lam, "f_z": state.merit}
        after = algorithm.step(agents, self.net, before)

        x, y, count = after["x"], after["y"], agents.count
        values = agents.value(y) if agents.values is None else agents.values
        gap, pull, inner, outer = x - y, agents.centre - x, y - state.y, y - state.z
        own = float(np.add.reduce(values)), float(np.vdot(gap, gap)), float(np.vdot(pull, pull))
        common = after.get("z", y) is y, float(inner.dot(inner)), float(outer.dot(outer))
        (value, apart, pulled), (accepted, inner, outer), sizes = ranks.sum(
            (own, (0, 0, 0) if ranks.rank else common, residuals.squared_sizes(metric, y))
        )
        # The x_i − y add up to 0, which gives the other norms.
        move, mu = count * outer, gamma + rho
        totals = residuals.Totals(
            Measure(value), outer, rho * count * inner, gamma * move, rho * move
        )
        norms = (
            apart,
            0.0,
            mu * mu * pulled,
            gamma * gamma * (apart + move),
            *sizes.ravel().tolist(),
        )
        report = residuals.report(metric, [rho], totals, [norms])

        z = y if accepted or is_undecided(state, report) else state.z
        merit, t, k = (
            report.merit if accepted else state.merit,
            state.t + 1,
            state.k + bool(accepted),
        )
        state = Iterate(y, z, after["lam"].ravel(), state.rho, state.By, state.Bz, merit, t, k)
        claim = self.claim(y, report, lambda: mu * pull.ravel())
        return Step(state, ADMM, y, y, report, claim, gap.ravel())
