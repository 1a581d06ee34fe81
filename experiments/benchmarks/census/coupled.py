"""Agents with their own variables, tied by coupling constraints."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from experiments.benchmarks.census.hazards import Hazard
from experiments.benchmarks.census.scene import Scene, Statement, Transform, Unknown


def _own(scene: Scene, low: float = -np.inf, high: float = np.inf) -> list[Unknown]:
    """For two agents or more."""
    return [
        scene.unknown(scene.count(1, 4), low, high, private=True) for _ in range(scene.agents + 1)
    ]


def tied(scene: Scene, unknowns: list[Unknown], costs: list[Any], **more: Any) -> Statement:
    """Budgets and a balance, which a point inside all boxes meets. An agent touches only some."""
    count, sizes = scene.count(2, 4), [v.x.size for v in unknowns]
    units, inside = scene.row_units(count), scene.rng.uniform(0.2, 0.8, sum(sizes))
    A = scene.normal(count, sum(sizes)) * (scene.rng.random((count, sum(sizes))) < 0.7)
    A[:, 0] += A[:, 0] == 0
    b = A @ inside + np.r_[0, scene.rng.uniform(0, 0.5, count - 1)]
    blocks = np.split(units[:, None] * A, np.cumsum(sizes)[:-1], axis=1)
    use = cp.sum([v.affine(block) for v, block in zip(unknowns, blocks, strict=True)])
    coupling = [use[0] == (units * b)[0], use[1:] <= (units * b)[1:]]
    own = [v.limits for v in unknowns if not any(v is each for each in scene.shared)]
    return Statement(costs, own, coupling=coupling, row_units=[units[:1], units[1:]], **more)


def misfit(scene: Scene, v: Unknown) -> cp.Expression:
    return v.affine(scene.normal(v.x.size + 1, v.x.size), scene.normal(v.x.size + 1))


def coupled_lp(scene: Scene) -> Statement:
    unknowns = _own(scene, 0.0, 2.0)
    return tied(scene, unknowns, [v.affine(scene.normal(1, v.x.size)) for v in unknowns])


def coupled_qp(scene: Scene) -> Statement:
    unknowns = _own(scene, -1.0)
    costs = [cp.sum_squares(misfit(scene, v)) + cp.sum_squares(v.scaled) / 10 for v in unknowns]
    return tied(scene, unknowns, costs)


def coupled_with_shared(scene: Scene) -> Statement:
    """Kinks, and a shared variable that uses the resources too."""
    unknowns, z = _own(scene, -3.0, 3.0), scene.unknown(2, -3.0, 3.0)
    loss = scene.pick((cp.norm1, cp.norm, lambda r: cp.sum(cp.huber(r, 0.3))))
    costs = [loss(misfit(scene, v) + z.affine(scene.normal(v.x.size + 1, 2))) for v in unknowns]
    return tied(scene, [*unknowns, z], costs)


def utilities(scene: Scene) -> Statement:
    """Flows on links: the entries of one vector."""
    count, links = scene.count(3, 20), scene.count(1, 5)
    v, units = scene.unknown(count, 0.01, 10.0, private=True), scene.row_units(links)
    routes = 1.0 * (scene.rng.random((links, count)) < 0.5)
    routes[:, 0] = 1.0
    full = v.affine(units[:, None] * routes) <= units * scene.rng.uniform(1, 3, links)
    gain = cp.multiply(scene.rng.uniform(1, 2, count), scene.pick((cp.log, cp.sqrt))(v.scaled))
    return Statement(by_entry(scene, -gain), (), v.limits, coupling=[full], row_units=[units])


def by_entry(scene: Scene, cost: cp.Expression) -> list[cp.Expression]:
    scene.agent_per_row = True
    return [cost[:1], cost[1:]] if scene.twin and scene.has(Hazard.HEAVY) else [cost]


def convex_sums(scene: Scene) -> Statement:
    """A cap on a sum of convex terms."""
    unknowns, unit = _own(scene, -3.0, 3.0), scene.row_units(1)
    term = scene.pick((cp.square, cp.abs, cp.exp, cp.huber))
    emitted = sum(unit[0] * scene.rng.uniform(0.5, 1) * cp.sum(term(v.scaled)) for v in unknowns)
    cap = emitted <= unit[0] * sum(v.x.size for v in unknowns)
    costs = [v.affine(1 + abs(scene.normal(1, v.x.size)) * -2) for v in unknowns]
    return Statement(costs, [v.limits for v in unknowns], coupling=[cap], row_units=[unit])


def short_budget(scene: Scene) -> Statement:
    """The agents' most falls short of a demand, by 1e-3 to 1."""
    unknowns, unit, gap = _own(scene, 0.0, 1.0), scene.row_units(1)[0], scene.power(-3, 0)
    supply = sum(v.affine(np.full((1, v.x.size), unit)) for v in unknowns)
    demand = unit * (sum(v.x.size for v in unknowns) + gap)
    costs = [cp.sum_squares(misfit(scene, v)) for v in unknowns]
    limit = scene.pick((supply == demand, supply >= demand))
    return Statement(costs, [v.limits for v in unknowns], coupling=[limit])


def endless_trade(scene: Scene) -> Statement:
    """One agent sells to the others without limit, for more than it costs."""
    unknowns, unit = _own(scene, 0.0), scene.row_units(1)[0]
    sides = [(v, 1.0 if k else -1.0) for k, v in enumerate(unknowns)]
    net = sum(v.affine(np.full((1, v.x.size), unit * side)) for v, side in sides)
    costs = [v.affine(np.full((1, v.x.size), -side - 0.1 * (side > 0))) for v, side in sides[::-1]]
    return Statement(costs, [v.limits for v in unknowns[::-1]], coupling=[net == unit])


def valve_points(scene: Scene) -> Statement:
    count = scene.count(2, 10)
    v, unit = scene.unknown(count, 0.0, 3.0, private=True), scene.row_units(1)
    price, depth, rate = (scene.rng.uniform(a, b, count) for a, b in ((1, 2), (0.2, 1), (2, 5)))
    demand = v.affine(np.full((1, count), unit[0])) == unit[0] * count * scene.rng.uniform(1, 2)

    def state(of_map: Transform) -> Statement:
        ripples = cp.abs(of_map(cp.multiply(depth, cp.nlp.sin(cp.multiply(rate, v.scaled)))))
        cost = cp.multiply(price, v.scaled) + cp.square(v.scaled) / 20 + ripples
        return Statement(by_entry(scene, cost), (), v.limits, coupling=[demand])

    return replace(state(lambda smooth: smooth), model=state)


def _smoothly(
    scene: Scene, unknowns: list[Unknown], rows: list[Callable[[float], Any]]
) -> Statement:
    units = scene.row_units(len(rows))
    costs = [cp.sum_squares(v.scaled - 0.3 * scene.normal(v.x.size)) for v in unknowns]
    coupling = [row(unit) for row, unit in zip(rows, units, strict=True)]
    return Statement(costs, coupling=coupling, row_units=list(units[:, None]))


def lossy_balance(scene: Scene) -> Statement:
    """Supply less quadratic losses meets a demand."""
    unknowns = _own(scene)
    p = cp.hstack([v.scaled for v in unknowns])
    net = cp.sum(p) - cp.sum_squares(0.1 * scene.rng.standard_normal((2, p.size)) @ p)
    return _smoothly(scene, unknowns, [lambda unit: unit * net == unit * p.size / 2])


def keep_apart(scene: Scene) -> Statement:
    unknowns = [scene.unknown(2, private=True) for _ in range(scene.count(2, 4))]
    gaps = [cp.norm(a.scaled - b.scaled) for k, a in enumerate(unknowns) for b in unknowns[:k]]
    return _smoothly(scene, unknowns, [partial(lambda a, unit: unit * a >= unit, a) for a in gaps])
