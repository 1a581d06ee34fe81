"""How soon a run ends at its time limit, and after Ctrl-C, on the census's problems."""

import os
import subprocess
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks import census

ENDLESS = {"tol": 0, "max_iter": 10**9}
SECONDS = 0.3  # the time limit, and the longest wait for a Ctrl-C
PATIENCE = 10.0  # a Ctrl-C that has not acted by then is lost


def _timed(case: census.Case, solver: str) -> tuple[str, float]:
    start = time.perf_counter()
    result = case.problem.solve(solver=solver, time_limit=SECONDS, **ENDLESS)
    return str(result.status), time.perf_counter() - start - SECONDS


def _interrupted(case: census.Case, solver: str, delay: float) -> tuple[str, float]:
    """The signal comes from another process, so that it can fall into a solver."""
    senders: list[tuple[Any, float]] = []

    def send(row: dict[str, float]) -> None:
        if not senders:
            command = f"sleep {delay:.4f}; kill -INT {os.getpid()}"
            senders.append((subprocess.Popen(["sh", "-c", command]), time.perf_counter() + delay))

    try:
        result = case.problem.solve(solver=solver, time_limit=PATIENCE, callback=send, **ENDLESS)
    finally:
        for sender, _ in senders:
            sender.kill()
            sender.wait()
    return str(result.status), time.perf_counter() - senders[0][1] if senders else np.nan


def run(quick: bool) -> pd.DataFrame:
    """Fifty problems that have an answer, with each solver and each limit."""
    rows, rng, families = [], np.random.default_rng(0), census.FAMILIES
    for solver in ("auto", "scs", "ecos", "clarabel"):
        drawn = ((seed, families[seed % len(families)]) for seed in range(3 * len(families)))
        seeds = [seed for seed, f in drawn if f.status == "converged" and solver not in f.beyond]
        for seed in seeds[: 3 if quick else 50]:
            with warnings.catch_warnings(action="ignore"):
                ends = {
                    "time_limit": _timed(census.draw(seed), solver),
                    "interrupted": _interrupted(census.draw(seed), solver, rng.uniform(0, SECONDS)),
                }
            rows += [(solver, seed, limit, *end) for limit, end in ends.items()]
    return pd.DataFrame(rows, columns=["solver", "seed", "limit", "status", "late"])


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row per limit and solver."""
    table = table.assign(right=table.status == table.limit)
    return table.groupby(["limit", "solver"], sort=False, as_index=False).agg(
        runs=("seed", "size"),
        with_that_status=("right", "sum"),
        median_seconds_late=("late", "median"),
        most_seconds_late=("late", "max"),
    )
