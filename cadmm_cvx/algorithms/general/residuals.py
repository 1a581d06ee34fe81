"""ADMM's residuals. They steer ρ, and say when a certificate is worth asking for.

Step 1 yields a subgradient s of each term at u. The primal residual is how far u is from the
proposal, and the dual one how far the s are from cancelling. Each is a ratio whose denominator
has a floor, placed so that pure rounding reads as `tol`.

There are only a few families, so plain floats are quicker here than arrays. Unlike BLAS they also
round alike on every machine, so all ranks decide alike.
"""

from collections.abc import Iterable, Sequence
from math import inf, isfinite, sqrt
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.algorithms.general.metric import Metric, Weights
from cadmm_cvx.algorithms.state import Iterate, Report
from cadmm_cvx.certify.claim import FEASIBLE, Measure
from cadmm_cvx.certify.stationary import DEFAULT_TOL, IDLE, ROUNDING
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.linalg.matrices import Array

LARGEST = 1e16  # a residual that stands for any larger one


class Trial(NamedTuple):
    """Steps 1 to 3, from the state `before`. u is the prox of `centre`."""

    before: Iterate
    penalty: Weights
    centre: Array
    u: Array
    y: Array
    By: Array
    lam: Array
    proposal: Array
    Bp: Array  # B·proposal + c
    imbalance: float  # gᵀH⁻¹g, where g is the augmented Lagrangian's gradient in y

    def subgradients(self) -> Array:
        return self.penalty.mu * (self.centre - self.u)


class Totals(NamedTuple):
    """Over all rows."""

    measure: Measure
    outer: float  # ‖proposal − z‖²
    imbalance: float
    proximal: float  # Σ γ·(B(proposal − z))²
    move: float  # the same with ρ


class Norms(NamedTuple):
    """Squared, with an entry for each family."""

    gap: Any  # of u − B·proposal − c
    drift: Any  # from u to where the tangents were taken
    subgradient: Any
    bias: Any  # of γ·(u − B·z − c), by which the subgradients fail to cancel as well
    length: Any  # of B·y, from the data's centre
    size: Any  # and from 0


def squared_step(metric: Metric, move: Array) -> float:
    """This rank's share, in the user's units."""
    change, declared = metric.frame.change, metric.agents.model.columns.declared
    move = metric.comm.mine(move if change is None else change @ move)[declared]
    return move @ move


def squared_sizes(metric: Metric, y: Array) -> Array:
    """This rank's share of `length` and `size`."""
    sizes = np.abs(y - metric.anchors) + metric.floors
    return metric.comm.mine(sizes * sizes) @ metric.diagonals.T


def shares(metric: Metric, trial: Trial) -> tuple[Totals, Norms]:
    """This rank's."""
    agents, penalty, before, u = metric.agents, trial.penalty, trial.before, trial.u
    move = trial.Bp - before.Bz
    move *= move
    totals = Totals(
        metric.comm.attempt(Measure(), agents.measure, trial.proposal, trial.Bp),
        squared_step(metric, trial.proposal - before.z),
        metric.comm.once(trial.imbalance),
        penalty.gamma @ move if penalty.proximal else 0.0,
        penalty.rho @ move,
    )
    return totals, Norms(
        metric.squares(u - trial.Bp),
        metric.listed(agents.drift()) if metric.traits.linearised else None,
        metric.squares(trial.subgradients(), dual=True),
        metric.squares(penalty.gamma * (u - before.Bz), dual=True) if penalty.proximal else None,
        *squared_sizes(metric, trial.proposal),
    )


def by_family(norms: Norms) -> Iterable[Sequence[float]]:
    none = [0.0] * len(norms.gap)
    return zip(*(none if a is None else a.tolist() for a in norms), strict=True)


def assessed(measure: Measure, squared_step: float) -> Report:
    """A report without residuals."""
    value, violation, infeasibility = map(float, measure)
    # An objective of −∞ counts only where the constraints hold exactly.
    feasible = infeasibility <= FEASIBLE and (value > -inf or (value == -inf and not violation))
    return Report(value, violation, infeasibility, value if feasible else inf, sqrt(squared_step))


def value_rounding(metric: Metric, slope: float, length: float, size: float) -> float:
    """What one family's rows can change f by, through rounding and tolerated violations."""
    traits = metric.traits
    return slope * ((traits.precision + traits.constrained * FEASIBLE) * length + ROUNDING * size)


def report(
    metric: Metric, rho: list[float], totals: Totals, families: Iterable[Sequence[float]]
) -> Report:
    """Each of the `families` has the fields of `Norms`."""
    found, imbalance = assessed(totals.measure, totals.outer), abs(float(totals.imbalance))
    if not isfinite(imbalance):
        raise Halt(Status.solver_error, "The iterates overflowed. Try a larger rho.")
    value, precision, tol = abs(found.value), metric.traits.precision, metric.tol or DEFAULT_TOL
    rows = list(zip(rho, metric.natural.tolist(), families, strict=True))
    # All norms are in units of √f: the primal ones at the natural ρ, the dual ones at the present.
    gap = drift = length = error = slope = inner = move = noise = bias = sizes = 0.0
    for _, n, norms in rows:
        length += n * norms[4]
    idle = IDLE * min(1.0, value / (length or 1.0))
    for r, n, (g, d, s, b, a, size) in rows:
        s, a, size = sqrt(s), sqrt(a), sqrt(size)
        e = precision * a + ROUNDING * size
        gap, drift, error, slope = gap + n * g, drift + n * d, error + n * e * e, slope + s * s / n
        inner, move, bias = inner + r * (g - e * e), move + r * d, bias + b / r
        noise += value_rounding(metric, s, a, size)
        s += n * (idle * a + e / tol)
        sizes += s * s / r
    scale = min(sqrt(length), value / sqrt(slope) if slope else inf) + sqrt(error) / tol
    found.primal, found.disagreement = _ratio(sqrt(gap + drift), scale), _ratio(sqrt(gap), scale)
    found.dual = _ratio(sqrt(imbalance) + sqrt(bias), sqrt(sizes))
    found.proximal, found.value_rounding = float(totals.proximal) / 2, ROUNDING * value + noise
    found.inner_error, found.inner_move = imbalance + inner, float(totals.move) + move
    return found


def _ratio(residual: float, scale: float) -> float:
    if not residual:
        return 0.0
    return residual / scale if residual < LARGEST * scale else LARGEST
