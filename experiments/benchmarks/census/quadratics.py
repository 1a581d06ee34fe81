"""Quadratic programs whose matrix is singular or indefinite."""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from experiments.benchmarks.census.plain import constrained, in_set
from experiments.benchmarks.census.scene import Scene, Statement, Transform

POLYTOPES = ("polytope", "polytope", "simplex", "box")


def low_rank(scene: Scene) -> Statement:
    return _singular(scene, lambda size: _entries(scene, scene.count(1, size - 1), size))


def zero_rows(scene: Scene) -> Statement:
    """Some unknowns are absent from P, which is definite in the others."""

    def factor(size: int) -> np.ndarray:
        present = scene.rng.permutation(size) < scene.count(1, size - 1)
        return np.r_[_entries(scene, size, size), np.eye(size)] * present

    return _singular(scene, factor)


def singular_blocks(scene: Scene) -> Statement:
    """Up to three diagonal blocks, each short of full rank, in order or interleaved."""

    def factor(size: int) -> np.ndarray:
        block = np.sort(np.r_[0, 0, scene.rng.integers(3, size=size - 2)])
        block = scene.pick((block, scene.rng.permutation(block)))
        F = _entries(scene, size, size) * (block[:, None] == block)
        F += np.diag(~F.any(axis=1))
        return np.delete(F, np.unique(block, return_index=True)[1], axis=0)

    return _singular(scene, factor)


def _entries(scene: Scene, rows: int, size: int) -> np.ndarray:
    """Dense or half empty, real or whole, and with no empty row."""
    A = scene.normal(rows, size) * (scene.rng.random((rows, size)) < scene.pick((0.5, 1)))
    A = scene.pick((A, np.round(1.5 * A)))
    A[np.arange(rows), scene.rng.integers(size, size=rows)] += ~A.any(axis=1)
    return A


def _singular(scene: Scene, factor: Callable[[int], np.ndarray]) -> Statement:
    """P is FᵀF. The twin has ‖Fx‖², so that the judge never factors P."""
    size = scene.count(3, 12)
    low, high = scene.pick(((0.0, np.inf), (-2.0, 3.0), (-np.inf, np.inf)))
    free = scene.rng.random(size) < scene.pick((0, 0.3))
    x = scene.unknown(size, np.where(free, -np.inf, low), np.where(free, np.inf, high)).x
    costs = []
    for _ in range(scene.pick((1, scene.agents))):
        F, stored, assumed = factor(size), scene.pick((np.array, sp.csc_array)), scene.count(0, 1)
        P = stored(F.T @ F)
        form = cp.sum_squares(F @ x) if scene.twin else cp.quad_form(x, P, bool(assumed))
        costs.append(form / 2 + 3 * _entries(scene, 1, size)[0] @ x)

    inside, fixed = scene.rng.uniform(0, 2, size), scene.count(0, size - 1)
    E, A = (_entries(scene, scene.count(1, most), size) for most in (size // 2, size))
    slack = scene.rng.uniform(0, 1, len(A))
    rows = (E @ x == E @ inside, A @ x <= A @ inside + slack, x[fixed] == inside[fixed])
    chosen = [
        row for row, odds in zip(rows, (0.6, 0.8, 0.3), strict=True) if scene.rng.random() < odds
    ]
    return replace(constrained(scene, costs, chosen), reach=100)


def indefinite(scene: Scene) -> Statement:
    """The agents' matrices have eigenvalues of both signs, or are all negative definite."""
    size = scene.count(2, 8)
    v, constraints = in_set(scene, size, POLYTOPES)
    signs, costs = np.r_[-1, scene.pick((-1, 1, 1)) * np.ones(size - 1)], []
    for F in scene.normal(scene.agents, size, size):
        P = F * signs @ F.T / size
        P = (P + P.T) / 2
        form = scene.pick((cp.quad_form(v.x, P), v.x @ P @ v.x))
        costs.append(form + scene.normal(size) @ v.x)
    return _smooth(scene, costs, constraints)


def bilinear(scene: Scene) -> Statement:
    """Products of the first entries with the others, as a matrix product or one by one."""
    left, right = scene.count(1, 3), scene.count(1, 3)
    v, constraints = in_set(scene, left + right, POLYTOPES)
    x, y, costs = v.x[:left], v.x[left:], []
    for _ in range(scene.agents):
        B = _entries(scene, left, right)
        products = sum(B[i, j] * x[i] * y[j] for i, j in zip(*B.nonzero(), strict=True))
        costs.append(scene.pick((products, x @ B @ y)) + scene.normal(v.x.size) @ v.x)
    return _smooth(scene, costs, constraints)


def _smooth(
    scene: Scene, costs: list[cp.Expression], constraints: list[cp.Constraint]
) -> Statement:
    def model(of_map: Transform) -> Statement:
        return Statement([of_map(cost) for cost in costs])

    return replace(constrained(scene, costs, constraints), model=model)
