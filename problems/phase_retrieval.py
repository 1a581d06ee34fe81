"""Phase retrieval, the paper's experiment: minimise Σ |(a_iᵀx)² − b_i|."""

from typing import Any

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm

BLOCK = 4096  # rows drawn from one random stream, so that a rank draws only the blocks it needs


def build(
    seed: int = 0,
    rows: int = 50,
    unknowns: int = 5,
    noise: float = 1.0,
    outliers: float = 0.0,
    start: str = "random",
    part: cadmm.Part = cadmm.WHOLE,
) -> cadmm.Instance:
    """An agent per row. `start` is "random" or "spectral"."""
    if start not in ("random", "spectral"):
        raise ValueError(f'start must be "random" or "spectral", not {start!r}.')
    A, b, truth = generate(seed, rows, unknowns, noise, outliers, part)

    x = cp.Variable(unknowns, name="x")
    problem = cadmm.Problem(x, cp.abs(cp.square(A @ x) - b), symmetry="sign")

    def draw(result: cadmm.Result) -> Any:
        return cadmm.pictures.signals(x=(truth, result.x * np.copysign(1, truth @ result.x)))

    x0 = cadmm.spectral_start(A, b, part=part) if start == "spectral" else None
    return cadmm.Instance(problem, x0=x0, truth=truth, draw=draw)


def generate(
    seed: int = 0,
    rows: int = 50,
    unknowns: int = 5,
    noise: float = 1.0,
    outliers: float = 0.0,
    part: cadmm.Part = cadmm.WHOLE,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This rank's rows of A and b, and y*. They do not depend on the number of ranks.

    b_i = (a_iᵀy*)² + noise·w_i with a_i, y* and w_i standard normal, and w_i is redrawn until
    b_i ≥ 0. With probability `outliers`, b_i is replaced by an unrelated, larger number.
    """
    truth = np.random.default_rng([seed, 1]).standard_normal(unknowns)
    mine = range(rows)[part.rows(rows)]
    A, b = np.empty((len(mine), unknowns)), np.empty(len(mine))
    for first in range(mine.start - mine.start % BLOCK, mine.stop, BLOCK):
        rng = np.random.default_rng([seed, 2, first])
        a = rng.standard_normal((min(BLOCK, rows - first), unknowns))
        clean, measured = (a @ truth) ** 2, np.full(len(a), -1.0)
        while (redraw := measured < 0).any():
            measured[redraw] = clean[redraw] + noise * rng.standard_normal(redraw.sum())
        wild = rng.random(len(a)) < outliers
        measured[wild] = rng.exponential(10 * unknowns, wild.sum())

        index = first + np.arange(len(a)) - mine.start
        keep = (index >= 0) & (index < len(mine))
        A[index[keep]], b[index[keep]] = a[keep], measured[keep]
    return A, b, truth
