"""An iteration of each gradient baseline on 1,000 agents, against its recursion in plain numpy."""

import time
import warnings
from collections.abc import Callable, Iterator
from itertools import islice, product
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

import cadmm_cvx as cadmm
from cadmm_cvx.study.networks import graph

Rows = Callable[[np.ndarray], np.ndarray]
STEP, LOCAL_STEPS, UNKNOWNS = 1e-3, 5, 10


def subgradient(g: Rows, mix: Rows, X: np.ndarray) -> Iterator[np.ndarray]:
    step = STEP
    while True:
        X, step = mix(X) - step * g(X), 0.999 * step
        yield X


def tracking(g: Rows, mix: Rows, X: np.ndarray) -> Iterator[np.ndarray]:
    G = D = g(X)
    while True:
        X, last = mix(X) - STEP * D, G
        D = mix(D) + (G := g(X)) - last
        yield X


def extra(g: Rows, mix: Rows, X: np.ndarray) -> Iterator[np.ndarray]:
    C = 0 * X
    while True:
        mixed = mix(X)
        X, C = mixed - STEP * g(X) + C, C + (mixed - X) / 2
        yield X


def fedavg(g: Rows, mix: Rows, X: np.ndarray) -> Iterator[np.ndarray]:
    while True:
        for _ in range(LOCAL_STEPS):
            X = X - STEP * g(X)
        yield (X := mix(X))


def scaffold(g: Rows, mix: Rows, X: np.ndarray) -> Iterator[np.ndarray]:
    correction = 0 * X
    while True:
        total: Any = 0.0
        for _ in range(LOCAL_STEPS):
            total = total + (G := g(X))
            X = X - STEP * (G + correction)
        correction = (mix(total) - total) / LOCAL_STEPS
        yield (X := mix(X))


ALGORITHMS = cadmm.algorithms
PAIRS = {
    subgradient: ALGORITHMS.Subgradient(STEP, 0.999),
    tracking: ALGORITHMS.GradientTracking(STEP),
    extra: ALGORITHMS.Extra(STEP),
    fedavg: ALGORITHMS.FedAvg(STEP, LOCAL_STEPS),
    scaffold: ALGORITHMS.Scaffold(STEP, LOCAL_STEPS),
}


def _least_squares(count: int, rows: int) -> tuple[cadmm.Problem, Rows]:
    rng, x = np.random.default_rng(0), cp.Variable(UNKNOWNS)
    A, b = rng.standard_normal((count, rows, UNKNOWNS)), rng.standard_normal((count, rows))
    squares = cp.square(A.reshape(-1, UNKNOWNS) @ x - b.ravel())
    problem = cadmm.Problem(x, cp.sum(cp.reshape(squares, b.shape, order="C"), axis=1))

    def gradients(X: np.ndarray) -> np.ndarray:
        return np.einsum("ijk,ij->ik", A, 2 * (np.einsum("ijk,ik->ij", A, X) - b))

    return problem, gradients


def _mixing(links: Any) -> Rows:
    """With a coordinator, or by Metropolis's weights."""
    if links is None:
        return lambda X: np.broadcast_to(X.mean(axis=0), X.shape)
    ends = np.array(links.edges()).T
    i, j, degrees = ends.ravel(), ends[::-1].ravel(), np.bincount(ends.ravel())
    W = sp.csr_array((1 / (1 + np.maximum(degrees[i], degrees[j])), (i, j)))
    return sp.csr_array(W + sp.diags_array(1 - W.sum(axis=1))).dot


def run(quick: bool) -> pd.DataFrame:
    """Ours is the wall clock from the first iteration on, with all measuring. The best of five."""
    count, iterations, repeats = (20, 5, 1) if quick else (1000, 300, 5)
    records = []
    for rows, links in product((1, 20), (None, graph("random", count, 0))):
        (problem, g), mix = _least_squares(count, rows), _mixing(links)
        options = {"x0": np.zeros(UNKNOWNS), "tol": 0, "network": links and cadmm.Network(links)}
        for loop, method in list(PAIRS.items())[: 3 if links else None]:
            times = np.full((repeats, 3), np.nan)
            for each in times:
                start = time.perf_counter()
                (X,) = islice(loop(g, mix, np.zeros((count, UNKNOWNS))), iterations - 1, iterations)
                each[0] = time.perf_counter() - start
                for k, most in ((1, 1), (2, iterations + 1)):
                    start = time.perf_counter()
                    with warnings.catch_warnings(action="ignore"):
                        result = problem.solve(method=method, max_iter=most, **options)
                    each[k] = time.perf_counter() - start
            plain, first, whole = 1e6 * times.min(axis=0) / iterations
            reached = result.history.objective[iterations - 1]
            records.append(
                {"method": loop.__name__, "rows": rows, "network": "random" if links else "none"}
                | {"numpy µs": plain, "our µs": whole - first, "ratio": (whole - first) / plain}
                | {"objectives apart": abs(reached / problem.value(X.mean(axis=0)) - 1)}
            )
    return pd.DataFrame(records)
