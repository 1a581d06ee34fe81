"""A platoon under model predictive control: each car keeps its speed, and its gap to the next."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm

STEP, GAP, LEAST_GAP = 0.3, 10.0, 5.0  # seconds, and metres
BRAKE, THROTTLE, EFFORT = -3.0, 2.0, 0.5  # m/s², and the weight on its square


def cruise(step: int) -> float:
    """The speed limit, in m/s. It drops for a while."""
    return 14.0 if 20 <= step < 40 else 20.0


class Platoon:
    """An agent for each car, which reads the planned positions of the car ahead.

    The measured `state`, a position and a speed for each car, and the `limit` are parameters.
    """

    def __init__(self, seed: int = 0, cars: int = 6, horizon: int = 15) -> None:
        rng = np.random.default_rng([seed, 1])
        self.first = np.column_stack(
            [-rng.uniform(7, 16, cars).cumsum(), rng.uniform(18, 22, cars)]
        )
        self.state = cp.Parameter((cars, 2), value=self.first)
        self.limit = cp.Parameter(value=cruise(0))
        p, v = (cp.Variable((cars, horizon + 1), name=name) for name in "pv")
        self.inputs = u = cp.Variable((cars, horizon), bounds=[BRAKE, THROTTLE], name="u")
        self.agents = []
        for i in range(cars):
            cost = cp.sum_squares(v[i] - self.limit) + EFFORT * cp.sum_squares(u[i])
            rules = [p[i, 0] == self.state[i, 0], v[i, 0] == self.state[i, 1]]
            rules += [
                cp.diff(v[i]) == STEP * u[i],
                cp.diff(p[i]) == STEP * (v[i, 1:] + v[i, :-1]) / 2,
            ]
            if i:
                cost += cp.sum_squares(p[i - 1] - p[i] - GAP)
                rules.append(p[i - 1, 1:] - p[i, 1:] >= LEAST_GAP)
            self.agents.append(cp.Problem(cp.Minimize(cost), rules))
        self.problem = cadmm.Problem(None, self.agents)
        self.graph = np.eye(cars, k=1) + np.eye(cars, k=-1)

    def drive(
        self, solve: Callable[[], Any], steps: int = 60
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """`solve` at each step, and apply the first inputs. Returns the cost, states and inputs."""
        states, inputs, cost = [self.first], [], 0.0
        for step in range(steps):
            self.state.value, self.limit.value = states[-1], cruise(step)
            solve()
            (p, v), u = states[-1].T, np.clip(np.asarray(self.inputs.value)[:, 0], BRAKE, THROTTLE)
            cost += np.sum((v - cruise(step)) ** 2 + EFFORT * u**2) + np.sum(
                (np.diff(p) + GAP) ** 2
            )
            states.append(np.column_stack([p + STEP * v + STEP**2 / 2 * u, v + STEP * u]))
            inputs.append(u)
        return cost, np.array(states[:-1]), np.array(inputs)


def build(seed: int = 0, cars: int = 6, horizon: int = 15) -> cadmm.Instance:
    """The first step. The picture is of the closed loop, with a warm start at each step."""
    platoon = Platoon(seed, cars, horizon)

    def draw(result: cadmm.Result) -> Any:
        other = Platoon(seed, cars, horizon)
        _, states, inputs = other.drive(lambda: other.problem.solve(warm_start=True))
        gaps = -np.diff(states[..., 0], prepend=np.nan)  # the leader has none
        names = ["Seconds", "Speed, m/s", "Gap, m", "Input, m/s²"]
        t = STEP * np.arange(len(inputs))
        return cadmm.pictures.trajectories(t, names, states[..., 1], gaps, inputs)

    return cadmm.Instance(platoon.problem, draw=draw, graph=platoon.graph)
