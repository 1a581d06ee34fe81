"""Linear, quadratic and conic programs, with and without a solution."""

import cvxpy as cp
import numpy as np

from experiments.benchmarks.census.hazards import Hazard
from experiments.benchmarks.census.scene import Scene, Statement, Unknown


def lp(scene: Scene) -> Statement:
    size = scene.count(2, 10)
    v, inside = scene.unknown(size, -5.0, 5.0), np.clip(scene.normal(size), -3, 3)
    own = [[_polyhedron(scene, v, inside)] for _ in range(scene.agents)]
    return Statement([v.affine(scene.normal(1, size)) for _ in own], own)


def standard_lp(scene: Scene) -> Statement:
    """Positive prices keep it bounded. With ties, its vertices are degenerate."""
    size = scene.count(4, 12)
    v, A = scene.unknown(size, low=0.0), scene.normal(scene.count(1, size // 2), size)
    balance = scene.rows(v, A, A @ abs(scene.normal(size))) == 0
    costs = [v.affine(1 + abs(scene.normal(1, size))) for _ in range(scene.agents)]
    return Statement(costs, constraints=[balance])


def qp(scene: Scene) -> Statement:
    size = scene.count(2, 10)
    v = scene.unknown(size)
    costs = [
        _quadratic(scene, v, np.ones(size)) + v.affine(3 * scene.normal(1, size))
        for _ in range(scene.agents)
    ]
    return Statement(costs, constraints=[_polyhedron(scene, v, scene.normal(size))])


def socp(scene: Scene) -> Statement:
    size = scene.count(2, 8)
    v, inside, own = scene.unknown(size, -8.0, 8.0), scene.normal(size), []
    for _ in range(scene.agents):
        unit = scene.row_units(1)[0]
        F, g = unit * scene.normal(size + 1, size), unit * 0.2 * scene.normal(size)
        own.append([cp.norm(v.affine(F, F @ inside)) <= v.affine(g, g @ inside - 2 * unit)])
    costs = [cp.norm(v.affine(scene.normal(3, size), 2 * scene.normal(3))) for _ in own]
    return Statement(costs, own)


def geometric_median(scene: Scene) -> Statement:
    size, count = scene.count(2, 3), scene.count(5, 30)
    x = scene.declare(scene.origin, np.full(size, scene.unit)).x
    points = scene.normal(count, size) + scene.noise(count, 0.0)[:, None] * scene.rng.random(size)
    points = scene.origin + scene.unit * points
    costs = [cp.norm(points[rows] - x[None, :], axis=1) for rows in scene.deal(count)]
    return Statement(costs, degree=1)


def sdp(scene: Scene) -> Statement:
    """A covariance of unit trace, which each agent prices and holds under its own ceiling."""
    size = scene.count(2, 4)
    side = np.sqrt(scene.spread(size)) if scene.has(Hazard.UNITS) else np.ones(size)
    unit = np.ones((size, size)) if scene.twin else np.outer(side, side)
    as_attribute = scene.rng.random() < 0.5 and not scene.twin
    X = cp.Variable((size, size), **{"PSD" if as_attribute else "symmetric": True})
    scene.enter(Unknown(X, np.zeros_like(unit), unit, [] if as_attribute else [X >> 0]))
    costs, own = [], []
    for _ in range(scene.agents):
        C, F = scene.normal(size, size), scene.normal(size, size)
        costs.append(cp.trace((C + C.T) / unit @ X))
        own.append([X << unit * (0.6 * np.eye(size) + F @ F.T / 10)])
    row = scene.row_units(1)[0]
    return Statement(costs, own, [row / np.diag(unit) @ cp.diag(X) == row])


def control(scene: Scene) -> Statement:
    """One sequence of inputs steers every agent's private states."""
    steps = scene.count(3, 10)
    u, costs, own = scene.unknown(steps, -1.0, 1.0), [], []
    for _ in range(scene.agents):
        state = scene.unknown(steps + 1, high=1.2, private=True)
        s, decay, gain = state.scaled, scene.rng.uniform(0.6, 1), scene.rng.uniform(0.5, 1.5)
        moves = cp.multiply(scene.row_units(steps), s[1:] - decay * s[:-1] - gain * u.scaled)
        costs.append(cp.square(s - scene.rng.uniform(0.5, 2)))
        own.append([s[0] == -scene.rng.random(), moves == 0, *state.limits])
    return Statement(costs, own, regularizer=scene.power(-1, 0) * cp.sum_squares(u.scaled))


def infeasible_lp(scene: Scene) -> Statement:
    """A positive sum of the rows reads 0 ≤ −gap."""
    size, count = scene.count(2, 8), scene.count(5, 12)
    v, A = scene.unknown(size), scene.normal(count - 1, size)
    b = A @ scene.normal(size) + abs(scene.normal(count - 1))
    A, b = np.r_[A, [-A.mean(0)]], np.r_[b, -b.mean() - scene.power(-1, 0.5)]
    own = [[scene.rows(v, A[rows], b[rows]) <= 0] for rows in scene.blocks(count)]
    box = [cp.abs(v.scaled) <= 20]
    return Statement([v.affine(scene.normal(1, size)) for _ in own], own, box)


def disjoint_balls(scene: Scene) -> Statement:
    size = scene.count(2, 6)
    v, centre, way = scene.unknown(size), scene.normal(size), scene.rng.standard_normal(size)
    way *= (1 + scene.power(-1.5, 0.5)) / np.linalg.norm(way)
    own = []
    for i in range(max(2, scene.agents)):
        unit = scene.row_units(1)[0]
        own.append([unit * cp.norm(v.scaled - (centre + (-1) ** i * way)) <= unit * (1 + i // 2)])
    return Statement([cp.sum_squares(v.scaled - scene.normal(size)) for _ in own], own)


def unbounded_lp(scene: Scene) -> Statement:
    """Along a ray every row slackens and every cost falls."""
    size = scene.count(2, 8)
    v, ray = scene.unknown(size), scene.rng.standard_normal(size)
    ray /= np.linalg.norm(ray)

    def falling(count: int) -> np.ndarray:
        A = scene.normal(count, size)
        return A - np.outer(np.maximum(A @ ray + 0.2, 0), ray)

    own = [[scene.rows(v, falling(3), scene.normal(3)) <= 0] for _ in range(scene.agents)]
    return Statement([v.affine(falling(1)) for _ in own], own)


def unbounded_qp(scene: Scene) -> Statement:
    """The first unknown has a price, no curvature and no upper bound."""
    size = scene.count(2, 8)
    v, curved = scene.unknown(size, low=-1.0), np.arange(size) > 0
    costs = [
        _quadratic(scene, v, curved) + v.affine(np.where(curved, scene.normal(1, size), -1.0))
        for _ in range(scene.agents)
    ]
    return Statement(costs)


def _polyhedron(scene: Scene, v: Unknown, inside: np.ndarray) -> cp.Constraint:
    A = scene.normal(scene.count(2, 8), inside.size)
    return scene.rows(v, A, A @ inside + abs(scene.normal(len(A)))) <= 0


def _quadratic(scene: Scene, v: Unknown, curved: np.ndarray) -> cp.Expression:
    F = scene.normal(curved.size, curved.size)
    P = (F @ F.T / curved.size + 0.1 * np.eye(curved.size)) * np.outer(curved, curved)
    return cp.quad_form(v.x - v.origin if v.origin.any() else v.x, P / np.outer(v.unit, v.unit))
