"""How often the default converges on the paper's experiment, and whether `converged` is true."""

import numpy as np
import pandas as pd

from experiments.benchmarks.peers import misfit, prox_linear
from problems.phase_retrieval import build, generate


def run(quick: bool) -> pd.DataFrame:
    """Solve each instance from a random start, then let a centralised method try to improve it."""
    rows = []
    for seed in range(10 if quick else 200):
        result = build(seed).problem.solve(seed=seed)
        A, b, _ = generate(seed)
        x = np.asarray(result.x)
        value, improved = misfit(A, b, x), misfit(A, b, prox_linear(A, b, x, tol=1e-9))
        rows.append(
            {
                "seed": seed,
                "status": str(result.status),
                "iterations": result.iterations,
                "objective": value,
                "gain": 1 - improved / value,
            }
        )
    return pd.DataFrame(rows)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row per status."""
    return table.groupby("status", as_index=False).agg(
        instances=("seed", "size"),
        median_iterations=("iterations", "median"),
        most_iterations=("iterations", "max"),
        largest_gain=("gain", "max"),
    )
