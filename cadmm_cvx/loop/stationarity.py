"""The test behind `converged`.

Step 1 yields a subgradient s = μ(centre − u) of each term at u. A point is nearly stationary if
u agrees with it (primal), and the subgradients cancel (dual). Both residuals are ratios, so that
units and the number of agents drop out. Each denominator has a floor at the rounding level,
placed so that a residual of pure rounding passes the test.
"""

from dataclasses import dataclass

import numpy as np

from cadmm_cvx.loop.agents import Array
from cadmm_cvx.loop.metric import Metric
from cadmm_cvx.loop.state import State
from cadmm_cvx.loop.steering import Steering, Sums

TINY = 1e-300


@dataclass(slots=True)
class Scales:
    """For each family: the size of B·y, and that size with the constants, which sets rounding."""

    reach: Array
    extent: Array


def scales(metric: Metric, state: State, y: Array, slope: Array) -> Scales:
    reach = np.sqrt(metric.diagonals @ (y * y))
    extent = reach + state.floor + slope / np.maximum(state.rho, state.natural)
    if len(extent) > 1:  # step 2 spreads each family's rounding to the others
        extent = np.sqrt((state.natural @ (extent * extent)) / state.natural)
    return Scales(reach, extent)


def primal(metric: Metric, size: Scales, gap: Array, argument: Array, leeway: Array) -> float:
    """`gap` is ‖u − B·y − c‖, against the least of three lengths.

    They are the size of B·y; `argument` = ‖u‖, which does not grow with a far origin; and `leeway`
    = |f|/‖s‖, over which the objective changes by its own value.
    """
    scale = np.minimum(np.maximum(np.fmin(argument, leeway), 1e-3 * size.reach), size.reach)
    rounding = size.extent * metric.resolution
    return float((gap / (scale + rounding + TINY)).max(initial=0.0))


def dual(steering: Steering, state: State, size: Scales, first: Sums, work: float) -> float:
    """Bᵀs + linear against ‖s‖, in the norm of H⁻¹ and also coordinate by coordinate.

    The first sees through collinear columns, and the second does not depend on ρ. Bᵀs + linear
    is −pull, apart from the proximal term γ(u − B·z − c), whose norm `bias` is added as a bound.
    `work` is pullᵀH⁻¹pull. A ρ so large that s drowns in rounding counts against the residual.
    """
    metric, rho, mu = steering.metric, state.rho, steering.family_mu
    doubt = np.sqrt(first["bias"]) + 1e-2 * metric.traits.accuracy * mu * size.extent
    floor = np.minimum(mu, 1e4 * state.natural) * size.extent * metric.resolution
    scale = np.sqrt(first["slope"]) + floor
    whole = abs(work) ** 0.5 + (doubt @ (doubt / rho)) ** 0.5
    whole /= (scale @ (scale / rho)) ** 0.5 + TINY
    each = (np.abs(first["pull"]) + doubt @ metric.columns) / (scale @ metric.columns + TINY)
    return min(float(max(whole, each.max())), 1e16)
