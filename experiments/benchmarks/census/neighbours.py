"""Agents that read their neighbours' entries, and agree on those among themselves."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from experiments.benchmarks.census.coupled import by_entry, misfit, tied
from experiments.benchmarks.census.scene import Scene, Statement, Transform, Unknown

Edges = list[tuple[int, int]]


def _edges(scene: Scene, count: int) -> Edges:
    """A random tree, and a few more. They need not be those of the network.

    The first end reads the second. In half the trees, the heavy agent 0 is the one that reads.
    """
    pairs = [(k, scene.count(max(0, k - 3), k - 1)) for k in range(1, count)]
    pairs = scene.pick((pairs, [(j, i) for i, j in pairs]))
    more = (scene.rng.choice(count, 2, replace=False) for _ in range(scene.count(0, count // 2)))
    return pairs + [(int(i), int(j)) for i, j in more]


def _nodes(scene: Scene, low: float = -np.inf, high: float = np.inf) -> list[Unknown]:
    size = scene.count(1, 3)
    return [scene.unknown(size, low, high, private=True) for _ in range(scene.count(3, 9))]


def _fused(scene: Scene, nodes: list[Unknown]) -> list[cp.Expression]:
    penalty = scene.pick((cp.norm, cp.norm1, cp.sum_squares, lambda r: cp.sum(cp.huber(r, 0.3))))
    costs = [scene.pick((cp.sum_squares, cp.norm1))(misfit(scene, v)) for v in nodes]
    for i, j in _edges(scene, len(nodes)):
        costs[i] = costs[i] + scene.power(-1, 0.5) * penalty(nodes[i].scaled - nodes[j].scaled)
    return costs


def network_lasso(scene: Scene) -> Statement:
    nodes = _nodes(scene, -3.0, 3.0)
    return Statement(_fused(scene, nodes), [v.limits for v in nodes])


def denoising(scene: Scene) -> Statement:
    """One vector of costs, in which each entry also reads one or two others."""
    v = scene.unknown(count := scene.count(3, 30), -1.0, 1.5, private=True)
    cost = scene.pick((cp.square, cp.abs))(v.scaled - scene.normal(count))
    for _ in range(scene.count(1, 2)):
        others = (np.arange(count) + scene.rng.integers(1, 3, count)) % count
        cost = cost + 0.4 * scene.pick((cp.abs, cp.square))(v.scaled[others] - v.scaled)
    return Statement(by_entry(scene, cost), (), v.limits)


def own_intercepts(scene: Scene) -> Statement:
    """Shared weights, and an entry of b for each agent."""
    count, w = scene.count(4, 25), scene.unknown(scene.count(1, 3))
    b = scene.unknown(count, -0.5, 0.5, private=True)
    residual = w.affine(scene.normal(count, w.x.size), scene.normal(count)) + b.scaled
    cost = scene.pick((cp.square, cp.abs))(residual) + cp.square(b.scaled)
    return Statement(by_entry(scene, cost), (), b.limits, cp.sum_squares(w.scaled) / 10)


def convoy(scene: Scene) -> Statement:
    """Each keeps its distance from the one ahead, or from the one behind, by its own constraint."""
    steps, count, behind = scene.count(2, 5), scene.count(2, 6), scene.count(0, 1)
    paths = [scene.unknown(steps, private=True) for _ in range(count)]
    costs = [cp.sum_squares(p.scaled - scene.normal(steps)) for p in paths]
    own = [[*p.limits, cp.abs(cp.diff(p.scaled)) <= 0.5] for p in paths]
    for k in range(1, count):
        gap = paths[k - 1].scaled - paths[k].scaled
        own[k - behind].append(cp.multiply(units := scene.row_units(steps), gap) >= 0.3 * units)
    return Statement(costs, own)


def with_budgets(scene: Scene) -> Statement:
    """Shared variables, neighbours' entries and coupling, all at once."""
    nodes, z = _nodes(scene, -3.0, 3.0), scene.unknown(2, -3.0, 3.0)
    costs = [cost + cp.sum_squares(misfit(scene, z)) for cost in _fused(scene, nodes)]
    return tied(scene, [*nodes, z], costs)


def local_coupling(scene: Scene) -> Statement:
    """Coupling constraints between two agents each."""
    nodes = _nodes(scene, -3.0, 3.0)
    kinds: Any = (
        lambda a, b: cp.sum(a - b) - 0.1,
        lambda a, b: cp.norm(a - b) - 0.4,
        lambda a, b: cp.sum_squares(a) + cp.norm1(b) - 1,
    )
    rows = [
        scene.pick(kinds)(nodes[i].scaled, nodes[j].scaled) for i, j in _edges(scene, len(nodes))
    ]
    units = scene.row_units(len(rows))
    costs = [cp.sum_squares(misfit(scene, v)) + cp.sum_squares(v.scaled) / 10 for v in nodes]
    coupling = [unit * row <= 0 for unit, row in zip(units, rows, strict=True)]
    return Statement(
        costs, [v.limits for v in nodes], coupling=coupling, row_units=list(units[:, None])
    )


def ranging(scene: Scene) -> Statement:
    """Sensors with a rough idea of their places measure their squared distances."""
    nodes = [scene.unknown(2, private=True) for _ in range(scene.count(3, 7))]
    places = 2 * scene.rng.standard_normal((len(nodes), 2))
    edges = _edges(scene, len(nodes))
    ranges = [np.sum((places[i] - places[j]) ** 2) for i, j in edges] + scene.noise(len(edges))
    guesses, loss = places + 0.3 * scene.normal(*places.shape), scene.pick((cp.square, cp.abs))

    def state(of_map: Transform) -> Statement:
        costs = [cp.sum_squares(v.scaled - p) for v, p in zip(nodes, guesses, strict=True)]
        for (i, j), measured in zip(edges, ranges, strict=True):
            squared = cp.sum_squares(nodes[i].scaled - nodes[j].scaled)
            costs[i] = costs[i] + loss(of_map(squared - measured)) / 10
        return Statement(costs)

    return replace(state(lambda smooth: smooth), model=state)


def _in_a_row(scene: Scene, nodes: list[Unknown], gap: float) -> list[list[cp.Constraint]]:
    units = scene.row_units(len(nodes))
    pairs = zip(nodes[1:], nodes, units, strict=False)
    rows = [[unit * cp.sum(a.scaled - b.scaled) >= unit * gap] for a, b, unit in pairs]
    return [[*v.limits, *own] for v, own in zip(nodes, [[], *rows], strict=True)]


def crowded_row(scene: Scene) -> Statement:
    """Any two neighbours can keep their distance, but all of them cannot, by 1e-3 to 1."""
    nodes = _nodes(scene, 0.0, 1.0)
    gap = (nodes[0].x.size + scene.power(-3, 0) / 2) / (len(nodes) - 1)
    return Statement(
        [cp.sum_squares(misfit(scene, v)) for v in nodes], _in_a_row(scene, nodes, gap)
    )


def sliding_row(scene: Scene) -> Statement:
    """The costs are of differences, but for one slope, so all slide away together."""
    nodes = _nodes(scene, 0.0)
    loss = scene.pick((cp.norm1, cp.sum_squares))
    costs = [loss(a.scaled - b.scaled) for a, b in zip(nodes[1:], nodes, strict=False)]
    slope = nodes[0].affine(np.full((1, nodes[0].x.size), -scene.power(-2, 0)))
    return Statement([slope, *costs], _in_a_row(scene, nodes, 0.2))
