"""Algorithm 1 of Du, Wu, Johansson and Rikos. Copy this file to make a variant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, Net, State


@dataclass(frozen=True)
class CadmmProx(Algorithm):
    """Consensus ADMM on f(x) + γN/2·‖x − z‖², whose centre z moves whenever that lowers f enough.

    Args:
        gamma: The proximal weight γ, above every agent's modulus α. The default is 1.5·max α.
        rho: The penalty ρ on disagreement. The default is at least 30·max α.
    """

    gamma: Any = None
    rho: Any = None

    regularizer_as_agent = True

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        x = agents.copies(x0)
        return {"x": x, "y": x0, "z": x0, "lam": 0 * x, "f_z": net.sum(agents.value(x0))}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        gamma, rho = self.gamma, self.rho
        y, z, lam, f_z = state["y"], state["z"], state["lam"], state["f_z"]

        # Step 1: x_i minimises f_i(x) + γ/2‖x − z‖² + λ_iᵀx + ρ/2‖x − y‖².
        x = agents.prox((gamma * z + rho * y - lam) / (gamma + rho), gamma + rho)

        # Step 2: the coordinator averages.
        y = net.mean(x + lam / rho)

        # Step 3: the multipliers.
        lam = lam + rho * (x - y)

        # Step 4: the outer step, if f(y) + γN/2‖y − z‖² < f(z).
        f_y, move = net.sum(agents.value(y)), y - z
        if f_y + gamma * agents.count / 2 * np.vdot(move, move).real < f_z:
            z, f_z = y, f_y

        return {"x": x, "y": y, "z": z, "lam": lam, "f_z": f_z}
