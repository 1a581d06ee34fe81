"""Consensus ADMM, the paper's baseline. Copy this file to make a variant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, Net, State


@dataclass(frozen=True)
class Admm(Algorithm):
    """Steps 1 to 3 of Algorithm 1, with γ = 0.

    Args:
        rho: The penalty ρ on disagreement, above every agent's modulus α.
    """

    rho: Any = None

    regularizer_as_agent = True

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        x = agents.copies(x0)
        return {"x": x, "y": x0, "lam": 0 * x}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        rho, y, lam = self.rho, state["y"], state["lam"]

        # Step 1: x_i minimises f_i(x) + λ_iᵀx + ρ/2‖x − y‖².
        x = agents.prox(y - lam / rho, rho)

        # Step 2: the coordinator averages.
        y = net.mean(x + lam / rho)

        # Step 3: the multipliers.
        lam = lam + rho * (x - y)

        return {"x": x, "y": y, "lam": lam}
