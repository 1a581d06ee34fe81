"""Time from declaration to answer: a row for each problem and solver."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import lru_cache
from multiprocessing import TimeoutError as CutOff
from typing import Any

import cvxpy as cp
import pandas as pd

import cadmm_cvx as cadmm
from experiments.benchmarks.measure import Worker, fastest
from experiments.benchmarks.race import CAP, OURS, Row
from experiments.benchmarks.suite.aside import ASIDE
from experiments.benchmarks.suite.case import Case, Point, values
from experiments.benchmarks.suite.catalogue import OPEN
from experiments.benchmarks.suite.tables import scored

WARM_UP = 1.0  # our time limit on the tiny size, which comes before the clock
GRACE = 30.0  # beyond the limit, for the warm-up and for what our own time limit does not cut off


def run(quick: bool, names: Iterable[str] = (*OPEN, *ASIDE), limit: float = CAP) -> pd.DataFrame:
    """`limit` is the seconds for one solver on one problem. A `quick` run has at most 2."""
    limit = min(limit, 2.0) if quick else limit
    return scored(pd.DataFrame(_rows(names, quick, limit)), limit)


def _rows(names: Iterable[str], quick: bool, limit: float) -> Iterator[Row]:
    """The solvers take turns, so that a change in the machine's speed hits all."""
    with ExitStack() as stack:
        worker = stack.enter_context(Worker())
        for name in names:
            case = _built(name, quick)
            about = {"problem": name, "set": "open" if name in OPEN else "set aside"}
            about |= {key: getattr(case, key) for key in ("kind", "size", "baseline", "convex")}
            roles = {"ours": [OURS], "general": case.general, "specialist": case.specialists}
            for role, solver in ((role, s) for role, solvers in roles.items() for s in solvers):
                try:
                    row = worker.call(_timed, name, quick, solver, limit, cap=limit + GRACE)
                except CutOff:
                    row = {"status": "time_limit", "seconds": limit}
                    stack.close()
                    worker = stack.enter_context(Worker())
                yield {**about, "solver": solver, "role": role, **row}


@lru_cache(2)
def _built(name: str, quick: bool) -> Case:
    return (OPEN | ASIDE)[name](quick)


def _timed(name: str, quick: bool, solver: str, limit: float) -> Row:
    """Imports and JIT compilation are spent beforehand, on the tiny size."""
    case = _built(name, quick)
    _attempt(_built(name, True), solver, WARM_UP)
    seconds, (ending, point) = fastest(_attempt, case, solver, limit)
    if point:
        ending["objective"], ending["violation"] = case.judge(point)
    return ending | {"seconds": seconds}


def _attempt(case: Case, solver: str, limit: float) -> tuple[dict[str, Any], Point]:
    if solver == OURS:
        model = case.model()
        with warnings.catch_warnings(action="ignore", category=cadmm.ConvergenceWarning):
            result = model.problem.solve(time_limit=limit, **model.options)
        return {"status": str(result.status), "iterations": result.iterations}, values(model.answer)
    try:
        return {"status": "converged"}, {**case.general, **case.specialists}[solver]()
    except cp.SolverError:
        return {"status": "solver_error"}, []
