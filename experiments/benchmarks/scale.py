"""A million rows with 10% outliers: the cost of declaring, of an iteration, and in memory."""

import time
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cadmm_cvx import Problem, spectral_start
from experiments.benchmarks.measure import Worker, fastest, megabytes
from problems.phase_retrieval import generate

UNKNOWNS = 100
OUTLIERS = 0.1
TIME_LIMIT = 60.0


def run(quick: bool) -> pd.DataFrame:
    """Each loss and size in a process of its own, with default options and a time limit."""
    rows = []
    for loss in ("lad", "phase retrieval"):
        for size in (10_000, 100_000) if quick else (100_000, 1_000_000):
            with Worker() as worker:
                rows.append(worker.call(_measure, loss, size))
    return pd.DataFrame(rows)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """The raw readings as ratios."""
    smallest = table.groupby("loss").iteration_ms.transform("first")
    shown = ["loss", "rows", "status", "iterations", "error", "declare_s", "solve_s"]
    return table[[*shown, "iteration_ms"]].assign(
        over_products=table.iteration_ms / table.products_ms,
        over_fewer_rows=table.iteration_ms / smallest,
        peak_over_data=table.peak_mb / table.data_mb,
        growth_mb=table.growth_mb,
    )


def _measure(loss: str, rows: int) -> dict[str, Any]:
    idle = megabytes()
    A, b, truth = generate(0, rows, UNKNOWNS, outliers=OUTLIERS)
    if loss == "lad":
        rng = np.random.default_rng(1)
        b = A @ truth + np.where(rng.random(rows) < OUTLIERS, 100, 1) * rng.standard_normal(rows)
    x0 = np.zeros(UNKNOWNS) if loss == "lad" else spectral_start(A, b)
    products, _ = fastest(lambda: (A @ truth, A.T @ b))

    start = time.perf_counter()
    x = cp.Variable(UNKNOWNS)
    problem = Problem(x, cp.abs((A @ x if loss == "lad" else cp.square(A @ x)) - b))
    declared = time.perf_counter()
    resident: list[float] = []
    result = problem.solve(
        x0=x0, time_limit=TIME_LIMIT, callback=lambda _: resident.append(megabytes())
    )
    solved = time.perf_counter()

    half = len(resident) // 2
    return {
        "loss": loss,
        "rows": rows,
        "status": str(result.status),
        "iterations": result.iterations,
        "error": min(np.abs(x.value - truth).max(), np.abs(x.value + truth).max()),
        "declare_s": declared - start,
        "solve_s": solved - declared,
        "iteration_ms": 1e3 * result.history.seconds.diff().mean(),
        "products_ms": 1e3 * products,
        "data_mb": (A.nbytes + b.nbytes) / 1e6,
        "peak_mb": megabytes("VmHWM") - idle,
        "growth_mb": max(resident[half:]) - max(resident[: half + 1]),
    }
