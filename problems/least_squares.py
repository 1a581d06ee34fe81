"""Distributed least squares: minimise Σ ‖A_i·x − b_i‖², where agent i has its own rows."""

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm


def build(
    seed: int = 0, agents: int = 30, rows: int = 5, unknowns: int = 10, noise: float = 1.0
) -> cadmm.Instance:
    """Each agent has so many Gaussian rows. The errors are measured from the fit of all rows."""
    rng = np.random.default_rng([seed, 1])
    A, planted = rng.standard_normal((agents, rows, unknowns)), rng.standard_normal(unknowns)
    b = A @ planted + noise * rng.standard_normal((agents, rows))
    fit = np.linalg.lstsq(A.reshape(-1, unknowns), b.ravel())[0]

    x = cp.Variable(unknowns, name="x")
    problem = cadmm.Problem(x, [cp.sum_squares(A[i] @ x - b[i]) for i in range(agents)])

    return cadmm.Instance(
        problem, np.zeros(unknowns), fit, draw=lambda r: cadmm.pictures.signals(x=(planted, r.x))
    )
