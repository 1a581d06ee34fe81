"""FedProx, with exact local solves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, Net, State
from cadmm_cvx.algorithms.baselines.checks import check_positive
from cadmm_cvx.algorithms.baselines.fedavg import averaged
from cadmm_cvx.algorithms.baselines.steps import gradient_step


@dataclass(frozen=True)
class FedProx(Algorithm):
    """y ← mean(prox(y, mu)), over the agents that are awake.

    Li, Sahu, Zaheer, Sanjabi, Talwalkar and Smith, "Federated optimization in heterogeneous
    networks" (2020). It minimises the sum of the agents' Moreau envelopes, which is not f unless
    they are alike (Pathak and Wainwright, 2020). The step is a gradient step on that sum, so the
    coordinator can follow it with the regulariser's prox.

    Args:
        mu: The weight of the proximal term, above every agent's α. The default is L, or 2·max α.
    """

    mu: Any = None

    not_proved_for = ("bits",)

    def __post_init__(self) -> None:
        check_positive(self, "mu")

    def defaults(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        alpha = float(net.max(np.nan_to_num(agents.alpha, posinf=0.0)))
        return {"mu": max(1 / gradient_step(agents, net, x0), 2 * alpha)}

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        return {"x": agents.copies(x0), "y": x0}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        x = agents.prox(state["y"], self.mu)
        return averaged(agents, net, state, x, agents.count * self.mu)
