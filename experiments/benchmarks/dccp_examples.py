"""The examples of "Disciplined convex-concave programming" (Shen, Diamond, Gu and Boyd, 2016).

Each maps a seed to a `cp.Problem`, which goes to DCCP and to us. If its variables have values,
both start there. Otherwise each solver draws its own start from the seed.
"""

import time
from collections.abc import Callable
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm

OURS = "cadmm_cvx"
FEASIBLE = 1e-4  # an answer with a larger violation has the value +inf
CAP = 60.0  # seconds for one of our solves


def circle_packing(seed: int, n: int = 14) -> cp.Problem:
    """The smallest square that holds n circles."""
    radii = np.random.default_rng([seed, 1]).uniform(1, 5, n)
    centres = cp.Variable((n, 2))
    i, j = np.triu_indices(n, 1)
    apart = cp.norm(centres[i] - centres[j], axis=1) >= radii[i] + radii[j]
    return cp.Problem(cp.Minimize(cp.max(cp.max(cp.abs(centres), axis=1) + radii)), [apart])


def boolean_least_squares(seed: int, n: int = 100) -> cp.Problem:
    """Signs from noisy measurements, at a signal-to-noise ratio of 9."""
    rng = np.random.default_rng([seed, 1])
    A = rng.standard_normal((n, n))
    y = A @ rng.choice([-1, 1], n) + np.sqrt(n / 9) * rng.standard_normal(n)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm(y - A @ x)), [cp.square(x) == 1])


def path_planning(seed: int, n: int = 50) -> cp.Problem:
    """The shortest path of n steps across a square, around five discs near its diagonal."""
    rng = np.random.default_rng([seed, 1])
    centres = np.linspace(2, 8, 5)[:, None] + rng.uniform(-0.8, 0.8, (5, 2))
    radii = rng.uniform(0.4, 1.4, 5)
    x, length = cp.Variable((n + 1, 2)), cp.Variable()
    constraints = [x[0] == 0, x[n] == 10, cp.norm(x[1:] - x[:-1], axis=1) <= length / n]
    for centre, radius in zip(centres, radii, strict=True):
        constraints.append(cp.norm(x - np.tile(centre, (n + 1, 1)), axis=1) >= radius)
    return cp.Problem(cp.Minimize(length), constraints)


def collision_avoidance(seed: int, steps: int = 100) -> cp.Problem:
    """The least fuel for two damped masses whose routes cross, and which must stay 0.6 apart."""
    rng = np.random.default_rng([seed, 1])
    A, B = np.kron([[1, 0.1], [0, 0.95]], np.eye(2)), np.kron([[0], [0.1]], np.eye(2))
    fuel, positions, constraints = 0, [], []
    for route in ([[-1.5, 0], [1.5, 0]], [[0, -1.5], [0, 1.5]]):
        ends = np.c_[route + rng.uniform(-0.2, 0.2, (2, 2)), np.zeros((2, 2))]
        x, u = cp.Variable((steps + 1, 4)), cp.Variable((steps, 2))
        constraints += [x[0] == ends[0], x[steps] == ends[1], cp.abs(u) <= 0.5]
        constraints.append(x[1:] == x[:-1] @ A.T + u @ B.T)
        fuel += cp.sum(cp.abs(u))
        positions.append(x[:, :2])
    constraints.append(cp.norm(positions[0] - positions[1], axis=1) >= 0.6)
    return cp.Problem(cp.Minimize(fuel), constraints)


def sparse_recovery(seed: int, m: int = 68, n: int = 100, k: int = 38) -> cp.Problem:
    """A non-negative signal with k entries from m measurements, by the l1/2 "norm", from ones."""
    rng = np.random.default_rng([seed, 1])
    A = rng.standard_normal((m, n))
    truth = 10 * np.abs(rng.standard_normal(n)) * (rng.permutation(n) < k)
    x = cp.Variable(n, nonneg=True, value=np.ones(n))
    return cp.Problem(cp.Minimize(cp.sum(cp.sqrt(x))), [A @ x == A @ truth])


def phase_retrieval(seed: int, n: int = 48) -> cp.Problem:
    """A complex signal from 3n magnitudes. DCCP needs real variables: a column for each part.

    The paper's n is 128, at which DCCP is too slow to repeat.
    """
    rng = np.random.default_rng([seed, 1])
    A = rng.standard_normal((3 * n, n, 2)) @ [1, 1j]
    y = np.abs(A @ rng.standard_normal((n, 2)) @ [1, 1j])
    x = cp.Variable((n, 2), value=rng.standard_normal((n, 2)))
    z = cp.Variable((3 * n, 2))
    measured = A.real @ x + A.imag @ x @ np.array([[0, 1], [-1, 0]])
    z.value = measured.value
    return cp.Problem(cp.Minimize(0), [z == measured, cp.norm(z, axis=1) == y])


def filter_design(seed: int, n: int = 10, frequencies: int = 100) -> cp.Problem:
    """The low-pass filter of n taps with the least gain in its stop band."""
    ripple = np.random.default_rng([seed, 1]).uniform(0.05, 0.15)
    passes, stops = 35 * frequencies // 100, frequencies // 2
    phases = np.outer(np.linspace(0, np.pi, frequencies), np.arange(n))
    h, ceiling = cp.Variable(n), cp.Variable()

    def gain(band: np.ndarray) -> cp.Expression:
        return cp.norm(cp.vstack([np.cos(band) @ h, np.sin(band) @ h]), axis=0)

    bands = [gain(phases[:passes]) >= 1 - ripple, gain(phases[:stops]) <= 1 + ripple]
    return cp.Problem(cp.Minimize(ceiling), [*bands, gain(phases[stops:]) <= ceiling])


def sparse_singular_vector(seed: int, n: int = 100) -> cp.Problem:
    """The unit vector of l1 norm at most 5 that A shrinks most. The least singular value is 1."""
    A = np.random.default_rng([seed, 1]).standard_normal((n, n))
    A /= np.linalg.norm(A, -2)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm(A @ x)), [cp.norm(x) == 1, cp.norm1(x) <= 5])


def covariance_estimation(seed: int, n: int = 20, samples: int = 30) -> cp.Problem:
    """The likeliest Gaussian covariance whose entries have known signs, from the identity."""
    lag = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    truth = (lag == 0) - 0.2 * (lag == 3) + 0.4 * (lag == 6)
    y = np.linalg.cholesky(truth) @ np.random.default_rng([seed, 1]).standard_normal((n, samples))
    sigma, t = cp.Variable((n, n), symmetric=True, value=np.eye(n)), cp.Variable()
    misfit = cp.matrix_frac(np.linalg.cholesky(y @ y.T / samples), sigma)
    t.value = misfit.value
    signs = [sigma[truth > 0] >= 0, sigma[truth < 0] <= 0, sigma[truth == 0] == 0]
    return cp.Problem(cp.Minimize(cp.log_det(sigma) + t), [misfit <= t, *signs])


EXAMPLES: dict[str, Callable[[int], cp.Problem]] = {
    example.__name__: example
    for example in (
        circle_packing,
        boolean_least_squares,
        path_planning,
        collision_avoidance,
        sparse_recovery,
        phase_retrieval,
        filter_design,
        sparse_singular_vector,
        covariance_estimation,
    )
}
# DCCP's settings are the best of a few solvers and first penalties, tried on up to three seeds.
CLARABEL = {"solver": "CLARABEL", "direct_solve_method": "qdldl"}
DCCP_SETTINGS: dict[str, dict[str, Any]] = {
    "circle_packing": {**CLARABEL, "tau_ini": 1.0},
    "boolean_least_squares": CLARABEL,
    "path_planning": CLARABEL,
    "collision_avoidance": {**CLARABEL, "tau_ini": 1.0},
    "sparse_recovery": {"solver": "HIGHS"},
    "phase_retrieval": {**CLARABEL, "tau_ini": 1.0, "mu": 1.0},  # no objective to weigh against
    "filter_design": {**CLARABEL, "tau_ini": 1.0},
    "sparse_singular_vector": {**CLARABEL, "tau_ini": 1.0},
    "covariance_estimation": {"solver": "SCS"},
}


def run(quick: bool, shared_constraints: bool = False) -> pd.DataFrame:
    """Both solvers in turns, so that a change in the machine's speed hits both."""
    rows = []
    for name, seed in product(EXAMPLES, range(1 if quick else 10)):
        rows += [trial(name, seed, shared_constraints, time_limit=CAP), peer(name, seed)]
    return pd.DataFrame(rows)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row per example, with the medians. An infeasible answer of ours is never as good."""
    scored = table.assign(value=table.value.where(table.violation <= FEASIBLE).fillna(np.inf))
    ours, theirs = (
        scored[scored.solver == name].set_index(["example", "seed"]) for name in (OURS, "DCCP")
    )
    runs = ours.join(theirs, rsuffix="_DCCP")
    runs = runs.assign(
        converged=runs.status == "converged",
        feasible=runs.value < np.inf,
        feasible_DCCP=runs.value_DCCP < np.inf,
        as_good=_as_good(runs.value, runs.value_DCCP),
    )
    summary = runs.groupby("example", sort=False).agg(
        seeds=("status", "size"),
        **{name: (name, "sum") for name in ("converged", "feasible", "feasible_DCCP", "as_good")},
        **{name: (name, "median") for name in ("value", "value_DCCP", "seconds", "seconds_DCCP")},
    )
    return summary.assign(
        median_as_good=np.where(_as_good(summary.value, summary.value_DCCP), "yes", "no"),
        DCCP_over_ours=summary.seconds_DCCP / summary.seconds,
    ).reset_index()


def trial(
    name: str, seed: int = 0, shared_constraints: bool = False, **options: Any
) -> dict[str, Any]:
    """Our solve. One agent holds the whole problem or, with shared constraints, its objective."""
    began = time.perf_counter()
    problem = EXAMPLES[name](seed)
    variables = problem.variables()
    if shared_constraints:
        ours = cadmm.Problem(variables, [_cost(problem)], constraints=problem.constraints)
    else:
        ours = cadmm.Problem(variables, [problem])
    start = None if variables[0].value is None else [x.value for x in variables]
    result = ours.solve(**{"x0": start, "seed": seed, **options})
    row = _row(name, seed, OURS, problem, str(result.status), time.perf_counter() - began)
    return row | {"iterations": result.iterations}


def peer(name: str, seed: int = 0, **options: Any) -> dict[str, Any]:
    """DCCP's solve. Whatever its status, its last iterate is judged."""
    from dccp import dccp
    from dccp.utils import NonDCCPError

    began = time.perf_counter()
    problem = EXAMPLES[name](seed)
    try:
        # The default slack of 1e-3 would let it stop at points that count as infeasible here.
        dccp(problem, seed=seed, max_slack=FEASIBLE / 10, **DCCP_SETTINGS[name] | options)
        status = problem.status
    except (cp.SolverError, NonDCCPError):
        status = "solver_error"
    return _row(name, seed, "DCCP", problem, status, time.perf_counter() - began)


def _cost(problem: cp.Problem) -> cp.Expression:
    objective = problem.objective
    return objective.expr if isinstance(objective, cp.Minimize) else -objective.expr


def _as_good(value: pd.Series, other: pd.Series) -> pd.Series:
    return (value < np.inf) & (value <= other + 0.01 * other.abs())


def _row(
    name: str, seed: int, solver: str, problem: cp.Problem, status: str, seconds: float
) -> dict[str, Any]:
    value = violation = np.inf
    if all(x.value is not None for x in problem.variables()):
        value = float(_cost(problem).value)
        violation = float(np.max([np.max(c.violation()) for c in problem.constraints]))
    return {
        "example": name,
        "seed": seed,
        "solver": solver,
        "status": status,
        "value": value,
        "violation": violation,
        "seconds": seconds,
    }
