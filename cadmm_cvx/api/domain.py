"""Bring a start into its bounds, and into the domains of the maps, where they can be linearised."""

import numpy as np

from cadmm_cvx.api.plan import Plan
from cadmm_cvx.declare.losses import BELOW
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.linearisation import Linearisation
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.scale.sizes import HUGE
from cadmm_cvx.split.jet import Jet

INSIDE = 1e-2  # of a typical move. On a bound itself, a map is often degenerate.
PROJECTIONS = 200
DEPTH, SHALLOWER = 0.1, 0.97  # of a typical move: how far in to aim, and the factor each time


def bounded(plan: Plan, y: Array) -> Array:
    """Just inside the bounds that y breaks, since a map may be wild beyond them."""
    agents, sums = plan.agents, np.zeros((2, len(y)))
    for block in agents.blocks:
        if isinstance(block, ProxOperator) and block.has_active and block.loss is BELOW:
            rows, columns, coefficients = block.selects
            excess = (block.B @ y + block.c)[rows]
            for total, own in zip(sums, (excess / coefficients, 1.0), strict=True):
                total += np.bincount(columns, own * (excess > 0), len(y))
    excess, count = plan.comm.sum(plan.comm.columns(sums))
    excess, margin = excess / np.maximum(count, 1), INSIDE * agents.frame.spans
    return y - excess - np.clip(excess, -margin, margin)


def _way_in(model: Linearisation, x: Array, depth: float) -> tuple[Array, float, bool]:
    """The sum of the ways from x into the domains; that of their squares; and whether x is out."""
    frame = model.data.around(x)
    jet = Jet(model.chain, x, frame.lengths)
    way, squares = np.zeros(len(x)), 0.0
    for node in jet.walk():
        domain = None if np.isfinite(node.pieces).all() else getattr(node.fn, "domain", None)
        if domain and (J := node.arg.jacobian) is not None:
            t = node.t.ravel()
            margin = np.minimum(depth * node.arg.spread, (domain[1] - domain[0]) / 4)
            gap = np.clip(t, domain[0] + margin, domain[1] - margin) - t
            lengths = matrices.row_squares(J, model.data.spans**2)
            outside = node.link.rows(~np.isfinite(node.pieces)) & np.isfinite(gap) & (lengths > 0)
            shares = np.where(outside, gap / lengths, 0.0)
            way, squares = way + np.nan_to_num(shares @ J), squares + shares[outside] @ gap[outside]
    return way, squares, not np.all(np.abs(jet.value) < HUGE)


def entered(plan: Plan, y: Array, private: Array) -> tuple[Array, Array] | None:
    """By extrapolated projections; or towards the centre, from an overflow. None if both fail."""
    agents, comm, n = plan.agents, plan.comm, len(y)
    places = {settled: place for _, settled, place in agents.holders}
    models = [(m, places.get(r.settled, slice(0))) for r in agents.routes for m in r.models]
    frames = [settled.frame for _, settled, _ in agents.holders]
    centre = np.concatenate([agents.frame.centre, *(frame.centre[n:] for frame in frames)])
    spans = np.concatenate([agents.frame.spans, *(frame.spans[n:] for frame in frames)])
    point = np.append(y, private)
    for k in range(PROJECTIONS):
        way, sums = np.zeros(len(point)), np.zeros(2)
        for model, place in models:
            x, depth = np.append(point[:n], point[n:][place]), DEPTH * SHALLOWER**k
            own, *more = comm.attempt((0 * x, 0.0, False), _way_in, model, x, depth)
            way[:n], way[n:][place], sums = way[:n] + own[:n], own[n:], sums + more
        way[:n], (squares, outside), length = comm.sum(
            (comm.columns(way[:n]), sums, way[n:] ** 2 @ spans[n:] ** 2)
        )
        if not outside:
            return point[:n], point[n:]
        if (
            not (length := length + comm.dot(way[:n] ** 2, spans[:n] ** 2))
            and k > PROJECTIONS // 10
        ):
            break
        point = point + way * spans**2 * (squares / length) if length else (point + centre) / 2
    return None
