"""Equal circles in the unit square: maximise r, with ‖c_i − c_j‖ ≥ 2r and r ≤ c_i ≤ 1 − r."""

from typing import Any

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm


def build(seed: int = 0, circles: int = 10) -> cadmm.Instance:
    """There are many local optima, and the seed draws the centres that the run starts from."""
    if circles < 2:
        raise ValueError(f"circles must be 2 or more, not {circles}.")
    c, r = cp.Variable((circles, 2), name="centres"), cp.Variable(name="radius")
    i, j = np.triu_indices(circles, 1)
    apart = cp.norm(c[i] - c[j], axis=1) >= 2 * r
    problem = cadmm.Problem([c, r], [-r], constraints=[apart, c >= r, c <= 1 - r])

    def draw(result: cadmm.Result) -> Any:
        return cadmm.pictures.discs(*result.x, box=(0, 1))

    start = np.random.default_rng([seed, 1]).uniform(0, 1, (circles, 2))
    return cadmm.Instance(problem, [start, 0.0], draw=draw)
