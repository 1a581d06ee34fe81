"""Non-convex models. Each twin is in plain cvxpy, with a convex function that lies above it."""

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm
from experiments.benchmarks.census.fits import residuals
from experiments.benchmarks.census.hazards import Hazard
from experiments.benchmarks.census.scene import Scene, Statement
from experiments.benchmarks.census.tables import table


def phase_retrieval(scene: Scene) -> Statement:
    size = scene.count(2, 8)
    count = scene.count(6 * size, 80)
    A, x, signal = _sensing(scene, count, size)
    b = scene.unit**2 * (signal**2 + scene.noise(count, 0.1))
    parts = [(A[rows] @ x, b[rows]) for rows in scene.deal(count)]

    def above() -> Statement:
        return Statement(
            [
                cp.abs(cp.multiply(t.value, 2 * t - t.value) - y) + cp.square(t - t.value)
                for t, y in parts
            ]
        )

    return Statement([cp.abs(cp.square(t) - y) for t, y in parts], degree=2, above=above)


def blind_deconvolution(scene: Scene) -> Statement:
    count = scene.count(40, 80)
    L, u, left = _sensing(scene, count, scene.count(2, 4))
    R, w, right = _sensing(scene, count, scene.count(2, 4))
    b = scene.unit**2 * (left * right + scene.noise(count, 0.1))
    parts = [(L[rows] @ u, R[rows] @ w, b[rows]) for rows in scene.deal(count)]

    def above() -> Statement:
        # The ratio makes a step the same however the two factors share their scale.
        ratio = float(np.linalg.norm(w.value) or 1.0) / float(np.linalg.norm(u.value) or 1.0)
        return Statement(
            [
                cp.abs(cp.multiply(t.value, s) + cp.multiply(s.value, t - t.value) - y)
                + (cp.square(ratio**0.5 * (s - s.value)) + cp.square((t - t.value) / ratio**0.5))
                / 2
                for s, t, y in parts
            ]
        )

    return Statement([cp.abs(cp.multiply(s, t) - y) for s, t, y in parts], degree=2, above=above)


def _sensing(scene: Scene, count: int, size: int) -> tuple[np.ndarray, cp.Variable, np.ndarray]:
    """A matrix, its unknown, and a planted product in the twin's units."""
    A = scene.normal(count, size)
    spread = scene.spread(size) if scene.has(Hazard.UNITS) else np.ones(size)
    x = scene.declare(0.0, scene.unit / spread).x
    return A if scene.twin else A * spread, x, A @ scene.normal(size) / np.sqrt(size)


def localisation(scene: Scene) -> Statement:
    size, count = scene.count(2, 3), scene.count(5, 20)
    x = scene.declare(scene.origin, np.full(size, scene.unit)).x
    anchors = 2 * scene.normal(count, size)
    ranges = np.linalg.norm(anchors - scene.rng.standard_normal(size), axis=1)
    ranges = scene.unit * abs(ranges + scene.noise(count))
    anchors = scene.origin + scene.unit * anchors
    parts = [(anchors[rows] - x[None, :], ranges[rows]) for rows in scene.deal(count)]

    def above() -> Statement:
        costs = []
        for gaps, lengths in parts:
            now = np.maximum(np.linalg.norm(gaps.value, axis=1), 1e-300)
            costs.append(cp.square(gaps - lengths[:, None] * (gaps.value / now[:, None])))
        return Statement(costs)

    costs = [cp.square(cp.norm(gaps, axis=1) - lengths) for gaps, lengths in parts]
    return Statement(costs, degree=2, above=above)


def mcp(scene: Scene) -> Statement:
    return _folded(scene, scad=False)


def scad(scene: Scene) -> Statement:
    return _folded(scene, scad=True)


def _folded(scene: Scene, scad: bool) -> Statement:
    """Both penalties are λ|w| less a difference of Huber functions, whose slope is a ramp."""
    data, lam = table(scene, penalised=True), scene.unit * scene.power(-1.3, -0.3)
    costs, w = [cp.square(r) / 2 for r in residuals(scene, data)], data.slopes
    if not scene.twin:
        penalty = cadmm.scad(w, lam, 3.7) if scad else cadmm.mcp(w, lam, 3.0)
        return Statement(costs, regularizer=data.rows * cp.sum(penalty), degree=2)
    start, end = (lam, 3.7 * lam) if scad else (0.0, 3 * lam)

    def above() -> Statement:
        slope = np.sign(w.value) * np.interp(abs(w.value), [start, end], [0, lam])
        # Duplicate columns make saddles, which an undamped step leaves on a rounding error.
        damping = 0.01 * cp.sum_squares(w - w.value)
        return Statement(costs, regularizer=data.rows * (lam * cp.norm1(w) - slope @ w + damping))

    held = cp.minimum(cp.abs(w), end)
    penalty = lam * held - lam / (end - start) / 2 * cp.square(cp.pos(held - start))
    return Statement(costs, regularizer=data.rows * cp.sum(penalty), above=above)


def cauchy(scene: Scene) -> Statement:
    c, parts = scene.unit * scene.power(-0.3, 0.3), residuals(scene, table(scene))
    if not scene.twin:
        return Statement([cadmm.cauchy(r, c) for r in parts], degree=2)

    def above() -> Statement:
        return Statement([cp.square(cp.multiply(c / np.hypot(c, r.value), r)) / 2 for r in parts])

    return Statement([c**2 / 2 * cp.log1p(cp.square(r / c)) for r in parts], above=above)
