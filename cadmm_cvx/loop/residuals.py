"""The loop's own residuals. They steer ρ, and say when a certificate is worth asking for.

Step 1 yields a subgradient s of each term at u. The primal residual is how far u is from the
proposal, and the dual one how far the s are from cancelling. Each is a ratio whose denominator
has a floor, placed so that pure rounding reads as `tol`.

There are only a few families, so plain floats are quicker here than arrays. Unlike BLAS they also
round alike on every machine, so all ranks decide alike.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from cadmm_cvx.certify.claim import FEASIBLE, Measure
from cadmm_cvx.certify.stationary import IDLE, ROUNDING
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.loop.penalty import Metric
from cadmm_cvx.loop.state import Report, Trial

DEFAULT_TOL = 1e-7
LARGEST = 1e16  # a residual that stands for any larger one


class Sums(NamedTuple):
    """Squared norms. An array has one for each family."""

    measure: Measure
    proximal: float  # Σ γ·(B(proposal − z))²
    move: float  # the same with ρ
    gap: Array  # of u − B·proposal − c
    drift: Array | None  # from u to where the tangents were taken
    subgradient: Array
    bias: Array | None  # of γ·(u − B·z − c), by which the subgradients fail to cancel as well
    shared: Array  # the imbalance, and of proposal − z
    sizes: Array  # of B·y from the centre, and of B·y from 0


def share(metric: Metric, trial: Trial) -> Sums:
    agents, frame, before = metric.agents, metric.frame, trial.before
    (penalty, centre, u), (*_, proposal, imbalance) = trial.local, trial.coordinated
    move, outer = trial.Bp - before.Bz, proposal - before.z
    move *= move
    outer = agents.visible(
        metric.team.mine(outer if frame.change is None else frame.change @ outer)
    )
    sizes = np.abs(proposal - metric.anchors) + metric.floors
    return Sums(
        metric.team.attempt(Measure(), agents.measure, proposal, trial.Bp),
        penalty.gamma @ move if penalty.proximal else 0.0,
        penalty.rho @ move,
        metric.squares(u - trial.Bp),
        metric.listed(agents.drift()) if metric.traits.linearised else None,
        metric.squares(penalty.mu * (centre - u), dual=True),
        metric.squares(penalty.gamma * (u - before.Bz), dual=True) if penalty.proximal else None,
        np.array([metric.team.once(imbalance), outer @ outer]),
        metric.team.mine(sizes * sizes) @ metric.diagonals.T,
    )


def report(metric: Metric, sums: Sums, rho: Array, tol: float) -> Report:
    value, violation, infeasibility = map(float, sums.measure)
    (imbalance, outer), precision, tol = (
        sums.shared.tolist(),
        metric.traits.precision,
        tol or DEFAULT_TOL,
    )
    none, (lengths, sizes) = [0.0] * len(rho), np.sqrt(sums.sizes).tolist()
    drifts, biases = (none if a is None else a.tolist() for a in (sums.drift, sums.bias))
    natural, slopes = metric.natural.tolist(), np.sqrt(sums.subgradient).tolist()
    errors = [precision * a + ROUNDING * b for a, b in zip(lengths, sizes, strict=True)]
    # All norms are in units of √f: the primal ones at the natural ρ, the dual ones at the present.
    gap = drift = length = error = slope = inner = move = blur = bias = force = 0.0
    for n, a in zip(natural, lengths, strict=True):
        length += n * a * a
    idle = IDLE * min(1.0, abs(value) / (length or 1.0))
    columns = rho.tolist(), natural, sums.gap.tolist(), drifts, slopes, biases, lengths, errors
    for r, n, g, d, s, b, a, e in zip(*columns, strict=True):
        gap, drift, error, slope = gap + n * g, drift + n * d, error + n * e * e, slope + s * s / n
        inner, move, bias = inner + r * (g - e * e), move + r * d, bias + b / r
        blur += s * (e + metric.traits.constrained * FEASIBLE * a)
        s += n * (idle * a + e / tol)
        force += s * s / r
    scale = min(sqrt(length), abs(value) / sqrt(slope) if slope else inf) + sqrt(error) / tol
    # An objective of −∞ counts only where the constraints hold exactly.
    feasible = infeasibility <= FEASIBLE and (value > -inf or (value == -inf and not violation))
    return Report(
        value=value,
        violation=violation,
        infeasibility=infeasibility,
        merit=value if feasible else inf,
        proximal=float(sums.proximal) / 2,
        outer_step=sqrt(outer),
        primal=_ratio(sqrt(gap + drift), scale),
        dual=_ratio(sqrt(abs(imbalance)) + sqrt(bias), sqrt(force)),
        disagreement=_ratio(sqrt(gap), scale),
        inner_error=abs(imbalance) + inner,
        inner_move=float(sums.move) + move,
        imbalance=imbalance,
        subgradient=slopes,
        length=lengths,
        rounding=errors,
        value_rounding=ROUNDING * abs(value) + blur,
    )


def _ratio(residual: float, scale: float) -> float:
    if not residual:
        return 0.0
    return residual / scale if residual < LARGEST * scale else LARGEST
