"""Test the loop's point against the declared constraints, and put it on those that vanish there.

No iteration meets x₁ + x₂ = x₃ to a share of its terms if all three tend to 0. Zeros meet it.
"""

from typing import NamedTuple

import numpy as np

from cadmm_cvx.certify import feasible
from cadmm_cvx.certify.claim import FEASIBLE
from cadmm_cvx.certify.stationary import ROUNDING
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.splitting import Splitting
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.units import Settled

SWEEPS = 10  # a new zero can leave the next row with nothing but rounding, and so on along a chain
NARROW = 1e-4  # of the least constant: a conflict that is narrower than this is not looked for


class Restored(NamedTuple):
    """The point, and its largest relative violation on any rank.

    It is met `strictly` if it was so as it came, with no least size for any variable.
    """

    shared: Array
    private: Array
    violation: float
    strictly: bool = True


def _in_user_units(frame: Frame, v: Array) -> tuple[Array, Array]:
    """The point and its sizes. A change of variables adds its own rounding."""
    x = frame.to_user(v)
    if frame.change is None:
        return x, np.abs(x)
    return x, np.abs(x) + ROUNDING / FEASIBLE * (abs(frame.change) @ np.abs(frame.origin + v))


def _constrained(
    agents: Splitting, y: Array, private: Array, comm: Communicator
) -> list[tuple[Settled, Array, Array]]:
    """The groups with constraints, each with its point and that point's sizes."""
    x, sizes = _in_user_units(agents.frame, y)
    points = agents.points(y, private)
    groups = [settled.declared for settled, _ in points]
    sizes = feasible.with_uses(groups, agents.model.columns, x, sizes, comm)
    return [
        (settled, x, sizes) if v is y else (settled, *_in_user_units(settled.frame, v))
        for settled, v in points
        if settled.declared.constraints.terms or settled.declared.custom
    ]


def is_feasible(agents: Splitting, y: Array, private: Array, comm: Communicator) -> bool:
    """As `Problem.value` judges it."""
    with comm.alongside():
        found = _constrained(agents, y, private, comm)
        least = _least_size(found, comm)
        own = all(feasible.meets(s.declared, x, sizes, least) for s, x, sizes in found)
        return not comm.sum(float(not own))


def may_hide_conflict(agents: Splitting, y: Array, private: Array, comm: Communicator) -> bool:
    """Whether a violation is small beside the point, but not beside the constraints' constants.

    Far from 0, a point can pass for one that meets both x − y ≤ 1 and x − y ≥ 2.
    """
    with comm.alongside():
        found = _constrained(agents, y, private, comm)
        own = (feasible.least_constant(settled.declared, *point) for settled, *point in found)
        harmless = NARROW * -comm.largest(-min(own, default=1.0))
    if harmless >= FEASIBLE:
        return False
    worst = max(_violations(found, _least_size(found, comm), comm), default=0.0)
    return bool(comm.largest(worst) > harmless)


def _zeroed(frame: Frame, v: Array, chosen: Array, negligible: float) -> Array:
    """With 0 for the `chosen` ones of the user's variables that are within so many units of it."""
    x = frame.to_user(v)
    spans = frame.spans if frame.change is None else abs(frame.change) @ frame.spans
    small = chosen & (np.abs(x) <= negligible * spans) & (x != 0)
    return frame.from_user(np.where(small, 0.0, x)) if small.any() else v


def _least_size(found: list[tuple[Settled, Array, Array]], comm: Communicator) -> float:
    own = (feasible.least_size(settled.declared, *point) for settled, *point in found)
    return float(comm.largest(max(own, default=0.0)))


def _violations(
    found: list[tuple[Settled, Array, Array]], least: float, comm: Communicator
) -> list[float]:
    return comm.together(lambda: [feasible.violation(s.declared, x, a, least) for s, x, a in found])


def restored(
    agents: Splitting, y: Array, private: Array, comm: Communicator, negligible: float
) -> Restored:
    """The units only suggest the zeros. The test that follows knows nothing of them."""
    places = {settled: place for _, settled, place in agents.holders}
    found = _constrained(agents, y, private, comm)
    if (worst := comm.largest(max(_violations(found, 0.0, comm), default=0.0))) <= FEASIBLE:
        return Restored(y, private, float(worst))
    with comm.alongside():
        least = _least_size(found, comm)
    for left in reversed(range(SWEEPS)):
        own = _violations(found, least, comm)
        if (worst := float(comm.largest(max(own, default=0.0)))) <= FEASIBLE or not left:
            break
        shared, fewer = np.zeros(len(y)), private.copy()
        for (settled, x, sizes), error in zip(found, own, strict=True):
            if error > FEASIBLE:
                chosen = np.zeros(len(x), bool)
                chosen[feasible.involved(settled.declared, x, sizes, least)] = True
                shared += chosen[: len(y)]
                if place := places.get(settled):
                    v = np.append(y, private[place])
                    fewer[place] = _zeroed(settled.frame, v, chosen, negligible)[len(y) :]
        with comm.alongside():
            zeroed = _zeroed(agents.frame, y, comm.sum(comm.columns(shared)) > 0, negligible)
        if not comm.sum(float(zeroed is not y or (fewer != private).any())):
            break
        y, private = comm.agreed(zeroed), fewer
        found = _constrained(agents, y, private, comm)
    return Restored(y, private, worst, strictly=False)
