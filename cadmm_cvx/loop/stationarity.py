"""The test behind `converged`.

Step 1 yields a subgradient s = μ(centre − u) of each term at u. A point is nearly stationary if
u agrees with it (primal), and the subgradients cancel (dual). Both residuals are ratios, so that
units and the number of agents drop out. Each denominator has a floor at the rounding level,
placed so that a residual of pure rounding passes the test.

There are only a few families, so plain floats are quicker here than arrays.
"""

from math import sqrt

import numpy as np

from cadmm_cvx.loop.agents import Array
from cadmm_cvx.loop.metric import Metric
from cadmm_cvx.loop.state import State
from cadmm_cvx.loop.steering import Steering, Sums

TINY = 1e-300


def sizes(metric: Metric, state: State, y: Array, first: Sums) -> Sums:
    """For each family: `reach`, the size of B·y, and `extent`, the size that sets rounding."""
    reach = np.sqrt(metric.diagonals @ (y * y))
    extent = reach + state.floor + np.sqrt(first["slope"]) / np.maximum(state.rho, state.natural)
    if len(extent) > 1:  # step 2 spreads each family's rounding to the others
        extent = np.sqrt((state.natural @ (extent * extent)) / state.natural)
    if "focus" in first and first["focus"][1]:  # solvers that work relative to a far origin
        extent *= first["focus"][0] / first["focus"][1]
    return {"reach": reach, "extent": extent}


def primal(metric: Metric, sums: Sums, gaps: Array) -> float:
    """‖u − B·y − c‖ in the worst family, against the least of three lengths.

    They are the size of B·y; ‖u‖, which does not grow with a far origin; and |f|/‖s‖, over which
    the objective changes by its own value.
    """
    value, worst = abs(float(sums["value"])), 0.0
    resolution = metric.traits.accuracy / metric.tol
    columns = (sums[key].tolist() for key in ("argument", "slope", "reach", "extent"))
    for gap, argument, slope, reach, extent in zip(gaps.tolist(), *columns, strict=True):
        leeway = max(value / sqrt(slope), 1e-6 * reach) if slope else reach
        scale = min(reach, max(sqrt(argument), 1e-3 * reach), leeway) + extent * resolution
        ratio = sqrt(gap) / (scale + TINY)
        worst = max(worst, ratio if ratio == ratio else np.inf)
    return worst


def dual(steering: Steering, state: State, extent: Array, first: Sums, work: float) -> float:
    """Bᵀs + linear against ‖s‖, in the norm of H⁻¹ and also coordinate by coordinate.

    The first sees through collinear columns, and the second does not depend on ρ. Bᵀs + linear
    is −pull, apart from the proximal term γ(u − B·z − c), whose norm `bias` is added as a bound.
    `work` is pullᵀH⁻¹pull. Where ρ or y is so large that s drowns in rounding, that counts against
    the residual.
    """
    metric, rows, doubt_norm, scale_norm = steering.metric, [], 0.0, 0.0
    biases = first["bias"].tolist() if "bias" in first else [0.0] * len(extent)
    arrays = extent, first["slope"], state.rho, steering.family_mu, state.natural, state.first_slope
    columns = zip(biases, *(a.tolist() for a in arrays), strict=True)
    for bias, size, slope, rho, mu, natural, first_slope in columns:
        rounding = metric.traits.accuracy * size
        doubt = sqrt(bias) + 1e-2 * mu * rounding
        floor = min(mu * rounding, 1e4 * natural * rounding, 1e-4 * first_slope) / metric.tol
        rows.append((doubt, sqrt(slope), floor))
        doubt_norm += doubt * doubt / rho
        scale_norm += (sqrt(slope) + floor) * (sqrt(slope) + floor) / rho
    whole = (sqrt(abs(work)) + sqrt(doubt_norm)) / (sqrt(scale_norm) + TINY)
    if whole > 100 * metric.tol:  # far from passing, so the second test can wait
        return min(whole, 1e16)
    doubts, slopes, floors = np.array(rows).reshape(-1, 3).T @ metric.columns
    if "tension" in first:  # an agent may pull far less on one coordinate than on the others
        slopes = np.maximum(first["tension"], (1e-3 if metric.traits.open else 1e-6) * slopes)
    each = float(((np.abs(first["pull"]) + doubts) / (slopes + floors + TINY)).max())
    return min(max(whole, each), 1e16) if whole + each >= 0 else np.inf
