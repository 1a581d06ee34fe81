"""Two rows at an angle of about 1e-4 to 1e-10: a·x ≥ 0 and (a ± angle·d)·x ≤ ±gap.

The rows are exact in doubles, so the truth is known by construction. They meet where d·x is
gap / angle, and the twin's unit is that far.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from experiments.benchmarks.census.scene import Scene, Statement


def closing_wedge(scene: Scene) -> Statement:
    """The cost falls as far as the rows' meeting point."""
    return _wedge(scene, tilt=1, side=1, price=-1)


def opening_wedge(scene: Scene) -> Statement:
    """The rows part in the direction in which the cost falls."""
    return _wedge(scene, tilt=-1, side=1, price=-1)


def distant_wedge(scene: Scene) -> Statement:
    """The feasible points begin at the rows' meeting point."""
    return _wedge(scene, tilt=-1, side=-1, price=1)


def empty_wedge(scene: Scene) -> Statement:
    """The rows leave room only far behind a third, d·x ≥ 0."""
    return _wedge(scene, tilt=1, side=-1, price=1, ahead=True)


def _wedge(scene: Scene, tilt: int, side: int, price: int, ahead: bool = False) -> Statement:
    size, gap = scene.count(2, 5), scene.power(-0.5, 0.5)
    angle = np.round(scene.power(-10, -4) * 2**45) / 2**45
    basis = np.zeros((size, size))
    while np.linalg.cond(basis) > 10:
        basis = scene.rng.integers(-2, 3, (size, size)).astype(float)
    (d, a), x = basis[:2], scene.declare(0.0, np.full(size, 1 / angle)).x
    bound = side * gap * (angle if scene.twin else 1)
    rows = [a @ x >= 0, (a + tilt * angle * d) @ x <= bound, *([d @ x >= 0] if ahead else [])]

    count = scene.agents
    cost = price * d @ x + (cp.norm1(basis[2:] @ x) if size > 2 else 0)
    costs = [cost / count] * count
    dealt = Statement(costs, [rows[i::count] for i in range(count)])
    statement = scene.pick((dealt, Statement(costs, constraints=rows)))
    vertex = np.linalg.solve(basis, side * tilt * gap * np.eye(size)[0])
    return replace(statement, scale=1 / angle, answer=[vertex])
