"""Agents that read their neighbours' entries: messages, memory, and control in closed loop."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import least_squares

import cadmm_cvx as cadmm
from problems import network_lasso, sensor_network
from problems.platoon import Platoon

METHODS = ("auto", "cadmm-prox")
BUDGET = 150  # rounds for a step of control


def chain(count: int, coupled: bool = False) -> cadmm.Problem:
    """Denoising by total variation. If `coupled`, the differences are tied by coupling rows."""
    rng, x = np.random.default_rng(0), cp.Variable(count, name="x")
    misfit = cp.square(x - np.sign(np.sin(np.arange(count))) - 0.3 * rng.standard_normal(count))
    if coupled:
        step = cp.Variable(count, name="step")
        return cadmm.Problem(None, misfit + cp.abs(step), coupling=[step[:-1] == cp.diff(x)])
    return cadmm.Problem(None, misfit + cp.abs(x[np.minimum(np.arange(count) + 1, count - 1)] - x))


def messages(quick: bool) -> pd.DataFrame:
    """The first iteration, which has the set-up, is left out of the numbers per iteration."""
    cases: dict[str, tuple[cadmm.Problem, Any]] = {}
    for coupled, count in product((False, True), (10, 30 if quick else 1000)):
        name = f"Chain of {count:,}{', by coupling' * coupled}"
        cases[name] = chain(count, coupled), nx.path_graph(count)
    lasso = network_lasso.build(side=3 if quick else 10)
    cases["Network lasso"] = lasso.problem, lasso.graph
    rows = []
    for (name, (problem, graph)), method in product(cases.items(), METHODS):
        result = problem.solve(network=cadmm.Network(graph), method=method)
        sent = result.history.numbers_sent
        rows.append(
            {
                "problem": name,
                "method": method,
                "status": str(result.status),
                "iterations": result.iterations,
                "rounds": result.rounds,
                "numbers": sent.iloc[-1],
                "per edge and iteration": round(sent.diff().mean() / len(result.edges)),
            }
        )
    return pd.DataFrame(rows)


def central_fit(sensors: int, seed: int = 0) -> np.ndarray:
    """scipy's least squares on the gallery's data, from the same start."""
    start, truth, ends, ranges, known = sensor_network.generate(seed, sensors, 0.1, 0.01)
    free, edges = ~np.isin(np.arange(sensors), known), np.arange(len(ranges))
    incidence = sp.csr_array((np.repeat([1, -1], len(edges)), (np.tile(edges, 2), ends.ravel())))

    def placed(v: np.ndarray) -> np.ndarray:
        places = truth.copy()
        places[free] = v.reshape(-1, 2)
        return places

    def jacobian(v: np.ndarray) -> Any:
        ways = (apart := incidence @ placed(v)) / np.linalg.norm(apart, axis=1)[:, None]
        parts = [sp.kron(incidence[:, free] * ways[:, [k]], np.eye(2)[[k]]) for k in range(2)]
        return (parts[0] + parts[1]).toarray()

    def misfits(v: np.ndarray) -> np.ndarray:
        return np.linalg.norm(incidence @ placed(v), axis=1) - ranges

    return placed(least_squares(misfits, start[free].ravel(), jacobian, xtol=1e-12, ftol=1e-14).x)


def sensors(quick: bool) -> pd.DataFrame:
    """The memory is the peak that tracemalloc sees, from the declaration to the result."""
    rows = []
    for count in (16, 36) if quick else (100, 1000, 10_000):
        tracemalloc.start()
        instance = sensor_network.build(sensors=count)
        result = instance.problem.solve(x0=instance.x0, network=cadmm.Network(instance.graph))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        distance = np.abs(result.x - central_fit(count)).max() if count <= 1000 else np.nan
        rows.append(
            {
                "sensors": count,
                "edges": len(result.edges),
                "status": str(result.status),
                "rounds": result.rounds,
                "numbers": result.history.numbers_sent.iloc[-1],
                "MB": peak / 1e6,
                "from the central fit": distance,
            }
        )
    return pd.DataFrame(rows)


def _driven(make: Callable[[Platoon], Callable[[], Any]], steps: int) -> dict[str, Any]:
    platoon, seconds = Platoon(), []
    solve = make(platoon)

    def timed() -> None:
        start = time.perf_counter()
        solve()
        seconds.append(time.perf_counter() - start)

    with warnings.catch_warnings(action="ignore", category=cadmm.ConvergenceWarning):
        cost, _, inputs = platoon.drive(timed, steps)
    return {"cost": cost, "inputs": inputs, "median": np.median(seconds), "mean": np.mean(seconds)}


def _central(platoon: Platoon, solver: str) -> Callable[[], Any]:
    return partial(sum(platoon.agents[1:], platoon.agents[0]).solve, solver=solver)


def _ours(platoon: Platoon, networked: bool = False, **options: Any) -> Callable[[], Any]:
    if networked:
        options |= {"network": cadmm.Network(platoon.graph, loss=options.pop("loss", 0.0))}
    return partial(platoon.problem.solve, **options)


def control(quick: bool) -> pd.DataFrame:
    """Each time is the best of three drives, and the mean includes the first step's compiling."""
    budget: dict[str, Any] = {"networked": True, "warm_start": True, "max_rounds": BUDGET}
    controllers: dict[str, Any] = {
        "cvxpy on Clarabel": partial(_central, solver=cp.CLARABEL),
        "cvxpy on OSQP": partial(_central, solver=cp.OSQP),
        "warm start": partial(_ours, warm_start=True),
        "cold start": _ours,
        f"{BUDGET} rounds": partial(_ours, **budget),
        f"{BUDGET} rounds, 30% lost": partial(_ours, loss=0.3, **budget),
    }
    rows: list[dict[str, Any]] = []
    for name, make in controllers.items():
        drives = [_driven(make, 4 if quick else 60) for _ in range(1 if "rounds" in name else 3)]
        best = {key: min(drive[key] for drive in drives) for key in ("median", "mean")}
        rows.append(drives[0] | best | {"controller": name})
    first = rows[0]
    return pd.DataFrame(
        {
            "controller": row["controller"],
            "median ms": 1e3 * row["median"],
            "median over Clarabel's": row["median"] / first["median"],
            "mean over Clarabel's": row["mean"] / first["mean"],
            "largest error of an input": np.abs(row["inputs"] - first["inputs"]).max(),
            "extra cost, %": round(100 * (row["cost"] / first["cost"] - 1), 3) + 0.0,
        }
        for row in rows
    )
