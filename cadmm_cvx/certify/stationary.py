"""The test behind `converged`. It takes a point and a multiplier s for each row, and trusts neither.

1. The constraints hold, each row against its own scale.
2. Each s is a subgradient of its term at the point: a prox that starts from the two stays near the
   point, and gains next to nothing in the objective. The prox's step comes from the data.
3. The forces Bᵀs cancel, to a small relative change of each s.
"""

from typing import NamedTuple

import numpy as np

from cadmm_cvx.certify.balance import balance
from cadmm_cvx.certify.claim import FEASIBLE, Data, Forces, Measure, Term
from cadmm_cvx.common import matrices
from cadmm_cvx.common.matrices import EPSILON, Array
from cadmm_cvx.common.team import Team
from cadmm_cvx.scale.frame import Frame

ROUNDING = 4 * EPSILON  # of a sum of products, beside the size of its terms
IDLE = 1e-2  # a multiplier near 0 may err like one that is this share of a typical one
NEAR = 100.0  # times tol: how far the prox may move any one row, where the loop bounds their mean
CONVEX = 1.5  # the least weight of the prox over α, so that it has one minimiser


class Verdict(NamedTuple):
    """Both residuals are ratios, for `tol` to bound. `primal` covers the first two conditions.

    `gain` is what the prox gained, rounding included, and `tolerance` is what it may gain beyond
    rounding. The coordinate `worst` is the one that most needs to move.
    """

    primal: float
    dual: float
    value: float
    gain: float
    tolerance: float
    worst: int


class _Sums(NamedTuple):
    measure: Measure
    net: Array  # Σ Bᵀs + slope
    gain: float
    excess: float  # the gain beyond rounding
    work: float  # Σ |s|·length
    log_energy: float  # Σ log(stiffness·length²), over the rows of the objective
    losses: float
    rows: float


def blur(frame: Frame, x: Array) -> Array:
    """The rounding error in each of the settled coordinates."""
    size = ROUNDING * (np.abs(x) + np.abs(frame.origin))
    return size if frame.mix is None else abs(frame.inverse) @ size


def check(data: Data, x: Array, multipliers: list[Array], team: Team, tol: float) -> Verdict:
    """Judge x, with the private variables that the terms hold."""
    frame, pairs = data.frame, list(zip(data.blocks, multipliers, strict=True))
    offset, error = frame.offset(x), blur(frame, x)
    slope = data.slope if frame.mix is None else data.slope @ frame.mix
    costs = (np.abs(slope) * frame.unit)[slope != 0]
    linear = _Sums(
        Measure(data.constant + data.slope @ x),
        *(slope, 0.0, 0.0, np.abs(slope) @ np.abs(offset), np.log(costs).sum(), len(costs), 0.0),
    )
    found = team.together(lambda: [_examine(term, s, x, frame, error, tol) for term, s in pairs])
    sums = team.sum(_added([linear, *(each.sums for each in found)]))

    # A constant, or an outlier's loss, does not make the objective any easier to get right.
    typical = sums.losses * np.exp(sums.log_energy / sums.losses) if sums.losses else sums.rows
    size = min(abs(sums.measure.value), typical + sums.work)
    own = [(each.distance, term.accuracy) for each, (term, _) in zip(found, pairs, strict=True)]
    distance, accuracy = np.max([(0.0, 0.0), *sum(team.gather(own), [])], axis=0)
    tolerance = tol * size + accuracy * typical
    primal = tol * np.max(
        [sums.excess / (tolerance or 1), distance, sums.measure.relative / FEASIBLE]
    )

    rows = []
    for each, (term, _) in zip(found, pairs, strict=True):
        B, s, stiffness, length = each.forces
        floor = IDLE * size / (sums.rows * length)
        floor += stiffness * (term.accuracy * length + each.rounding) / tol
        rows.append((B, np.abs(s) + floor))
    _, dual, direction = balance(rows, sums.net, team)
    sound = np.isfinite(sums.measure.value) and primal == primal
    worst = int(np.argmax(np.nan_to_num(np.abs(direction) / frame.unit)))
    return Verdict(
        primal if sound else np.inf, dual, sums.measure.value, sums.gain, tolerance, worst
    )


class _Examined(NamedTuple):
    sums: _Sums
    distance: float  # how far the prox went, over how far it may
    forces: Forces  # with the lengths at the point
    rounding: Array


def _examine(term: Term, s: Array, x: Array, frame: Frame, error: Array, tol: float) -> _Examined:
    t, moved = term.B @ x + term.c, term.B @ (x - frame.centre)
    forces = term.forces(s)
    same = forces.B is term.B
    rounding = np.sqrt(matrices.row_squares(forces.B, error * error))
    own_rounding = rounding if same else np.sqrt(matrices.row_squares(term.B, (ROUNDING * x) ** 2))
    own_rounding = own_rounding + ROUNDING * np.abs(t)

    # Far from the centre, the prox must reach as far, or it would drown in rounding.
    piece = term.piece
    pieces = piece[-1] + 1
    far = 1 + np.sqrt(np.bincount(piece, (moved / term.length) ** 2) / np.bincount(piece))[piece]
    mu = np.maximum(term.stiffness / far, CONVEX * term.alpha)
    u, here, there = term.probe(x, t, t + s / mu, mu)
    step = u - t
    gain = np.abs(here - there + np.bincount(piece, step * (s - mu * step / 2), pieces))
    noise = (np.abs(s) + term.stiffness * term.length) * own_rounding
    noise = np.bincount(piece, noise, pieces) + ROUNDING * np.abs(here)
    near = max(NEAR * tol, np.sqrt(term.accuracy)) * term.length * far + own_rounding

    energy = np.zeros(0) if term.limit else forces.stiffness * forces.length**2
    forces = forces._replace(
        length=forces.length + np.abs(moved if same else forces.B @ frame.offset(x))
    )
    net = s @ term.B
    sums = _Sums(
        term.measure(x, t),
        net if frame.mix is None else net @ frame.mix,
        gain.sum(),
        np.maximum(gain - noise, 0.0).sum(),
        np.abs(forces.s) @ forces.length,
        np.log(energy).sum(),
        len(energy),
        len(forces.s),
    )
    return _Examined(sums, float((np.abs(step) / near).max()), forces, rounding)


def _added(parts: list[_Sums]) -> _Sums:
    measures, *rest = zip(*parts, strict=True)
    return _Sums(Measure(*map(sum, zip(*measures, strict=True))), *map(sum, rest))
