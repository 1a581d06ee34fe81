"""Convex regressions and classifiers."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from experiments.benchmarks.census.hazards import Hazard
from experiments.benchmarks.census.scene import Scene, Statement
from experiments.benchmarks.census.tables import Table, labels, response, table


def residuals(scene: Scene, data: Table) -> list[cp.Expression]:
    """The residuals of each cost's rows."""
    y = response(scene, data.signal)
    return [data.predict(rows) - y[rows] for rows in scene.deal(data.rows)]


def least_squares(scene: Scene) -> Statement:
    return Statement([cp.square(r) for r in residuals(scene, table(scene))], degree=2)


def lad(scene: Scene) -> Statement:
    return Statement([cp.abs(r) for r in residuals(scene, table(scene))], degree=1)


def huber(scene: Scene) -> Statement:
    knee = scene.unit * scene.power(-1, 0)
    return Statement([cp.huber(r, knee) for r in residuals(scene, table(scene))], degree=2)


def quantile(scene: Scene) -> Statement:
    tau = scene.pick((0.1, 0.25, 0.75, 0.9))
    costs = [cp.maximum(-tau * r, (1 - tau) * r) for r in residuals(scene, table(scene))]
    return Statement(costs, degree=1)


def ridge(scene: Scene) -> Statement:
    return _penalised(scene, cp.sum_squares)


def lasso(scene: Scene) -> Statement:
    return _penalised(scene, lambda w: scene.unit * cp.norm1(w))


def group_lasso(scene: Scene) -> Statement:
    return _penalised(
        scene, lambda w: scene.unit * sum(cp.norm(w[i : i + 3]) for i in range(0, w.size, 3))
    )


def _penalised(scene: Scene, penalty: Callable[[cp.Expression], cp.Expression]) -> Statement:
    data = table(scene, penalised=True)
    costs = [cp.square(r) for r in residuals(scene, data)]
    weight = data.rows * scene.power(-2, 0)
    return Statement(costs, regularizer=weight * penalty(data.slopes), degree=2)


def chebyshev(scene: Scene) -> Statement:
    data, width = table(scene), scene.declare(0.0, np.array([scene.unit])).x
    y, blocks = response(scene, data.signal), scene.blocks(data.rows)
    own = [[cp.abs(data.predict(rows) - y[rows]) <= width] for rows in blocks]
    return Statement([width] * len(blocks), own, degree=1)


def nnls(scene: Scene) -> Statement:
    data = table(scene, low=0.0, intercept=_needs_intercept(scene))
    return Statement([cp.square(r) for r in residuals(scene, data)], degree=2)


def boxed_lad(scene: Scene) -> Statement:
    data = table(scene, -0.2, 0.5, intercept=_needs_intercept(scene))
    return Statement([cp.abs(r) for r in residuals(scene, data)], degree=1)


def _needs_intercept(scene: Scene) -> bool:
    far = {Hazard.YEARS, Hazard.TIMES, Hazard.COORDINATES, Hazard.ORIGIN}
    return scene.rng.random() < 0.5 or not far.isdisjoint(scene.hazards)


def simplex_fit(scene: Scene) -> Statement:
    data = table(scene, low=0.0, intercept=False)
    costs = [cp.square(r) for r in residuals(scene, data)]
    unit = scene.row_units(1)[0]
    return Statement(costs, constraints=[unit * cp.sum(data.slopes) == unit * scene.unit], degree=2)


def logistic(scene: Scene) -> Statement:
    """Without a penalty. Separable data have no least value, and `reach` turns them away."""
    return Statement(_classify(scene, table(scene, rows_per_unknown=8), cp.logistic), reach=8)


def sparse_logistic(scene: Scene) -> Statement:
    data = table(scene, penalised=True, rows_per_unknown=6)
    penalty = scene.power(-1, 0.3) * cp.norm1(data.slopes)
    return Statement(_classify(scene, data, cp.logistic), regularizer=penalty, reach=12)


def hinge_svm(scene: Scene) -> Statement:
    data = table(scene, penalised=True, rows_per_unknown=6)
    penalty = scene.power(-1, 1) * cp.sum_squares(data.slopes)
    return Statement(_classify(scene, data, lambda t: cp.pos(1 + t)), regularizer=penalty)


def _classify(
    scene: Scene, data: Table, loss: Callable[[cp.Expression], cp.Expression]
) -> list[cp.Expression]:
    y = labels(scene, data.signal)
    return [loss(-cp.multiply(y[rows], data.predict(rows))) for rows in scene.deal(data.rows)]


def poisson(scene: Scene) -> Statement:
    data = table(scene, rows_per_unknown=5)
    counts = scene.rng.poisson(np.exp(1 + np.clip(data.signal / 2, -2, 2)))
    logs = [(data.predict(rows), counts[rows]) for rows in scene.deal(data.rows)]
    return Statement([cp.exp(t) - cp.multiply(y, t) for t, y in logs], reach=8)


def slack_svm(scene: Scene) -> Statement:
    data = table(scene, penalised=True, rows_per_unknown=6)
    y, costs, own = labels(scene, data.signal), [], []
    for rows in scene.blocks(data.rows):
        slack = scene.declare(0.0, np.ones(len(y[rows])), low=0.0, private=True)
        margin = cp.multiply(y[rows], data.predict(rows))
        costs.append(slack.x)
        own.append([_in_row_units(scene, margin + slack.x - 1) >= 0, *slack.limits])
    return Statement(costs, own, regularizer=scene.power(-1, 1) * cp.sum_squares(data.slopes))


def epigraph_lad(scene: Scene) -> Statement:
    data = table(scene)
    y, costs, own = response(scene, data.signal), [], []
    for rows in scene.blocks(data.rows):
        r = data.predict(rows) - y[rows]
        slack = scene.declare(0.0, np.full(r.size, scene.unit), private=True)
        costs.append(slack.x)
        sides = [_in_row_units(scene, side) >= 0 for side in (slack.x - r, slack.x + r)]
        own.append([*sides, *slack.limits])
    return Statement(costs, own, degree=1)


def _in_row_units(scene: Scene, rows: cp.Expression) -> cp.Expression:
    units = scene.row_units(rows.size)
    return cp.multiply(units, rows) if (units != 1).any() else rows


def private_intercepts(scene: Scene) -> Statement:
    data = table(scene, intercept=False)
    y, costs, own = response(scene, data.signal), [], []
    for rows in scene.blocks(data.rows):
        level = scene.declare(scene.origin, np.array([scene.unit]), private=True)
        costs.append(
            cp.square(data.predict(rows) + level.x - (y[rows] + scene.unit * scene.normal(1)))
        )
        own.append(level.limits)
    return Statement(costs, own, degree=2)
