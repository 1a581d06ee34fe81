"""Coupled agents: many of them against a central solve, and a few against a dual method."""

import time
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

import cadmm_cvx as cadmm
from experiments.benchmarks.measure import fastest

RESOURCES = 30
ACCURACY = 1e-3  # a dual method has arrived when its cost and its violation are this near
STEPS = 10.0 ** np.arange(-2.5, 1.6, 0.25)  # its step size is the best of these
# DISROPT's first step, and the power of the iteration that divides it. They were the best of nine
# steps and three powers.
DISROPT = 10**0.5, 0.1

Model = tuple[cp.Expression, cp.Constraint]


def _model(kind: str, n: int) -> Model:
    """An agent has a number from 0 to 1, and uses all resources, or three of them."""
    rng, x = np.random.default_rng(0), cp.Variable(n, bounds=[0, 1])
    cost, uses = kind.split(", ")
    A = rng.random((RESOURCES, n))
    if uses == "sparse":
        places = rng.integers(RESOURCES, size=3 * n), np.arange(n).repeat(3)
        A = sp.csr_array((rng.uniform(0.5, 1.5, 3 * n), places), A.shape)
    a, b = rng.uniform(0.5, 2, (2, n))
    costs = {
        "quadratic": lambda: cp.multiply(a, x**2) - cp.multiply(2 * b, x),
        "linear": lambda: cp.multiply(-a, x),
        "logarithm": lambda: cp.multiply(-a, cp.log(x)),
        "kinked": lambda: cp.multiply(a, cp.abs(x - b / 2)) + x**2 / 10,
    }
    return costs[cost](), A @ x <= A @ np.full(n, 0.3) * rng.uniform(0.9, 1.1, RESOURCES)


def _timed(solve: Callable[[Model], Any], kind: str, n: int) -> tuple[float, Any]:
    """From a model that has never been solved."""
    model, start = _model(kind, n), time.perf_counter()
    found = solve(model)
    return time.perf_counter() - start, found


def _ours(model: Model, **options: Any) -> cadmm.Result:
    return cadmm.Problem(None, model[0], coupling=[model[1]]).solve(**options)


def _central(model: Model, **options: Any) -> tuple[float, np.ndarray]:
    value = cp.Problem(cp.Minimize(cp.sum(model[0])), [model[1]]).solve(cp.CLARABEL, **options)
    return value, model[1].dual_value


def many(quick: bool) -> pd.DataFrame:
    """The errors are against a tight solve, and the time against one with Clarabel's defaults."""
    n, rows = 300 if quick else 10_000, []
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    for cost in ("quadratic", "linear", "logarithm", "kinked"):
        for kind in (f"{cost}, dense", f"{cost}, sparse"):
            jobs = (_ours, n), (_ours, 10 * n), (_central, n)  # in turns, since the speed drifts
            turns = [[_timed(f, kind, size) for f, size in jobs] for _ in range(1 if quick else 5)]
            (seconds, small), (_, large), (central, _) = (
                min(runs, key=lambda run: run[0]) for runs in zip(*turns, strict=True)
            )
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                value, prices = _central(_model(kind, n), **tight)
            each = [np.median(np.diff(result.history.seconds)) for result in (small, large)]
            rows.append(
                {
                    "problem": kind,
                    "converged": small.status == large.status == "converged",
                    "iterations": small.iterations,
                    "seconds": seconds,
                    "clarabel_over_ours": central / seconds,
                    "value_error": abs(small.value / value - 1),
                    "price_error": np.abs(small.prices[0] - prices).max() / prices.max(),
                    "iterations_at_10×": large.iterations,
                    "iteration_time_at_10×": each[1] / each[0],
                }
            )
    return pd.DataFrame(rows)


class _Small:
    """Σ a_i·x_i² − b_i·x_i, with 0 ≤ x ≤ 1 and A·x ≤ limit."""

    def __init__(self, agents: int, resources: int = 3) -> None:
        rng = np.random.default_rng(0)
        self.a, self.b = rng.uniform(0.5, 2, agents), rng.uniform(1, 3, agents)
        self.A = rng.random((resources, agents))
        self.limit = self.A @ np.full(agents, 0.3)
        self.least = _central(self.model())[0]

    def model(self) -> Model:
        x = cp.Variable(len(self.a), bounds=[0, 1])
        return cp.multiply(self.a, x**2) - cp.multiply(self.b, x), self.A @ x <= self.limit

    def error(self, x: np.ndarray) -> float:
        gap = abs((self.a @ x**2 - self.b @ x) / self.least - 1)
        return float(max(gap, (self.A @ x / self.limit - 1).max()))

    def decomposed(self, step: float, most: int) -> tuple[int, float]:
        """The iterations of dual decomposition until it has arrived, and its error then."""
        method, metrics = cadmm.algorithms.DualDecomposition(step), {"error": self.error}
        with warnings.catch_warnings(action="ignore", category=cadmm.ConvergenceWarning):
            result = _ours(self.model(), method=method, max_iter=most, tol=0, metrics=metrics)
        errors = result.history.error
        first = int(np.append(errors[:-1] <= ACCURACY, True).argmax())
        return first + 1, errors[first]


def _disropt(case: _Small, first: float, decay: float, most: int) -> tuple[int, float]:
    """Its own agents, on a complete graph. They take turns in one process, so messages are free."""
    from disropt.agents import Agent
    from disropt.algorithms import DualSubgradientMethod
    from disropt.communicators import Communicator
    from disropt.functions import QuadraticForm, Variable
    from disropt.problems import ConstraintCoupledProblem

    n, board = len(case.a), dict[int, np.ndarray]()

    class Board(Communicator):  # type: ignore[misc]
        def __init__(self, rank: int) -> None:
            self.rank, self.size = rank, n

        def neighbors_exchange(self, sent: Any, heard: list[int], *_: Any) -> dict[int, Any]:
            return {j: board[j] for j in heard}

    def method(i: int) -> Any:
        x, others = Variable(1), [j for j in range(n) if j != i]
        cost = QuadraticForm(x, np.array([[case.a[i]]]), np.array([[-case.b[i]]]))
        use = case.A[None, :, i] @ x - case.limit[:, None] / n
        agent = Agent(others, others, Board(i), [1 / n] * n)
        agent.set_problem(ConstraintCoupledProblem(cost, [x >= 0, x <= 1], use))
        return DualSubgradientMethod(agent, np.zeros((len(case.limit), 1)))

    methods = list(map(method, range(n)))
    for k in range(1, most + 1):
        board.update({i: each.x.copy() for i, each in enumerate(methods)})
        for each in methods:
            each.iterate_run(stepsize=first / k**decay)
        if (error := case.error(np.ravel([each.x_hat for each in methods]))) <= ACCURACY:
            break
    return k, error


def _runs(case: _Small, most: int) -> Iterator[tuple[str, Callable[[], tuple[int, float]]]]:
    def ours(**options: Any) -> tuple[int, float]:
        result = _ours(case.model(), **options)
        return result.iterations, case.error(result.x)

    yield "auto", ours
    yield "auto, on Clarabel", lambda: ours(solver="clarabel")
    yield "cadmm-prox", lambda: ours(method="cadmm-prox")
    (needed, _), step = min((case.decomposed(step, most // 10), step) for step in STEPS)
    yield "dual decomposition, tuned", lambda: case.decomposed(step, needed)
    yield "dual decomposition, defaults", lambda: ours(method="dual-decomposition")
    if find_spec("disropt"):
        yield "DISROPT's dual subgradient, tuned", lambda: _disropt(case, *DISROPT, most)


def dual(quick: bool) -> pd.DataFrame:
    case, rows = _Small(4 if quick else 20), []
    for name, run in _runs(case, 20 if quick else 2000):
        with warnings.catch_warnings(action="ignore"):
            seconds, (iterations, error) = fastest(run)
        rows.append({"solver": name, "iterations": iterations, "seconds": seconds, "error": error})
    table = pd.DataFrame(rows)
    return table.assign(over_ours=table.seconds / table.seconds[0])


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    flags = table.select_dtypes(bool)
    return table.assign(**{name: flags[name].map({True: "yes", False: "no"}) for name in flags})
