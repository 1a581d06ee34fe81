"""A quadratic in a few coordinates, plus a penalty on each: the small problem of a working set."""

from typing import NamedTuple

import numpy as np

from cadmm_cvx.certify.stationary import CONVEX
from cadmm_cvx.common.factors import cholesky
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.declare.losses import Limit, Loss
from cadmm_cvx.local.kernels import Kernel

STEPS = 1000  # of the gradient method, which the next working set goes on from
BURST = 10  # of them between two tries of Newton's step, which costs about as much
POWERS, MARGIN = 6, 1.2  # iterations for the largest eigenvalue, and the factor for what they miss


class _Rows(NamedTuple):
    """Row k is weight·loss(factor·x[column] + offset)."""

    loss: Loss
    columns: Array
    factors: Array
    offsets: Array
    weights: Array
    params: list[Array]

    def at(self, x: Array) -> Array:
        return self.factors * x[self.columns] + self.offsets


class Penalties:
    """Kernels of which no two rows see one coordinate, on the chosen coordinates alone."""

    def __init__(self, kernels: list[Kernel], chosen: Array) -> None:
        self._parts, self.alpha = list[_Rows](), np.zeros(np.count_nonzero(chosen))
        for kernel in kernels:
            _, columns, factors = kernel.selects
            own = chosen[columns]
            columns, factors = (np.cumsum(chosen) - 1)[columns[own]], factors[own]
            weights, params = kernel.term.weight[own], [p[own] for p in kernel.params]
            self._parts.append(_Rows(kernel.loss, columns, factors, kernel.c[own], weights, params))
            self.alpha[columns] = kernel.alpha[own] * factors**2

    def prox(self, v: Array, stiffness: Array) -> tuple[Array, list[Array]]:
        """With the rows there, which are exactly on their kinks."""
        x, rows = v.copy(), []
        for part in self._parts:
            step = part.weights * part.factors**2 / stiffness[part.columns]
            rows.append(part.loss.prox(part.at(v), step, *part.params))
            x[part.columns] = (rows[-1] - part.offsets) / part.factors
        return x, rows

    def value(self, x: Array) -> float:
        """At a point that meets the bounds."""
        losses = (part for part in self._parts if not isinstance(part.loss, Limit))
        return sum((p.weights @ p.loss.value(p.at(x), *p.params) for p in losses), 0.0)

    def curvature(self, rows: list[Array]) -> Array:
        """Infinite for a coordinate that is held."""
        result = np.zeros(len(self.alpha))
        for part, t in zip(self._parts, rows, strict=True):
            own = part.loss.curvature(t, *part.params)
            result[part.columns] = part.weights * part.factors**2 * own
        return result


def _stiffness(H: Array) -> Array:
    """A diagonal that should lie above H."""
    diagonal = H.diagonal()
    way = (1 + np.cos(np.arange(len(H)) ** 2)) / np.sqrt(diagonal)
    for _ in range(POWERS):
        image = H @ way
        top, way = (image @ (image / diagonal)) / (way @ image), image / diagonal
        way /= top
    return MARGIN * np.fmax(top, 1.0) * diagonal


def minimise(H: Array, gradient: Array, start: Array, penalties: Penalties, share: float) -> Array:
    """gᵀd + dᵀHd/2 + the penalties at start + d, until the steps are this `share` of the first.

    Accelerated proximal gradient steps find which coordinates are held, and Newton's the others.
    """
    stiffness = np.maximum(_stiffness(H), CONVEX * penalties.alpha)

    def forward(x: Array) -> tuple[Array, list[Array]]:
        return penalties.prox(x - (gradient + H @ (x - start)) / stiffness, stiffness)

    def value(x: Array) -> float:
        return (x - start) @ (gradient + H @ (x - start) / 2) + penalties.value(x)

    x = ahead = best = start
    least, first, age = np.inf, None, 0
    for count in range(1, STEPS + 1):
        new, rows = forward(ahead)
        force = stiffness * (ahead - new)
        size = force @ (ahead - new)
        first = size if first is None else first
        if not size > share**2 * first:
            return new
        age = 0 if force @ (new - x) > 0 else age + 1
        before, x, ahead = ahead, new, new + (new - x) * (age / (age + 3))
        if count % BURST:
            continue
        if (reached := value(x)) > least:  # the diagonal was too soft, or all is rounding
            if stiffness[0] > len(H) * max(H[0, 0], penalties.alpha[0]):
                break
            x, ahead, stiffness, age = best, best, 2 * stiffness, 0
            continue
        curvature = penalties.curvature(rows)
        free = np.flatnonzero(np.isfinite(curvature))
        matrix = H[free][:, free]
        matrix[np.diag_indices_from(matrix)] += curvature[free]
        if solve := cholesky(matrix):
            newton = x.copy()
            newton[free] -= solve((force + H @ (x - before))[free])
            if (lower := value(newton := forward(newton)[0])) < reached:
                x, ahead, reached, age = newton, newton, lower, 0
        best, least = x, reached
    return best
