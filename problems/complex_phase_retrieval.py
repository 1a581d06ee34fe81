"""Phase retrieval of a complex signal: minimise Σ ||a_iᴴx|² − b_i|."""

from typing import Any

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm


def build(
    seed: int = 0, rows: int = 200, unknowns: int = 16, outliers: float = 0.05
) -> cadmm.Instance:
    """Complex Gaussian rows. Each b_i is an outlier with probability `outliers`."""
    rng = np.random.default_rng([seed, 1])
    A = rng.standard_normal((rows, unknowns, 2)) @ [1, 1j] / np.sqrt(2)
    truth = rng.standard_normal((unknowns, 2)) @ [1, 1j] / np.sqrt(2)
    b = np.abs(A @ truth) ** 2
    b = np.where(rng.random(rows) < outliers, rng.exponential(10 * b.mean(), rows), b)

    x = cp.Variable(unknowns, complex=True, name="x")
    problem = cadmm.Problem(x, cp.abs(cp.square(cp.abs(A @ x)) - b), symmetry="phase")

    def draw(result: cadmm.Result) -> Any:
        phase = np.exp(1j * np.angle(np.vdot(result.x, truth)))
        return cadmm.pictures.signals(x=(truth, phase * result.x))

    return cadmm.Instance(problem, x0=cadmm.spectral_start(A, b), truth=truth, draw=draw)
