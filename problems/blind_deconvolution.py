"""Blind deconvolution, two signals from their products: minimise Σ |(l_iᵀu)(r_iᵀv) − b_i|."""

from typing import Any

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm


def build(
    seed: int = 0, rows: int = 300, unknowns: int = 10, outliers: float = 0.05
) -> cadmm.Instance:
    """u and v have `unknowns` entries each. Each b_i is an outlier with probability `outliers`."""
    rng = np.random.default_rng([seed, 1])
    L, R = rng.standard_normal((2, rows, unknowns))
    truth = list(rng.standard_normal((2, unknowns)))
    b = (L @ truth[0]) * (R @ truth[1])
    b = np.where(rng.random(rows) < outliers, rng.normal(0, 10 * b.std(), rows), b)

    u, v = cp.Variable(unknowns, name="u"), cp.Variable(unknowns, name="v")
    problem = cadmm.Problem([u, v], cp.abs(cp.multiply(L @ u, R @ v) - b), symmetry=rescaled)

    def draw(result: cadmm.Result) -> Any:
        u, v = rescaled(result.x, truth)
        return cadmm.pictures.signals(u=(truth[0], u), v=(truth[1], v))

    # The mean of b_i·l_i r_iᵀ tends to u vᵀ; clipping keeps the outliers out of it.
    limit = np.quantile(np.abs(b), 0.8)
    left, size, right = np.linalg.svd(L.T * np.clip(b, -limit, limit) @ R / rows)
    x0 = [left[:, 0] * np.sqrt(size[0]), right[0] * np.sqrt(size[0])]
    return cadmm.Instance(problem, x0=x0, truth=truth, draw=draw)


def rescaled(truth: list[np.ndarray], y: list[np.ndarray]) -> list[np.ndarray]:
    """(c·u, v/c) fits as well as (u, v). The c that comes nearest to y is a root of a quartic."""
    u, v = truth
    roots = np.roots([u @ u, -u @ y[0], 0, v @ y[1], -v @ v])
    c = min(
        roots[roots.imag == 0].real,
        key=lambda c: np.sum((c * u - y[0]) ** 2) + np.sum((v / c - y[1]) ** 2),
    )
    return [c * u, v / c]
