"""An iteration of the paper's experiment, against a loop that calls `Problem.solve` per agent."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.team import Team
from cadmm_cvx.declare.agents import Declaration
from cadmm_cvx.local.copies import Copies
from cadmm_cvx.local.routes import Router
from cadmm_cvx.split.model import Model
from experiments.benchmarks.peers import misfit
from problems.phase_retrieval import generate

Sweep = Callable[[np.ndarray], np.ndarray]  # centres v_i to argmin f_i(x) + μ/2‖x − v_i‖², as rows

RHO = 1000.0
KERNELS = "kernels"


def run(quick: bool) -> pd.DataFrame:
    """Both sides follow Algorithm 1 from the same start. Compiling is left out on both."""
    iterations = 10 if quick else 100
    A, b, truth = generate()
    x = cp.Variable(A.shape[1])
    agents = cp.abs(cp.square(A @ x) - b)
    x0 = np.random.default_rng(0).standard_normal(x.size)
    gamma = 3 * np.sum(A**2, axis=1).max()
    centres, exact = _trajectory(A, b, x0, gamma, iterations)

    rows: list[dict[str, Any]] = []
    for solver in [name for name in ("SCS", "ECOS", "CLARABEL") if name in cp.installed_solvers()]:
        seconds, error = _replay(_plain_loop(A, b, gamma + RHO, solver), centres, exact)
        rows.append({"solver": solver.lower(), "plain_ms": 1e3 * seconds, "plain_error": error})
    rows.append({**min(rows, key=lambda row: row["plain_ms"]), "solver": KERNELS})

    for row in rows:
        solver = "auto" if row["solver"] == KERNELS else row["solver"]
        with warnings.catch_warnings(action="ignore", category=cadmm.ConvergenceWarning):
            result = cadmm.Problem(x, agents, symmetry="sign").solve(
                method="cadmm-prox",
                solver=solver,
                x0=x0,
                rho=RHO,
                tol=0,
                truth=truth,
                max_iter=iterations * (20 if solver == "auto" else 1),
            )
        row["our_ms"] = 1e3 * result.history.seconds.diff().median()
        row["our_error"] = _replay(_our_sweep(x, agents, gamma + RHO, solver), centres, exact)[1]
    return pd.DataFrame(rows)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """The kernels are set against the fastest plain loop."""
    table = table.assign(speed_up=table.plain_ms / table.our_ms)
    return table[["solver", "plain_ms", "our_ms", "speed_up", "plain_error", "our_error"]]


def _trajectory(
    A: np.ndarray, b: np.ndarray, x0: np.ndarray, gamma: float, iterations: int
) -> tuple[np.ndarray, np.ndarray]:
    """Algorithm 1 in closed form: the centres of each iteration's subproblems, and their minima."""
    mu, lengths = gamma + RHO, np.sum(A**2, axis=1)
    y, z, lam, centres, minimisers = x0, x0, np.zeros_like(A), [], []
    for _ in range(iterations):
        v = (gamma * z + RHO * y - lam) / mu
        t, bend = np.sum(A * v, axis=1), 2 * lengths / mu
        u = np.sign(t) * np.clip(np.sqrt(b), abs(t) / (1 + bend), abs(t) / (1 - bend))
        x = v + A * ((u - t) / lengths)[:, None]
        y = np.mean(x + lam / RHO, axis=0)
        lam = lam + RHO * (x - y)
        if misfit(A, b, y) + len(b) * gamma / 2 * np.sum((y - z) ** 2) < misfit(A, b, z):
            z = y
        centres.append(v)
        minimisers.append(x)
    return np.array(centres), np.array(minimisers)


def _replay(sweep: Sweep, centres: np.ndarray, exact: np.ndarray) -> tuple[float, float]:
    """The median seconds of a sweep, and the largest error of any entry of any minimiser."""
    seconds, found = [], []
    for v in centres:
        start = time.perf_counter()
        found.append(sweep(v))
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), float(np.abs(np.array(found) - exact).max())


def _plain_loop(A: np.ndarray, b: np.ndarray, mu: float, solver: str) -> Sweep:
    """A DPP problem per agent, split by hand, warm-started, at the solver's default tolerance."""
    x, q = cp.Variable(A.shape[1]), cp.Parameter(A.shape[1])
    problems = []
    for a, b_i in zip(A, b, strict=True):
        quadratic = cp.quad_form(x, mu / 2 * np.eye(len(a)) - np.outer(a, a))
        problems.append(cp.Problem(cp.Minimize(2 * cp.pos((a @ x) ** 2 - b_i) + quadratic + q @ x)))

    def solve(problem: cp.Problem, centre: np.ndarray) -> np.ndarray:
        q.value = -mu * centre
        problem.solve(solver=solver, warm_start=True, enforce_dpp=True)
        return x.value

    return lambda v: np.array(list(map(solve, problems, v)))


def _our_sweep(x: cp.Variable, agents: cp.Expression, mu: float, solver: str) -> Sweep:
    """Step 1 as the loop calls it. No public name gives out the agents' x_i."""
    router = Router(Model(Declaration(x, agents, None, ())))
    with np.errstate(all="ignore"):
        units = router.kept(router.units(Team()))
        copies = Copies(router.routes(units, solver, True, Clock()), units.frame, router.model)
    copies.start(np.zeros(x.size), np.zeros(0))
    return lambda v: copies.prox(v.ravel(), np.full(v.size, mu)).reshape(v.shape)
