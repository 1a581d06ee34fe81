"""The test behind `converged`. It takes a point and each row's multiplier s, and trusts neither.

1. The constraints hold, each row against its own scale.
2. Each s is a subgradient of its term at the point: a prox that starts from the two stays near the
   point, and gains next to nothing in the objective. The prox's step comes from the data.
3. The gradients Bᵀs cancel, to a small relative change of each s.
4. A short step towards the data's centre gains nothing. Far out on a loss that levels off, no prox
   is long enough to feel the slope.

Where an objective that cannot be negative is 0, the first is enough.
"""

from typing import NamedTuple

import numpy as np

from cadmm_cvx.certify.balance import balance, bound
from cadmm_cvx.certify.claim import (
    EXACT,
    FEASIBLE,
    BlockData,
    Gradients,
    Local,
    Measure,
    ProblemData,
)
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.grams import FEW
from cadmm_cvx.linalg.matrices import EPSILON, Array
from cadmm_cvx.linalg.systems import System
from cadmm_cvx.scale.frame import Frame

DEFAULT_TOL = (
    1e-7  # a little above the root of the rounding, where values stop telling points apart
)
ROUNDING = 4 * EPSILON  # of a sum of products, beside the size of its terms
IDLE = 1e-2  # a multiplier near 0 may err like one that is this share of a typical one
HEAVY = 100.0  # times the objective's scale: heavier terms make no multiplier near 0 any less exact
NEAR = 100.0  # times tol: how far the prox may move any one row, where the loop bounds their mean
CONVEX = 1.5  # the least weight of the prox over α, so that it has one minimiser


class Verdict(NamedTuple):
    """Both residuals are ratios, for `tol` to bound. `dual` is the third condition's.

    `gain` is what the prox gained, rounding included, and `tolerance` is what it may gain beyond
    rounding. The coordinate `worst` is the one that most needs to move, or −1 if
    the ranks know none in common.
    """

    primal: float
    dual: float
    value: float
    gain: float
    tolerance: float
    worst: int


class _RowScales(NamedTuple):
    """What the objective rises by along one row: typically, and along the lightest that acts."""

    typical: float
    least: float


class _Sums(NamedTuple):
    measure: Measure
    inward: Measure  # after the step towards the centre
    net: Array  # Σ Bᵀs + slope
    gain: float
    excess: float  # the gain beyond rounding
    work: float  # Σ |s|·length. The slope's has no part: along a ray it would excuse itself.


class _Examined(NamedTuple):
    sums: _Sums
    distance: float  # how far the prox went, over how far it may
    gradients: Gradients  # with the lengths at the point
    noise: Array  # the error that its route and rounding leave in each multiplier


def rounding_error(frame: Frame, x: Array) -> Array:
    """The rounding error in each of the settled coordinates."""
    size = ROUNDING * (np.abs(x) + np.abs(frame.origin))
    return size if frame.mix is None else abs(frame.inverse) @ size


def check(
    data: ProblemData,
    x: Array,
    multipliers: list[Array],
    system: System,
    tol: float,
    zero: float | None = None,
) -> Verdict:
    """Judge x, with the private variables that the terms hold.

    With `zero`, the claim is that the objective is 0 but for this rounding, and can be no lower.
    """
    comm = system.comm
    frame, terms = data.frame, list(zip(data.blocks, multipliers, strict=True))
    slope, gradients = frame.unmixed(data.slope[None])[0], [term.gradients(s) for term, s in terms]
    locals_ = comm.together(lambda: [term.locally(x) for term in data.blocks])

    # What the objective rises by in a typical move. A geometric mean is not led by a heavy term.
    parts = list(zip(terms, gradients, locals_, strict=True))
    each = [(k.softening, f.scaling * f.length**2) for (t, _), f, k in parts if not t.indicator]
    linear_variations = (np.abs(slope) * frame.unit)[slope != 0]
    acting = np.concatenate(
        [linear_variations, *(factor * variation for factor, variation in each)]
    )
    own = [
        _logs(acting[acting > 0]),
        _logs(np.concatenate([(), *(variation for _, variation in each)])),
    ]
    totals, rows = comm.sum((np.array(own), sum(len(f.s) for f in gradients)))
    (logs, losses), rows = totals[0 if totals[0, 1] else 1], max(rows, 1)  # all may be idle
    typical = losses * np.exp(logs / losses) if losses else rows
    with comm.alongside():
        least = -float(comm.largest(-acting[acting > 0].min(initial=np.inf)))

    rises = _RowScales(typical / rows, least)
    found = comm.together(lambda: [_examine(*t, f, k, rises, x, frame, tol) for t, f, k in parts])
    here, inward = (Measure(data.constant + data.slope @ p) for p in (x, _inward(x, frame, tol)))
    linear = _Sums(here, inward, slope, 0.0, 0.0, 0.0)
    sums = _added([linear, *(each.sums for each in found)])
    sums = comm.sum(sums._replace(net=comm.gradients(sums.net)))
    errors = [(each.distance, term.accuracy) for each, (term, _) in zip(found, terms, strict=True)]
    with comm.alongside():
        distance, accuracy = comm.largest(np.max([(0.0, 0.0), *errors], axis=0))

    # A constant, or an outlier's loss, does not make the objective any easier to get right.
    value, _, infeasibility = sums.measure
    size = min(abs(value), typical + sums.work)
    tolerance = tol * size + accuracy * typical
    if zero is not None:
        allowed = EXACT * typical * min(tol / DEFAULT_TOL, 1.0) ** 2 + zero
        primal = tol * np.max([abs(value) / allowed, infeasibility / FEASIBLE])
        return Verdict(float(primal), 0.0, float(value), abs(value), tolerance, -1)
    fall = value - sums.inward.value - ROUNDING * abs(value)
    excess = max(sums.excess, fall if sums.inward.relative <= infeasibility else 0.0)
    primal = tol * np.max([excess / (tolerance or 1.0), distance, infeasibility / FEASIBLE])
    idle = IDLE * min(size, HEAVY * typical) / rows
    sizes = [(f.B, np.abs(f.s) + idle / f.length + noise / tol) for *_, f, noise in found]
    dual, direction = bound(sizes, sums.net, comm) if comm.shared > FEW else np.inf, sums.net
    if not (primal <= tol and dual <= tol):
        _, dual, direction = balance(sizes, sums.net, system)
    primal = primal if np.isfinite(value) and primal == primal else np.inf
    moves = comm.nameable(np.nan_to_num(np.abs(direction) / frame.unit))
    worst = int(moves.argmax()) if len(moves) else -1
    return Verdict(float(primal), dual, float(value), sums.gain, tolerance, worst)


def _logs(variations: Array) -> tuple[float, int]:
    return np.log(variations).sum(), len(variations)


def _priced(
    term: BlockData, local: Local, scaling: Array, length: Array, rises: _RowScales
) -> Array:
    """Constraints have the typical price, even in a term that is lighter, or far heavier.

    They must stand up to the other terms, and may hold the entries of the lightest.
    However heavy an idle hinge is, it counts for no more than a constraint that is slack.
    """
    if term.indicator:
        return rises.typical * local.softening * scaling
    usual, most = rises.typical / length**2, HEAVY * rises.least / length**2
    own = np.where(local.softening, local.softening * scaling, np.minimum(scaling, usual))
    return np.maximum(np.minimum(own, most), usual) if term.constrained else own


def _inward(x: Array, frame: Frame, tol: float) -> Array:
    """So short a step that curvature changes the objective by about `tol`."""
    return x + np.sqrt(tol) * (frame.centre - x)


def _examine(
    term: BlockData,
    s: Array,
    gradients: Gradients,
    local: Local,
    rises: _RowScales,
    x: Array,
    frame: Frame,
    tol: float,
) -> _Examined:
    t, moved, piece = term.B @ x + term.c, term.B @ (x - frame.centre), term.piece
    settled = gradients.B is term.B
    scaling = _priced(term, local, term.scaling, term.length, rises)
    inexact = np.sqrt(matrices.row_squares(gradients.B, rounding_error(frame, x) ** 2))
    rounding = inexact if settled else ROUNDING * np.sqrt(matrices.row_squares(term.B, x * x))
    rounding = rounding + ROUNDING * np.abs(t)

    # Far from the centre, the prox must reach as far, or it would drown in rounding.
    far = 1 + np.sqrt(np.bincount(piece, (moved / term.length) ** 2) / np.bincount(piece))[piece]
    mu = np.maximum(scaling / far, CONVEX * term.alpha)
    u, here, there = term.probe(x, t, t + s / mu, mu)
    step = u - t
    gain = np.abs(here - there + np.bincount(piece, step * (s - mu * step / 2)))
    slopes = np.abs(s) + (0.0 if term.indicator else scaling * term.length)
    excess = gain - np.bincount(piece, slopes * rounding) - ROUNDING * np.abs(here)
    near = max(NEAR * tol, np.sqrt(term.accuracy)) * term.length * far + rounding

    length = gradients.length + np.abs(moved if settled else gradients.B @ frame.offset(x))
    noise = _priced(term, local, gradients.scaling, gradients.length, rises)
    # Far along a line that a row does not see, rounding swamps it. That excuses one typical s.
    unsure = np.minimum((term.precision * gradients.length + inexact) / length, 1.0)
    noise = noise * gradients.length * unsure
    net = frame.unmixed((s @ term.B)[None])[0]
    work = np.abs(gradients.s) @ length
    inward = term.measure(_inward(x, frame, tol), t - np.sqrt(tol) * moved)
    sums = _Sums(term.measure(x, t), inward, net, gain.sum(), np.maximum(excess, 0.0).sum(), work)
    distance = max(float((np.abs(step) / near).max()), local.violation / FEASIBLE)
    return _Examined(sums, distance, gradients._replace(length=length), noise)


def _added(parts: list[_Sums]) -> _Sums:
    here, inward, *rest = (np.sum(field, axis=0) for field in zip(*parts, strict=True))
    return _Sums(Measure(*here), Measure(*inward), *rest)
