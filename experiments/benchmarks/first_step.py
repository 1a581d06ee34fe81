"""The paper's method on the suite's models with several rows to an agent, on two routes."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config

import cadmm_cvx as cadmm
from experiments.benchmarks.suite.aside import ASIDE
from experiments.benchmarks.suite.case import Case, values
from experiments.benchmarks.suite.catalogue import OPEN

ONE_ROW = {"lad", "sparse_lad", "peaks", "nonconvex_logistic", "mcp", "phase_retrieval", "low_rank"}
ITERATIONS, SECONDS, NEAR = 20, 8.0, 1e-3


def _solved(case: Case, **options: Any) -> tuple[cadmm.Result, float, float]:
    """With the judge's objective and violation."""
    model = case.model()
    with warnings.catch_warnings(action="ignore"):
        result = model.problem.solve(**model.options, **options)
    return result, *case.judge(values(model.answer))


def _row(name: str, quick: bool) -> dict[str, Any]:
    case, count = (OPEN | ASIDE)[name](quick), 3 if quick else ITERATIONS
    options = {"method": "cadmm-prox", "max_iter": count, "tol": 0, "iterates": True}
    ours, conic = (_solved(case, solver=solver, **options)[0] for solver in ("auto", "clarabel"))
    assert ours.iterates is not None and conic.iterates is not None
    row: dict[str, Any] = {"model": name, "convex": case.convex}
    row["ms"], row["clarabel_ms"] = (1e3 * r.history.seconds.diff().mean() for r in (ours, conic))
    row["speed_up"] = row["clarabel_ms"] / row["ms"]
    row["iterates_apart"] = (
        np.abs(ours.iterates - conic.iterates).max() / np.abs(conic.iterates).max()
    )
    if case.convex:
        least, limit = _solved(case)[1], 0.1 if quick else SECONDS
        result, value, row["violation"] = _solved(case, method="cadmm-prox", time_limit=limit)
        row["gap"], row["iterations"] = abs(value / least - 1), result.iterations
    return row


def run(quick: bool) -> pd.DataFrame:
    names = (
        ["multinomial", "rendezvous"] if quick else [n for n in OPEN | ASIDE if n not in ONE_ROW]
    )
    with parallel_config("loky", inner_max_num_threads=1):
        return pd.DataFrame(Parallel(1 if quick else -1)(delayed(_row)(n, quick) for n in names))


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    first = ["model", "ms", "clarabel_ms", "speed_up", "iterates_apart"]
    return table[[*first, "iterations", "gap", "violation"]]


def totals(table: pd.DataFrame) -> pd.DataFrame:
    near = (table.gap <= NEAR) & (table.violation <= NEAR)
    row = {"models": len(table), "geometric mean": np.exp(np.log(table.speed_up).mean())}
    return pd.DataFrame([row | {"convex": table.convex.sum(), "within 1e-3 in 8 s": near.sum()}])
