"""What ten times the agents, the rows or the non-zeros cost; and one agent of 100,000 unknowns."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from cadmm_cvx import ConvergenceWarning, Problem
from experiments.benchmarks.measure import Worker, megabytes

UNKNOWNS = 20
AGENTS = 4  # where their number does not grow
PER_ROW = 5  # non-zeros
ITERATIONS = 25  # enough to reach the Newton steps, where the unknowns are few
WIDE = 100_000
TIME_LIMIT = 300.0


def _fit(A: Any, agents: int, private: bool = False) -> Problem:
    """Least absolute deviations, perhaps with an intercept of each agent's own."""
    rng = np.random.default_rng(1)
    b = A @ rng.standard_normal(A.shape[1]) + rng.standard_t(2, A.shape[0])
    x, parts = cp.Variable(A.shape[1]), np.array_split(np.arange(len(b)), agents)
    return Problem(
        x, [cp.norm1(A[r] @ x - b[r] + (cp.Variable() if private else 0)) for r in parts]
    )


def _dense(rows: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, UNKNOWNS))


def _sparse(entries: int, banded: bool) -> sp.csr_array:
    """A band grows in rows and columns alike. Scattered entries keep their 200 columns."""
    rng, rows = np.random.default_rng(0), np.arange(entries) // PER_ROW
    columns = rows // 3 + np.arange(entries) % PER_ROW if banded else rng.integers(0, 200, entries)
    return sp.csr_array((rng.standard_normal(entries), (rows, columns)))


def _separable(size: int) -> Problem:
    x, (a, b) = cp.Variable(size), np.random.default_rng(0).standard_normal((2, size))
    return Problem(x, [cp.norm1(x - a) + cp.sum_squares(x - b)])


MODELS: dict[str, Callable[[int], Problem]] = {
    "agents": lambda size: _fit(_dense(30 * size), size),
    "agents with private variables": lambda size: _fit(_dense(30 * size), size, private=True),
    "rows": lambda size: _fit(_dense(size), AGENTS),
    "non-zeros, banded": lambda size: _fit(_sparse(size, banded=True), AGENTS),
    "non-zeros, scattered": lambda size: _fit(_sparse(size, banded=False), AGENTS),
    "separable unknowns": _separable,
}
SIZES = {  # the smaller of the two, for solver="auto" and "clarabel"
    "agents": (100, 20),
    "agents with private variables": (20, 20),
    "rows": (20_000, 500),
    "non-zeros, banded": (50_000, 3000),
    "non-zeros, scattered": (50_000, 5000),
}


def run(quick: bool) -> pd.DataFrame:
    """Each reading in a process of its own. Only the wide agent is solved to the end."""
    shrink = 10 if quick else 1
    jobs = [
        (name, solver, factor * size // shrink, {"max_iter": ITERATIONS // (5 if quick else 1)})
        for name, sizes in SIZES.items()
        for solver, size in zip(("auto", "clarabel"), sizes, strict=True)
        for factor in (1, 10)
    ]
    rows = []
    for job in [*jobs, ("separable unknowns", "clarabel", WIDE // shrink**2, {})]:
        with Worker() as worker:
            rows.append(worker.call(_measure, *job))
    return pd.DataFrame(rows)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """The larger size's readings, and their ratios to the smaller's."""
    groups = table.groupby(["grows", "solver"], sort=False)
    smaller = groups[["iteration_ms", "peak_mb"]].shift()
    ratios = table.assign(
        time_ratio=table.iteration_ms / smaller.iteration_ms,
        memory_ratio=table.peak_mb / smaller.peak_mb,
    )
    return ratios.loc[groups.tail(1).index].reset_index(drop=True)


def _measure(name: str, solver: str, size: int, options: dict[str, Any]) -> dict[str, Any]:
    _fit(_dense(2 * UNKNOWNS), 1).solve(solver=solver)  # some imports wait for a first solve
    idle, start = megabytes(), time.process_time()
    times: list[float] = []
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = MODELS[name](size).solve(
            solver=solver,
            time_limit=TIME_LIMIT,
            callback=lambda _: times.append(time.process_time()),
            **options,
        )
    return {
        "grows": name,
        "solver": solver,
        "size": size,
        "status": str(result.status),
        "iterations": result.iterations,
        "seconds": time.process_time() - start,
        "iteration_ms": 1e3 * np.diff(times).mean(),
        "peak_mb": megabytes("VmHWM") - idle,
    }
