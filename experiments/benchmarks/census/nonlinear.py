"""Smooth nonlinear maps: in fits, in regularisers and in constraints."""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from experiments.benchmarks.census.fits import residuals
from experiments.benchmarks.census.hazards import Hazard
from experiments.benchmarks.census.scene import FAR, Scene, Statement, Transform
from experiments.benchmarks.census.tables import labels, response, table

# Of a rate k, a time s since the first sample, and a time d since an unknown moment.
CURVES: dict[str, Callable[..., cp.Expression]] = {
    "decay": lambda k, s, d: cp.exp(-k * s),
    "saturation": lambda k, s, d: k * s / (1 + k * s),
    "growth": lambda k, s, d: cp.log(1 + k * s),
    "peak": lambda k, s, d: cp.exp(-cp.square(k * d)),
    "step": lambda k, s, d: cp.nlp.tanh(k * d),
    "wave": lambda k, s, d: cp.nlp.sin(k * d),
}


def curve_fit(scene: Scene) -> Statement:
    return _curve(scene, cp.square, degree=2)


def robust_curve_fit(scene: Scene) -> Statement:
    if scene.pick((True, False)):
        return _curve(scene, cp.abs, degree=1)
    return _curve(scene, lambda r: cp.huber(r, 0.3 * scene.unit), degree=2)


def minimax_curve_fit(scene: Scene) -> Statement:
    """Each agent counts its worst residual."""
    return _curve(scene, cp.norm_inf, degree=1, separable=False)


def _curve(scene: Scene, loss: Transform, degree: int, separable: bool = True) -> Statement:
    """A level plus a height times one of the curves, against time."""
    name, count = scene.pick(list(CURVES)), scene.count(20, 60)
    first, tick = scene.pick(FAR[:3]) if scene.has(Hazard.TIMES) else (0.0, 1.0)
    if scene.has(Hazard.UNITS):
        change = scene.power(2, 6) ** scene.pick((-1, 1))
        first, tick = change * first, change * tick
    if scene.twin:
        first, tick = 0.0, 1.0
    size = 4 if name in ("peak", "step", "wave") else 3
    low = np.r_[-np.inf, -np.inf, scene.pick((0.0, -np.inf)), -np.inf]
    p = scene.declare(
        np.r_[scene.origin, 0, 0, first][:size],
        np.r_[scene.unit, scene.unit, 1 / tick, tick][:size],
        low[:size],
    ).x
    times = np.sort(scene.rng.uniform(0, 4, count))
    truth = scene.rng.uniform([-1, 2, 0.7, 1.5], [1, 4, 1.5, 2.5])
    shape = CURVES[name](cp.Constant(truth[2]), times, times - truth[3]).value
    y, times = response(scene, truth[0] + truth[1] * shape), first + tick * times
    parts = [
        p[0] + p[1] * CURVES[name](p[2], times[rows] - first, times[rows] - p[-1]) - y[rows]
        for rows in (scene.deal(count) if separable else scene.blocks(count))
    ]
    guess = (truth * scene.rng.uniform(0.6, 1.4, 4))[:size]
    return _composite(
        lambda inner: Statement([loss(inner(r)) for r in parts], degree=degree),
        guess=scene.pick(([guess], None)),
    )


def bounded_loss(scene: Scene) -> Statement:
    """A classifier with a sigmoid loss, or a regression with Tukey's or Geman and McClure's."""
    name = scene.pick(("sigmoid", "tanh", "tukey", "geman"))
    data, ridge = table(scene, penalised=name in ("sigmoid", "tanh")), None
    if name in ("sigmoid", "tanh"):
        y = labels(scene, data.signal)
        margins = [
            cp.multiply(y[rows] / scene.unit, data.predict(rows) - scene.origin)
            for rows in scene.deal(data.rows)
        ]
        costs = [1 / (1 + cp.exp(m)) if name == "sigmoid" else 1 - cp.nlp.tanh(m) for m in margins]
        ridge = 0.01 * data.rows * cp.sum_squares(data.slopes / scene.unit)
    else:
        squares = [cp.square(r / (3 * scene.unit)) for r in residuals(scene, data)]
        costs = [1 - cp.pos(1 - s) ** 3 if name == "tukey" else s / (1 + s) for s in squares]
        scene.outliers = []  # their costs are no larger than the others'
    return _composite(lambda inner: Statement([inner(c) for c in costs], regularizer=ridge))


def saturating_penalty(scene: Scene) -> Statement:
    """Least squares with Σ w²/(c² + w²)."""
    data, knee = table(scene, penalised=True), scene.unit * scene.power(-1, 0)
    costs, w = [cp.square(r) for r in residuals(scene, data)], data.slopes
    weight = data.rows * scene.unit**2 * scene.power(-2, -0.5)
    penalty = weight * cp.sum(cp.square(w) / (knee**2 + cp.square(w)))
    return _composite(lambda inner: Statement(costs, regularizer=inner(penalty), degree=2))


def root_penalty(scene: Scene) -> Statement:
    """Least squares with Σ √|w|."""
    data = table(scene, penalised=True)
    costs, w = [cp.square(r) for r in residuals(scene, data)], data.slopes
    weight = data.rows * scene.unit**1.5 * scene.power(-2, -0.5)

    def model(_: Transform) -> Statement:
        slopes = 0.5 / np.sqrt(np.maximum(abs(w.value), 1e-12))
        return Statement(costs, regularizer=weight * (slopes @ cp.abs(w)))

    return Statement(costs, regularizer=weight * cp.sum(cp.sqrt(cp.abs(w))), degree=2, model=model)


def eigenvector(scene: Scene) -> Statement:
    """Quadratic forms on a sphere or an ellipsoid. The multiplier is minus an eigenvalue."""
    size = scene.count(2, 8)
    v, sign, unit = scene.unknown(size), scene.pick((-1, 1)), scene.row_units(1)
    axes = np.eye(size) + scene.pick((0, 0.2)) * scene.rng.standard_normal((size, size))
    costs = [sign * cp.sum_squares(v.affine(scene.normal(size, size))) for _ in range(scene.agents)]
    length = unit[0] * cp.sum_squares(v.affine(axes))
    inequality = length >= unit[0] if sign > 0 else length <= unit[0]
    surface = scene.pick((length == unit[0], length == unit[0], inequality))
    if scene.pick((True, False)):
        return Statement(costs, constraints=[surface], row_units=[unit])
    return Statement(costs, [[surface], *([] for _ in costs[1:])], row_units=[unit])


def keep_out(scene: Scene) -> Statement:
    """A place near each agent's target, and outside each agent's ball."""
    size = scene.count(2, 3)
    x = scene.declare(scene.origin, np.full(size, scene.unit)).x
    costs, own, units, power = [], [], [], scene.pick((1, 2))
    for _ in range(scene.agents):
        target, centre = (scene.origin + 0.5 * scene.unit * scene.normal(size) for _ in range(2))
        radius, unit = scene.unit * scene.rng.uniform(0.7, 1.5), scene.row_units(1)
        distance = cp.norm(x - centre) if power == 1 else cp.sum_squares(x - centre)
        costs.append(cp.sum_squares(x - target))
        own.append([unit[0] * distance >= unit[0] * radius**power])
        units.append(unit * scene.unit**power)
    return Statement(costs, own, degree=2, row_units=units)


def dynamics(scene: Scene) -> Statement:
    """Shared inputs steer each agent's private states, which follow a nonlinear law."""
    steps = scene.count(3, 6)
    u, costs, own, units = scene.unknown(steps), [], [], []
    drag = scene.pick((cp.nlp.sin, cp.nlp.tanh, lambda s: cp.multiply(s, cp.square(s)) / 3))
    for _ in range(scene.agents):
        state, unit = scene.unknown(steps, private=True).scaled, scene.row_units(steps)
        before = cp.hstack([scene.rng.uniform(-1, 1, 1), state[:-1]])
        change = scene.rng.uniform(0.2, 0.5) * (u.scaled - drag(before))
        costs.append(cp.sum_squares(state - scene.normal(1)))
        own.append([cp.multiply(unit, state - before - change) == 0])
        units.append(unit)
    return Statement(costs, own, regularizer=0.1 * cp.sum_squares(u.scaled), row_units=units)


def impossible(scene: Scene) -> Statement:
    """Two constraints that miss each other by 1e-3 to 1. One at least is not convex."""
    size, gap = scene.count(2, 5), scene.power(-3, 0)
    v, units = scene.unknown(size).scaled, scene.row_units(2)
    length, product = units[0] * cp.sum_squares(v), units[1] * v[0] * v[1]
    apart = units[1] * cp.sum_squares(v - (2 + gap) * np.eye(size)[0])
    waves = units[1] * (cp.nlp.sin(v[0]) + cp.nlp.cos(v[1]))
    first, second = scene.pick(
        (
            (length == units[0], apart == units[1]),
            (length <= units[0], product >= units[1] * (0.5 + gap)),
            (length >= units[0] * (1 + gap) * size, units[1] * cp.abs(v) <= units[1]),
            (length <= units[0] * 9, waves == units[1] * (2 + gap)),
        )
    )
    costs = [cp.sum_squares(v - scene.normal(size)) for _ in range(scene.agents)]
    return Statement(costs, [[first], *([] for _ in costs[1:])], [second])


def _composite(
    state: Callable[[Transform], Statement], guess: list[np.ndarray] | None = None
) -> Statement:
    return replace(state(lambda smooth: smooth), model=state, guess=guess)
