"""Objectives from the literature, each spelled as it is printed, and judged by scipy.

Every public function of the subject modules is a case, and its docstring gives its source. The
data are small and seeded, and are the source's own only for the classic test problems.
"""

import inspect
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import cadmm_cvx as cadmm
from experiments.benchmarks.literature import classics, engineering, learning, regression, signals
from experiments.benchmarks.literature.case import Case
from experiments.benchmarks.literature.judge import IMPROVED, improvement

__all__ = ["CASES", "SET_ASIDE", "Case", "improvement", "run", "summarise", "trial"]

SECONDS = 20.0
VIOLATED = 1e-6


def _seeded(build: Callable[[np.random.Generator], Case], seed: int) -> Case:
    return build(np.random.default_rng(seed))


CASES: dict[str, Callable[[int], Case]] = {
    name: partial(_seeded, build)
    for module in (regression, learning, signals, engineering, classics)
    for name, build in vars(module).items()
    if inspect.isfunction(build) and build.__module__ == module.__name__ and name[0] != "_"
}
SET_ASIDE = (  # for the full run, and not for tuning or tests
    *("geman_mcclure", "switchable_constraints", "l1_minus_l2", "transformed_l1"),
    *("sigmoid_least_squares", "tensor_cp", "student_t", "sparse_pca"),
    *("amplitude_flow", "tdoa_localisation", "minimax_exponential", "blind_deconvolution"),
    *("energy_efficiency", "unicycle", "thomson"),
    *("griewank", "powell_singular", "hock_schittkowski_77", "chebyshev_rosenbrock"),
)


def trial(name: str, seed: int = 0, **options: Any) -> dict[str, Any]:
    """Solve one case, with `options` for `solve`, and judge the answer, whatever its status."""
    row: dict[str, Any] = {"case": name, "seed": seed, "set_aside": name in SET_ASIDE}
    row |= {"refused": False, "status": "refused", "right": False, "message": ""}
    row |= dict.fromkeys(("iterations", "seconds", "value", "improvement", "violation"), np.nan)
    with warnings.catch_warnings(action="ignore"):
        try:
            case, start = CASES[name](seed), time.perf_counter()
            problem = case.problem
        except cadmm.ModelError as error:
            return row | {"refused": True, "message": str(error)}
        result = problem.solve(**{"x0": case.x0, "time_limit": SECONDS} | options)
        seconds = time.perf_counter() - start
        answer = [np.asarray(variable.value, float) for variable in case.variables]
        better, violation = improvement(case, answer), case.violation(answer)
        value = float(case.objective(*answer))
    return row | {
        "status": str(result.status),
        "right": result.status == "converged" and better <= IMPROVED and violation <= VIOLATED,
        "message": result.message,
        "iterations": result.iterations,
        "seconds": seconds,
        "value": value,
        "improvement": better,
        "violation": violation,
    }


def run(quick: bool) -> pd.DataFrame:
    names = [name for name in CASES if name not in SET_ASIDE][::10] if quick else list(CASES)
    return pd.DataFrame([trial(name) for name in names])


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row for the cases open to tuning, and one for those set aside."""
    converged = table.status == "converged"
    table = table.assign(
        cases=np.where(table.set_aside, "set aside", "open to tuning"),
        false=converged & ~table.right,
        unfinished=~converged & ~table.refused,
    )
    return table.groupby("cases", as_index=False).agg(
        problems=("case", "size"),
        right=("right", "sum"),
        converged_but_not_right=("false", "sum"),
        unfinished=("unfinished", "sum"),
        refused=("refused", "sum"),
        median_iterations=("iterations", "median"),
        median_seconds=("seconds", "median"),
        most_seconds=("seconds", "max"),
    )
