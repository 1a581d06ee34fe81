"""Robust low-rank recovery, a matrix with corrupted entries: minimise Σ |U Vᵀ − M|."""

from typing import Any

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm


def build(
    seed: int = 0, rows: int = 30, columns: int = 20, rank: int = 2, outliers: float = 0.05
) -> cadmm.Instance:
    """An agent per entry of M. Each entry is an outlier with probability `outliers`."""
    rng = np.random.default_rng([seed, 1])
    truth = [rng.standard_normal((rows, rank)), rng.standard_normal((columns, rank))]
    M = truth[0] @ truth[1].T
    M = np.where(rng.random(M.shape) < outliers, rng.normal(0, 5 * M.std(), M.shape), M)

    U, V = cp.Variable((rows, rank), name="U"), cp.Variable((columns, rank), name="V")
    problem = cadmm.Problem([U, V], cp.vec(cp.abs(U @ V.T - M), order="C"), symmetry=rebased)

    def draw(result: cadmm.Result) -> Any:
        U, V = result.x
        return cadmm.pictures.images(true=truth[0] @ truth[1].T, measured=M, recovered=U @ V.T)

    limit = np.quantile(np.abs(M), 0.8)
    left, sizes, right = np.linalg.svd(np.clip(M, -limit, limit), full_matrices=False)
    x0 = [factor[:, :rank] * np.sqrt(sizes[:rank]) for factor in (left, right.T)]
    return cadmm.Instance(problem, x0=x0, truth=truth, draw=draw)


def rebased(truth: list[np.ndarray], y: list[np.ndarray]) -> list[np.ndarray]:
    """(U G, V G⁻ᵀ) fits as well as (U, V). Take the G that brings U nearest to y's."""
    U, V = truth
    G = np.linalg.lstsq(U, y[0])[0]
    return [U @ G, V @ np.linalg.pinv(G).T]
