"""Push-pull, the gradient tracking for directed graphs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, Net, State
from cadmm_cvx.algorithms.baselines.checks import check_positive, warn_unless_smooth
from cadmm_cvx.algorithms.baselines.push_sum import LEAST_WEIGHT
from cadmm_cvx.algorithms.baselines.steps import gradient_step, tracking_limit


@dataclass(frozen=True)
class PushPull(Algorithm):
    """x⁺ = mix(x − s·d) and d⁺ = push(d) + g(x⁺) − g(x), from d = g(x). It is exact.

    Pu, Shi, Xu and Nedić, "Push-pull gradient methods for distributed optimization in networks"
    (2021). x and d travel in one round. d_i tends to w_i times the mean gradient, where w ← push(w)
    from w = 1. So with a regulariser w is sent too, and x − s·d goes through the prox of the step
    s·w_i. That is our extension.

    Args:
        step_size: The default is 1/L. With the spectral gap δ of `mix`, it is δ/L on changing
            graphs, and δ^1.5/L with one-way links.
    """

    step_size: Any = None

    not_proved_for = ("active", "bits", "loss")

    def __post_init__(self) -> None:
        check_positive(self, "step_size")

    def defaults(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        return {"step_size": tracking_limit(net) * gradient_step(agents, net, x0)}

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        warn_unless_smooth(self, agents)
        x = agents.copies(x0)
        g = agents.subgradient(x)
        return {"x": x, "g": g, "d": g, "w": np.ones(len(x))}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        s, x, d, w = self.step_size, state["x"], state["d"], state["w"]
        stepped = agents.regularizer.prox(x - s * d, agents.count / (s * w))
        x = np.where(net.active[:, None], stepped, x)
        if agents.regularizer:
            x, pushed, w = net.mix(x, push=[d, w])
        else:
            x, pushed = net.mix(x, push=[d])
        g = agents.subgradient(x)
        return {"x": x, "g": g, "d": pushed + g - state["g"], "w": np.maximum(w, LEAST_WEIGHT)}
