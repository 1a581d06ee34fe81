"""Peers on a graph. Each is tuned for every instance against the known answer.

A peer cannot tell when it is done, so it is stopped from outside, when ε₂ is within `ACCURACY`.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import networkx as nx
import numpy as np

ACCURACY = 1e-6
PENALTIES = 2.0 ** np.arange(-3, 11)
STEPS, DECAYS = (1e-3, 3e-3, 1e-2, 3e-2), (0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999)


@dataclass
class Setting:
    """Agent i has the row A[i] and the datum b[i]."""

    A: np.ndarray
    b: np.ndarray
    x0: np.ndarray
    answer: np.ndarray
    graph: Any
    loss: float

    def __post_init__(self) -> None:
        self.links = nx.to_numpy_array(self.graph)
        self.tails, self.heads = self.links.nonzero()
        self.back, self.degrees = np.lexsort((self.tails, self.heads)), self.links.sum(axis=1)

    def error(self, X: np.ndarray) -> float:
        return float(np.abs(X - self.answer).max(axis=1).mean())

    def arrivals(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(0)
        while True:
            yield rng.random(len(self.tails)) >= self.loss


def tuned(setting: Setting, runs: Iterable[Iterator[np.ndarray]], most: int) -> float:
    """The fewest rounds of any run, or inf. A run is given up when it has lost."""
    best = np.inf
    for run in runs:
        for rounds, X in enumerate(islice(run, int(min(best, most))), 1):
            if (error := setting.error(X)) <= ACCURACY:
                best = rounds
            if not ACCURACY < error < np.inf:
                break
    return best


def phase_prox(setting: Setting, V: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """The best of a row's four candidates, which holds for any μ."""
    A, b = setting.A, setting.b
    squares, t = (A * A).sum(axis=1), (A * V).sum(axis=1)
    k = 2 * squares / mu
    candidates = np.array([t / (1 + k), t / (1 - k), np.sqrt(b), -np.sqrt(b)])
    costs = np.abs(candidates**2 - b) + (candidates - t) ** 2 / k
    return V + A * ((np.choose(costs.argmin(axis=0), candidates) - t) / squares)[:, None]


def square_prox(setting: Setting, V: np.ndarray, mu: np.ndarray) -> np.ndarray:
    A = setting.A
    return V - A * (((A * V).sum(axis=1) - setting.b) / ((A * A).sum(axis=1) + mu / 2))[:, None]


def edge_admm(setting: Setting, prox: Callable[..., np.ndarray], most: int) -> float:
    def run(rho: float) -> Iterator[np.ndarray]:
        waves = np.tile(setting.x0, (len(setting.tails), 1))
        mean = (setting.tails == np.arange(len(setting.b))[:, None]) / setting.degrees[:, None]
        for arrived in setting.arrivals():
            yield (X := prox(setting, mean @ waves, rho * setting.degrees))
            incoming = (2 * X[setting.tails] - waves)[setting.back]
            waves = np.where(arrived[:, None], (waves + incoming) / 2, waves)

    return tuned(setting, map(run, PENALTIES), most)


def subgradient(setting: Setting, most: int) -> float:
    """With Metropolis weights and a geometric decay. A lost neighbour's weight stays at home."""
    A, b, tails, heads = setting.A, setting.b, setting.tails, setting.heads
    weights = 1 / (1 + np.maximum(setting.degrees[tails], setting.degrees[heads]))
    mix = (tails == np.arange(len(b))[:, None]) * weights

    def run(step: float, decay: float) -> Iterator[np.ndarray]:
        X = np.tile(setting.x0, (len(b), 1))
        for arrived in setting.arrivals():
            X = X + mix @ ((X[heads] - X[tails]) * arrived[:, None])
            t, step = (A * X).sum(axis=1), step * decay
            yield (X := X - step * A * (2 * t * np.sign(t * t - b))[:, None])
            if step < ACCURACY**2:
                return

    return tuned(setting, (run(step, decay) for decay, step in product(DECAYS, STEPS)), most)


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
        f, links = Watched(own), networks.LossyNetwork(setting.links, setting.loss)
        f.rounds, f.reached = 0, False
        with suppress(StopIteration):
            run = getattr(distributed_solvers, solver)
            run({"f": f, "network": links}, *choice, num_iter=min(best, most))
        best = f.rounds if f.reached else best
    return best
