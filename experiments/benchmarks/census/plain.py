"""Well-scaled problems on common sets, to which a far term is added.

Their costs must be bounded below on their sets: a twin divided by 1e12 would hide a falling ray.
"""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from experiments.benchmarks.census.far import Term, add, with_far_term
from experiments.benchmarks.census.scene import Scene, Statement, Unknown

BOUNDED = ("simplex", "box", "ball", "polytope")
SETS = (*BOUNDED, "nonneg", "equalities", "free")
LOSSES: tuple[Callable[[cp.Expression], cp.Expression], ...] = (
    cp.abs,
    cp.square,
    lambda r: cp.huber(r, 0.5),
)


def in_set(
    scene: Scene, size: int, sets: tuple[str, ...] = SETS
) -> tuple[Unknown, list[cp.Constraint]]:
    """A shared unknown, and the constraints that it has beside its bounds."""
    kind, inside = scene.pick(sets), scene.rng.uniform(0.1, 1, size)
    if kind == "box":
        return scene.unknown(size, scene.pick((0.0, -1.0)), 1 + inside), []
    v = scene.unknown(size, 0.0 if kind in ("simplex", "polytope", "nonneg") else -np.inf)
    A = scene.normal(size + 1, size)
    A[0] = 0.2 + abs(A[0])  # which closes the polytope
    rows = A[1 : 1 + size // 2]
    constraints: dict[str, list[cp.Constraint]] = {
        "simplex": [cp.sum(v.x) == 1],
        "ball": [scene.pick((cp.norm, cp.sum_squares, cp.norm1))(v.x - inside) <= 2],
        "polytope": [A @ v.x <= A @ inside + scene.rng.uniform(0.1, 1, size + 1)],
        "equalities": [rows @ v.x == rows @ inside],
    }
    return v, constraints.get(kind, [])


def constrained(
    scene: Scene, costs: list[cp.Expression], constraints: list[cp.Constraint]
) -> Statement:
    """Everyone knows the constraints, or the first agent alone."""
    if scene.rng.random() < 0.6 or scene.agent_per_row:
        return Statement(costs, constraints=constraints)
    return Statement(costs, [constraints, *([] for _ in costs[1:])])


def _misfits(scene: Scene, v: Unknown, blocks: Callable[[int], list[slice]]) -> list[cp.Expression]:
    count = scene.count(2 * v.x.size, 20)
    A, b = scene.normal(count, v.x.size), scene.normal(count)
    return [A[rows] @ v.x - b[rows] for rows in blocks(count)]


def fit(scene: Scene) -> Statement:
    (v, constraints), loss = in_set(scene, scene.count(2, 6)), scene.pick(LOSSES)
    return constrained(scene, [loss(r) for r in _misfits(scene, v, scene.deal)], constraints)


def norm_fit(scene: Scene) -> Statement:
    v, constraints = in_set(scene, scene.count(2, 6))
    return constrained(scene, [cp.norm(r) for r in _misfits(scene, v, scene.blocks)], constraints)


def hinge_fit(scene: Scene) -> Statement:
    v, constraints = in_set(scene, scene.count(2, 6))
    base = constrained(scene, [cp.pos(1 + r) for r in _misfits(scene, v, scene.deal)], constraints)
    return replace(base, regularizer=scene.power(-1, 0) * cp.sum_squares(v.x))


def projection(scene: Scene) -> Statement:
    """An agent for each coordinate."""
    v, constraints = in_set(scene, scene.count(2, 6))
    scene.agent_per_row = True
    return constrained(scene, [scene.pick(LOSSES)(v.x - scene.normal(v.x.size))], constraints)


def linear(scene: Scene) -> Statement:
    v, constraints = in_set(scene, scene.count(2, 8), BOUNDED)
    costs = [scene.normal(v.x.size) @ v.x for _ in range(scene.agents)]
    return constrained(scene, costs, constraints)


def quadratic(scene: Scene) -> Statement:
    size = scene.count(2, 8)
    v, constraints = in_set(scene, size)
    costs = [
        cp.quad_form(v.x, F @ F.T / size + 0.1 * np.eye(size)) + scene.normal(size) @ v.x
        for F in scene.normal(scene.agents, size, size)
    ]
    return constrained(scene, costs, constraints)


def private_levels(scene: Scene) -> Statement:
    (v, constraints), loss = in_set(scene, scene.count(2, 6)), scene.pick(LOSSES)
    misfits = _misfits(scene, v, scene.blocks)
    levels = [scene.unknown(1, -1.0, 1.0, private=True) for _ in misfits]
    costs = [loss(r + level.x) for r, level in zip(misfits, levels, strict=True)]
    return Statement(costs, [level.limits for level in levels], constraints)


def allocation(scene: Scene) -> Statement:
    """Each agent has one entry, and they share a budget or a demand."""
    size = scene.count(2, 8)
    v = scene.unknown(size, 0.0, scene.pick((np.inf, 2.0)), private=True)
    total, amount = cp.sum(v.x), size * scene.rng.uniform(0.2, 1.5)
    tie = scene.pick((total == amount, total <= amount, total >= amount))
    scene.agent_per_row = True
    cost = scene.pick(LOSSES)(v.x - scene.normal(size))
    return Statement([cost], constraints=v.limits, coupling=[tie])


def empty_set(scene: Scene) -> Statement:
    """Non-negative entries with a negative sum, or a simplex and a floor that it cannot reach."""
    v, gap = scene.unknown(scene.count(1, 6), 0.0), scene.power(-2, 0.5)
    total, loss = cp.sum(v.x), scene.pick(LOSSES)
    constraints = scene.pick(([total <= -gap], [total == 1, v.x[0] >= 1 + gap]))
    return constrained(scene, [loss(r) for r in _misfits(scene, v, scene.deal)], constraints)


def far(build: Callable[[Scene], Statement]) -> Callable[[Scene], Statement]:
    """The family with a far term."""

    def built(scene: Scene) -> Statement:
        return with_far_term(scene, build(scene))

    built.__name__ = f"far_{build.__name__}"
    return built


def far_open_ray(scene: Scene) -> Statement:
    """One more unknown, which the far term lacks, earns a price and has no upper bound."""
    base = with_far_term(scene, scene.pick((fit, linear, quadratic))(scene))
    x, t = scene.unknowns[0].x, scene.unknown(1, scene.pick((0.0, -np.inf)))
    price = scene.power(-1, 1) / (base.scale if scene.twin else 1)
    return add(scene, base, t, Term(-price * t.x, [t.x >= scene.normal(x.size) @ x]))
