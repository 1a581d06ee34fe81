"""Robots cross a circle: minimise Σ ‖u_i‖², with ‖p_i − p_j‖ ≥ distance at every step."""

from itertools import combinations
from typing import Any

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm

RADIUS, SECONDS, THRUST = 5.0, 10.0, 2.0


def build(robots: int = 8, steps: int = 30, distance: float = 1.2) -> cadmm.Instance:
    """An agent for each robot: its position p, its speed v, and a thrust u that moves its mass.

    It goes from rest to rest at the opposite point. The distance is kept at the steps alone.
    """
    angles, dt = 2 * np.pi * np.arange(robots) / robots, SECONDS / steps
    homes = RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])

    agents, paths = [], []
    for i, (home, mass) in enumerate(zip(homes, np.linspace(1, 2, robots), strict=True)):
        p, v = (cp.Variable((steps + 1, 2), name=f"{name}{i}") for name in "pv")
        u = cp.Variable((steps, 2), bounds=[-THRUST, THRUST], name=f"u{i}")
        moves = [v[1:] == v[:-1] + dt / mass * u, p[1:] == p[:-1] + dt * (v[1:] + v[:-1]) / 2]
        ends = [p[0] == home, p[-1] == -home, v[0] == 0, v[-1] == 0]
        agents.append(cp.Problem(cp.Minimize(dt * cp.sum_squares(u)), moves + ends))
        paths.append(p)
    apart = [
        (cp.norm(paths[i] - paths[j], axis=1) >= distance).set_label(f"{i} from {j}")
        for i, j in combinations(range(robots), 2)
    ]

    # Straight lines would all meet in the middle, so they start out bent to one side.
    share = np.linspace(0, 1, steps + 1)[:, None]
    start = {
        p: home * np.cos(np.pi * share) + home[::-1] * [-0.3, 0.3] * np.sin(np.pi * share)
        for p, home in zip(paths, homes, strict=True)
    }

    def draw(result: cadmm.Result) -> Any:
        return cadmm.pictures.paths(np.array(result.x[::3]), distance)

    return cadmm.Instance(cadmm.Problem(None, agents, coupling=apart), start, draw=draw)
