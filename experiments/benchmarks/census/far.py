"""One far or idle term of size 1e6 to 1e12, added to a well-scaled problem.

The twin gets what the term is near the origin, less its constant: nothing for an idle term, a
linear piece for a kink, and a square expanded and divided by its size. These problems are convex,
so a twin's answer within `REACH` is the posed problem's too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from experiments.benchmarks.census.hazards import Hazard
from experiments.benchmarks.census.scene import Scene, Statement, Unknown

EXPONENTS = (6, 12)  # of the term's size
REACH = 100.0


@dataclass
class Term:
    """In a twin, `cost` lacks `constant`, and the whole objective is to be divided by `scale`."""

    cost: cp.Expression | None = None
    constraints: Sequence[cp.Constraint] = ()
    constant: float = 0.0
    scale: float = 1.0


def with_far_term(scene: Scene, base: Statement) -> Statement:
    """Add the term that the scene's hazard names, on any one of the unknowns."""
    if not scene.hazards:
        return base
    v, size = scene.pick(scene.unknowns), scene.power(*EXPONENTS)
    (hazard,) = scene.hazards
    return replace(add(scene, base, v, TERMS[hazard](scene, v, size)), reach=REACH)


def add(scene: Scene, base: Statement, v: Unknown, term: Term) -> Statement:
    """Put a term in v inside an agent, or if v is shared, also as an agent or as regulariser.

    Among coupled agents, a constraint may join the coupling instead.
    """
    place, share = scene.pick(("inside", "agent", "regularizer")), scene.rng.random()
    if base.coupling and term.cost is None and place != "inside":
        return replace(base, coupling=[*base.coupling, *term.constraints])
    costs, own = list(base.costs), [list(each) for each in base.own] or [[] for _ in base.costs]
    cost, regularizer = cp.Constant(0.0) if term.cost is None else term.cost, base.regularizer
    constraints, agent = list(base.constraints), int(share * len(costs))
    if not _is_shared(scene, v):
        place = "inside"
        agent = next(i for i, c in enumerate(costs) if v.x.id in {x.id for x in c.variables()})
    if scene.twin or place == "regularizer" or scene.agent_per_row:
        constraints += term.constraints
    elif place == "agent":
        own.append(list(term.constraints))
    else:
        own[agent] += term.constraints

    if term.cost is None and (place != "agent" or scene.agent_per_row):
        pass
    elif scene.twin or place == "regularizer":
        regularizer = cp.sum(cost) if regularizer is None else regularizer + cp.sum(cost)
    elif not scene.agent_per_row:
        if place == "agent":
            costs.append(cost)
        else:
            costs[agent] = cp.sum(costs[agent]) + cp.sum(cost)
    elif place == "agent":
        costs = [cp.hstack([costs[0], cp.vec(cost, order="F")])]
    else:
        costs[0] += cost if cost.shape == costs[0].shape else cp.sum(cost) / costs[0].size

    if scene.twin and term.scale != 1:
        costs = [each / term.scale for each in costs]
        regularizer = None if regularizer is None else regularizer / term.scale
    return replace(
        base,
        costs=costs,
        own=own,
        constraints=constraints,
        regularizer=regularizer,
        constant=(base.constant + term.constant) / term.scale,
        scale=base.scale * term.scale,
    )


def _is_shared(scene: Scene, v: Unknown) -> bool:
    return any(v is each for each in scene.shared)


def _by_entry(scene: Scene, v: Unknown) -> bool:
    """Whether each entry of v is an agent's, so that a term may not mix them."""
    return scene.agent_per_row and not _is_shared(scene, v)


def _target(scene: Scene, v: Unknown, size: float) -> tuple[cp.Expression, np.ndarray]:
    """All of v or one entry, and a point that is far in every coordinate."""
    j = scene.count(0, v.x.size - 1)
    x = v.x if scene.rng.random() < 0.6 or _by_entry(scene, v) else v.x[j : j + 1]
    signs = scene.pick((1, scene.rng.choice([-1, 1], x.size)))
    return x, size * signs * scene.rng.uniform(1, 3, x.size)


def _square(scene: Scene, x: cp.Expression, target: np.ndarray) -> Term:
    twin = cp.sum_squares(x) - 2 * target @ x
    cost = twin if scene.twin else cp.square(x - target)
    return Term(cost, constant=target @ target, scale=abs(target).max())


def _abs(scene: Scene, x: cp.Expression, target: np.ndarray) -> Term:
    weight = scene.pick((1.0, scene.power(-1, 0.5)))
    cost = -np.sign(target) @ x if scene.twin else cp.abs(x - target)
    return Term(cost if weight == 1 else weight * cost, constant=weight * abs(target).sum())


def _huber(scene: Scene, x: cp.Expression, target: np.ndarray) -> Term:
    knee = scene.power(-1, 0)
    cost = -2 * knee * np.sign(target) @ x if scene.twin else cp.huber(x - target, knee)
    return Term(cost, constant=np.sum(2 * knee * abs(target) - knee**2))


def _norm(scene: Scene, x: cp.Expression, target: np.ndarray) -> Term:
    """To second order. The rest is below ‖x‖³ / ‖target‖²."""
    length = float(np.linalg.norm(target))
    way = target / length
    twin = cp.sum_squares((np.eye(x.size) - np.outer(way, way)) @ x) / (2 * length) - way @ x
    return Term(twin if scene.twin else cp.norm(x - target), constant=length)


def _far(loss: Callable[..., Term]) -> Callable[[Scene, Unknown, float], Term]:
    return lambda scene, v, size: loss(scene, *_target(scene, v, size))


def _outlier_row(scene: Scene, v: Unknown, size: float) -> Term:
    """A fit of up to six rows, whose first response is far."""
    rows = scene.count(1, 6)
    A, b = scene.normal(rows, v.x.size), scene.normal(rows)
    b[0] = size * scene.pick((-1, 1))
    sign = np.sign(b[0])
    # Each loss, with its slope and its value where the first row's prediction is 0.
    loss, slope, constant = scene.pick(
        (
            (cp.abs, -sign, size),
            (cp.huber, -2 * sign, 2 * size - 1),
            (lambda r: cp.pos(-sign * r), -sign, size),
            (cp.square, -2 * b[0], size**2),
        )
    )
    scale = size if loss is cp.square else 1.0
    if not scene.twin:
        return Term(loss(A @ v.x - b), constant=constant, scale=scale)
    first = slope * A[0] @ v.x + (cp.square(A[0] @ v.x) if loss is cp.square else 0)
    others = cp.sum(loss(A[1:] @ v.x - b[1:])) if rows > 1 else 0
    return Term(first + others, constant=constant, scale=scale)


def _measure(scene: Scene, v: Unknown) -> Any:
    """A convex function of v, of size 1 near the answer."""
    x, row = v.x, scene.normal(v.x.size)
    mixed = (x[0], row @ x, cp.norm(x), cp.norm1(x), cp.sum_squares(x))
    return scene.pick((x, -x, cp.abs(x), *(() if _by_entry(scene, v) else mixed)))


def _idle_penalty(scene: Scene, v: Unknown, size: float) -> Term:
    excess = cp.pos(_measure(scene, v) - size)
    cost = scene.pick((excess, cp.square(excess)))
    return Term(None if scene.twin else cost)


def _idle_constraint(scene: Scene, v: Unknown, size: float) -> Term:
    """A bound, a row or a ball; a new unknown's bounds; or a ball that may grow at a price."""
    limit, form, private = _measure(scene, v) <= size, scene.rng.random(), not _is_shared(scene, v)
    if form < 0.65 or _by_entry(scene, v):
        return Term(constraints=[] if scene.twin else [limit])
    if form < 0.85:
        bound = np.inf if scene.twin else size
        new = scene.unknown(1, -bound, bound, private=private)
        return Term(scene.pick((cp.abs, cp.square))(new.x - v.x[0]), new.limits if private else [])
    t = scene.unknown(1, private=private).x
    return Term(cp.abs(t), [] if scene.twin else [cp.sum_squares(v.x) <= size + t])


TERMS = {
    Hazard.FAR_SQUARE: _far(_square),
    Hazard.FAR_ABS: _far(_abs),
    Hazard.FAR_HUBER: _far(_huber),
    Hazard.FAR_NORM: _far(_norm),
    Hazard.OUTLIER_ROW: _outlier_row,
    Hazard.IDLE_PENALTY: _idle_penalty,
    Hazard.IDLE_CONSTRAINT: _idle_constraint,
}
