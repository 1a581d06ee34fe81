"""SCAFFOLD, with full local gradients."""

from dataclasses import dataclass

import numpy as np

from cadmm_cvx.algorithms import Agents, Net, State
from cadmm_cvx.algorithms.baselines.checks import warn_unless_smooth
from cadmm_cvx.algorithms.baselines.fedavg import FedAvg


@dataclass(frozen=True)
class Scaffold(FedAvg):
    """FedAvg with the steps x ← x − s·(g(x) − c_i + c), which do not drift.

    c_i is the mean of agent i's gradients when it was last awake, and c the mean of the c_i. This
    is option II of Karimireddy, Kale, Mohri, Reddi, Stich and Suresh, "SCAFFOLD: stochastic
    controlled averaging for federated learning" (2020), with a global step of 1. With a
    regulariser, each x is the prox of all steps so far, and y that of their mean w, as by Zhang, Hu
    and Johansson (2024).

    Args:
        step_size: The default is 1/(L·local_steps).
        local_steps: How many steps an agent takes in a round.
    """

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        warn_unless_smooth(self, agents)
        x = agents.copies(x0)
        return {"x": x, "y": x0, "w": x0, "c_i": 0 * x, "c": 0 * x0}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        s, y, prox = self.step_size, state["y"], agents.regularizer.prox
        x, total, correction = y, 0.0, state["c"] - state["c_i"]
        for k in range(1, self.local_steps + 1):
            total = total + agents.subgradient(x)
            stepped = y - s * (total + k * correction)
            x = prox(stepped, mu := agents.count / (k * s))
        awake = net.active[:, None]
        c_i = np.where(awake, total / self.local_steps, state["c_i"])
        count, moves, changes = net.aggregate(stepped - state["w"], c_i - state["c_i"])
        w, c = state["w"] + moves / max(count, 1), state["c"] + changes / agents.count
        return {"x": np.where(awake, x, state["x"]), "y": prox(w, mu), "w": w, "c_i": c_i, "c": c}
