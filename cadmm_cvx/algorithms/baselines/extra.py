"""EXTRA, and with a regulariser PG-EXTRA."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, Net, State
from cadmm_cvx.algorithms.baselines.checks import check_positive, warn_unless_smooth
from cadmm_cvx.algorithms.baselines.steps import gradient_step


@dataclass(frozen=True)
class Extra(Algorithm):
    """x¹ = mix(x⁰) − s·g(x⁰); then x⁺ = x + mix(x) − (x⁻ + mix(x⁻))/2 − s·(g(x) − g(x⁻)).

    Shi, Ling, Wu and Yin, "EXTRA: an exact first-order algorithm for decentralized consensus
    optimization" (2015). Added up, this is x⁺ = mix(x) − s·g(x) + c, where c is the sum of all
    earlier (mix(x) − x)/2. In the same authors' PG-EXTRA, x⁺ then goes through the regulariser's
    prox.

    Args:
        step_size: The default is 0.9·(1 + λ)/L, where λ is the least eigenvalue of `mix`. They
            prove convergence for any factor below 1.
    """

    step_size: Any = None

    not_proved_for = ("directed", "changing", "active", "bits", "loss")

    def __post_init__(self) -> None:
        check_positive(self, "step_size")

    def defaults(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        return {"step_size": 0.9 * (1 + net.eigenvalues[0]) * gradient_step(agents, net, x0)}

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        warn_unless_smooth(self, agents)
        x = agents.copies(x0)
        return {"x": x, "c": 0 * x}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        s, x, c = self.step_size, state["x"], state["c"]
        awake = net.active[:, None]
        mixed = net.mix(x)
        after = agents.regularizer.prox(mixed - s * agents.subgradient(x) + c, agents.count / s)
        return {"x": np.where(awake, after, x), "c": c + (mixed - x) / 2}
