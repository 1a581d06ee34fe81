"""The distributed subgradient method."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, Net, State
from cadmm_cvx.algorithms.baselines.checks import check_positive
from cadmm_cvx.algorithms.baselines.steps import gradient_step

SLOWEST = 0.005  # the decay's usual distance from 1: six digits then take 2,800 iterations


@dataclass(frozen=True)
class Subgradient(Algorithm):
    """x ← mix(x) − s·decayᵏ·g(x), and then the regulariser's prox with that step.

    Nedić and Ozdaglar, "Distributed subgradient methods for multi-agent optimization" (2009). The
    geometric decay is that of Chen, Garcia and Shahrampour (2021), who prove a linear rate near a
    sharp minimum. Elsewhere the steps may die out too soon.

    Args:
        step_size: The first step. The default is 1/L.
        decay: At most 1. The default is 0.995, or nearer to 1 on a graph that mixes more slowly.
    """

    step_size: Any = None
    decay: Any = None

    not_proved_for: ClassVar[tuple[str, ...]] = ("directed", "active", "bits", "loss")

    def __post_init__(self) -> None:
        check_positive(self, "step_size")
        check_positive(self, "decay", most=1)

    def defaults(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        decay = 1 - min(SLOWEST, (1 - net.eigenvalues[1]) / 2)
        return {"step_size": gradient_step(agents, net, x0), "decay": decay}

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        return {"x": agents.copies(x0), "k": 0}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        x, k, awake = state["x"], state["k"], net.active[:, None]
        s = self.step_at(k)
        after = agents.regularizer.prox(net.mix(x) - s * agents.subgradient(x), agents.count / s)
        return {"x": np.where(awake, after, x), "k": k + 1}

    def step_at(self, k: int) -> float:
        return max(self.step_size * self.decay**k, 1e-200)  # it must not round to 0
