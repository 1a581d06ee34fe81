"""Model predictive control under uncertainty, with an agent per scenario."""

import cvxpy as cp
import numpy as np
from scipy import linalg

import cadmm_cvx as cadmm
from experiments.benchmarks.suite.case import Case, Kind, Model
from experiments.benchmarks.suite.tools import Central, clarabel

FORCE, TRAVEL = 0.5, 1.9  # the limits on each input and each state


def scenario_control(quick: bool = False) -> Case:
    """Bring a chain of masses and springs to rest. Each scenario has its own disturbances.

    The scenarios share the first input. Their states and later inputs are private.
    """
    rng = np.random.default_rng(16)
    scenarios, steps, k = (2, 3, 2) if quick else (10, 30, 4)
    springs, zero = np.eye(k, k=1) + np.eye(k, k=-1) - 2 * np.eye(k), np.zeros((k, k))
    flow = np.block([[zero, np.eye(k), zero], [springs, zero, np.eye(k)], [zero, zero, zero]])
    A, B = np.hsplit(linalg.expm(0.25 * flow)[: 2 * k], [2 * k])
    start = np.r_[(-1.0) ** np.arange(k), np.zeros(k)]
    gusts = rng.normal(0, 0.2, (scenarios, steps, k)) @ B.T

    def plan(
        before: cp.Expression, x: cp.Variable, u: cp.Variable, gusts: np.ndarray
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        law = x == before @ A.T + u @ B.T + gusts
        cost = (cp.sum_squares(x) + cp.sum_squares(u)) / scenarios
        return cost, [law, x >= -TRAVEL, x <= TRAVEL, u >= -FORCE, u <= FORCE]

    def model() -> Model:
        first, agents = cp.Variable(k), []
        states, inputs = ([cp.Variable((steps, n)) for _ in gusts] for n in (2 * k, k))
        for x, u, gust in zip(states, inputs, gusts, strict=True):
            cost, limits = plan(cp.vstack([start[None], x[:-1]]), x, u, gust)
            agents.append(cadmm.Agent(cost, [*limits, u[0] == first]))
        return Model(cadmm.Problem(first, agents), [cp.vstack(states), cp.vstack(inputs)])

    def central() -> Central:
        """The scenarios lie one below the other."""
        rows = np.arange(scenarios * steps)
        x, u = cp.Variable((len(rows), 2 * k)), cp.Variable((len(rows), k))
        before = cp.vstack([start[None], x])[np.where(rows % steps, rows, 0)]
        cost, limits = plan(before, x, u, np.vstack(gusts))
        return Central(cost, [x, u], [*limits, u[steps::steps] == u[:-steps:steps]])

    def excess(x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        x, u = x.reshape(scenarios, steps, -1), u.reshape(scenarios, steps, -1)
        drift = x - np.insert(x[:, :-1], 0, start, axis=1) @ A.T - u @ B.T - gusts
        return [np.abs(drift), np.abs(x) - TRAVEL, np.abs(u) - FORCE, np.ptp(u[:, 0], axis=0)]

    return Case(
        Kind.CONTROL,
        f"{scenarios} scenarios, {steps} steps, {2 * k} states",
        model,
        lambda x, u: (np.sum(x**2) + np.sum(u**2)) / scenarios,
        {"Clarabel": clarabel(central)},
        excess=excess,
    )
