"""The network lasso: minimise Σ ‖A_i·x_i − b_i‖² + lam·Σ ‖x_i − x_j‖ over the edges of a grid."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cadmm_cvx as cadmm


def build(
    seed: int = 0, side: int = 10, rows: int = 5, unknowns: int = 3, lam: float = 2.0
) -> cadmm.Instance:
    """An agent for each node, with a few noisy rows. Nodes in one region have the same weights."""
    A, b, ends, truth = generate(seed, side, rows, unknowns)
    x = cp.Variable(truth.shape, name="x")
    agents = [
        cp.sum_squares(A[i] @ x[i] - b[i])
        + lam * sum(cp.norm(x[i] - x[j]) for j in ends[1, ends[0] == i])
        for i in range(len(truth))
    ]

    def draw(result: cadmm.Result) -> Any:
        places = np.column_stack(np.divmod(np.arange(side * side), side))
        alone = (np.linalg.pinv(A) @ b[..., None])[:, 0, 0]
        panels = {"True first weight": truth[:, 0], "Each alone": alone, "Together": result.x[:, 0]}
        return cadmm.pictures.node_values(places, ends, **panels)

    graph = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(truth),) * 2)
    return cadmm.Instance(
        cadmm.Problem(None, agents), truth=truth, draw=draw, graph=graph + graph.T
    )


def generate(seed: int, side: int, rows: int, unknowns: int) -> tuple[np.ndarray, ...]:
    """The nodes' rows and responses, the edges' ends, and the weights, in three regions."""
    rng, grid = np.random.default_rng([seed, 1]), np.arange(side * side).reshape(side, side)
    ends = np.array([np.append(grid[:-1], grid[:, :-1]), np.append(grid[1:], grid[:, 1:])])
    across, up = np.divmod(grid.ravel(), side)
    weights = rng.standard_normal((3, unknowns))
    weights[:, 0] = -1, 0, 1
    truth = weights[np.where(across < 0.4 * side, 0, 1 + (up < side / 2))]
    A = rng.standard_normal((len(truth), rows, unknowns))
    return A, (A @ truth[..., None])[..., 0] + 0.7 * rng.standard_normal(A.shape[:2]), ends, truth
