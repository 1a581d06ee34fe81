"""The step sizes from which the gradient methods take their defaults."""

import numpy as np

from cadmm_cvx.algorithms import Agents, Net


def gradient_step(agents: Agents, net: Net, x0: np.ndarray, steps: int = 1) -> float:
    """1/L for the agent with the largest L, over so many local `steps`.

    It is shorter if the regulariser's prox would otherwise not be strongly convex.
    """
    concave = 2 * agents.regularizer.alpha / agents.count
    largest = max(net.max(agents.curvature(x0)), concave if concave < np.inf else 0.0)
    return 1 / (steps * float(largest))


def tracking_limit(net: Net) -> float:
    """The largest s·L that is safe for a method that tracks the gradient, as far as the links go.

    With the spectral gap δ, like quadratics on a ring are unstable from about 2δ if its edges take
    turns, and from about 1.4·δ^1.5 if they are one-way. No other family that we tried is worse.
    """
    gap, properties = 1 - net.eigenvalues[1], net.properties
    return gap**1.5 if "directed" in properties else gap if "changing" in properties else 1.0
