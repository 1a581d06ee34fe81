"""A path around discs: minimise n·Σ ‖p_{k+1} − p_k‖², with ‖p_k − c_j‖ ≥ r_j and fixed ends."""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm

ENDS = np.array([[0.0, 0.0], [10.0, 0.0]])
OBSTACLES = {
    "east": [2.0, 4.6, 5.4, 7.8],
    "north": [0.3, -0.7, 1.9, 0.4],
    "radius": [1.0, 1.2, 0.8, 1.1],
}


def build(
    data: pd.DataFrame | None = None, target: str | None = None, steps: int = 50
) -> cadmm.Instance:
    """From (0, 0) to (10, 0) in n steps, an agent for each. Equal steps cost the length squared.

    In a table the target is an obstacle's radius, and the two other columns are its centre. Only
    the points p_k keep out of the obstacles, so a step should be short beside their radii.
    """
    if data is None:
        data, target = pd.DataFrame(OBSTACLES), target or "radius"
    centres, radii = (part.to_numpy(float) for part in cadmm.split_target(data, target))
    if centres.shape[1] != 2:
        raise ValueError("Beside the radius there must be two columns, for the centre.")

    p = cp.Variable((steps + 1, 2), name="p")
    clear = [cp.norm(p - c[None], axis=1) >= r for c, r in zip(centres, radii, strict=True)]
    energy = steps * cp.sum(cp.square(p[1:] - p[:-1]), axis=1)
    problem = cadmm.Problem(p, energy, constraints=[p[0] == ENDS[0], p[-1] == ENDS[1], *clear])

    def draw(result: cadmm.Result) -> Any:
        return cadmm.pictures.discs(centres, radii, path=result.x)

    return cadmm.Instance(problem, np.linspace(ENDS[0], ENDS[1], steps + 1), draw=draw)
