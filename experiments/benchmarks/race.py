"""Time from declaration to answer, ours against centralised solvers, from the same start."""

from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing import TimeoutError as CutOff
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm
from experiments.benchmarks import peers
from experiments.benchmarks.measure import Worker, fastest
from problems.phase_retrieval import generate

Case = tuple[np.ndarray, np.ndarray, np.ndarray]  # A, b, x0
Solver = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
Row = dict[str, Any]

OURS = "cadmm_cvx"
ACCURACY = 1e-6  # an answer counts if its objective is this close to the best that anyone found
CAP = 60.0  # seconds for one solver on one instance
LAM = 0.1


def phase_retrieval(quick: bool) -> pd.DataFrame:
    """Noisy phase retrieval from the spectral start."""
    sizes = [(50, 5, 3), (400, 50, 1)] if quick else [(50, 5, 9), (400, 50, 5), (1600, 200, 3)]
    keys = [(m, n, seed) for m, n, seeds in sizes for seed in range(seeds)]
    cases = [_phase_case(*key) for key in keys]
    solvers: dict[str, Solver] = {
        OURS: _our_phase_retrieval,
        "Uno": peers.uno,
        "prox-linear": peers.prox_linear,
        "DCCP": peers.convex_concave,
    }
    runs = _in_turns(solvers, cases, peers.misfit)
    best = np.nanmin([[run["objective"] for run in rows] for rows in runs.values()], axis=0)
    with Worker() as worker:
        runs["subgradient"] = [
            _tuned_subgradient(worker, case, value) for case, value in zip(cases, best, strict=True)
        ]
    return _table(keys, runs)


def mcp(quick: bool) -> pd.DataFrame:
    """MCP regression from 0, on standardised Gaussian columns of which a tenth matter."""
    sizes = [(100, 10, 1)] if quick else [(100, 10, 3), (2000, 200, 3), (500, 2000, 3)]
    keys = [(m, n, seed) for m, n, seeds in sizes for seed in range(seeds)]
    cases = [_mcp_case(*key) for key in keys]
    solvers: dict[str, Solver] = {
        OURS: _our_mcp,
        "skglm": partial(peers.coordinate_descent, lam=LAM),
    }
    runs = _in_turns(solvers, cases, _mcp_value)
    return _table(keys, runs)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row per size and solver. A run that was cut off counts at the cap, so as a lower bound."""
    summary = table.groupby(["size", "solver"], sort=False).agg(
        instances=("seed", "size"),
        accurate=("gap", lambda gap: (gap <= ACCURACY).sum()),
        cut_off=("cut_off", "sum"),
        worst_gap=("gap", "max"),
        median_seconds=("seconds", "median"),
    )
    ours = summary.median_seconds.xs(OURS, level="solver")
    return summary.assign(over_ours=summary.median_seconds.div(ours, level="size")).reset_index()


def _phase_case(rows: int, unknowns: int, seed: int) -> Case:
    A, b, _ = generate(seed, rows, unknowns)
    return A, b, cadmm.spectral_start(A, b)


def _our_phase_retrieval(A: np.ndarray, b: np.ndarray, x0: np.ndarray) -> np.ndarray:
    x = cp.Variable(len(x0))
    return _answer(cadmm.Problem(x, cp.abs(cp.square(A @ x) - b)).solve(x0=x0))


def _mcp_case(rows: int, unknowns: int, seed: int) -> Case:
    rng = np.random.default_rng([seed, 1])
    A = rng.standard_normal((rows, unknowns))
    A = np.asfortranarray((A - A.mean(axis=0)) / A.std(axis=0))  # the layout that skglm prefers
    truth = rng.standard_normal(unknowns) * (np.arange(unknowns) % 10 == 0)
    return A, A @ truth + 0.5 * rng.standard_normal(rows), np.zeros(unknowns)


def _our_mcp(A: np.ndarray, b: np.ndarray, x0: np.ndarray) -> np.ndarray:
    x = cp.Variable(len(x0))
    loss, penalty = cp.square(A @ x - b) / (2 * len(b)), cp.sum(cadmm.mcp(x, LAM, 3.0))
    return _answer(cadmm.Problem(x, loss, regularizer=penalty).solve(x0=x0))


def _mcp_value(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    t = np.minimum(np.abs(x), 3 * LAM)
    return float(np.mean((A @ x - b) ** 2) / 2 + np.sum(LAM * t - t**2 / 6))


def _answer(result: cadmm.Result) -> np.ndarray:
    """Our time is the time to `converged`: any other ending is no answer."""
    return np.asarray(result.x) * (1.0 if result.status == "converged" else np.nan)


def _in_turns(
    solvers: dict[str, Solver], cases: list[Case], value: Callable[..., float]
) -> dict[str, list[Row]]:
    """Each solver's runs. They take turns, so that a change in the machine's speed hits all."""
    turns = list(zip(*(_runs(solver, cases, value) for solver in solvers.values()), strict=True))
    return {name: [turn[k] for turn in turns] for k, name in enumerate(solvers)}


def _runs(solver: Solver, cases: list[Case], value: Callable[..., float]) -> Iterator[Row]:
    """Time each case. Imports and JIT compilation are spent beforehand, on the first case."""
    pending = list(cases)
    while pending:
        with Worker() as worker:
            worker.call(solver, *cases[0])
            while pending:
                A, b, x0 = pending.pop(0)
                try:
                    seconds, x = worker.call(fastest, solver, A, b, x0, cap=CAP)
                except CutOff:
                    yield {"seconds": CAP, "objective": np.nan, "cut_off": True}
                    break
                yield {"seconds": seconds, "objective": value(A, b, x), "cut_off": False}


def _tuned_subgradient(worker: Worker, case: Case, best: float) -> Row:
    """The method has no stopping test. Double its steps until it is accurate; time the last run."""
    for steps in (250 * 2**k for k in range(10)):
        seconds, x = worker.call(fastest, partial(peers.subgradient, steps=steps), *case)
        objective = peers.misfit(case[0], case[1], x)
        if objective <= best * (1 + ACCURACY):
            break
    return {"seconds": seconds, "objective": objective, "cut_off": False}


def _table(keys: list[tuple[int, int, int]], runs: dict[str, list[Row]]) -> pd.DataFrame:
    table = pd.DataFrame(
        {"size": f"{m}×{n}", "seed": seed, "solver": name, **rows[i]}
        for i, (m, n, seed) in enumerate(keys)
        for name, rows in runs.items()
    )
    best = table.groupby(["size", "seed"]).objective.transform("min")
    return table.assign(gap=table.objective / best - 1)
