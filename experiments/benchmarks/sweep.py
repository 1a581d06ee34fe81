"""An iteration of the paper's experiment, against loops on `Problem.solve` and on numpy."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm
from experiments.benchmarks.peers import misfit
from problems.phase_retrieval import generate

Sweep = Callable[[np.ndarray], np.ndarray]  # centres v_i to argmin f_i(x) + μ/2‖x − v_i‖², as rows

RHO = 1000.0


def run(quick: bool) -> pd.DataFrame:
    """Both sides follow Algorithm 1 from the same start. Compiling is left out on both."""
    iterations, runs = (5, 1) if quick else (20, 7)
    A, b, truth = generate()
    x = cp.Variable(A.shape[1])
    agents = cp.abs(cp.square(A @ x) - b)
    x0 = np.random.default_rng(0).standard_normal(x.size)
    gamma = 3 * np.sum(A**2, axis=1).max()
    centres, exact = map(np.array, zip(*_trajectory(A, b, x0, gamma, iterations), strict=True))

    problem, rows = cadmm.Problem(x, agents, symmetry="sign"), []
    options: dict[str, Any] = {"method": "cadmm-prox", "x0": x0, "rho": RHO, "tol": 0}

    def in_turn(solver: str, plain: Sweep) -> tuple[float, float]:
        """A plain sweep follows each of our iterations, so that both meet the same machine."""
        marks = []

        def sweep(record: dict[str, Any]) -> None:
            start = time.perf_counter()
            plain(centres[record["t"] - 1])
            marks.append((start, time.perf_counter()))

        problem.solve(solver=solver, max_iter=iterations, truth=truth, callback=sweep, **options)
        starts, ends = np.transpose(marks)
        return np.median(ends - starts), np.median(starts[1:] - ends[:-1])

    def against_numpy(count: int) -> tuple[float, float]:
        start = time.perf_counter()
        deque(_trajectory(A, b, x0, gamma, count), maxlen=0)
        plain = (time.perf_counter() - start) / count
        return plain, problem.solve(max_iter=count, **options).history.seconds.diff().mean()

    with warnings.catch_warnings(action="ignore", category=cadmm.ConvergenceWarning):
        for name in (
            name for name in ("SCS", "ECOS", "CLARABEL") if name in cp.installed_solvers()
        ):
            error = _error(plain := _plain_loop(A, b, gamma + RHO, name), centres, exact)
            rows += [(name.lower(), *in_turn(name, plain), error) for _ in range(runs)]
        rows += [("auto", *against_numpy(100 * iterations), 0.0) for _ in range(runs)]
        table = pd.DataFrame(rows, columns=["solver", "plain_ms", "our_ms", "plain_error"])
        sweeps = {name: _our_sweep(problem, gamma + RHO, name) for name in table.solver.unique()}
    table[["plain_ms", "our_ms"]] *= 1e3
    errors = {name: _error(sweep, centres, exact) for name, sweep in sweeps.items()}
    return table.assign(our_error=table.solver.map(errors))


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """Medians over the runs, and the worst run's ratio."""
    table = table.assign(speed_up=table.plain_ms / table.our_ms)
    summary = table.groupby("solver", sort=False).median()
    summary["least_speed_up"] = table.groupby("solver").speed_up.min()
    columns = ["plain_ms", "our_ms", "speed_up", "least_speed_up", "plain_error", "our_error"]
    return summary[columns].reset_index()


def _trajectory(
    A: np.ndarray, b: np.ndarray, x0: np.ndarray, gamma: float, iterations: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Algorithm 1 in plain numpy: the centres of each iteration's subproblems, and their minima."""
    mu, lengths = gamma + RHO, np.sum(A**2, axis=1)
    y, z, lam, f_z = x0, x0, np.zeros_like(A), misfit(A, b, x0)
    root, bend = np.sqrt(b), 2 * lengths / mu
    for _ in range(iterations):
        v = (gamma * z + RHO * y - lam) / mu
        t = np.sum(A * v, axis=1)
        u = np.sign(t) * np.clip(root, abs(t) / (1 + bend), abs(t) / (1 - bend))
        x = v + A * ((u - t) / lengths)[:, None]
        y = np.mean(x + lam / RHO, axis=0)
        lam = lam + RHO * (x - y)
        if (f_y := misfit(A, b, y)) + len(b) * gamma / 2 * ((y - z) @ (y - z)) < f_z:
            z, f_z = y, f_y
        yield v, x


def _error(sweep: Sweep, centres: np.ndarray, exact: np.ndarray) -> float:
    """The largest error of any entry of any minimiser."""
    return float(np.abs(np.array(list(map(sweep, centres))) - exact).max())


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


def _our_sweep(problem: cadmm.Problem, mu: float, solver: str) -> Sweep:
    """`agents.prox`, as an algorithm is given it."""
    given = []

    class Keeping(cadmm.algorithms.Admm):
        def init(self, agents: Any, net: Any, x0: np.ndarray) -> dict[str, Any]:
            given.append(agents)
            return super().init(agents, net, x0)

    problem.solve(method=Keeping(mu), solver=solver, max_iter=1)
    return lambda v: given[0].prox(v, mu)
