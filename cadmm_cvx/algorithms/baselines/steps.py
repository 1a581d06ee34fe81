"""The step size from which the gradient methods take their defaults."""

import numpy as np

from cadmm_cvx.algorithms import Agents, Net


def gradient_step(agents: Agents, net: Net, x0: np.ndarray, steps: int = 1) -> float:
    """1/L for the agent with the largest L, over so many local `steps`.

    It is shorter if the regulariser's prox would otherwise not be strongly convex.
    """
    concave = 2 * agents.regularizer.alpha / agents.count
    largest = max(net.max(agents.curvature(x0)), concave if concave < np.inf else 0.0)
    return 1 / (steps * float(largest))
