"""Maxima, and bounds on sums of norms."""

import numpy as np

from cadmm_cvx.declare.losses import Range
from cadmm_cvx.linalg.matrices import EPSILON, Array
from cadmm_cvx.local.cones.base import (
    BOUNDARY,
    Barrier,
    Multipliers,
    NewtonModel,
    Target,
    kept,
)
from cadmm_cvx.local.cones.hinges import Hinge
from cadmm_cvx.local.cones.second_order import ConvexBarrier
from cadmm_cvx.local.gauges import GaugeProx
from cadmm_cvx.local.prox import TINY, HessianBlock, ProxOperator, hessian_times

NEWTON_STEPS = 50
ROUNDER = (
    10.0  # ε over τ/penalty, since a penalty parameter is about this many times its multiplier
)


class SumLargest(Hinge):
    """The sum of a group's k largest rows: the least of k·level + Σ pos(t − level)."""

    state = *Hinge.state, "level"

    def __init__(self, operator: ProxOperator, rho: Array, count: float) -> None:
        self.width, weight = operator.width, operator.term.weight
        super().__init__(operator, rho, Range(0.0, None if count == 1 else self._spread(weight)))
        self.total, self.rank = count * weight, int(np.ceil(count))

    def _spread(self, by_group: Array) -> Array:
        return np.repeat(by_group, self.width)

    def _sums(self, by_row: Array) -> Array:
        return by_row.reshape(-1, self.width) @ np.ones(self.width)

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.level = np.partition(u.reshape(-1, self.width), -self.rank)[:, -self.rank]
        super().begin(u - self._spread(self.level), s, mu)

    def linearise(self, t: Array) -> list[HessianBlock]:
        super().linearise(t - self._spread(self.level))
        self._scaling = self._sums(self._hess)
        shares = self._hess.reshape(-1, self.width) / self._scaling[:, None]
        return [(self._hess, shares, -self._scaling)]

    def aim(self, target: Target | None) -> Array:
        s = super().aim(target)
        self._shift = (self._sums(s) - self.total) / self._scaling
        return s - self._hess * self._spread(self._shift)

    def direct(self, move: Array) -> float:
        self._level = self._shift + self._sums(self._hess * move) / self._scaling
        return super().direct(move - self._spread(self._level))

    def advance(self, step: float) -> None:
        super().advance(step)
        self.level = self.level + step * self._level


class L1Ball(Hinge):
    """Σ|t| ≤ r, where r is the last row of each group: as ±t ≤ level and Σ level ≤ r."""

    state = *Hinge.state, "level"

    def __init__(self, operator: ProxOperator, rho: Array) -> None:
        t, r = self._split(operator, rho)
        super().__init__(operator, np.hstack([t, t, r]).ravel(), Range(0.0))

    @staticmethod
    def _split(operator: ProxOperator, rows: Array) -> tuple[Array, Array]:
        rows = rows.reshape(-1, operator.width)
        return rows[:, :-1], rows[:, -1:]

    def _sides(self, a: Array) -> tuple[Array, Array, Array]:
        k = self.operator.width - 1
        a = a.reshape(-1, 2 * k + 1)
        return a[:, :k], a[:, k:-1], a[:, -1:]

    def _excess(self, rows: Array, level: Array) -> Array:
        t, r = self._split(self.operator, rows)
        return np.hstack([t - level, -t - level, level.sum(axis=1, keepdims=True) - r]).ravel()

    def _net(self, s: Array) -> Array:
        above, below, price = self._sides(s)
        return np.hstack([above - below, -price]).ravel()

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.level = np.abs(self._split(self.operator, u)[0])
        (net, price) = self._split(self.operator, s)
        own = np.hstack([(net - price) / 2, (-net - price) / 2, -price]).ravel()
        super().begin(self._excess(u, self.level), np.maximum(own, 0.0), mu)

    def linearise(self, t: Array) -> list[HessianBlock]:
        super().linearise(self._excess(t, self.level))
        above, below, last = self._sides(self._hess)
        self._soft = 1 / (above + below)
        self._lean = np.hstack([(above - below) * self._soft, -np.ones_like(last)])
        self._scaling = 1 / (1 / last[:, 0] + self._soft.sum(axis=1))
        diagonal = np.hstack([4 * above * below * self._soft, 0 * last]).ravel()
        return [(diagonal, self._lean, self._scaling)]

    def aim(self, target: Target | None) -> Array:
        above, below, price = self._sides(super().aim(target))
        surplus = above + below - price  # each level's, before the price rises
        shift = (self._scaling * (surplus * self._soft).sum(axis=1))[:, None]
        self._shift = (surplus - shift) * self._soft
        net = above - below - self._lean[:, :-1] * (surplus - shift)
        return np.hstack([net, -price - shift]).ravel()

    def direct(self, move: Array) -> float:
        leaning = self._lean * move.reshape(self._lean.shape)
        shift = (self._scaling * leaning.sum(axis=1))[:, None]
        self._level = self._shift + leaning[:, :-1] - shift * self._soft
        return super().direct(self._excess(move, self._level))

    def multipliers(self) -> Array:
        return self._net(self.s)

    def advance(self, step: float) -> None:
        super().advance(step)
        self.level = self.level + step * self._level


class MaxBarrier(Barrier):
    """The least of weight·r − τ·Σ log(r − t). `down` holds each row's share of the weight."""

    def __init__(self, operator: ProxOperator, duals: Multipliers, tau: float) -> None:
        super().__init__(operator, duals, tau)
        self.count, self.weight = len(operator.c), np.maximum(self.weight, TINY)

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
        return float(self.weight @ self.operator.values(t) + self.tau * rounded)

    def model(self, t: Array) -> NewtonModel:
        slacks, weight = self._slacks(t), self.weight[:, None]
        scaling = self.duals.down.reshape(slacks.shape) * weight**2 / (self.tau * slacks)
        total = np.maximum(scaling.sum(axis=1), TINY)
        return NewtonModel(
            (weight / slacks).ravel(), [(scaling.ravel(), scaling / total[:, None], -total)]
        )

    def multipliers(self, t: Array) -> Array:
        return self._rows(self.weight) * self.duals.down

    def _put(self, s: Array) -> None:
        rows = s.reshape(-1, self.width)
        self.duals.down[:] = (rows / rows.sum(axis=1)[:, None]).ravel()

    def begin(self, t: Array, s: Array) -> None:
        self._put(np.maximum(s / self._rows(self.weight), 1 / self._slacks(t).ravel()))

    def update(self, t: Array, move: Array) -> None:
        gradient, hessians = self.model(t)
        shares = (gradient + hessian_times(hessians, move)) / self._rows(self.weight)
        self._put(np.maximum(shares, BOUNDARY * self.duals.down))


class GaugeBarrier(ConvexBarrier):
    """g = Σ (√(‖t‖² + ε²) − ε) − r. Each norm has a multiplier as in a `NormBarrier`."""

    operator: GaugeProx

    def __init__(self, operator: GaugeProx, duals: Multipliers, tau: float) -> None:
        super().__init__(operator, duals, tau)
        self.count, self._inner = self.count + len(operator.c) // (operator.inner + 1), duals.inner
        self._epsilon = np.minimum(ROUNDER * tau / self.duals.penalty, self.length)[:, None, None]

    @kept
    def _parts(self, t: Array) -> tuple[Array, Array, Array]:
        """The norms' rows, their rounded sizes, and the bounds."""
        rows, bound = self.operator.split(t)
        squares = np.einsum("ijk,ijk->ij", rows, rows)[..., None]
        return rows, np.sqrt(squares + self._epsilon**2), bound

    @kept
    def _g(self, t: Array) -> Array:
        _, sizes, bound = self._parts(t)
        return (sizes - self._epsilon).sum(axis=(1, 2)) - bound

    @kept
    def _normal(self, t: Array) -> Array:
        rows, sizes, bound = self._parts(t)
        return self.operator.joined(rows / sizes, 0 * bound - 1).reshape(-1, self.width)

    def _bulge(self, t: Array, move: Array) -> Array:
        (rows, sizes, _), (ends, reached, _) = self._parts(t), self._parts(t + move)
        along = np.einsum("ijk,ijk->i", rows / sizes, ends - rows)
        return (reached - sizes).sum(axis=(1, 2)) - along

    def _norms_hessian(self, t: Array, factor: Array) -> HessianBlock:
        """Of the norms, times a factor for each group. Either there is one, or each has one row."""
        (rows, sizes, bound), joined = self._parts(t), self.operator.joined
        outwards = (self.operator.split(self._inner)[0] * rows).sum(axis=2, keepdims=True) / sizes
        across = factor[:, None, None] / sizes
        if self.operator.inner == 1:
            return joined(across * (1 - outwards), 0 * bound), None, None
        directions = joined(rows, 0 * bound).reshape(-1, self.width)
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), TINY)
        return joined(across + 0 * rows, 0 * bound), directions, -(across * outwards).ravel()

    def _curving(self, t: Array, slopes: Array, scaling: Array) -> list[HessianBlock]:
        return [self._norms_hessian(t, np.maximum(self.multiplier, 0.0)), (0 * t, slopes, scaling)]

    def multipliers(self, t: Array) -> Array:
        rows, bound = self.operator.split(self._inner)
        return self.operator.joined(rows, 0 * bound - 1) * self._rows(self.multiplier)

    def begin(self, t: Array, s: Array) -> None:
        super().begin(t, -self.operator.split(s)[1])

    def update(self, t: Array, move: Array) -> None:
        new = self._normal(t).ravel() + hessian_times(
            [self._norms_hessian(t, np.ones(len(self.span)))], move
        )
        super().update(t, move)
        rows, bound = self.operator.split(new)
        rows = rows / np.maximum(np.linalg.norm(rows, axis=2, keepdims=True), 1.0)
        self._inner[:] = self.operator.joined(rows, 0 * bound)
