"""The barriers of kernels on groups of rows: maxima, balls and bounds on norms."""

import numpy as np

from cadmm_cvx.algorithms.auto.cones.barriers import (
    BOUNDARY,
    INSIDE,
    Barrier,
    Cone,
    Duals,
    Hinge,
    Model,
    kept,
)
from cadmm_cvx.common.matrices import EPSILON, Array
from cadmm_cvx.declare.losses import BALL
from cadmm_cvx.local.gauges import GaugeKernel, MaxKernel
from cadmm_cvx.local.kernels import TINY, Bend, Kernel, bent

NEWTON_STEPS = 50
ROUNDER = 10.0  # ε over τ/ceiling, since a ceiling is about this many times its multiplier


class Simplex(Barrier):
    """The least of weight·r − τ·Σ log(r − t). `down` holds each row's share of the weight."""

    def __init__(self, kernel: Kernel, duals: Duals, tau: float) -> None:
        super().__init__(kernel, duals, tau)
        self.count, self.weight = len(kernel.c), np.maximum(self.weight, TINY)

    @kept
    def _slacks(self, t: Array) -> Array:
        """In units of τ/weight, in which their reciprocals add up to 1."""
        rows = t.reshape(-1, self.width)
        below = (rows.max(axis=1)[:, None] - rows) * (self.weight / self.tau)[:, None]

        top = np.ones(len(rows))
        for _ in range(NEWTON_STEPS):  # 1/Σ shares is concave in top, so they rise to the root
            shares = 1 / (below + top[:, None])
            total = shares.sum(axis=1)
            top += (move := total * (total - 1) / (shares * shares).sum(axis=1))
            if not (move > EPSILON**0.5 * top).any():
                break
        return below + top[:, None]

    def value(self, t: Array) -> float:
        slacks = self._slacks(t)
        rounded = slacks.min(axis=1).sum() - np.log(slacks).sum()
        return float(self.weight @ self.kernel.values(t) + self.tau * rounded)

    def model(self, t: Array) -> Model:
        slacks, weight = self._slacks(t), self.weight[:, None]
        stiffness = self.duals.down.reshape(slacks.shape) * weight**2 / (self.tau * slacks)
        total = np.maximum(stiffness.sum(axis=1), TINY)
        return Model(
            (weight / slacks).ravel(), [(stiffness.ravel(), stiffness / total[:, None], -total)]
        )

    def multipliers(self, t: Array) -> Array:
        return self._rows(self.weight) * self.duals.down

    def _put(self, s: Array) -> None:
        rows = s.reshape(-1, self.width)
        self.duals.down[:] = (rows / rows.sum(axis=1)[:, None]).ravel()

    def begin(self, t: Array, s: Array) -> None:
        self._put(np.maximum(s / self._rows(self.weight), 1 / self._slacks(t).ravel()))

    def update(self, t: Array, move: Array) -> None:
        gradient, bends = self.model(t)
        shares = (gradient + bent(bends, move)) / self._rows(self.weight)
        self._put(np.maximum(shares, BOUNDARY * self.duals.down))


class Round(Hinge):
    """An inequality g(t) ≤ 0 on a group of rows, with a convex g."""

    def _normal(self, t: Array) -> Array:
        """The gradient of g, with a row for each group."""
        raise NotImplementedError

    def _curving(self, t: Array, slopes: Array, stiffness: Array) -> list[Bend]:
        """The multiplier times g's second derivative, plus stiffness·slopes·slopesᵀ."""
        raise NotImplementedError

    def _along(self, t: Array, move: Array) -> Array:
        return (self._normal(t) * move.reshape(-1, self.width)).sum(axis=1)

    def _bulge(self, t: Array, move: Array) -> Array:
        """What g changes by, beyond its tangent."""
        raise NotImplementedError

    def _slides(self, t: Array, move: Array) -> Array:
        """The bulge of the groups that are on their edge, along which a step can be bent."""
        return self._bulge(t, move) * ((self._g(t) > -INSIDE * self.length) & (self.width > 1))

    def modelled(self, t: Array, move: Array) -> float:
        slides = self._slides(t, move)
        return self._cost(self._g(t + move) - slides) + self.multiplier @ slides

    def turned(self, t: Array, move: Array) -> Array:
        stiffness = self._newton(self._g(t))[1]
        return (self._normal(t) * (stiffness * self._slides(t, move))[:, None]).ravel()

    def model(self, t: Array) -> Model:
        (slope, stiffness), normal = self._newton(self._g(t)), self._normal(t)
        return Model((normal * slope[:, None]).ravel(), self._curving(t, normal, stiffness))

    def multipliers(self, t: Array) -> Array:
        return (self._normal(t) * self.multiplier[:, None]).ravel()

    def update(self, t: Array, move: Array) -> None:
        super().update(t, self._along(t, move))


class Ball(Round):
    """g = (‖t‖² − radius²)/(2·radius), which is smooth at the centre too."""

    def __init__(self, kernel: Kernel, duals: Duals, tau: float) -> None:
        super().__init__(kernel, duals, tau)
        self.radius = np.maximum(self.params[0], INSIDE**2 * self.length)

    @kept
    def _g(self, t: Array) -> Array:
        size = np.abs(self.kernel.norms(t))
        return (size - self.params[0]) * (size + self.params[0]) / (2 * self.radius)

    def _normal(self, t: Array) -> Array:
        return t.reshape(-1, self.width) / self.radius[:, None]

    def _bulge(self, t: Array, move: Array) -> Array:
        return self.kernel.norms(move) ** 2 / (2 * self.radius)

    def _curving(self, t: Array, slopes: Array, stiffness: Array) -> list[Bend]:
        return [(self._rows(self.multiplier / self.radius), slopes, stiffness)]

    def begin(self, t: Array, s: Array) -> None:
        super().begin(t, np.abs(self.kernel.norms(s)))


class Gauge(Round):
    """g = Σ (√(‖t‖² + ε²) − ε) − r. Each norm has a multiplier of its own, as a `Cone` has."""

    kernel: GaugeKernel

    def __init__(self, kernel: GaugeKernel, duals: Duals, tau: float) -> None:
        super().__init__(kernel, duals, tau)
        self.count, self._inner = self.count + len(kernel.c) // (kernel.inner + 1), duals.inner
        self._epsilon = np.minimum(ROUNDER * tau / self.duals.ceiling, self.length)[:, None, None]

    @kept
    def _parts(self, t: Array) -> tuple[Array, Array, Array]:
        """The norms' rows, their rounded sizes, and the bounds."""
        rows, bound = self.kernel.split(t)
        squares = np.einsum("ijk,ijk->ij", rows, rows)[..., None]
        return rows, np.sqrt(squares + self._epsilon**2), bound

    @kept
    def _g(self, t: Array) -> Array:
        _, sizes, bound = self._parts(t)
        return (sizes - self._epsilon).sum(axis=(1, 2)) - bound

    @kept
    def _normal(self, t: Array) -> Array:
        rows, sizes, bound = self._parts(t)
        return self.kernel.joined(rows / sizes, 0 * bound - 1).reshape(-1, self.width)

    def _bulge(self, t: Array, move: Array) -> Array:
        (rows, sizes, _), (ends, reached, _) = self._parts(t), self._parts(t + move)
        along = np.einsum("ijk,ijk->i", rows / sizes, ends - rows)
        return (reached - sizes).sum(axis=(1, 2)) - along

    def _norms_bend(self, t: Array, factor: Array) -> Bend:
        """Of the norms, times a factor for each group. Either there is one, or each has one row."""
        (rows, sizes, bound), joined = self._parts(t), self.kernel.joined
        outwards = (self.kernel.split(self._inner)[0] * rows).sum(axis=2, keepdims=True) / sizes
        across = factor[:, None, None] / sizes
        if self.kernel.inner == 1:
            return joined(across * (1 - outwards), 0 * bound), None, None
        directions = joined(rows, 0 * bound).reshape(-1, self.width)
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), TINY)
        return joined(across + 0 * rows, 0 * bound), directions, -(across * outwards).ravel()

    def _curving(self, t: Array, slopes: Array, stiffness: Array) -> list[Bend]:
        return [self._norms_bend(t, np.maximum(self.multiplier, 0.0)), (0 * t, slopes, stiffness)]

    def multipliers(self, t: Array) -> Array:
        rows, bound = self.kernel.split(self._inner)
        return self.kernel.joined(rows, 0 * bound - 1) * self._rows(self.multiplier)

    def begin(self, t: Array, s: Array) -> None:
        super().begin(t, -self.kernel.split(s)[1])

    def update(self, t: Array, move: Array) -> None:
        new = self._normal(t).ravel() + bent([self._norms_bend(t, np.ones(len(self.span)))], move)
        super().update(t, move)
        rows, bound = self.kernel.split(new)
        rows = rows / np.maximum(np.linalg.norm(rows, axis=2, keepdims=True), 1.0)
        self._inner[:] = self.kernel.joined(rows, 0 * bound)


def barrier(kernel: Kernel, duals: Duals, tau: float) -> Barrier:
    if isinstance(kernel, GaugeKernel):
        return Gauge(kernel, duals, tau)
    if isinstance(kernel, MaxKernel):
        return Simplex(kernel, duals, tau)
    if kernel.loss is BALL:
        return Ball(kernel, duals, tau)
    return (Barrier if kernel.loss.smooth else Hinge if kernel.width == 1 else Cone)(
        kernel, duals, tau
    )
