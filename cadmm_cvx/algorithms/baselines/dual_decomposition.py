"""Dual decomposition, for agents that share resources."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Algorithm, CoupledAgents, Net, State
from cadmm_cvx.algorithms.baselines.checks import check_positive

LEVELS = 2.0 ** np.arange(40, -41, -1)  # of the prices, among which the default looks for theirs
POWER_STEPS = 10  # they give the dual function's curvature to within a few per cent


@dataclass(frozen=True)
class DualDecomposition(Algorithm):
    """x_i = argmin f_i(x) + πᵀA_i·x, and π ← π + s·(Σ A_i·x_i − b), kept at 0 or more for ≤.

    Everett, "Generalized Lagrange multiplier method for solving problems of optimum allocation of
    resources" (1963); Low and Lapsley (1999) prove its convergence for strongly convex agents.
    Linear agents jump from bound to bound. Then only the running mean of the x converges, to
    within the step size (Nedić and Ozdaglar, 2009).

    Args:
        step_size: The default is half of one over the dual function's curvature.
        first_prices: They are 0 if a step size is given. Otherwise the default is of the right size
            to within a factor of 4, since a logarithm has no maximum at a price of 0.
        average: Whether to answer with the running mean.
    """

    step_size: Any = None
    first_prices: Any = None
    average: bool = False

    coupled = True

    def __post_init__(self) -> None:
        check_positive(self, "step_size")

    def defaults(self, agents: CoupledAgents, net: Net, x0: np.ndarray) -> State:
        if self.step_size is not None:
            return {"first_prices": 0.0}

        def excess(prices: np.ndarray) -> np.ndarray:
            return net.sum(agents.excess(agents.respond(prices)))

        way = np.sign(agents.admissible(excess(np.zeros(agents.resources))))
        if not way.any():  # no resource is short
            return {"step_size": 1.0, "first_prices": 0.0}
        low, high = len(LEVELS) - 1, 0
        while low - high > 1:
            middle = (low + high) // 2
            short = way @ excess(LEVELS[middle] * way) > 0
            low, high = (middle, high) if short else (low, middle)
        prices, move = LEVELS[high] * way, way + 0.5 * np.cos(np.arange(len(way)))
        curvature = np.abs(excess(LEVELS[low] * way) - excess(prices)).max() / LEVELS[low]
        for _ in range(POWER_STEPS):
            move *= LEVELS[low] / np.abs(move).max()
            change = excess(agents.admissible(prices - move)) - excess(prices + move)
            if not change.any():
                break
            curvature, move = np.linalg.norm(change) / np.linalg.norm(2 * move), change
        return {"step_size": 0.5 / float(curvature or 1.0), "first_prices": LEVELS[low] * way}

    def init(self, agents: CoupledAgents, net: Net, x0: np.ndarray) -> State:
        return {"x": x0, "prices": np.zeros(agents.resources) + self.first_prices, "k": 0}

    def step(self, agents: CoupledAgents, net: Net, state: State) -> State:
        x, k = agents.respond(state["prices"]), state["k"] + 1
        prices = agents.admissible(state["prices"] + self.step_size * net.sum(agents.excess(x)))
        mean = state["x"] + (x - state["x"]) / k
        return {"x": mean if self.average else x, "prices": prices, "k": k}
