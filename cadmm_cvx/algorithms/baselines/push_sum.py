"""Subgradient-push, the subgradient method for directed graphs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Net, State
from cadmm_cvx.algorithms.baselines.checks import check_positive
from cadmm_cvx.algorithms.baselines.subgradient import Subgradient

LEAST_WEIGHT = 1e-100  # lost messages drain the weights, which must not round to 0


@dataclass(frozen=True)
class PushSum(Subgradient):
    """u ← push(u) and w ← push(w), from w = 1. Then x = u/w, and u ← u − s·decayᵏ·g(x).

    Nedić and Olshevsky, "Distributed optimization over time-varying directed graphs" (2015), on the
    push-sum of Kempe, Dobra and Gehrke (2003). The weights w undo the bias of `push` towards agents
    with many senders. The steps decay as those of `Subgradient` do. With a regulariser, u/w goes
    through its prox.

    Args:
        step_size: The first step. The default is 1/L.
        decay: At most 1. The default is 0.995, or nearer to 1 on a graph that mixes more slowly.
        longest_step: A bound on the step of x, which is that of u over w. A small w would else make
            it unstable. The default is 1/L, and there is none if a step size is given.
    """

    longest_step: Any = None

    not_proved_for = ("active", "bits", "loss")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "longest_step")

    def defaults(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        found = super().defaults(agents, net, x0)
        return found | ({"longest_step": found["step_size"]} if self.step_size is None else {})

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        x = agents.copies(x0)
        return {"x": x, "u": x, "w": np.ones((len(x), 1)), "k": 0}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        s, awake = self.step_at(state["k"]), net.active[:, None]
        u, w = net.push(state["u"], state["w"])
        w = np.maximum(w, LEAST_WEIGHT)
        x = np.where(awake, u / w, state["x"])
        own = np.minimum(s / w, self.longest_step or np.inf)
        stepped = agents.regularizer.prox(x - own * agents.subgradient(x), agents.count / own)
        return {"x": x, "u": np.where(awake, w * stepped, u), "w": w, "k": state["k"] + 1}
