"""The baselines and tvopt on a graph. Each is tuned for every instance against the known answer.

A peer cannot tell when it is done, so it is stopped from outside, when ε₂ is within `ACCURACY`.
"""

import math
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import networkx as nx
import numpy as np

import cadmm_cvx as cadmm
from cadmm_cvx.algorithms import Admm, Extra, GradientTracking, Subgradient

ACCURACY = 1e-6
DECAYS = 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999
STEPS = 2.0 ** -np.arange(2, 9, 0.5)
CANDIDATES: dict[str, list[cadmm.Algorithm]] = {
    "admm": [Admm(rho) for rho in 2.0 ** np.arange(-3, 11)],
    "subgradient": [Subgradient(s, d) for d, s in product(DECAYS, (1e-3, 3e-3, 1e-2, 3e-2))],
    "tracking": [GradientTracking(step) for step in STEPS],
    "extra": [Extra(step) for step in STEPS],
}


@dataclass
class Setting:
    """Agent i has the row A[i] and the datum b[i]."""

    problem: cadmm.Problem
    A: np.ndarray
    b: np.ndarray
    x0: np.ndarray
    answer: np.ndarray
    graph: Any
    loss: float

    def error(self, X: np.ndarray) -> float:
        return float(np.abs(X - self.answer).max(axis=1).mean())


def tuned(setting: Setting, methods: Iterable[cadmm.Algorithm], most: int) -> tuple[float, float]:
    """The fewest rounds of any method, and its numbers sent; or inf. One that has lost is ended."""
    best, network = (np.inf, np.inf), cadmm.Network(setting.graph, loss=setting.loss)

    def watch(row: dict[str, Any]) -> None:
        nonlocal best
        if row["eps2"] <= ACCURACY:
            best = min(best, (row["rounds"], row["numbers_sent"]))
            raise KeyboardInterrupt

    for method in methods:
        limit = min(best[0], most)
        if isinstance(method, Subgradient):  # after that, its steps have died out
            limit = min(limit, math.log(ACCURACY**2 / method.step_size, method.decay))
        options = {"x0": setting.x0, "truth": setting.answer, "max_rounds": int(limit), "tol": 0}
        with warnings.catch_warnings(action="ignore"), suppress(cadmm.ModelError):  # ρ is below α
            setting.problem.solve(method=method, network=network, callback=watch, **options)
    return best


def tvopt(setting: Setting, solver: str, most: int) -> float:
    """Its "admm" or "nids" on Σ (a_iᵀx − b_i)². We watch its iterates through its costs."""
    from tvopt import costs, distributed_solvers, networks

    class Watched(costs.SeparableCost):  # type: ignore[misc]
        def see(self, X: np.ndarray) -> None:
            self.rounds += 1
            if not ACCURACY < (error := setting.error(X)) < 1 / ACCURACY:
                self.reached = error <= ACCURACY
                raise StopIteration

        def gradient(self, x: np.ndarray, **keywords: Any) -> Any:
            self.see(x[:, 0].T)
            return super().gradient(x, **keywords)

        def proximal(self, x: np.ndarray, i: int, **keywords: Any) -> Any:
            X[i] = (found := super().proximal(x, i=i, **keywords)).ravel()
            if i == len(X) - 1:
                self.see(X)
            return found

    pairs, X = zip(setting.A, setting.b, strict=True), np.zeros_like(setting.A)
    own = [costs.Quadratic(2 * np.outer(a, a), -2 * b * a[:, None]) for a, b in pairs]
    choices: list[tuple[float, ...]] = [(step,) for step in 2.0 ** -np.arange(2, 7, 0.5)]
    if solver == "admm":
        choices = list(product((0.5, 1.0, 2.0, 0.25, 4.0, 8.0, 0.125), (0.9, 0.5)))
    best = np.inf
    for choice in choices:
        f, links = (
            Watched(own),
            networks.LossyNetwork(nx.to_numpy_array(setting.graph), setting.loss),
        )
        f.rounds, f.reached = 0, False
        with suppress(StopIteration):
            run = getattr(distributed_solvers, solver)
            run({"f": f, "network": links}, *choice, num_iter=min(best, most))
        best = f.rounds if f.reached else best
    return best
