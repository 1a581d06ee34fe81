"""The prox-linear method, whose convex subproblems are solved by consensus ADMM."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, Net, State
from cadmm_cvx.algorithms.baselines.checks import check_positive
from cadmm_cvx.declare.errors import whole_number

ROUNDING = 1e-13  # of the agents' values: by so much f may exceed its model for no other reason


@dataclass(frozen=True)
class ProxLinear(Algorithm):
    """For f_i = h_i(c_i(x)): y ← argmin Σ h_i(c_i(y) + ∇c_i(y)·(x − y)) + N·mu/2·‖x − y‖².

    Drusvyatskiy and Paquette, "Efficiency of minimizing compositions of convex functions and smooth
    maps" (2019), with their backtracking: if f exceeds that model at its minimiser, y stays and mu
    doubles. Near a sharp minimum it converges quadratically. As in Duchi and Ruan's phase retrieval
    (2019), ADMM solves the subproblem. So an iteration takes many rounds.

    Args:
        mu: The first proximal weight. The default is a hundredth of the agents' mean L.
        rho: The penalty of the inner ADMM. The default is twice the largest L.
        accuracy: The inner ADMM stops when its residuals are this share of the step.
        inner_steps: The most rounds that it takes.
    """

    mu: Any = None
    rho: Any = None
    accuracy: float = 1e-3
    inner_steps: int = 500

    regularizer_as_agent = True

    def __post_init__(self) -> None:
        check_positive(self, "mu", "rho", "accuracy")
        object.__setattr__(self, "inner_steps", whole_number(self.inner_steps, "inner_steps", 1))

    def defaults(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        curvature = agents.curvature(x0)
        return {"mu": net.mean(curvature) / 100, "rho": 2 * net.max(curvature)}

    def init(self, agents: Agents, net: Net, x0: np.ndarray) -> State:
        x = agents.copies(x0)
        return {"x": x, "y": x0, "lam": 0 * x, "mu": self.mu}

    def step(self, agents: Agents, net: Net, state: State) -> State:
        y, lam, mu, rho = state["y"], state["lam"], state["mu"], self.rho
        model, w = agents.linearised(y), y
        for _ in range(self.inner_steps):
            x = model.prox((mu * y + rho * w - lam) / (mu + rho), mu + rho)
            w, residual = net.mean(x + lam / rho, _squares(x - w))
            lam = lam + rho * (x - w)
            if residual <= self.accuracy**2 * _squares(w - y) + ROUNDING**2 * _squares(w):
                break

        exact, modelled = agents.value(w), model.value(w)
        excess = np.where(modelled < np.inf, exact - modelled - ROUNDING * np.abs(exact), 0.0)
        if net.mean(excess) <= mu / 2 * _squares(w - y):
            return {"x": x, "y": w, "lam": lam, "mu": mu}
        return {"x": x, "y": y, "lam": lam, "mu": 2 * mu}


def _squares(rows: np.ndarray) -> Any:
    return np.vecdot(rows, rows).real
