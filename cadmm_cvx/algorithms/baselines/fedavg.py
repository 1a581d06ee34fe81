"""Federated averaging, with full local gradients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, Net, State
from cadmm_cvx.algorithms.baselines.checks import check_positive
from cadmm_cvx.algorithms.baselines.steps import gradient_step
from cadmm_cvx.declare.errors import whole_number


@dataclass(frozen=True)
class FedAvg(Algorithm):
    """Each agent that is awake takes its steps x ← x − s·g(x) from y, and y becomes their mean.

    McMahan, Moore, Ramage, Hampson and Agüera y Arcas, "Communication-efficient learning of deep
    networks from decentralized data" (2017). With several steps and unlike agents, it rests at
    another point than the minimum. The coordinator takes the regulariser's prox, as in the
    FedMiD-OSP of Yuan, Zaheer and Reddi (2021).

    Args:
        step_size: The default is 1/(L·local_steps).
        local_steps: How many steps an agent takes in a round.
    """

    step_size: Any = None
    local_steps: int = 5

    not_proved_for = ("bits",)

    def __post_init__(self) -> None:
        check_positive(self, "step_size")
        object.__setattr__(self, "local_steps", whole_number(self.local_steps, "local_steps", 1))

    def defaults(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        return {"step_size": gradient_step(agents, net, x0, self.local_steps)}

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        return {"x": agents.copies(x0), "y": x0}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        s, x = self.step_size, state["y"]
        for _ in range(self.local_steps):
            x = x - s * agents.subgradient(x)
        return averaged(agents, net, state, x, agents.count / (s * self.local_steps))


def averaged(agents: Agents, net: Net, state: State, x: np.ndarray, mu: float) -> State:
    """The awake agents send their moves to x. y takes the mean, and the regulariser's prox."""
    y, awake = state["y"], net.active[:, None]
    count, moves = net.aggregate(x - y)
    y = agents.regularizer.prox(y + moves / max(count, 1), mu)
    return {"x": np.where(awake, x, state["x"]), "y": y if count else state["y"]}
