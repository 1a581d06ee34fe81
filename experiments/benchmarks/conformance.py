"""cvxpy's own continuous solver tests, each posed with one agent and with two."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from cvxpy.tests import solver_test_helpers as helpers

import cadmm_cvx as cadmm

SECONDS = 10.0
ACCURACY = 1e-5  # of the value and of the constraints
PRINTED = 0.005  # some of the tests' own values have two decimals, so Clarabel gives the rest
PLAIN = [
    *(f"lp_{k}" for k in range(8)),
    *("lp_bound_attr", "qp_bound_attr", "qp_0", "socp_0", "socp_1", "socp_2", "socp_4"),
    *("socp_bounds_attr", "sdp_2", "sdp_batched", "expcone_1", "expcone_socp_1", "sdp_pcp_1"),
    *("pcp_1", "pcp_2", "pcp_3"),
]
TESTS: dict[str, Callable[[], Any]] = {
    **{name: getattr(helpers, name) for name in PLAIN},
    **{f"socp_3 axis {axis}": partial(helpers.socp_3, axis) for axis in (0, 1)},
    **{f"sdp_1 {sense}": partial(helpers.sdp_1, sense) for sense in ("min", "max")},
}


def posed(test: Any, agents: int) -> cadmm.Problem:
    """All variables are shared. Each agent has its share of the objective and the constraints."""
    cost = test.objective.expr * (_sign(test) / agents)
    shares = [cadmm.Agent(cost, test.constraints[k::agents]) for k in range(agents)]
    return cadmm.Problem(test.prob.variables(), shares)


def _sign(test: Any) -> int:
    return 1 if isinstance(test.objective, cp.Minimize) else -1


def attempt(name: str, agents: int) -> dict[str, Any]:
    """One posing, from its declaration on."""
    test, start = TESTS[name](), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = posed(test, agents).solve(time_limit=SECONDS)
        seconds, printed = time.perf_counter() - start, _sign(test) * float(test.expect_val)
        status = {np.inf: "infeasible", -np.inf: "unbounded"}.get(printed, "converged")
        right, error, violation = result.status == status, 0.0, 0.0
        if status == "converged":
            violation = max((np.max(c.violation()) for c in test.constraints), default=0.0)
            expected = _sign(test) * test.prob.solve(solver=cp.CLARABEL)
            error = abs(result.value - expected) / max(abs(expected), 1.0)
            right &= max(error, violation) <= ACCURACY and abs(result.value - printed) <= PRINTED
    return {
        "test": name,
        "agents": agents,
        "status": str(result.status),
        "right": bool(right),
        "error": error,
        "violation": violation,
        "iterations": result.iterations,
        "seconds": seconds,
    }


def run(quick: bool) -> pd.DataFrame:
    names = list(TESTS)[:: 10 if quick else 1]
    return pd.DataFrame([attempt(name, agents) for name in names for agents in (1, 2)])


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each number of agents."""
    return table.groupby("agents", as_index=False).agg(
        posings=("test", "size"),
        right=("right", "sum"),
        largest_error=("error", "max"),
        largest_violation=("violation", "max"),
        median_seconds=("seconds", "median"),
        most_seconds=("seconds", "max"),
    )
