"""Gradient tracking, also known as DIGing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, Net, State
from cadmm_cvx.algorithms.baselines.checks import check_positive, warn_unless_smooth
from cadmm_cvx.algorithms.baselines.steps import gradient_step, tracking_limit


@dataclass(frozen=True)
class GradientTracking(Algorithm):
    """x⁺ = mix(x) − s·d and d⁺ = mix(d) + g(x⁺) − g(x), from d = g(x). It is exact.

    Nedić, Olshevsky and Shi, "Achieving geometric convergence for distributed optimization over
    time-varying graphs" (2017). With a regulariser, x⁺ goes through its prox, as in the ProxGT of
    Xin, Das, Khan and Kar (2021), who take it before they mix. x and d travel in one round.

    Args:
        step_size: The default is (1 + λ)²/(2.5·L), where λ is the least eigenvalue of `mix`. With
            2 in the place of 2.5, like quadratics would be at the edge of stability. It is at
            most the default of `PushPull`.
    """

    step_size: Any = None

    not_proved_for = ("directed", "active", "bits", "loss")

    def __post_init__(self) -> None:
        check_positive(self, "step_size")

    def defaults(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        factor = min((1 + net.eigenvalues[0]) ** 2 / 2.5, tracking_limit(net))
        return {"step_size": factor * gradient_step(agents, net, x0)}

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        warn_unless_smooth(self, agents)
        x = agents.copies(x0)
        g = agents.subgradient(x)
        return {"x": x, "g": g, "d": g}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        s, d = self.step_size, state["d"]
        awake = net.active[:, None]
        mixed_x, mixed_d = net.mix(state["x"], d)
        x = agents.regularizer.prox(mixed_x - s * d, agents.count / s)
        x = np.where(awake, x, state["x"])
        g = agents.subgradient(x)
        return {"x": x, "g": g, "d": mixed_d + g - state["g"]}
