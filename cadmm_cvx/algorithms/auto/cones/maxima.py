"""Maxima, and bounds on sums of norms."""

import numpy as np

from cadmm_cvx.algorithms.auto.cones.base import (
    BOUNDARY,
    Barrier,
    Multipliers,
    NewtonModel,
    Target,
    kept,
)
from cadmm_cvx.algorithms.auto.cones.hinges import (
    Hinge,
)
from cadmm_cvx.algorithms.auto.cones.second_order import ConvexBarrier
from cadmm_cvx.declare.losses import Range
from cadmm_cvx.linalg.matrices import EPSILON, Array
from cadmm_cvx.local.gauges import GaugeKernel
from cadmm_cvx.local.prox import TINY, Bend, Kernel, bent

NEWTON_STEPS = 50
ROUNDER = 10.0  # ε over τ/ceiling, since a ceiling is about this many times its multiplier


class SumLargest(Hinge):
    """The sum of a group's k largest rows: the least of k·level + Σ pos(t − level)."""

    state = *Hinge.state, "level"

    def __init__(self, kernel: Kernel, rho: Array, count: float) -> None:
        self.width, weight = kernel.width, kernel.term.weight
        super().__init__(kernel, rho, Range(0.0, None if count == 1 else self._spread(weight)))
        self.total, self.rank = count * weight, int(np.ceil(count))

    def _spread(self, by_group: Array) -> Array:
        return np.repeat(by_group, self.width)

    def _sums(self, by_row: Array) -> Array:
        return by_row.reshape(-1, self.width) @ np.ones(self.width)

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.level = np.partition(u.reshape(-1, self.width), -self.rank)[:, -self.rank]
        super().begin(u - self._spread(self.level), s, mu)

    def linearise(self, t: Array) -> list[Bend]:
        super().linearise(t - self._spread(self.level))
        self._stiffness = self._sums(self._bend)
        shares = self._bend.reshape(-1, self.width) / self._stiffness[:, None]
        return [(self._bend, shares, -self._stiffness)]

    def aim(self, target: Target | None) -> Array:
        s = super().aim(target)
        self._rise = (self._sums(s) - self.total) / self._stiffness
        return s - self._bend * self._spread(self._rise)

    def direct(self, move: Array) -> float:
        self._level = self._rise + self._sums(self._bend * move) / self._stiffness
        return super().direct(move - self._spread(self._level))

    def advance(self, step: float) -> None:
        super().advance(step)
        self.level = self.level + step * self._level


class L1Ball(Hinge):
    """Σ|t| ≤ r, where r is the last row of each group: as ±t ≤ level and Σ level ≤ r."""

    state = *Hinge.state, "level"

    def __init__(self, kernel: Kernel, rho: Array) -> None:
        t, r = self._split(kernel, rho)
        super().__init__(kernel, np.hstack([t, t, r]).ravel(), Range(0.0))

    @staticmethod
    def _split(kernel: Kernel, rows: Array) -> tuple[Array, Array]:
        rows = rows.reshape(-1, kernel.width)
        return rows[:, :-1], rows[:, -1:]

    def _sides(self, a: Array) -> tuple[Array, Array, Array]:
        k = self.kernel.width - 1
        a = a.reshape(-1, 2 * k + 1)
        return a[:, :k], a[:, k:-1], a[:, -1:]

    def _excess(self, rows: Array, level: Array) -> Array:
        t, r = self._split(self.kernel, rows)
        return np.hstack([t - level, -t - level, level.sum(axis=1, keepdims=True) - r]).ravel()

    def _net(self, s: Array) -> Array:
        above, below, price = self._sides(s)
        return np.hstack([above - below, -price]).ravel()

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.level, (net, price) = (
            np.abs(self._split(self.kernel, u)[0]),
            self._split(self.kernel, s),
        )
        own = np.hstack([(net - price) / 2, (-net - price) / 2, -price]).ravel()
        super().begin(self._excess(u, self.level), np.maximum(own, 0.0), mu)

    def linearise(self, t: Array) -> list[Bend]:
        super().linearise(self._excess(t, self.level))
        above, below, last = self._sides(self._bend)
        self._soft = 1 / (above + below)
        self._lean = np.hstack([(above - below) * self._soft, -np.ones_like(last)])
        self._stiffness = 1 / (1 / last[:, 0] + self._soft.sum(axis=1))
        diagonal = np.hstack([4 * above * below * self._soft, 0 * last]).ravel()
        return [(diagonal, self._lean, self._stiffness)]

    def aim(self, target: Target | None) -> Array:
        above, below, price = self._sides(super().aim(target))
        surplus = above + below - price  # each level's, before the price rises
        rise = (self._stiffness * (surplus * self._soft).sum(axis=1))[:, None]
        self._rise = (surplus - rise) * self._soft
        net = above - below - self._lean[:, :-1] * (surplus - rise)
        return np.hstack([net, -price - rise]).ravel()

    def direct(self, move: Array) -> float:
        leaning = self._lean * move.reshape(self._lean.shape)
        rise = (self._stiffness * leaning.sum(axis=1))[:, None]
        self._level = self._rise + leaning[:, :-1] - rise * self._soft
        return super().direct(self._excess(move, self._level))

    def multipliers(self) -> Array:
        return self._net(self.s)

    def advance(self, step: float) -> None:
        super().advance(step)
        self.level = self.level + step * self._level


class MaxBarrier(Barrier):
    """The least of weight·r − τ·Σ log(r − t). `down` holds each row's share of the weight."""

    def __init__(self, kernel: Kernel, duals: Multipliers, tau: float) -> None:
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

    def model(self, t: Array) -> NewtonModel:
        slacks, weight = self._slacks(t), self.weight[:, None]
        stiffness = self.duals.down.reshape(slacks.shape) * weight**2 / (self.tau * slacks)
        total = np.maximum(stiffness.sum(axis=1), TINY)
        return NewtonModel(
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


class GaugeBarrier(ConvexBarrier):
    """g = Σ (√(‖t‖² + ε²) − ε) − r. Each norm has a multiplier of its own, as a `NormBarrier` has."""

    kernel: GaugeKernel

    def __init__(self, kernel: GaugeKernel, duals: Multipliers, tau: float) -> None:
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
